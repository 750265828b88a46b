//! Crowns in the order of labels.
