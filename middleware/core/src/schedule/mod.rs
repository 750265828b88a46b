//! Strict two-phase locking across sites, and the queues for locks and pooled connections.
//!
//! **Structures.** Each label has a *tier*: its transactions, its lock table, its pools and its
//! instance of the scheduler plugin. A transaction takes locks and connections in its own tier
//! only. To read down it leaves a *watch* in the lower tier, which makes nobody wait.
//!
//! **Invariants.**
//! 1. Nothing in a tier's queues depends on a higher tier, so a lower session never waits for a
//!    higher one. Where a site would make it wait, the higher one is evicted.
//! 2. A request is granted whole or not at all. So a transaction that waits for its first lock
//!    holds nothing, and one that asks for everything at once cannot deadlock.
//! 3. A lock is granted only when no holder conflicts. The plugin only orders the waiters.
//! 4. Locks are released by [`Core::finish`] alone, after every site has committed.
//!
//! **Algorithm.** A request first passes the gate (`watch`), where it waits for the writers that
//! it must not read across. Then it is granted at once (`acquire`) or queued. Whenever something
//! is released, the waiters that could go hold a contest (`contest`), in the plugin's order, unless
//! one pick settles it (`handover`). Each
//! new wait is checked for deadlock (`deadlock`). `phase` takes a transaction through its commit.

mod acquire;
mod contest;
mod deadlock;
mod handover;
mod mode;
mod phase;
mod plugin;
mod pool;
mod reload;
mod request;
mod tier;
mod view;
mod watch;

use std::sync::Arc;
use std::time::Duration;

pub use deadlock::SiteWait;
pub use mode::Mode;
pub use phase::Round;
pub use plugin::{MAX_HOLD, SchedulerStatus};
pub use reload::Obstacle;
pub use request::{Claim, Mark, Reading, Request, Table, Use};
use tiergate_config::{Config, LabelId, SiteId};
use tiergate_sdk::host::Instance;
pub use view::{LockView, PoolView, TransactionView};
pub use watch::Signal;

use self::mode::Resource;
use self::tier::{Tier, Transaction};
use crate::significance::{Significance, Standing};

/// Time since some fixed start. It never goes back.
pub type Time = Duration;

/// Makes a label's instance of the scheduler plugin.
pub type SchedulerFactory = Box<dyn Fn(LabelId) -> Result<Instance, String> + Send>;

pub struct Core {
    config: Arc<Config>,
    significance: Arc<Significance>,
    schedulers: SchedulerFactory,
    tiers: Vec<Tier>,
    events: Vec<Event>,
    /// By site: who holds the one write lock of a SQLite file, at any label.
    file_holders: Vec<Vec<TransactionId>>,
    /// Transactions that have just started to wait for something new, and may be deadlocked.
    suspects: Vec<TransactionId>,
    /// Waiters that something has just made way for.
    hopefuls: Vec<TransactionId>,
    /// Pools that have waiters, and have just had a connection returned.
    vacancies: Vec<(LabelId, SiteId)>,
    /// Keys that have waiters, and have just lost their last holder.
    freed: Vec<(LabelId, Resource)>,
    now: Time,
}

/// Names a transaction until it finishes, and nothing after that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TransactionId {
    pub label: LabelId,
    /// Its place in its tier, which a later transaction may reuse.
    pub index: u32,
    generation: u32,
}

/// Something that a transaction's session, or the operator, must be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Its request has been granted, or its round may be asked for again.
    Proceed(TransactionId),
    /// It must roll back at every site, and then finish.
    Abort(TransactionId, Cause),
    /// It is a lone read, and must take its snapshot again.
    Stale(TransactionId),
    /// A plugin holds a request back, so [`Core::tick`] is due by this time.
    Hold(Time),
    /// This label's plugin has been replaced by `fifo`, for this reason.
    Fallback(LabelId, String),
}

/// Why a transaction was told to abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Deadlock,
    /// A lower transaction would have had to wait for it inside this site.
    Evicted(SiteId),
    /// A reload has changed the label of a table that it uses, or withdrawn its own.
    Reloaded,
}

/// The answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Granted,
    /// An [`Event`] will end the wait. It may be among the events already.
    Wait,
}

impl Core {
    pub fn new(
        config: Arc<Config>,
        significance: Arc<Significance>,
        schedulers: SchedulerFactory,
    ) -> Self {
        Self {
            tiers: config.labels.all_ids().map(|label| Tier::new(&config, label)).collect(),
            file_holders: vec![Vec::new(); config.sites.len()],
            config,
            significance,
            schedulers,
            events: Vec::new(),
            suspects: Vec::new(),
            hopefuls: Vec::new(),
            vacancies: Vec::new(),
            freed: Vec::new(),
            now: Time::ZERO,
        }
    }

    /// Forgets everything, as a proxy that crashes does.
    pub(crate) fn restart(&mut self) {
        let schedulers = std::mem::replace(&mut self.schedulers, Box::new(|_| Err(String::new())));
        *self = Self::new(self.config.clone(), self.significance.clone(), schedulers);
    }

    pub fn begin(&mut self, label: LabelId, standing: Arc<Standing>, now: Time) -> TransactionId {
        self.tiers[label.index()].insert(self.significance.renew(standing), now)
    }

    /// Takes the events so far, oldest first.
    pub fn events(&mut self) -> std::vec::Drain<'_, Event> {
        self.events.drain(..)
    }

    /// When [`Core::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        self.tiers.iter().filter_map(|tier| tier.hold_until).min()
    }

    /// Ends the plugins' holds that have run out.
    pub fn tick(&mut self, now: Time) {
        for tier in &mut self.tiers {
            if tier.hold_until.take_if(|until| *until <= now).is_some() {
                self.hopefuls.append(&mut tier.held);
                tier.pools.iter_mut().for_each(|pool| pool.held = false);
            }
        }
        self.settle(now);
    }

    /// Follows up on a change until nothing more comes of it.
    fn settle(&mut self, now: Time) {
        self.now = now;
        loop {
            if let Some(&first) = self.hopefuls.first() {
                self.contest(first.label);
            } else if let Some((label, site)) = self.vacancies.pop() {
                self.fill_vacancy(label, site);
            } else if let Some((label, key)) = self.freed.pop() {
                self.hand_over(label, key);
            } else if let Some(suspect) = self.suspects.pop() {
                self.break_deadlock(suspect, &[]);
            } else {
                return;
            }
        }
    }

    fn get(&self, id: TransactionId) -> Option<&Transaction> {
        self.tiers[id.label.index()].get(id)
    }

    fn get_mut(&mut self, id: TransactionId) -> Option<&mut Transaction> {
        self.tiers[id.label.index()].get_mut(id)
    }
}

impl TransactionId {
    /// A number that is unique within its label.
    pub fn number(self) -> u64 {
        u64::from(self.generation) << 32 | u64::from(self.index)
    }

    /// The inverse of [`TransactionId::number`].
    pub fn from_number(label: LabelId, number: u64) -> Self {
        Self { label, index: number as u32, generation: (number >> 32) as u32 }
    }
}
