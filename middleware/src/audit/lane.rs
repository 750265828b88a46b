//! One label's records, on their way to the file.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use hashlink::LinkedHashMap;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::record::{Actor, Event, Occurrences, Record};

pub struct Lane {
    label: Option<Arc<str>>,
    capacity: usize,
    bell: SyncSender<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Oldest first. A repeat joins the line that is waiting, so a loop costs little.
    waiting: LinkedHashMap<(Arc<Actor>, Event), Occurrences>,
    lost: u64,
    /// The losses that no line tells of yet.
    untold: Option<Occurrences>,
}

impl Lane {
    pub(super) fn new(label: Option<&str>, capacity: usize, bell: SyncSender<()>) -> Self {
        Self { label: label.map(Arc::from), capacity, bell, state: Mutex::default() }
    }

    /// Queues a record, or counts it as lost.
    pub fn record(&self, actor: &Arc<Actor>, event: Event) {
        if !self.offer(actor, event) {
            let (now, mut state) = (Timestamp::now(), self.state.lock());
            state.lost += 1;
            let none = Occurrences { count: 0, ..Occurrences::once(now) };
            state.untold.get_or_insert(none).count += 1;
            let _ = self.bell.try_send(());
        }
    }

    /// Queues a record if there is room, and says whether there was.
    #[must_use]
    pub fn offer(&self, actor: &Arc<Actor>, event: Event) -> bool {
        let (now, key) = (Timestamp::now(), (actor.clone(), event));
        let mut state = self.state.lock();
        if let Some(times) = state.waiting.get_mut(&key) {
            (times.last, times.count) = (now, times.count + 1);
        } else if state.waiting.len() < self.capacity {
            state.waiting.insert(key, Occurrences::once(now));
            let _ = self.bell.try_send(());
        } else {
            return false;
        }
        true
    }

    pub(super) fn lost(&self) -> u64 {
        self.state.lock().lost
    }

    pub(super) fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.waiting.is_empty() && state.untold.is_none()
    }

    /// Takes the oldest records, and with any of them, one that tells of the losses so far.
    pub(super) fn take(&self, most: usize) -> Vec<Record> {
        let mut state = self.state.lock();
        let oldest = std::iter::from_fn(|| state.waiting.pop_front()).take(most);
        let record =
            |((actor, event), times)| Record { label: self.label.clone(), actor, event, times };
        let mut records: Vec<_> = oldest.map(record).collect();
        if let Some(Occurrences { first, count, .. }) = state.untold.take_if(|_| most > 0) {
            let event = Event::Lost { records: count };
            records.push(record(((Arc::default(), event), Occurrences::once(first))));
        }
        records
    }
}
