//! The decision log: which prepared transactions must commit. One that is not here must abort.
//!
//! Sessions queue decisions, and one thread makes each batch durable with one sync. Memory mirrors
//! what is unsettled, so the store is read only at start-up, and is trimmed or repaired by writing
//! that mirror afresh.

mod file;
mod format;
mod postgres;
mod store;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use tiergate_adapters::{SqlError, SqlState};
use tokio::sync::oneshot;

pub use file::FileStore;
pub use postgres::PostgresStore;
use store::{Contents, Record};
pub use store::{Share, Store};
use writer::Writer;

use super::names::GlobalId;

pub enum LogFailure {
    /// Certain never to be found in the log.
    NotWritten(SqlError),
    /// May be found there. The session hands every part over as `Fate::AsLogged`.
    Unknown(SqlError),
}

/// What the log says of one share.
#[derive(Debug, PartialEq, Eq)]
pub enum Ruling {
    Commit(Arc<Share>),
    /// It commits, once an earlier redo record for the same site has been applied.
    CommitLater,
    Abort,
    /// Its write failed, and a restart might yet read it.
    Undecided,
}

/// Is told a site, and names that no restart will settle there again.
pub type Forget = Box<dyn Fn(&str, &[String]) + Send>;

pub struct Log {
    pub identity: u64,
    pub epoch: u64,
    shared: Arc<Shared>,
    writer: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// At most one for each session.
    queue: Vec<Request>,
    /// The durable shares that are unsettled, by their place in the log.
    unsettled: BTreeMap<u64, Arc<Share>>,
    /// Their places, by transaction and site.
    places: HashMap<(GlobalId, String), u64>,
    next_place: u64,
    /// The site and name of each share that has settled since the last write.
    settled: Vec<(String, String)>,
    /// Transactions whose write failed, and has not been undone.
    undecided: HashSet<GlobalId>,
    closing: bool,
}

struct Request {
    id: GlobalId,
    shares: Vec<Arc<Share>>,
    reply: oneshot::Sender<Result<(), LogFailure>>,
}

impl State {
    fn after(records: Vec<Record>) -> anyhow::Result<Self> {
        let id = |name: &str| GlobalId::parse(name).context("the decision log is damaged");
        let mut state = Self::default();
        for record in records {
            match record {
                Record::Commit(share) => state.insert(id(&share.name)?, share),
                Record::Settled { site, name } => state.settle(id(&name)?, &site),
            }
        }
        Ok(state)
    }

    fn insert(&mut self, id: GlobalId, share: Arc<Share>) {
        self.places.insert((id, share.site.clone()), self.next_place);
        self.unsettled.insert(self.next_place, share);
        self.next_place += 1;
    }

    fn settle(&mut self, id: GlobalId, site: &str) {
        let place = self.places.remove(&(id, site.to_owned()));
        if let Some(share) = place.and_then(|place| self.unsettled.remove(&place)) {
            self.settled.push((share.site.clone(), share.name.clone()));
        }
    }

    fn contents(&self, identity: u64, epoch: u64) -> Contents {
        let records = self.unsettled.values().cloned().map(Record::Commit).collect();
        Contents { identity, epoch, records }
    }
}

fn failure(cause: impl std::fmt::Display) -> SqlError {
    SqlError::new(SqlState::IO_ERROR, format!("cannot write the decision log: {cause}")).with_hint(
        "Work that writes at one site still commits. Check the disk that holds server.state_dir, \
         or the database in cluster.log.",
    )
}

impl Log {
    /// Reads the store, and begins a new epoch in it.
    pub fn open(mut store: Box<dyn Store>, forget: Forget) -> anyhow::Result<Self> {
        let new = || Contents { identity: rand::random(), epoch: 0, records: Vec::new() };
        let Contents { identity, epoch, records } = store.load()?.unwrap_or_else(new);
        let epoch = epoch.checked_add(1).context("the decision log has run out of epochs")?;
        let mut state = State::after(records)?;
        // This also makes durable whatever was read from a write that was never synced.
        store.replace(&state.contents(identity, epoch)).context("cannot write the decision log")?;
        // The last process may have died before its sites acted on these.
        writer::announce(&forget, std::mem::take(&mut state.settled));
        let shared = Arc::new(Shared { state: Mutex::new(state), wake: Condvar::new() });
        let writer = Writer { identity, epoch, store, forget, shared: shared.clone() };
        let writer =
            std::thread::Builder::new().name("decision log".into()).spawn(|| writer.run())?;
        Ok(Self { identity, epoch, shared, writer: Some(writer) })
    }

    /// Queues a decision to commit at once. The future ends when that is durable.
    pub fn record(
        &self,
        id: GlobalId,
        shares: Vec<Share>,
    ) -> impl Future<Output = Result<(), LogFailure>> + use<> {
        let (reply, answer) = oneshot::channel();
        let shares = shares.into_iter().map(Arc::new).collect();
        self.shared.state.lock().queue.push(Request { id, shares, reply });
        self.shared.wake.notify_one();
        async {
            answer.await.unwrap_or_else(|_| Err(LogFailure::Unknown(failure("it has closed"))))
        }
    }

    /// Notes that a site has durably committed its share. This is written with a later batch.
    pub fn settled(&self, id: GlobalId, site: &str) {
        self.shared.state.lock().settle(id, site);
    }

    /// Waits until the store knows of all that has settled, and says whether it is then empty.
    pub async fn flush(&self) -> bool {
        while !self.shared.state.lock().settled.is_empty() {
            self.shared.wake.notify_one();
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let state = self.shared.state.lock();
        state.unsettled.is_empty() && state.undecided.is_empty()
    }

    /// The fate of an unsettled share, once any [`Log::record`] of it has ended.
    pub fn ruling(&self, id: GlobalId, site: &str) -> Ruling {
        let state = self.shared.state.lock();
        let place = state.places.get(&(id, site.to_owned()));
        let Some((place, share)) = place.and_then(|at| state.unsettled.get_key_value(at)) else {
            return if state.undecided.contains(&id) { Ruling::Undecided } else { Ruling::Abort };
        };
        let mut earlier = state.unsettled.range(..place).map(|(_, share)| share);
        match earlier.any(|share| share.site == site && share.redo.is_some()) {
            true => Ruling::CommitLater,
            false => Ruling::Commit(share.clone()),
        }
    }

    /// The unsettled shares of earlier epochs, in the order of the log.
    pub fn inherited(&self) -> Vec<(GlobalId, Arc<Share>)> {
        let state = self.shared.state.lock();
        let shares = state.unsettled.values();
        let shares =
            shares.filter_map(|share| Some((GlobalId::parse(&share.name)?, share.clone())));
        shares.take_while(|(id, _)| id.epoch < self.epoch).collect()
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.shared.state.lock().closing = true;
        self.shared.wake.notify_one();
        let _ = self.writer.take().map(JoinHandle::join);
    }
}
