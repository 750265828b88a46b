//! The thread that writes the log, trims it, and repairs it after a failure.

use std::collections::HashMap;
use std::io;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use super::store::{Record, Store};
use super::{Forget, LogFailure, Request, Shared, failure};

/// How often an idle log records what has settled, and a failed one is tried again.
const TICK: Duration = Duration::from_millis(200);

pub struct Writer {
    pub identity: u64,
    pub epoch: u64,
    pub store: Box<dyn Store>,
    pub forget: Forget,
    pub(super) shared: Arc<Shared>,
}

/// Tells each site the names that it may forget.
pub fn announce(forget: &Forget, settled: Vec<(String, String)>) {
    let mut by_site = HashMap::<_, Vec<_>>::new();
    for (site, name) in settled {
        by_site.entry(site).or_default().push(name);
    }
    by_site.iter().for_each(|(site, names)| forget(site, names));
}

impl Writer {
    pub fn run(mut self) {
        let mut failing = false;
        loop {
            let mut state = self.shared.state.lock();
            if state.queue.is_empty() && !state.closing {
                self.shared.wake.wait_for(&mut state, TICK);
            }
            let (batch, closing) = (take(&mut state.queue), state.closing);
            let idle = batch.is_empty() && state.settled.is_empty() && self.store.is_certain();
            drop(state);
            if !idle {
                let outcome = self.write(batch);
                match &outcome {
                    Err(cause) if !failing => tracing::error!("{}", failure(cause)),
                    Ok(()) if failing => tracing::info!("the decision log works again"),
                    _ => {}
                }
                failing = outcome.is_err();
            }
            if closing {
                return;
            }
        }
    }

    /// Answers every request.
    fn write(&mut self, batch: Vec<Request>) -> io::Result<()> {
        let repaired = if self.store.is_certain() { Ok(()) } else { self.rewrite() };
        let attempted = repaired.is_ok();
        let outcome = repaired.and_then(|()| self.append(&batch));
        let mut state = self.shared.state.lock();
        for Request { id, shares, reply } in batch {
            let _ = reply.send(match &outcome {
                Ok(()) => {
                    shares.into_iter().for_each(|share| state.insert(id, share));
                    Ok(())
                }
                Err(cause) if attempted && !self.store.is_certain() => {
                    state.undecided.insert(id);
                    Err(LogFailure::Unknown(failure(cause)))
                }
                Err(cause) => Err(LogFailure::NotWritten(failure(cause))),
            });
        }
        drop(state);
        // A full disk may have room for the trimmed log, and then for more.
        let full = outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::StorageFull);
        if full || self.store.wants_trimming() { outcome.and(self.rewrite()) } else { outcome }
    }

    fn append(&mut self, batch: &[Request]) -> io::Result<()> {
        let settled = self.shared.state.lock().settled.clone();
        let notes = settled.iter().cloned().map(|(site, name)| Record::Settled { site, name });
        let shares = batch.iter().flat_map(|request| &request.shares).cloned();
        let records: Vec<_> = notes.chain(shares.map(Record::Commit)).collect();
        if !records.is_empty() {
            self.store.append(&records)?;
            self.forget_first(settled.len());
        }
        Ok(())
    }

    /// Leaves only what is unsettled in the store, which aborts whatever was undecided.
    fn rewrite(&mut self) -> io::Result<()> {
        let state = self.shared.state.lock();
        let (contents, settled) = (state.contents(self.identity, self.epoch), state.settled.len());
        drop(state);
        self.store.replace(&contents)?;
        self.shared.state.lock().undecided.clear();
        self.forget_first(settled);
        Ok(())
    }

    /// The store now knows of this many settled shares. Later ones could still be replayed.
    fn forget_first(&self, count: usize) {
        let settled = self.shared.state.lock().settled.drain(..count).collect();
        announce(&self.forget, settled);
    }
}
