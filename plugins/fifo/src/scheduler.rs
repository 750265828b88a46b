//! First come, first served.

use tiergate_sdk::{Options, Pick, Queue, Scheduler};

pub struct Fifo;

impl Scheduler for Fifo {
    const NAME: &std::ffi::CStr = c"fifo";

    fn new(_: &mut Options) -> Result<Self, String> {
        Ok(Self)
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        queue.first().into()
    }
}
