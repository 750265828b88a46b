//! Counts what the proxy does, by label.

#[derive(Default)]
pub struct Metrics {}
