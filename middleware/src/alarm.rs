//! Reaches a session from another task: a client's cancel, or a word from the lock manager.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tiergate_adapters::{SqlError, SqlState};

#[derive(Default)]
pub struct Alarm {
    cancelled: AtomicBool,
    proceed: AtomicBool,
    stale: AtomicBool,
    /// Whether `doom` is set, so that looking takes no lock.
    doomed: AtomicBool,
    doom: Mutex<Option<SqlError>>,
    waker: AtomicWaker,
}

/// Why a session must stop what it is doing.
pub enum Ring {
    /// The statement should fail.
    Cancel,
    /// The whole transaction must roll back, with this error.
    Abort(SqlError),
}

impl Alarm {
    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, Ordering::Release);
        self.waker.wake();
    }

    pub fn cancel(&self) {
        self.raise(&self.cancelled);
    }

    /// Ends a wait in the lock manager.
    pub fn proceed(&self) {
        self.raise(&self.proceed);
    }

    pub fn abort(&self, error: SqlError) {
        *self.doom.lock() = Some(error);
        self.raise(&self.doomed);
    }

    /// Says that a lone read's snapshot must be taken again.
    pub fn spoil(&self) {
        self.stale.store(true, Ordering::Release);
    }

    pub fn is_stale(&self) -> bool {
        self.stale.load(Ordering::Acquire)
    }

    /// Why the transaction must roll back, if it must.
    pub fn doom(&self) -> Option<SqlError> {
        self.doomed.load(Ordering::Acquire).then(|| self.doom.lock().clone()).flatten()
    }

    /// Forgets a cancel that arrived too late for its statement.
    pub fn forget_cancel(&self) {
        self.cancelled.store(false, Ordering::Release);
    }

    /// Forgets the end of an earlier wait.
    pub fn forget_turn(&self) {
        self.proceed.store(false, Ordering::Release);
    }

    /// Forgets all that was said of an earlier transaction.
    pub fn forget_transaction(&self) {
        self.stale.store(false, Ordering::Release);
        self.doomed.store(false, Ordering::Release);
    }

    /// Has the session look again at whatever it is waiting for in [`Alarm::until`].
    pub fn nudge(&self) {
        self.waker.wake();
    }

    pub async fn until<T>(&self, look: impl Fn() -> Option<T>) -> T {
        poll_fn(|context| {
            self.waker.register(context.waker());
            look().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits for an abort or a cancel, and consumes a cancel.
    pub async fn rung(&self) -> Ring {
        let cancel = || self.cancelled.swap(false, Ordering::AcqRel).then_some(Ring::Cancel);
        self.until(|| self.doom().map(Ring::Abort).or_else(cancel)).await
    }

    pub async fn aborted(&self) -> SqlError {
        self.until(|| self.doom()).await
    }

    /// Waits for [`Alarm::proceed`].
    pub async fn turn(&self) {
        self.until(|| self.proceed.swap(false, Ordering::AcqRel).then_some(())).await;
    }
}

impl From<Ring> for SqlError {
    fn from(ring: Ring) -> Self {
        match ring {
            Ring::Abort(error) => error,
            Ring::Cancel => {
                Self::new(SqlState::QUERY_CANCELED, "canceling statement due to user request")
            }
        }
    }
}
