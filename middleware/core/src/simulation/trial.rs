//! Puts a scheduler through a fixed set of workloads, for its author.

use super::{Mix, Record, Role, Workload, World, check};
use crate::schedule::{MAX_HOLD, SchedulerFactory, Time};

/// What a scheduler did wrong, and whom it kept waiting.
#[derive(Clone, Debug, Default)]
pub struct Trial {
    pub workloads: usize,
    pub picks: u64,
    /// The first violation in each workload that had one.
    pub violations: Vec<String>,
    /// On a row that every role wants all the time. The most significant role comes first.
    pub waits: Vec<RoleWaits>,
}

#[derive(Clone, Debug)]
pub struct RoleWaits {
    pub role: Role,
    pub transactions: usize,
    pub median: Time,
    pub p95: Time,
    pub longest: Time,
}

impl Trial {
    /// How long the one row stays in demand.
    pub const RUSH: Time = Time::from_secs(20);
    /// A wait this long is starvation.
    pub const STARVATION: Time = Time::from_secs(15);
    const SEEDS: u64 = 60;

    /// `schedulers` is called once for each workload.
    pub fn run(schedulers: impl Fn() -> SchedulerFactory) -> Self {
        let mut trial = Self::default();
        let worlds = [2, 4, 16].map(World::new);
        for (seed, world) in (0..Self::SEEDS).zip(worlds.iter().cycle()) {
            let record = world.run(&Workload::random(seed, Mix::Everything), schedulers());
            trial.judge(&format!("mixed workload {seed}"), &record, check::locking);
        }
        let record = World::new(16).run(&Workload::hot_row(Self::RUSH), schedulers());
        trial.judge("one busy row", &record, check::finished);
        trial.waits =
            Role::ALL.into_iter().rev().map(|role| RoleWaits::of(role, &record)).collect();
        trial
    }

    pub fn starved(&self) -> impl Iterator<Item = &RoleWaits> {
        self.waits.iter().filter(|waits| waits.longest >= Self::STARVATION)
    }

    fn judge(&mut self, workload: &str, record: &Record, check: fn(&Record) -> check::Verdict) {
        let statuses = || record.schedulers.iter().map(|(_, status)| status);
        self.workloads += 1;
        self.picks += statuses().map(|status| status.picks).sum::<u64>();
        let released: u64 = statuses().map(|status| status.holds_released).sum();
        let violation = match statuses().find_map(|status| status.fallback.as_ref()) {
            Some(why) => Some(format!("it was replaced by fifo: {why}")),
            None if released > 0 => Some(format!(
                "it held requests past the limit of {MAX_HOLD:?}; holds released: {released}"
            )),
            None => check(record).err(),
        };
        self.violations.extend(violation.map(|violation| format!("{workload}: {violation}")));
    }
}

impl RoleWaits {
    fn of(role: Role, record: &Record) -> Self {
        let mut waits: Vec<_> =
            record.waits().filter(|(of, _)| *of == role).map(|(_, wait)| wait).collect();
        waits.sort_unstable();
        let at = |percent: usize| {
            waits.get(waits.len().saturating_sub(1) * percent / 100).copied().unwrap_or_default()
        };
        Self { role, transactions: waits.len(), median: at(50), p95: at(95), longest: at(100) }
    }
}
