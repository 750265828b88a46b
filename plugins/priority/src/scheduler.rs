//! The highest `priority` goes first. A waiter gains a point for each `aging` that it waits, so
//! none starves.

use std::time::Duration;

use tiergate_sdk::{Options, Party, Pick, Queue, Scheduler};

pub struct Priority {
    /// In nanoseconds.
    aging: i128,
}

impl Scheduler for Priority {
    const NAME: &std::ffi::CStr = c"priority";

    fn new(options: &mut Options) -> Result<Self, String> {
        match options.duration("aging")?.unwrap_or(Duration::from_millis(100)) {
            Duration::ZERO => Err("aging must be more than zero".to_owned()),
            aging => Ok(Self { aging: aging.as_nanos() as i128 }),
        }
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        // A point of priority is worth as much as arriving `aging` sooner.
        let place =
            |waiter: &&Party| i128::from(waiter.arrived) - i128::from(waiter.priority) * self.aging;
        queue.waiters().min_by_key(place).unwrap_or(queue.first()).into()
    }
}
