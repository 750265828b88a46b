//! Prints figures, and judges them against their targets.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

#[derive(Default)]
pub struct Report {
    missed: bool,
}

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

impl Report {
    /// One line of a table that has a column for each setup.
    pub fn row(&self, name: &str, cells: impl IntoIterator<Item = impl Display>) {
        let cells: String = cells.into_iter().map(|cell| format!("{cell:>14}")).collect();
        println!("  {name:<36}{cells}");
    }

    pub fn judge(&mut self, name: &str, figure: f64, target: Target) {
        let (met, bound) = match target {
            Target::AtMost(limit) => (figure <= limit, format!("at most {limit}")),
            Target::AtLeast(limit) => (figure >= limit, format!("at least {limit}")),
        };
        self.missed |= !met;
        println!("  {name:<36}{figure:>14.3}   {bound}: {}", if met { "met" } else { "MISSED" });
    }

    pub fn status(&self) -> ExitCode {
        ExitCode::from(u8::from(self.missed))
    }
}

/// The nearest-rank percentile, in milliseconds. With no samples it is NaN, which meets no target.
pub fn percentile(samples: &[Duration], percent: usize) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted.get(rank.saturating_sub(1)).map_or(f64::NAN, |sample| sample.as_secs_f64() * 1000.0)
}
