//! What a session tells the audit log and the metrics.

use tiergate_adapters::SqlError;

use super::Session;
use super::remote::Route;

impl Session {
    /// Notes a statement that is about to run.
    pub(super) fn observe_admitted(&mut self, _: &Route) -> Result<(), SqlError> {
        Ok(())
    }

    /// Notes a wait, which lasts until the result is dropped.
    pub(super) fn observe_wait(&mut self) -> Option<()> {
        None
    }

    /// Notes the end of a transaction.
    pub(super) fn observe_end(&mut self, _committed: bool) {}
}
