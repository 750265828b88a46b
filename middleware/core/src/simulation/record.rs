//! What a run leaves for the checkers.

use std::collections::BTreeMap;

use super::{Access, Fault, Label, Relation, Role, Script, Site};
use crate::commit::{Report, Step};
use crate::schedule::{Cause, SchedulerStatus, Time};

/// One transaction: a client, and how many it had begun before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attempt {
    pub client: usize,
    pub number: usize,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub scripts: Vec<Script>,
    pub pool_size: usize,
    pub trace: Vec<Entry>,
    /// Each table's committed changes, in the order in which its site showed them.
    pub changes: BTreeMap<Relation, Vec<Change>>,
    /// What the sites still had prepared at the end.
    pub prepared: Vec<(Attempt, Site)>,
    /// How many transactions, locks and connections the core still had at the end.
    pub left_over: usize,
    pub schedulers: Vec<(Label, SchedulerStatus)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub by: Attempt,
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub time: Time,
    pub by: Attempt,
    pub what: What,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum What {
    Asked,
    /// It is waiting, and by the core's count its label has this many connections out, by site.
    Waiting([usize; 3]),
    /// With a connection at each of these sites.
    Granted(Vec<Site>),
    /// It saw this many of the table's changes.
    Saw(Access, usize),
    /// A site would have made it wait for one whom the core should have kept out of its way.
    Obstructed(Attempt),
    /// It made this access, and a handler later rolled it back.
    Undone(Access),
    /// By its coordinator.
    Told(Step),
    Struck(Fault),
    Ended(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Committed,
    RolledBack,
    TimedOut,
    Signalled,
    /// A lone read that must be taken again.
    Stale,
    Aborted(Cause),
    /// A site or the log failed, or a replay would have contradicted the client.
    Failed,
    /// The client cannot tell whether it committed.
    Unknown,
}

impl Record {
    pub fn script(&self, attempt: Attempt) -> &Script {
        &self.scripts[attempt.client]
    }

    pub fn endings(&self) -> impl Iterator<Item = (Attempt, Ending)> {
        self.trace.iter().filter_map(|entry| match entry.what {
            What::Ended(ending) => Some((entry.by, ending)),
            _ => None,
        })
    }

    /// Of each commit that its coordinator saw through.
    pub fn reports(&self) -> impl Iterator<Item = (Attempt, Report)> {
        self.trace.iter().filter_map(|entry| match entry.what {
            What::Told(Step::Committed(report)) => Some((entry.by, report)),
            _ => None,
        })
    }

    /// How long each transaction waited for what it was granted, with its client's role.
    pub fn waits(&self) -> impl Iterator<Item = (Role, Time)> {
        let mut asked = vec![Time::ZERO; self.scripts.len()];
        let mut totals = BTreeMap::new();
        for Entry { time, by, what } in &self.trace {
            match what {
                What::Asked => asked[by.client] = *time,
                What::Granted(_) => *totals.entry(*by).or_default() += *time - asked[by.client],
                _ => {}
            }
        }
        totals.into_iter().map(|(by, waited): (Attempt, Time)| (self.script(by).role, waited))
    }
}
