//! The shell around the lock manager: its mutex, its clock and its timer, and the waking of sessions.

use std::sync::Arc;

use parking_lot::Mutex;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Config, LabelId};
use tiergate_core::schedule::{
    Cause, Core, Event, SchedulerFactory, Time, TransactionId, TransactionView,
};
use tiergate_core::significance::{Significance, Standing};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::alarm::Alarm;
use crate::audit::Audit;

pub struct Arbiter {
    /// The first, for the names of sites.
    config: Arc<Config>,
    audit: Arc<Audit>,
    state: Mutex<State>,
    start: Instant,
    /// Tells the timer that a plugin has begun a hold.
    rearm: Notify,
}

struct State {
    core: Core,
    /// Whom to wake for each transaction, by label and index.
    alarms: Vec<Vec<Option<Arc<Alarm>>>>,
    /// The deadline that the timer knows of.
    armed: Option<Time>,
}

/// A transaction, and the alarm of its session if it has one.
type Sighted = (TransactionView, Option<Arc<Alarm>>);

/// A transaction's place in the lock manager. Dropping it releases all that it holds.
pub struct Ticket {
    pub id: TransactionId,
    arbiter: Arc<Arbiter>,
}

impl Arbiter {
    pub fn new(
        config: Arc<Config>,
        significance: Arc<Significance>,
        schedulers: SchedulerFactory,
        audit: Arc<Audit>,
    ) -> Arc<Self> {
        let state = State {
            core: Core::new(config.clone(), significance, schedulers),
            alarms: Vec::new(),
            armed: None,
        };
        let (state, start) = (Mutex::new(state), Instant::now());
        Arc::new(Self { config, audit, state, start, rearm: Notify::new() })
    }

    /// Lets `work` use the core at the present time, then tells the sessions what came of it.
    pub fn with<T>(&self, work: impl FnOnce(&mut Core, Time) -> T) -> T {
        self.with_state(|state, now| work(&mut state.core, now))
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State, Time) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = work(&mut state, self.start.elapsed());
        let State { core, alarms, armed } = &mut *state;
        let alarm =
            |id: TransactionId| alarms.get(id.label.index())?.get(id.index as usize)?.as_deref();
        let mut fallbacks = Vec::new();
        for event in core.events() {
            match event {
                Event::Proceed(id) => alarm(id).into_iter().for_each(Alarm::proceed),
                Event::Stale(id) => alarm(id).into_iter().for_each(Alarm::spoil),
                Event::Abort(id, cause) => {
                    alarm(id).into_iter().for_each(|alarm| alarm.abort(self.explain(cause)));
                }
                Event::Hold(until) if armed.is_none_or(|armed| until < armed) => {
                    *armed = Some(until);
                    self.rearm.notify_one();
                }
                Event::Hold(_) => {}
                Event::Fallback(label, why) => fallbacks.push((label, why)),
            }
        }
        for (label, why) in fallbacks {
            self.audit.scheduler_failed(core.config(), label, &why);
        }
        outcome
    }

    /// Starts a transaction, and lets `first` make its first request in the same breath.
    pub fn begin<T>(
        self: &Arc<Self>,
        label: LabelId,
        standing: Arc<Standing>,
        alarm: &Arc<Alarm>,
        first: impl FnOnce(&mut Core, TransactionId, Time) -> T,
    ) -> (Ticket, T) {
        self.with_state(|state, now| {
            let id = state.core.begin(label, standing, now);
            state.alarms.resize_with(state.alarms.len().max(label.index() + 1), Vec::new);
            let (alarms, index) = (&mut state.alarms[label.index()], id.index as usize);
            alarms.resize(alarms.len().max(index + 1), None);
            alarms[index] = Some(alarm.clone());
            (Ticket { id, arbiter: self.clone() }, first(&mut state.core, id, now))
        })
    }

    /// One label's transactions, each with its session's alarm, and the present time.
    pub fn transactions(&self, label: LabelId) -> (Vec<Sighted>, Time) {
        self.with_state(|state, now| {
            let alarms = state.alarms.get(label.index());
            let alarm = |id: TransactionId| alarms?.get(id.index as usize)?.clone();
            let all = state.core.transactions(label).into_iter().map(|it| (alarm(it.id), it));
            (all.map(|(alarm, it)| (it, alarm)).collect(), now)
        })
    }

    /// Ends the plugins' holds as they run out, for ever.
    pub async fn keep_time(&self) {
        loop {
            let deadline = self.with_state(|state, now| {
                state.core.tick(now);
                state.armed = state.core.deadline();
                state.armed
            });
            match deadline {
                Some(deadline) => {
                    drop(timeout_at(self.start + deadline, self.rearm.notified()).await)
                }
                None => self.rearm.notified().await,
            }
        }
    }

    /// What a client is told when its transaction is ended for this cause.
    pub fn explain(&self, cause: Cause) -> SqlError {
        let error = match cause {
            Cause::Deadlock => SqlError::new(SqlState::DEADLOCK, "deadlock detected")
                .with_detail("This was the youngest of the least significant transactions in it."),
            Cause::Reloaded => reloaded(),
            Cause::Evicted(site) => {
                let site = &self.config.site(site).name;
                let message = "could not serialize access due to work at a lower label";
                SqlError::new(SqlState::SERIALIZATION_FAILURE, message).with_detail(format!(
                    "A lower session would have had to wait for this transaction at site \"{site}\"."
                ))
            }
        };
        error.with_hint("The transaction has been rolled back. Run it again.")
    }
}

fn reloaded() -> SqlError {
    let message = "could not serialize access due to a change of configuration";
    SqlError::new(SqlState::SERIALIZATION_FAILURE, message)
        .with_detail("A reload changed the labels that this transaction relies on.")
}

impl Ticket {
    pub fn with<T>(&self, work: impl FnOnce(&mut Core, TransactionId, Time) -> T) -> T {
        self.arbiter.with(|core, now| work(core, self.id, now))
    }

    /// Parts it from its session, which then hears no more of it.
    pub fn detach(&self) {
        self.arbiter.with_state(|state, _| state.detach(self.id));
    }
}

impl State {
    fn detach(&mut self, id: TransactionId) {
        if let Some(alarm) = self.alarms[id.label.index()][id.index as usize].take() {
            alarm.forget_transaction();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.arbiter.with_state(|state, now| {
            // Its locks may hide a commit that has reached only some sites. The next start settles it.
            if std::thread::panicking() && state.core.is_mid_commit(self.id) {
                std::process::abort();
            }
            state.detach(self.id);
            state.core.finish(self.id, now);
        });
    }
}
