//! Counts what the proxy does, by label.
//!
//! Nothing is summed across labels, so a reader can be given exactly those that it dominates. A
//! session holds its own handles, and the maps here are used only when its label or roles change.

mod histogram;
pub mod prometheus;
mod survey;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use tiergate_config::{LabelId, Protocol, RoleId};

pub use self::histogram::{BOUNDS, Histogram, Tally};
pub use self::survey::{SessionRow, Survey, role_names, transaction_name};
use crate::alarm::Alarm;
use crate::audit::{Actor, Reason, Refusal};

/// How many refusals are kept for each label.
const RECENT_REFUSALS: usize = 20;

#[derive(Default)]
pub struct Metrics {
    labels: RwLock<BTreeMap<LabelId, Arc<LabelMetrics>>>,
    /// By clients that did not prove who they are, and so have no label.
    pub failed_logins: Counter,
}

#[derive(Default)]
pub struct Counter(AtomicU64);

#[derive(Default)]
pub struct LabelMetrics {
    pub logins: Counter,
    pub rollbacks: Counter,
    pub deadlocks: Counter,
    pub carried_reads: Counter,
    pub declassifications: Counter,
    pub handler_failures: Counter,
    /// Signals that a handler was given, and those that ended a commit without one.
    pub signals_handled: Counter,
    pub signals_fatal: Counter,
    commits: [[Counter; Outcome::ALL.len()]; Protocol::ALL.len()],
    refusals: [Counter; Reason::ALL.len()],
    /// `None` is for sessions with no role in force.
    roles: Mutex<BTreeMap<Option<RoleId>, Arc<RoleMetrics>>>,
    /// Newest first.
    recent: Mutex<VecDeque<RecentRefusal>>,
    sessions: Mutex<BTreeMap<u64, Arc<Presence>>>,
}

#[derive(Default)]
pub struct RoleMetrics {
    pub transactions: Histogram,
    /// For a lock, a connection or a lower commit.
    pub waits: Histogram,
    /// The waits under way.
    pub waiting: Counter,
}

/// How a commit ended.
#[derive(Clone, Copy)]
pub enum Outcome {
    Committed,
    /// It committed, having given up serializability.
    NotSerializable,
    Aborted,
    Unknown,
}

#[derive(Clone)]
pub struct RecentRefusal {
    /// Of the last of them.
    pub time: Timestamp,
    pub count: u64,
    pub actor: Arc<Actor>,
    pub refusal: Refusal,
}

/// A session, as admins see it.
pub struct Presence {
    pub actor: Arc<Actor>,
    pub roles: String,
    /// Tells which transaction in the lock manager is its own.
    pub alarm: Arc<Alarm>,
    /// An [`Activity`].
    pub activity: AtomicU8,
}

#[derive(Clone, Copy)]
pub enum Activity {
    Running,
    Idle,
    IdleInTransaction,
}

impl Metrics {
    pub fn label(&self, label: LabelId) -> Arc<LabelMetrics> {
        let known = self.labels.read().get(&label).cloned();
        known.unwrap_or_else(|| self.labels.write().entry(label).or_default().clone())
    }
}

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Outcome {
    pub const ALL: [Self; 4] =
        [Self::Committed, Self::NotSerializable, Self::Aborted, Self::Unknown];

    pub fn name(self) -> &'static str {
        ["committed", "not_serializable", "aborted", "unknown"][self as usize]
    }
}

impl Presence {
    pub fn set(&self, activity: Activity) {
        self.activity.store(activity as u8, Relaxed);
    }

    fn state(&self) -> &'static str {
        ["running", "idle", "idle in transaction"][usize::from(self.activity.load(Relaxed))]
    }
}

impl LabelMetrics {
    pub fn commits(&self, protocol: Protocol, outcome: Outcome) -> &Counter {
        &self.commits[protocol as usize][outcome as usize]
    }

    pub fn refusals(&self, reason: Reason) -> u64 {
        self.refusals[reason as usize].get()
    }

    pub fn refused(&self, actor: &Arc<Actor>, refusal: &Refusal) {
        self.refusals[refusal.reason as usize].add(1);
        let mut recent = self.recent.lock();
        let same = |it: &RecentRefusal| it.actor.user == actor.user && it.refusal == *refusal;
        let earlier = recent.iter().position(same).and_then(|at| recent.remove(at));
        recent.truncate(RECENT_REFUSALS - 1);
        recent.push_front(RecentRefusal {
            time: Timestamp::now(),
            count: earlier.map_or(1, |it| it.count + 1),
            actor: actor.clone(),
            refusal: refusal.clone(),
        });
    }

    pub fn recent_refusals(&self) -> Vec<RecentRefusal> {
        self.recent.lock().iter().cloned().collect()
    }

    pub fn role(&self, role: Option<RoleId>) -> Arc<RoleMetrics> {
        self.roles.lock().entry(role).or_default().clone()
    }

    /// The roles that have ever been in force at this label.
    pub fn roles(&self) -> BTreeMap<Option<RoleId>, Arc<RoleMetrics>> {
        self.roles.lock().clone()
    }

    pub fn enter(&self, session: u64, presence: Arc<Presence>) {
        self.sessions.lock().insert(session, presence);
    }

    pub fn leave(&self, session: u64) {
        self.sessions.lock().remove(&session);
    }

    pub fn clients(&self) -> usize {
        self.sessions.lock().len()
    }
}
