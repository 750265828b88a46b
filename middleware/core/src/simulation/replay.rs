//! A signalled site's handler, and the rollback and replay that it may choose.
//!
//! It leaves out statements of a handler's own.

use tiergate_config::Action;

use super::commit::Stage;
use super::driver::Driver;
use super::session::Step;
use super::{Access, Kind, Script, Site, What};
use crate::schedule::{Mark, Signal, Time, Use};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handler {
    /// To the covering savepoint.
    Rollback,
    /// To the savepoint before that, if there is one.
    RollbackEarlier,
    /// To the savepoint after it, if there is one.
    RollbackLater,
    Ignore,
    Continue,
    Abort,
}

impl Handler {
    pub const WELL_FORMED: [Self; 3] = [Self::Rollback, Self::RollbackEarlier, Self::Abort];
    pub const ILL_FORMED: [Self; 3] = [Self::RollbackLater, Self::Ignore, Self::Continue];

    fn choose(self, script: &Script, covering: usize) -> (Action, usize) {
        let later = script.savepoints.iter().copied().filter(|&at| at > covering).min();
        match self {
            Self::Rollback => (Action::Rollback, covering),
            Self::RollbackEarlier => {
                (Action::Rollback, script.covering(covering.saturating_sub(1)))
            }
            Self::RollbackLater => (Action::Rollback, later.unwrap_or(covering)),
            Self::Ignore => (Action::Ignore, covering),
            Self::Continue => (Action::Continue, covering),
            Self::Abort => (Action::Abort, covering),
        }
    }
}

/// One access that a transaction has made.
pub struct Done {
    pub statement: usize,
    pub access: Access,
    pub seen: usize,
    /// Its place in the trace.
    pub entry: usize,
}

impl Driver<'_> {
    pub fn handle(&mut self, client: usize, site: Site, signals: &[Signal]) {
        let script = self.script(client);
        let covering = signals.iter().map(|signal| signal.mark).min().unwrap_or(0);
        let (action, to) = script.handler.choose(script, covering as usize);
        let coordinator = self.clients[client].progress.coordinator.as_mut();
        let acts =
            coordinator.is_some_and(|it| it.handled(&mut self.core, action, to as Mark, false));
        if !acts || action != Action::Rollback {
            return self.then(client, Step::Commit(Stage::Ask), Some(Time::ZERO));
        }
        let is_undone = |done: &&Done| done.access.relation.site == site && done.statement >= to;
        for done in self.clients[client].journal.iter().filter(is_undone) {
            self.trace[done.entry].what = What::Undone(done.access);
        }
        let kept = script.statements[..to].iter().flatten().filter(|it| it.relation.site == site);
        let kept = kept.count();
        match self.send(client, site, |store, by| store.return_to(by, site, kept)) {
            Some(true) => self.replay_from(client, site, to),
            Some(false) => self.vote_no(client, site),
            None => {}
        }
    }

    /// Runs the site's next statement again, or goes back to the coordinator if it has no more.
    pub fn replay_from(&mut self, client: usize, site: Site, from: usize) {
        let script = self.script(client);
        let next = script.next_at(site, from);
        self.clients[client].statement = next;
        let step = if next.is_some() { Step::Ask } else { Step::Commit(Stage::Ask) };
        self.then(client, step, Some(script.pace.travel));
    }

    pub fn vote_no(&mut self, client: usize, site: Site) {
        self.coordinator(client).voted(site.id(), false);
        self.then(client, Step::Commit(Stage::Ask), Some(Time::ZERO));
    }

    /// Whether a replayed access gives a result other than the one that the client was sent.
    /// A statement that writes returns no rows, and a transaction sent whole has been sent none.
    pub fn contradicts(&self, client: usize, again: &Done) -> bool {
        let script = self.script(client);
        let was_sent = script.kind != Kind::Whole
            && script.statements[again.statement].iter().all(|access| access.usage == Use::Read);
        let same = |done: &&Done| (done.statement, done.access) == (again.statement, again.access);
        let first = self.clients[client].journal.iter().find(same);
        let changes = self.store.changes.get(&again.access.relation).map_or(&[][..], Vec::as_slice);
        let since = first.map_or(&[][..], |first| &changes[first.seen..again.seen]);
        was_sent && since.iter().any(|change| change.access.overlaps(&again.access))
    }
}
