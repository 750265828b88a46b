//! Benchmarks of the real binary against real servers: `make bench`, or `make bench ONLY=name`.
//!
//! Each is a module, listed in [`BENCHMARKS`]. It compares setups by turns within one run, so that
//! a busy machine slows them alike. The exit status is 1 if a figure misses its target.

mod bulk;
mod chart;
mod feeds;
mod growth;
mod idle;
mod measure;
mod peers;
mod pgbench;
mod report;
mod signals;
mod significance;
mod soak;
mod transfer;

use std::env::var;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::LazyLock;
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use tiergate_tests::Binary;

use measure::{SCALE, machine_ticks};
use report::Report;

const CHART: &str = "docs/performance.svg";

static TIERGATE: LazyLock<Binary> = LazyLock::new(|| {
    let Ok(path) = var("BENCH_BINARY") else { return Binary(env!("CARGO_BIN_EXE_tiergate")) };
    let path = from_root(&path);
    assert!(path.is_file(), "BENCH_BINARY: there is no file {}", path.display());
    Binary(path.display().to_string().leak())
});

type Benchmark = fn(&mut Report) -> LocalBoxFuture<'_, ()>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("select", |report| Box::pin(pgbench::select(report))),
    ("prepared", |report| Box::pin(pgbench::prepared(report))),
    ("tpcb", |report| Box::pin(pgbench::tpcb(report))),
    ("transfer", |report| Box::pin(transfer::run(report))),
    ("sqlite", |report| Box::pin(pgbench::sqlite(report))),
    ("bulk", |report| Box::pin(bulk::run(report))),
    ("idle", |report| Box::pin(idle::run(report))),
    ("growth", |report| Box::pin(growth::run(report))),
    ("soak", |report| Box::pin(soak::run(report))),
    ("significance", |report| Box::pin(significance::run(report))),
    ("signals", |report| Box::pin(signals::run(report))),
    ("feeds", |report| Box::pin(feeds::run(report))),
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
    let other = var("BENCH_BINARY").ok();
    let subject = other.clone().unwrap_or_else(|| format!("A {build} build"));
    println!("{subject}, on {cores} cores, at scale {}.", *SCALE);
    idle::raise_file_limit();

    let mut report = Report::default();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|choice| choice == name) {
            let (start, before) = (Instant::now(), machine_ticks());
            report.begin(name);
            run(&mut report).await;
            let (seconds, after) = (start.elapsed().as_secs_f64(), machine_ticks());
            let stolen = 100.0 * (after.0 - before.0) / (after.1 - before.1);
            println!("  ({seconds:.0} s, {stolen:.0}% of it stolen by the hypervisor)");
        }
    }
    println!("\n{}", report.markdown());
    // Only a full run of this release build may replace the manual's chart.
    let full = chosen.is_empty() && *SCALE == 1.0 && build == "release" && other.is_none();
    if let Some(path) = var("BENCH_CHART").ok().or(full.then(|| CHART.into())) {
        std::fs::write(from_root(&path), chart::draw(&report.figures)).expect("the chart is saved");
        println!("The chart is in {path}.");
    }
    report.status()
}

/// Cargo runs a benchmark in its package's folder, but `make` is run in the one above.
fn from_root(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
