//! Prints figures, and judges them against their targets.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use crate::measure::Medians;

#[derive(Default)]
pub struct Report {
    benchmark: &'static str,
    pub figures: Vec<Figure>,
}

/// A line of the final table.
pub struct Figure {
    pub benchmark: &'static str,
    pub name: String,
    pub value: f64,
    pub target: Target,
    /// The measurements that it comes from.
    from: String,
}

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    /// Only a figure under `least` fails the run.
    Aim {
        goal: f64,
        least: f64,
    },
    None,
}

impl Target {
    pub fn bound(self) -> Option<(char, f64)> {
        match self {
            Self::AtMost(limit) => Some(('≤', limit)),
            Self::AtLeast(limit) | Self::Aim { goal: limit, .. } => Some(('≥', limit)),
            Self::None => None,
        }
    }

    pub fn reached_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) | Self::Aim { goal: limit, .. } => value >= limit,
            Self::None => true,
        }
    }
}

impl Figure {
    fn passes(&self) -> bool {
        match self.target {
            Target::Aim { least, .. } => self.value >= least,
            target => target.reached_by(self.value),
        }
    }

    fn verdict(&self) -> String {
        let wanted = match self.target {
            Target::AtMost(limit) => format!("at most {limit}"),
            Target::AtLeast(limit) => format!("at least {limit}"),
            Target::Aim { goal, least } => format!("{goal}, and at least {least}"),
            Target::None => return "no target".into(),
        };
        let outcome = match (self.target.reached_by(self.value), self.passes()) {
            (true, _) => "met",
            (false, true) => "only the least met",
            (false, false) => "MISSED",
        };
        format!("{wanted}: {outcome}")
    }
}

impl Report {
    pub fn begin(&mut self, benchmark: &'static str) {
        self.benchmark = benchmark;
        println!("\n{benchmark}");
    }

    /// One line of a table that has a column for each setup.
    pub fn row(&self, name: &str, cells: impl IntoIterator<Item = impl Display>) {
        let cells: String = cells.into_iter().map(|cell| format!("{cell:>15}")).collect();
        println!("  {name:<40}{cells}");
    }

    /// A row of numbers, with a dash for a setup that has none.
    pub fn figures(&self, name: &str, cells: impl IntoIterator<Item = Option<f64>>) {
        self.row(name, cells.into_iter().map(|it| it.map_or("-".into(), |it| format!("{it:.1}"))));
    }

    /// A table of each contender's speed and cost, where `unit` names one piece of work.
    pub fn medians<const N: usize>(
        &self,
        title: &str,
        unit: &str,
        names: [impl Display; N],
        medians: &[Medians; N],
    ) {
        self.row(title, names);
        self.figures(&format!("{unit}s a second"), medians.map(|it| Some(it.per_second)));
        self.figures("spread of the turns, %", medians.map(|it| Some(100.0 * it.spread)));
        self.figures(&format!("proxy's CPU for a {unit}, µs"), medians.map(|it| it.cpu));
    }

    /// Judges one contender's speed over another's.
    pub fn ratio(&mut self, name: &str, ours: Medians, theirs: Medians, target: Target) {
        let mut from = format!("{:.0} / {:.0} a second", ours.per_second, theirs.per_second);
        if let Some(cpu) = ours.cpu {
            let other = theirs.cpu.map(|cpu| format!(" / {cpu:.0}")).unwrap_or_default();
            from += &format!("; {cpu:.0}{other} µs");
        }
        self.judge_from(name, ours.per_second / theirs.per_second, target, from);
    }

    pub fn judge(&mut self, name: &str, value: f64, target: Target) {
        self.judge_from(name, value, target, String::new());
    }

    pub fn judge_from(&mut self, name: &str, value: f64, target: Target, from: String) {
        let figure = Figure { benchmark: self.benchmark, name: name.into(), value, target, from };
        println!("  {name:<40}{value:>15.3}   {}", figure.verdict());
        self.figures.push(figure);
    }

    pub fn markdown(&self) -> String {
        let rows = self.figures.iter().map(|figure| {
            let Figure { benchmark, name, value, from, .. } = figure;
            format!("| `{benchmark}` | {name} | {value:.2} | {} | {from} |\n", figure.verdict())
        });
        let head = "| Benchmark | Figure | Measured | Target | Medians: speed; proxy's CPU |";
        format!("{head}\n|---|---|--:|---|---|\n{}", rows.collect::<String>())
    }

    pub fn status(&self) -> ExitCode {
        ExitCode::from(u8::from(!self.figures.iter().all(Figure::passes)))
    }
}

/// The nearest-rank percentile, in milliseconds. With no samples it is NaN, which meets no target.
pub fn percentile(samples: &[Duration], percent: usize) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted.get(rank.saturating_sub(1)).map_or(f64::NAN, |sample| sample.as_secs_f64() * 1000.0)
}
