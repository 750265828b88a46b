//! The oldest transaction goes first, however recent its request.

use tiergate_sdk::{Options, Pick, Queue, Scheduler};

pub struct Timestamp;

impl Scheduler for Timestamp {
    const NAME: &std::ffi::CStr = c"timestamp";

    fn new(_: &mut Options) -> Result<Self, String> {
        Ok(Self)
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        queue.waiters().min_by_key(|waiter| waiter.began).unwrap_or(queue.first()).into()
    }
}
