//! Makes a commit across sites survive failures: of the proxy, of a site, or of the log's disk.
//!
//! Every prepared transaction has one owner at a time. One of this epoch belongs to its session,
//! until that hands it over as an [`Orphan`] together with its locks. One of an earlier epoch
//! belongs to its site's [`Tenure`], which keeps the site closed until it is settled. Where several
//! proxies serve, any of them settles those of a term that is over, since all would do the same.

mod crash;
mod folder;
mod log;
mod names;
mod orphans;
mod tenure;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tiergate_adapters::{Site, SqlError, SqlState};
use tiergate_config::{Config, LabelId, SiteId};
use tokio::sync::Notify;

pub use crash::{Point, crash_point};
pub use folder::Folder;
pub use log::LogFailure;
use log::{FileStore, Log, PostgresStore, Ruling, Share};
pub use names::{GlobalId, new_database_identity};
use orphans::Adoption;
pub use orphans::{Fate, Orphan};
pub use tenure::Tenure;

use crate::arbiter::Ticket;
use crate::cluster::Term;
use crate::sites::Sites;

/// The most bytes of redo records that one label's unsettled transactions may hold.
const REDO_LIMIT: usize = 256 << 20;

/// The longest wait for the log to note what has settled.
const FLUSH_LIMIT: Duration = Duration::from_secs(5);

pub struct Recovery {
    config: Arc<Config>,
    log: Arc<Log>,
    term: Option<Arc<Term>>,
    serial: AtomicU64,
    /// The label and size of each redo record that is queued or unsettled.
    redo: Mutex<HashMap<(GlobalId, SiteId), (LabelId, usize)>>,
    /// Those not yet settled. Each stands for a pooled connection that its ticket still counts.
    orphans: Mutex<Vec<Arc<Orphan>>>,
    /// Those that `run` has yet to see.
    arrivals: Mutex<Vec<Adoption>>,
    arrived: Notify,
}

/// What one site promised.
pub struct Part {
    pub site: SiteId,
    pub name: String,
    pub redo: Option<Vec<u8>>,
}

/// A row of `SHOW tiergate.in_doubt`.
pub struct InDoubt {
    pub name: String,
    pub site: SiteId,
    /// Unknown for a transaction from before a restart.
    pub label: Option<LabelId>,
    /// `commit`, `abort` or `unknown`.
    pub outcome: &'static str,
}

fn site_named(config: &Config, name: &str) -> Option<SiteId> {
    config.site_ids().find(|&site| config.site(site).name == name)
}

impl Recovery {
    /// Opens the decision log, which with a `term` is in a database. `adapters` are by site.
    pub fn open(
        config: Arc<Config>,
        adapters: Vec<Arc<dyn Site>>,
        term: Option<Arc<Term>>,
    ) -> anyhow::Result<Self> {
        let (folder, names) = (&config.server.state_dir, config.clone());
        let forget = Box::new(move |site: &str, forgotten: &[String]| {
            if let Some(site) = site_named(&names, site) {
                adapters[site.index()].forget(forgotten);
            }
        });
        let (log, left_over) = match &term {
            Some(term) => {
                let store = PostgresStore::open(&config.cluster, term.clone())?;
                let left_over = store.left_over()?;
                (Log::open(Box::new(store), forget)?, left_over)
            }
            None => {
                let log = FileStore::open(folder).and_then(|store| {
                    folder::check_note(folder, None)?;
                    Log::open(Box::new(store), forget)
                });
                let log = log.with_context(|| format!("server.state_dir: {}", folder.display()))?;
                let left_over = log.inherited().into_iter().map(|(_, share)| share).collect();
                (log, left_over)
            }
        };
        for share in left_over {
            let Share { site, name, .. } = &*share;
            if site_named(&config, site).is_none() {
                bail!(
                    "the decision log holds the commit {name} for site \"{site}\", which the \
                     configuration no longer has. Put the site back until it has been recovered"
                );
            }
        }
        Ok(Self {
            config,
            log: Arc::new(log),
            term,
            serial: AtomicU64::new(1),
            redo: Mutex::default(),
            orphans: Mutex::default(),
            arrivals: Mutex::default(),
            arrived: Notify::new(),
        })
    }

