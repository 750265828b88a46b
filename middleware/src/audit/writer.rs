//! The thread that moves records from the lanes to the file.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::file::Files;
use super::{Shared, Source};

/// The pause after each write, so that a busy log costs few syncs.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Writer {
    shared: Arc<Shared>,
    files: Files,
    rate: f64,
    /// The lines that each lane may still write. At most a second's worth is saved up.
    credit: BTreeMap<Source, f64>,
    credited: Instant,
    /// Lines that have left their lanes, and are not yet safe in the file.
    unwritten: VecDeque<String>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, files: Files, rate: usize) -> Self {
        let (credit, unwritten) = Default::default();
        Self { shared, files, rate: rate as f64, credit, credited: Instant::now(), unwritten }
    }

    pub fn run(mut self, bell: &Receiver<()>) {
        loop {
            let closed = self.shared.closed.load(Ordering::Acquire);
            let flushes = std::mem::take(&mut *self.shared.flushes.lock());
            let last_call = closed || !flushes.is_empty();
            // While the disk fails, records stay in their lanes, which are bounded.
            if self.write() {
                self.collect(last_call);
                self.write();
            }
            if last_call && !self.unwritten.is_empty() {
                tracing::error!("some audit records have not been written");
            }
            drop(flushes);
            if closed {
                return;
            }
            std::thread::sleep(PAUSE);
            let idle = self.shared.lanes.read().values().all(|lane| lane.is_empty());
            if idle && self.unwritten.is_empty() && bell.recv().is_err() {
                return;
            }
        }
    }

    /// Takes what each lane's credit allows, or everything.
    fn collect(&mut self, everything: bool) {
        let now = Instant::now();
        let earned = (now - std::mem::replace(&mut self.credited, now)).as_secs_f64() * self.rate;
        let lanes = self.shared.lanes.read().clone();
        let mut records = Vec::new();
        for (source, lane) in lanes {
            let credit = self.credit.entry(source).or_insert(self.rate);
            *credit = (*credit + earned).clamp(0.0, self.rate);
            let taken = lane.take(if everything { usize::MAX } else { *credit as usize });
            *credit -= taken.len() as f64;
            records.extend(taken);
        }
        records.sort_by_key(|record| record.times.first);
        self.unwritten.extend(records.iter().map(|record| record.line()));
    }

    /// Says whether nothing is left unwritten.
    fn write(&mut self) -> bool {
        if self.unwritten.is_empty() {
            return true;
        }
        let outcome = self.files.append(&mut self.unwritten);
        match (self.shared.failing.swap(outcome.is_err(), Ordering::Relaxed), &outcome) {
            (false, Err(error)) => tracing::error!(
                "cannot write the audit log {}: {error}; views that declassify are refused until it works again",
                self.files.path().display()
            ),
            (true, Ok(())) => tracing::info!("the audit log works again"),
            _ => {}
        }
        outcome.is_ok()
    }
}
