//! One-way feeds.
