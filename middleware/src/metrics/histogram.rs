//! Durations, counted in fixed buckets.

use std::time::Duration;

use super::Counter;

/// The top of each bucket in microseconds. One more holds the rest.
pub const BOUNDS: [u64; 17] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000,
];

#[derive(Default)]
pub struct Histogram {
    buckets: [Counter; BOUNDS.len() + 1],
    microseconds: Counter,
}

/// A histogram at one moment.
pub struct Tally {
    pub buckets: [u64; BOUNDS.len() + 1],
    pub seconds: f64,
}

impl Histogram {
    pub fn observe(&self, time: Duration) {
        let microseconds = time.as_micros() as u64;
        self.buckets[BOUNDS.partition_point(|&top| top < microseconds)].add(1);
        self.microseconds.add(microseconds);
    }

    pub fn tally(&self) -> Tally {
        let buckets = self.buckets.each_ref().map(Counter::get);
        Tally { buckets, seconds: self.microseconds.get() as f64 / 1e6 }
    }
}

impl Tally {
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// In seconds, estimated as Prometheus does: along a straight line within the bucket.
    pub fn quantile(&self, fraction: f64) -> Option<f64> {
        let mut rank = fraction * self.count() as f64;
        for (at, &count) in self.buckets.iter().enumerate().filter(|(_, count)| **count > 0) {
            if rank <= count as f64 {
                let bottom = at.checked_sub(1).map_or(0, |below| BOUNDS[below]);
                let width = BOUNDS.get(at).map_or(0, |top| top - bottom);
                return Some((bottom as f64 + width as f64 * rank / count as f64) / 1e6);
            }
            rank -= count as f64;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_top_and_quantiles_interpolate() {
        let histogram = Histogram::default();
        assert_eq!(histogram.tally().quantile(0.5), None);
        for microseconds in [100, 600, 1000, 60_000_000] {
            histogram.observe(Duration::from_micros(microseconds));
        }
        let tally = histogram.tally();
        assert_eq!([tally.buckets[0], tally.buckets[3], tally.buckets[17]], [1, 2, 1]);
        assert_eq!([0.5, 0.99].map(|it| tally.quantile(it)), [Some(0.00075), Some(30.0)]);
    }
}
