//! Captures and applies the changes of one-way feeds.
