//! The audit log, the metrics and the status page.
