//! What a session tells the audit log and the metrics.

use super::Session;
use super::remote::Route;

impl Session {
    /// Notes a statement that is about to run.
    pub(super) fn observe_admitted(&mut self, _: &Route) {}
}
