//! What the simulated clients do. A script holds all of its own timings, so taking one client
//! away changes nothing that another sets out to do.

use tiergate_config::Protocol;

use super::{Fault, Handler, Label, Relation, Role, Site};
use crate::schedule::{Time, Use};

#[derive(Clone, Debug, Default)]
pub struct Workload {
    /// One for each client.
    pub scripts: Vec<Script>,
}

#[derive(Clone, Debug)]
pub struct Script {
    pub label: Label,
    pub role: Role,
    pub kind: Kind,
    /// Each statement uses one site. A script with none never starts.
    pub statements: Vec<Vec<Access>>,
    pub start: Time,
    /// The client starts again whenever it ends before this time.
    pub repeat_until: Time,
    pub pace: Pace,
    /// How long it bears any one wait.
    pub timeout: Option<Time>,
    pub rolls_back: bool,
    pub protocol: Protocol,
    pub handler: Handler,
    pub max_rounds: u32,
    /// The statements that have a savepoint before them, besides the first.
    pub savepoints: Vec<usize>,
    /// What goes wrong, and at which of its commit's steps of I/O, from 0.
    pub faults: Vec<(usize, Fault)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Serializable, and sent a statement at a time.
    Interactive,
    /// Serializable, and sent whole.
    Whole,
    ReadCommitted,
    /// One read-only statement outside a transaction.
    Lone {
        pins: bool,
    },
}

/// One use of one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub relation: Relation,
    pub usage: Use,
    /// The key that it really reaches, or `None` for every row.
    pub key: Option<u8>,
    /// Whether the proxy can tell that key from the statement.
    pub keyed: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Each way between the proxy and a site.
    pub travel: Time,
    /// After each statement.
    pub think: Time,
    /// For the sites to prepare, or for a lone read to use the snapshot that it has pinned.
    pub prepare: Time,
    /// By site: from being told to commit until it shows the commit.
    pub commit: [Time; 3],
}

impl Default for Pace {
    fn default() -> Self {
        let moment = Time::from_millis(1);
        Self { travel: moment, think: moment, prepare: moment, commit: [moment; 3] }
    }
}

impl Script {
    /// A clerk's script that starts at once, with one access in each statement.
    pub fn new(label: Label, kind: Kind, accesses: &[Access]) -> Self {
        Self {
            label,
            role: Role::Clerk,
            kind,
            statements: accesses.iter().map(|&access| vec![access]).collect(),
            start: Time::ZERO,
            repeat_until: Time::ZERO,
            pace: Pace::default(),
            timeout: None,
            rolls_back: false,
            protocol: Protocol::Sep,
            handler: Handler::Rollback,
            max_rounds: 3,
            savepoints: Vec::new(),
            faults: Vec::new(),
        }
    }

    pub fn accesses(&self) -> impl Iterator<Item = &Access> {
        self.statements.iter().flatten()
    }

    pub fn writes(&self) -> impl Iterator<Item = &Access> {
        self.accesses().filter(|access| access.usage != Use::Read)
    }

    /// The last savepoint before a statement.
    pub(super) fn covering(&self, statement: usize) -> usize {
        self.savepoints.iter().copied().filter(|&at| at <= statement).max().unwrap_or(0)
    }

    /// The first statement at a site, from this one on.
    pub(super) fn next_at(&self, site: Site, from: usize) -> Option<usize> {
        (from..self.statements.len())
            .find(|&at| self.statements[at].iter().any(|access| access.relation.site == site))
    }
}

impl Relation {
    /// A use of one key, or with `None` of the whole table.
    pub fn access(self, usage: Use, key: Option<u8>) -> Access {
        Access { relation: self, usage, key, keyed: key.is_some() }
    }
}

impl Access {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.relation == other.relation && self.key.zip(other.key).is_none_or(|(a, b)| a == b)
    }

    /// Whether the outcome depends on which of the two comes first.
    pub fn conflicts(&self, other: &Self) -> bool {
        let commute = self.usage == other.usage && matches!(self.usage, Use::Read | Use::Insert);
        self.overlaps(other) && !commute
    }
}

impl Workload {
    /// The same clients in the same places, but idle unless `label` dominates them.
    pub fn seen_from(&self, label: Label) -> Self {
        let mut rest = self.clone();
        let unseen = rest.scripts.iter_mut().filter(|script| !label.dominates(script.label));
        unseen.for_each(|script| script.statements.clear());
        rest
    }
}
