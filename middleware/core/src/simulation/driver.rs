//! The simulated clock: wakes each client when it is due, and hands it the core's events.

use std::collections::{BTreeMap, BTreeSet};

use super::session::{Client, Step};
use super::store::Store;
use super::{Ending, Entry, Label, Record, Site, What, Workload, World};
use crate::schedule::{Core, Event, MAX_HOLD, SchedulerFactory, Time, TransactionId};

/// A run in which nothing happens for this long is stuck.
const QUIET: Time = MAX_HOLD.saturating_mul(5);

pub struct Driver<'a> {
    pub world: &'a World,
    pub workload: &'a Workload,
    pub core: Core,
    pub store: Store,
    pub clients: Vec<Client>,
    pub owners: BTreeMap<TransactionId, usize>,
    pub now: Time,
    /// Ties go by client, so their order does not depend on who else there is.
    agenda: BTreeSet<(Time, usize)>,
    pub trace: Vec<Entry>,
}

impl World {
    /// Plays a workload to its end, or until it is stuck.
    pub fn run(&self, workload: &Workload, schedulers: SchedulerFactory) -> Record {
        let mut driver = Driver {
            world: self,
            workload,
            core: Core::new(self.config.clone(), self.significance.clone(), schedulers),
            store: Store::default(),
            clients: (0..workload.scripts.len()).map(Client::new).collect(),
            owners: BTreeMap::new(),
            now: Time::ZERO,
            agenda: BTreeSet::new(),
            trace: Vec::new(),
        };
        for (client, script) in workload.scripts.iter().enumerate() {
            if !script.statements.is_empty() {
                driver.then(client, Step::Begin, Some(script.start));
            }
        }
        while driver.advance() {}
        driver.conclude()
    }
}

impl Driver<'_> {
    /// Does the next thing that is due. Says whether there was one.
    fn advance(&mut self) -> bool {
        let due = self.agenda.first().copied();
        let tick = self.core.deadline().filter(|&tick| due.is_none_or(|(time, _)| tick <= time));
        if let Some(tick) = tick {
            self.now = tick;
            self.core.tick(tick);
            self.deliver();
        } else if let Some((time, client)) = due {
            self.now = time;
            self.agenda.pop_first();
            self.step(client);
            self.deliver();
            self.note_waiting(client);
        } else {
            return false;
        }
        let only_polls = || {
            self.agenda.iter().all(|(_, client)| matches!(self.clients[*client].step, Step::Run))
        };
        self.trace.last().is_none_or(|last| self.now < last.time + QUIET) || !only_polls()
    }

    /// Sets a client's next step, to be taken after `delay`, or with `None` only on an event.
    pub fn then(&mut self, client: usize, step: Step, delay: Option<Time>) {
        let state = &mut self.clients[client];
        self.agenda.remove(&(state.due, client));
        state.step = step;
        if let Some(delay) = delay {
            state.due = self.now + delay;
            self.agenda.insert((state.due, client));
        }
    }

    pub fn note(&mut self, client: usize, what: What) {
        self.trace.push(Entry { time: self.now, by: self.clients[client].attempt, what });
    }

    fn deliver(&mut self) {
        for event in self.core.events().collect::<Vec<_>>() {
            match event {
                Event::Proceed(id) => self.proceed(self.owners[&id]),
                Event::Abort(id, cause) => self.roll_back(self.owners[&id], Ending::Aborted(cause)),
                // Lone reads ask whether they are stale, and the rest is read from the core.
                Event::Stale(_) | Event::Hold(_) | Event::Fallback(..) => {}
            }
        }
    }

    fn note_waiting(&mut self, client: usize) {
        if matches!(self.clients[client].step, Step::Wait) {
            let pools = self.core.pools(self.world.label(self.workload.scripts[client].label));
            self.note(client, What::Waiting(Site::ALL.map(|site| pools[site as usize].in_use)));
        }
    }

    fn conclude(self) -> Record {
        let left_over = |label| {
            let pools = self.core.pools(label);
            let pooled: usize = pools.iter().map(|pool| pool.in_use + pool.waiting).sum();
            pooled + self.core.transactions(label).len() + self.core.resources(label)
        };
        let status = |label| (label, self.core.scheduler_status(self.world.label(label)).clone());
        Record {
            scripts: self.workload.scripts.clone(),
            pool_size: self.world.pool_size,
            left_over: self.world.config.labels.ids().map(left_over).sum(),
            schedulers: Label::ALL.map(status).into(),
            trace: self.trace,
            prepared: self.store.prepared(),
            changes: self.store.changes,
        }
    }
}
