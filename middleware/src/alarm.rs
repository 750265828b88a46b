//! Interrupts a session from another task.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use futures_util::task::AtomicWaker;
use tiergate_adapters::{SqlError, SqlState};

#[derive(Default)]
pub struct Alarm {
    cancelled: AtomicBool,
    waker: AtomicWaker,
}

impl Alarm {
    /// Asks the session to fail the statement that it is working on.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Forgets a cancel that arrived too late for its statement.
    pub fn clear(&self) {
        self.cancelled.store(false, Ordering::Release);
    }

    /// Waits for a cancel, and consumes it.
    pub async fn rung(&self) {
        poll_fn(|context| {
            self.waker.register(context.waker());
            match self.cancelled.swap(false, Ordering::AcqRel) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }
}

pub fn cancelled() -> SqlError {
    SqlError::new(SqlState::QUERY_CANCELED, "canceling statement due to user request")
}
