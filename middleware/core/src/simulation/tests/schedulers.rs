//! The shipped schedulers, and two that are of no use to anyone.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tiergate_sdk::host::Plugin;
use tiergate_sdk::{Options, Pick, Queue, Scheduler};

use super::{SchedulerFactory, Time, ms};

pub fn shipped(name: &str, options: &[(&str, &str)]) -> SchedulerFactory {
    let plugin = tiergate_shipped::named(name).unwrap();
    let options: Vec<_> = options.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    Box::new(move |_| plugin.instantiate(&options))
}

pub fn fifo() -> SchedulerFactory {
    shipped("fifo", &[])
}

pub fn role_order(patience: &str) -> SchedulerFactory {
    shipped("role-order", &[("patience", patience)])
}

pub fn factory<S: Scheduler>() -> SchedulerFactory {
    Box::new(|_| Plugin::of::<S>().instantiate(&[]))
}

/// Picks anyone, and now and then holds.
pub struct Random(Xoshiro256PlusPlus);

impl Scheduler for Random {
    const NAME: &std::ffi::CStr = c"random";

    fn new(_: &mut Options) -> Result<Self, String> {
        Ok(Self(Xoshiro256PlusPlus::seed_from_u64(1)))
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        if self.0.random_ratio(1, 8) {
            return Pick::Hold(ms(3));
        }
        queue.waiters().nth(self.0.random_range(0..queue.waiters().len())).unwrap().into()
    }
}

pub struct Endless;

impl Scheduler for Endless {
    const NAME: &std::ffi::CStr = c"endless";

    fn new(_: &mut Options) -> Result<Self, String> {
        Ok(Self)
    }

    fn pick(&mut self, _: &Queue) -> Pick {
        Pick::Hold(Time::MAX)
    }
}
