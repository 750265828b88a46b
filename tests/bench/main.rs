//! Benchmarks of the real binary against real servers: `make bench`, or `make bench ONLY=name`.
//!
//! Each is a module, listed in [`BENCHMARKS`]. It compares setups by turns within one run, so that
//! a busy machine slows them alike. The exit status is 1 if a figure misses its target.

mod report;
mod signals;
mod significance;

use std::process::ExitCode;

use futures_util::future::LocalBoxFuture;
use tiergate_tests::Binary;

use report::Report;

const TIERGATE: Binary = Binary(env!("CARGO_BIN_EXE_tiergate"));

type Benchmark = fn(&mut Report) -> LocalBoxFuture<'_, ()>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("significance", |report| Box::pin(significance::run(report))),
    ("signals", |report| Box::pin(signals::run(report))),
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // Cargo passes `--bench`.
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names: Vec<_> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no benchmark {unknown:?}; choose from: {}", names.join(", "));
        return ExitCode::from(2);
    }
    let build = if cfg!(debug_assertions) { "debug" } else { "release" };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    println!("A {build} build, on {cores} cores.");

    let mut report = Report::default();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|choice| choice == name) {
            println!("\n{name}");
            run(&mut report).await;
        }
    }
    report.status()
}
