//! The audit log.
//!
//! Each label queues its records in a lane of its own, and one thread moves them to the file. No
//! session waits for the disk, and a label that floods the log loses only its own records.

mod file;
mod lane;
mod record;
mod refusal;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Mutex, RwLock};
use tiergate_config::{Config, LabelId};
use tokio::sync::oneshot;

use self::file::Files;
pub use self::lane::Lane;
pub use self::record::{Actor, Event, Via, clock};
pub use self::refusal::{Reason, Refusal};

const FLUSH_LIMIT: Duration = Duration::from_secs(5);

/// The most characters that are kept of a text that a plugin or a file gave.
const LONGEST_TEXT: usize = 2000;

pub struct Audit {
    shared: Arc<Shared>,
    capacity: usize,
    /// Wakes the writer.
    bell: SyncSender<()>,
}

/// What the writer sees.
#[derive(Default)]
struct Shared {
    lanes: RwLock<BTreeMap<Source, Arc<Lane>>>,
    /// Whether the last write failed.
    failing: AtomicBool,
    closed: AtomicBool,
    /// Those who wait for the lanes to be emptied.
    flushes: Mutex<Vec<oneshot::Sender<()>>>,
}

/// Whose records share a lane.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    /// The proxy's own, which no client can add to.
    Proxy,
    /// Clients that have not proved who they are.
    Strangers,
    Label(LabelId),
}

impl Audit {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let path = config.server.state_dir.join("audit.jsonl");
        let mut files = Files::new(path.clone(), &config.audit);
        files.open().with_context(|| format!("cannot open the audit log {}", path.display()))?;
        let (shared, (bell, rung)) = (Arc::<Shared>::default(), mpsc::sync_channel(1));
        let writer = writer::Writer::new(shared.clone(), files, config.audit.rate);
        std::thread::Builder::new().name("audit".into()).spawn(move || writer.run(&rung))?;
        let audit = Self { shared, capacity: config.audit.queue, bell };
        let release = env!("CARGO_PKG_VERSION");
        audit.lane_of(Source::Proxy, None).record(&Arc::default(), Event::Start { release });
        Ok(audit)
    }

    fn lane_of(&self, source: Source, label: Option<&str>) -> Arc<Lane> {
        if let Some(lane) = self.shared.lanes.read().get(&source) {
            return lane.clone();
        }
        let make = || Arc::new(Lane::new(label, self.capacity, self.bell.clone()));
        self.shared.lanes.write().entry(source).or_insert_with(make).clone()
    }

    /// The lane of a label, or with none, of clients that have not proved who they are.
    pub fn lane(&self, config: &Config, label: Option<LabelId>) -> Arc<Lane> {
        let name = label.map(|label| config.labels.name(label));
        self.lane_of(label.map_or(Source::Strangers, Source::Label), name)
    }

    /// How many records a label has lost, or with none, how many without a label were lost.
    pub fn lost(&self, label: Option<LabelId>) -> u64 {
        let lanes = self.shared.lanes.read();
        let lost = |source| lanes.get(&source).map_or(0, |lane| lane.lost());
        label.map_or_else(
            || lost(Source::Proxy) + lost(Source::Strangers),
            |label| lost(Source::Label(label)),
        )
    }

    /// Whether the file cannot be written at present.
    pub fn is_failing(&self) -> bool {
        self.shared.failing.load(Ordering::Relaxed)
    }

    /// Records a reload: the configuration now in force, or why the file was refused.
    pub fn reloaded(&self, outcome: Result<&Config, &str>) {
        let event = match outcome {
            Ok(config) => Event::Reload { scheduler: config.scheduler.to_string() },
            Err(why) => Event::ReloadFailed { error: abridged(why) },
        };
        self.lane_of(Source::Proxy, None).record(&Arc::default(), event);
    }

    /// Records that a label's scheduler has been replaced by `fifo`. A scheduler never sees a
    /// statement, so its reason cannot quote one.
    pub fn scheduler_failed(&self, config: &Config, label: LabelId, why: &str) {
        let (name, error) = (config.labels.name(label), abridged(why));
        tracing::error!("the scheduler at {name} has been replaced by fifo: {error:?}");
        let event = Event::SchedulerFallback { scheduler: config.scheduler.to_string(), error };
        self.lane(config, Some(label)).record(&Arc::default(), event);
    }

    /// Waits, within a limit, until all that has been recorded is in the file.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        self.shared.flushes.lock().push(done);
        let _ = self.bell.try_send(());
        let _ = tokio::time::timeout(FLUSH_LIMIT, flushed).await;
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::Release);
        let _ = self.bell.try_send(());
    }
}

fn abridged(text: &str) -> String {
    text.chars().take(LONGEST_TEXT).collect()
}
