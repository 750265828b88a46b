//! A link's part in a commit across sites: PREPARE, its vote, and the decision.

use tiergate_adapters::SqlError;
use tiergate_config::LabelId;

use super::Link;
use super::reply::Sink;
use crate::recovery::{Fate, Orphan};

/// A PREPARE that has been sent. Until the site refuses it or is told the outcome, it may be
/// prepared there, whatever becomes of the connection.
pub struct Promise {
    pub name: String,
    /// What a site that cannot keep a prepared transaction itself needs to have logged.
    pub redo: Option<Vec<u8>>,
    /// `None` until the site has answered.
    pub(super) vote: Option<Result<(), SqlError>>,
}

impl Promise {
    /// Takes in the PREPARE's command tag. In a failed transaction it succeeds, as a ROLLBACK.
    pub(super) fn take_tag(&mut self, tag: &str) {
        self.vote = Some(match tag {
            "PREPARE TRANSACTION" => Ok(()),
            _ => Err(SqlError::protocol("the site rolled back instead of preparing")),
        });
    }

    pub(super) fn take_redo(&mut self, hex: &[u8]) -> Result<(), SqlError> {
        let redo =
            hex::decode(hex).map_err(|_| SqlError::protocol("its redo record is malformed"))?;
        self.redo = Some(redo);
        Ok(())
    }

    pub fn was_refused(&self) -> bool {
        matches!(self.vote, Some(Err(_)))
    }
}

impl Link {
    /// Queues a PREPARE. `name` holds nothing that needs quoting.
    pub fn prepare(&mut self, name: String) {
        self.admit(None);
        self.simple(&format!("PREPARE TRANSACTION '{name}'"), Sink::Vote);
        self.promise = Some(Promise { name, redo: None, vote: None });
    }

    /// Whether it has prepared, or why it could not. It must be settled.
    pub fn vote(&self) -> Result<bool, SqlError> {
        let vote = self.promise.as_ref().and_then(|promise| promise.vote.clone());
        vote.map_or(Ok(false), |vote| vote.map(|()| true))
    }

    /// Queues `COMMIT PREPARED` or `ROLLBACK PREPARED`.
    pub fn end_prepared(&mut self, verb: &str, name: &str) {
        self.end(&format!("{verb} PREPARED '{name}'"));
    }

    /// Gives up on the connection, and leaves its work to recovery.
    pub fn abandon(&mut self, label: LabelId, fate: Fate) -> Orphan {
        self.broken = true;
        Orphan { site: self.site, label, backend: self.backend.clone(), fate }
    }
}
