//! The files of one-way feeds, and the order in which a subscriber applies them.