    pub fn tenure(&self, name: &str, adapter: Arc<dyn Site>, era: Arc<AtomicU64>) -> Tenure {
        Tenure::new(name, adapter, self.log.clone(), self.term.clone(), era)
    }

    /// Has the log note all that has settled, and says whether it is then empty.
    pub async fn flush(&self) -> bool {
        tokio::time::timeout(FLUSH_LIMIT, self.log.flush()).await.unwrap_or(false)
    }

    pub fn next_id(&self) -> GlobalId {
        let serial = self.serial.fetch_add(1, Ordering::Relaxed);
        GlobalId { identity: self.log.identity, epoch: self.log.epoch, serial }
    }

    /// Makes the decision to commit durable. The caller must await it to the end.
    pub async fn record(
        &self,
        id: GlobalId,
        label: LabelId,
        parts: Vec<Part>,
    ) -> Result<(), LogFailure> {
        self.reserve(id, label, &parts).map_err(LogFailure::NotWritten)?;
        let share = |Part { site, name, redo }| Share {
            site: self.config.site(site).name.clone(),
            name,
            redo,
        };
        let outcome = self.log.record(id, parts.into_iter().map(share).collect()).await;
        outcome.inspect_err(|_| self.redo.lock().retain(|(owner, _), _| *owner != id))
    }

    fn reserve(&self, id: GlobalId, label: LabelId, parts: &[Part]) -> Result<(), SqlError> {
        let wanted = parts
            .iter()
            .filter_map(|part| Some(((id, part.site), (label, part.redo.as_ref()?.len()))));
        let mut redo = self.redo.lock();
        let all = redo.values().copied().chain(wanted.clone().map(|(_, size)| size));
        if all.filter(|(owner, _)| *owner == label).map(|(_, size)| size).sum::<usize>()
            > REDO_LIMIT
        {
            let message = format!(
                "commits across sites may have at most {} MiB of changes to SQLite under way at one label",
                REDO_LIMIT >> 20
            );
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message)
                .with_hint("Nothing was committed. Split the transaction, or write at one site."));
        }
        redo.extend(wanted);
        Ok(())
    }

    /// Notes that a site has applied the decision.
    pub fn settled(&self, id: GlobalId, site: SiteId) {
        self.log.settled(id, &self.config.site(site).name);
        self.redo.lock().remove(&(id, site));
    }

    /// Takes over what a session could not finish. `ticket` holds its locks until that is settled.
    pub fn adopt(&self, orphans: Vec<Orphan>, ticket: Option<Ticket>) {
        let orphans: Vec<_> = orphans.into_iter().map(Arc::new).collect();
        self.orphans.lock().extend(orphans.iter().cloned());
        self.arrivals.lock().push(Adoption { orphans, ticket });
        self.arrived.notify_one();
    }

    /// Settles orphans as they are adopted, for ever.
    pub async fn run(&self, sites: &Sites) {
        let mut work = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(()) = work.next() => {}
                () = self.arrived.notified() => {
                    let arrivals = std::mem::take(&mut *self.arrivals.lock());
                    work.extend(arrivals.into_iter().map(|adoption| self.finish(adoption, sites)));
                }
            }
        }
    }

    /// What recovery has yet to settle. Commits that are going well are left out.
    pub fn in_doubt(&self) -> Vec<InDoubt> {
        let inherited = self.log.inherited().into_iter().filter_map(|(_, share)| {
            let site = site_named(&self.config, &share.site)?;
            Some(InDoubt { name: share.name.clone(), site, label: None, outcome: "commit" })
        });
        let orphans = self.orphans.lock().clone();
        let adopted = orphans.iter().map(|orphan| {
            let (name, outcome) = match &orphan.fate {
                Fate::Unknown => (format!("backend {}", orphan.backend.id()), "unknown"),
                Fate::Abort(name) => (name.clone(), "abort"),
                Fate::AsLogged(id, name) => {
                    match self.log.ruling(*id, &self.config.site(orphan.site).name) {
                        Ruling::Commit(_) | Ruling::CommitLater => (name.clone(), "commit"),
                        Ruling::Abort => (name.clone(), "abort"),
                        Ruling::Undecided => (name.clone(), "unknown"),
                    }
                }
            };
            InDoubt { name, site: orphan.site, label: Some(orphan.label), outcome }
        });
        inherited.chain(adopted).collect()
    }
}
