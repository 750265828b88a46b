//! One site's part in a commit.

use tiergate_config::{Protocol, SiteId};

#[derive(Clone, Debug)]
pub struct Participant {
    pub site: SiteId,
    pub writes: bool,
    /// Whether it read down, serializably, and so can be signalled.
    pub low_reader: bool,
    /// Whether it had been signalled when its last statement ended, which is EP's vote.
    pub signalled_at_last_statement: bool,
    pub state: State,
    /// How often its handler has rolled it back.
    pub rollbacks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It can still run statements, and return to a savepoint.
    Working,
    /// It has promised to commit if told to.
    Prepared,
    /// It has committed, or recovery has undertaken to make it.
    Done,
}

impl Participant {
    pub fn new(site: SiteId) -> Self {
        Self {
            site,
            writes: false,
            low_reader: false,
            signalled_at_last_statement: false,
            state: State::Working,
            rollbacks: 0,
        }
    }

    /// Whether it may prepare before the clean round, as soon as its last statement has run.
    pub fn prepares_early(&self, protocol: Protocol) -> bool {
        self.writes && !(self.low_reader && protocol == Protocol::Asep)
    }
}
