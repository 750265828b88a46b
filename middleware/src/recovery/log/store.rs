//! What the log asks of the place where it is kept.

use std::io;
use std::sync::Arc;

/// One site's share of a decision to commit.
#[derive(Debug, PartialEq, Eq)]
pub struct Share {
    /// By name, which outlives a change in the order of the configuration.
    pub site: String,
    /// What it was prepared as.
    pub name: String,
    pub redo: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// The share must commit. All those of one transaction are appended together.
    Commit(Arc<Share>),
    /// It has done so.
    Settled { site: String, name: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contents {
    pub identity: u64,
    pub epoch: u64,
    pub records: Vec<Record>,
}

/// Durable storage that one process holds. Calls may block, and each takes effect wholly or not
/// at all.
pub trait Store: Send {
    /// What it holds, or `None` if it is new.
    fn load(&mut self) -> anyhow::Result<Option<Contents>>;

    /// Adds records durably. Called only while it is certain.
    fn append(&mut self, records: &[Record]) -> io::Result<()>;

    /// Replaces all that it holds, durably. Success makes it certain.
    fn replace(&mut self, contents: &Contents) -> io::Result<()>;

    /// Whether a restart would find exactly what the calls that succeeded put there.
    fn is_certain(&self) -> bool;

    /// Whether it has grown enough to be worth replacing with only what is unsettled.
    fn wants_trimming(&self) -> bool;
}
