//! What a link is doing, for the monitor to read from another task.

use std::sync::atomic::{AtomicU64, Ordering};

use tiergate_config::LabelId;
use tiergate_core::schedule::TransactionId;

pub struct Activity {
    pub backend: i32,
    /// The number of the transaction that holds the link, or 0.
    owner: AtomicU64,
    /// Rises as each request starts and ends, so it is odd during one.
    steps: AtomicU64,
}

/// An [`Activity`] at one moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sighting {
    pub owner: TransactionId,
    steps: u64,
}

impl Sighting {
    pub fn is_busy(&self) -> bool {
        self.steps % 2 == 1
    }
}

impl Activity {
    pub fn new(backend: i32) -> Self {
        Self { backend, owner: AtomicU64::new(0), steps: AtomicU64::new(0) }
    }

    pub fn set_owner(&self, owner: Option<TransactionId>) {
        self.owner.store(owner.map_or(0, TransactionId::number), Ordering::Release);
    }

    /// Only the link's own task calls this.
    pub(super) fn set_busy(&self, busy: bool) {
        let steps = self.steps.load(Ordering::Relaxed);
        self.steps.store(steps + u64::from((steps % 2 == 1) != busy), Ordering::Release);
    }

    /// `None` if the link is idle in its pool, which is at `label`.
    pub fn sighting(&self, label: LabelId) -> Option<Sighting> {
        let (steps, owner) =
            (self.steps.load(Ordering::Acquire), self.owner.load(Ordering::Acquire));
        (owner != 0).then(|| Sighting { owner: TransactionId::from_number(label, owner), steps })
    }
}
