//! Takes turns between contenders, and reads a process's CPU time and memory from `/proc`.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

const ROUNDS: usize = 5;
/// `USER_HZ`, the unit of the times in `/proc`.
const TICKS_A_SECOND: f64 = 100.0;
pub const MEGABYTE: f64 = 1024.0 * 1024.0;

/// The factor on every duration and size.
pub static SCALE: LazyLock<f64> = LazyLock::new(|| {
    let Ok(text) = std::env::var("BENCH_SCALE") else { return 1.0 };
    let scale = text.parse().ok().filter(|scale| (0.001..=10.0).contains(scale));
    scale.expect("BENCH_SCALE must be a number from 0.001 to 10")
});

/// A duration at this run's scale.
pub fn scaled(length: Duration) -> Duration {
    length.mul_f64(*SCALE)
}

/// A size at this run's scale, and at least 1.
pub fn sized(size: usize) -> usize {
    ((size as f64 * *SCALE).round() as usize).max(1)
}

/// What one turn got done: transactions, statements or megabytes.
pub struct Work {
    pub count: f64,
    pub per_second: f64,
}

impl Work {
    pub fn since(start: Instant, count: f64) -> Self {
        Self { count, per_second: count / start.elapsed().as_secs_f64() }
    }
}

/// A contender's medians over its turns.
#[derive(Clone, Copy)]
pub struct Medians {
    pub per_second: f64,
    /// The gap between its fastest and slowest turns, over the median.
    pub spread: f64,
    /// Its proxy's microseconds of CPU for each unit of work, if it has a proxy.
    pub cpu: Option<f64>,
}

/// Warms each contender up, then runs them in rounds, each in the reverse order of the last.
/// `proxies` has each contender's process id. `turn` gets a contender's index, and the share of a
/// full turn to run.
pub async fn alternate<const N: usize>(
    proxies: [Option<u32>; N],
    mut turn: impl AsyncFnMut(usize, f64) -> Work,
) -> [Medians; N] {
    for side in 0..N {
        turn(side, 0.25).await;
    }
    let (mut rates, mut costs) = ([[0.0; ROUNDS]; N], [[0.0; ROUNDS]; N]);
    for round in 0..ROUNDS {
        for place in 0..N {
            let side = if round % 2 == 0 { place } else { N - 1 - place };
            let cpu = || proxies[side].map_or(0.0, cpu_seconds);
            let before = cpu();
            let work = turn(side, 1.0).await;
            assert!(work.count > 0.0, "contender {side} did no work");
            costs[side][round] = (cpu() - before) * 1e6 / work.count;
            rates[side][round] = work.per_second;
        }
    }
    std::array::from_fn(|side| {
        let (rates, costs) = (&mut rates[side], &mut costs[side]);
        rates.sort_by(f64::total_cmp);
        costs.sort_by(f64::total_cmp);
        let per_second = rates[ROUNDS / 2];
        let spread = (rates[ROUNDS - 1] - rates[0]) / per_second;
        Medians { per_second, spread, cpu: proxies[side].map(|_| costs[ROUNDS / 2]) }
    })
}

/// Each proxy's microseconds of CPU for a unit of work, over all of `rounds` in alternating order.
/// Many short turns let both meet the same changes in a noisy machine's speed.
pub async fn costs(
    proxies: [u32; 2],
    rounds: usize,
    mut turn: impl AsyncFnMut(usize) -> Work,
) -> [f64; 2] {
    let (before, mut counts) = (proxies.map(cpu_seconds), [0.0; 2]);
    for side in [0, 1, 1, 0].into_iter().cycle().take(2 * rounds) {
        counts[side] += turn(side).await.count;
    }
    [0, 1].map(|side| (cpu_seconds(proxies[side]) - before[side]) * 1e6 / counts[side])
}

/// Has each of `clients` repeat `step`, which gets the client's index, for `length`.
pub async fn repeat(clients: usize, length: Duration, step: impl AsyncFn(usize)) -> Work {
    let start = Instant::now();
    let counts = join_all((0..clients).map(async |client| {
        let mut count = 0.0;
        while start.elapsed() < length {
            step(client).await;
            count += 1.0;
        }
        count
    }));
    Work::since(start, counts.await.iter().sum())
}

/// User and system time, over all threads.
fn cpu_seconds(process: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).expect("Linux's /proc");
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_A_SECOND
}

/// The machine's ticks so far: those that a hypervisor gave to someone else, and all of them.
pub fn machine_ticks() -> (f64, f64) {
    let stat = fs::read_to_string("/proc/stat").expect("Linux's /proc");
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|it| it.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

pub fn resident_megabytes(process: u32) -> f64 {
    status_megabytes(process, "VmRSS:")
}

/// The most that has been resident since the process started.
pub fn peak_megabytes(process: u32) -> f64 {
    status_megabytes(process, "VmHWM:")
}

fn status_megabytes(process: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).expect("Linux's /proc");
    let kilobytes = status.split_once(field).unwrap().1.split_whitespace().next().unwrap();
    kilobytes.parse::<f64>().unwrap() / 1024.0
}
