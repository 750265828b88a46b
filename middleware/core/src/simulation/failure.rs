//! Crashes and lost messages, and the recovery after them.
//!
//! A crashed site or proxy is back at once. What it has lost is the point, and not the outage.

use super::driver::Driver;
use super::session::Step;
use super::store::Store;
use super::{Attempt, Ending, Site, What};
use crate::schedule::{Time, TransactionId};

/// How long a running proxy takes to settle what a session has left to recovery.
const RECOVERY: Time = Time::from_millis(60);

/// What goes wrong with one step of a commit: a message to a site, or a write to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The proxy dies just before the step.
    ProxyCrash,
    /// The site crashes just before the step, or the log refuses the write.
    Failure,
    /// The step has no effect, and the proxy cannot tell.
    RequestLost,
    /// The step takes effect, and the proxy cannot tell.
    ReplyLost,
}

impl Fault {
    pub const ALL: [Self; 4] =
        [Self::ProxyCrash, Self::Failure, Self::RequestLost, Self::ReplyLost];
}

impl Driver<'_> {
    /// Counts a step of I/O, and says what goes wrong with it.
    pub fn next_fault(&mut self, client: usize) -> Option<Fault> {
        let step = self.clients[client].progress.steps;
        self.clients[client].progress.steps += 1;
        let &(_, fault) = self.script(client).faults.iter().find(|(at, _)| *at == step)?;
        self.note(client, What::Struck(fault));
        Some(fault)
    }

    /// Has a site do something. Says whether the proxy heard that it did, unless the proxy crashed.
    pub fn send(
        &mut self,
        client: usize,
        site: Site,
        work: impl FnOnce(&mut Store, Attempt),
    ) -> Option<bool> {
        let by = self.clients[client].attempt;
        let fault = self.next_fault(client);
        let arrives = self.store.is_connected(by, site);
        if arrives && matches!(fault, None | Some(Fault::ReplyLost)) {
            work(&mut self.store, by);
        }
        match fault {
            None => return Some(arrives),
            Some(Fault::ProxyCrash) => {
                self.crash();
                return None;
            }
            Some(Fault::Failure) => self.store.crash(site),
            Some(Fault::RequestLost | Fault::ReplyLost) => {}
        }
        self.store.disconnect(by, site);
        Some(false)
    }

    /// Tells the client how its transaction ended, and leaves to recovery what is unsettled.
    pub fn end(&mut self, client: usize, id: TransactionId, ending: Ending) {
        let by = self.clients[client].attempt;
        if !matches!(ending, Ending::Committed | Ending::Unknown) {
            for site in self.store.prepared_at(by) {
                if self.send(client, site, |store, by| store.forget(by, site)).is_none() {
                    return;
                }
            }
        }
        self.note(client, What::Ended(ending));
        self.store.close(by);
        let orphans = std::mem::take(&mut self.clients[client].progress.orphans);
        match orphans.is_empty() {
            true => self.core.finish(id, self.now),
            false => self.core.keep_only(id, &orphans, self.now),
        }
        match orphans.is_empty() && self.store.prepared_at(by).is_empty() {
            true => self.start_afresh(client, ending == Ending::Stale),
            false => self.then(client, Step::Recover, Some(RECOVERY)),
        }
    }

    pub fn recover(&mut self, client: usize, id: TransactionId) {
        let by = self.clients[client].attempt;
        if self.next_fault(client) == Some(Fault::ProxyCrash) {
            return self.crash();
        }
        self.store.recover(|other| other == by);
        self.core.finish(id, self.now);
        self.start_afresh(client, false);
    }

    /// Loses all that the proxy held in memory. The next one recovers before it serves anyone.
    pub fn crash(&mut self) {
        for (_, client) in std::mem::take(&mut self.owners) {
            if !matches!(self.clients[client].step, Step::Recover) {
                self.note(client, What::Ended(Ending::Unknown));
            }
            self.store.close(self.clients[client].attempt);
            self.start_afresh(client, false);
        }
        self.core.restart();
        self.store.recover(|_| true);
    }
}
