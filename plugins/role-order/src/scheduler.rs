//! Role ordering, after Enokido and Takizawa's "Concurrency Control in Multi-Role Association".
//!
//! Transactions run in successive *subschedules*. Within one, conflicting work goes in order of
//! significance. An arrival that some running transaction does not dominate closes the open
//! subschedule, and joins the next. A waiter's note is the number of the one that it joined.
//!
//! As published, a significant arrival still waits for all who were queued before it. So when a
//! subschedule closes, those in it who have not started move on to the next as well, unless they
//! have already waited for `patience`. With `fence`, subschedules also close on that interval.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::time::Duration;

use tiergate_sdk::{Options, Party, Pick, Queue, Scheduler};

const SECOND: u64 = 1_000_000_000;

/// How many closings are remembered. A waiter older than them all stays where it joined.
const MAX_CLOSINGS: usize = 4096;

/// How many classes a pick remembers having passed over, so as not to compare them again.
const PASSED_CLASSES: usize = 8;

/// Times are in nanoseconds.
pub struct RoleOrder {
    patience: u64,
    fence: Option<u64>,
    next_fence: u64,
    /// The subschedule that arrivals join.
    open: u64,
    /// The latest that has had a pick.
    running: u64,
    /// When each recent subschedule opened, oldest first. The last is `open`.
    openings: VecDeque<u64>,
}

impl RoleOrder {
    fn close(&mut self, at: u64) {
        if self.openings.len() == MAX_CLOSINGS {
            self.openings.pop_front();
        }
        self.openings.push_back(at);
        self.open += 1;
    }

    fn pass_fences(&mut self, now: u64) {
        if let Some(fence) = self.fence.filter(|_| now >= self.next_fence) {
            self.close(self.next_fence);
            self.next_fence = (now / fence + 1) * fence;
        }
    }

    /// A waiter moves with each closing until its patience runs out.
    fn subschedule(&self, waiter: &Party, now: u64) -> u64 {
        let settled = waiter.arrived.saturating_add(self.patience);
        if waiter.started || self.patience == 0 {
            waiter.note
        } else if now < settled {
            self.open
        } else {
            match self.openings.partition_point(|&opened| opened < settled) {
                0 => waiter.note,
                seen => self.open - (self.openings.len() - seen) as u64,
            }
        }
    }
}

impl Scheduler for RoleOrder {
    const NAME: &std::ffi::CStr = c"role-order";

    fn new(options: &mut Options) -> Result<Self, String> {
        let nanoseconds = |time: Duration| time.as_nanos() as u64;
        let patience = options.duration("patience")?.map_or(SECOND, nanoseconds);
        let fence = options.duration("fence")?.map(nanoseconds);
        if fence == Some(0) {
            return Err("fence must be more than zero; leave it out for none".to_owned());
        }
        Ok(Self { patience, fence, next_fence: 0, open: 1, running: 1, openings: VecDeque::new() })
    }

    fn arrive(&mut self, queue: &Queue) -> u64 {
        self.pass_fences(queue.now());
        let arrival = queue.first();
        if arrival.started {
            return if arrival.note == 0 { self.open } else { arrival.note };
        }
        let dominates = |holder| queue.compare(holder, arrival).is_some_and(Ordering::is_ge);
        // Until the next subschedule runs, it is the one that every arrival joins.
        if self.open == self.running && !queue.holders().all(dominates) {
            self.close(queue.now());
        }
        self.open
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        let (now, mut best) = (queue.now(), queue.first());
        self.pass_fences(now);
        // A stream of equally significant arrivals closes nothing, and would starve the rest.
        let overdue = now.saturating_sub(best.arrived)
            >= if self.patience == 0 { SECOND } else { self.patience };
        if overdue && self.subschedule(best, now) == self.open {
            self.close(now);
        }
        let mut earliest = self.subschedule(best, now);
        let (mut passed, mut count) = ([best.class; PASSED_CLASSES], 0);
        for waiter in queue.waiters().skip(1) {
            // Most of a long queue: in the open subschedule, and no more significant than `best`.
            let is_recent = now < waiter.arrived.saturating_add(self.patience);
            if waiter.class == best.class && is_recent && !waiter.started {
                continue;
            }
            match self.subschedule(waiter, now) {
                number if number < earliest => {
                    (best, earliest, passed) = (waiter, number, [waiter.class; PASSED_CLASSES]);
                }
                number if number == earliest && !passed.contains(&waiter.class) => {
                    count += 1;
                    passed[count % PASSED_CLASSES] = waiter.class;
                    if queue.compare(waiter, best) == Some(Ordering::Greater) {
                        best = waiter;
                    }
                }
                _ => {}
            }
        }
        self.running = self.running.max(earliest);
        best.into()
    }
}
