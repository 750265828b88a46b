//! The proxy's hold on one site: its lease, and the settling of what earlier epochs left there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::FutureExt;
use tiergate_adapters::{Lease, Site, SqlError, SqlState, Verdict};
use tokio::sync::{Mutex, watch};

use super::crash::{Point, crash_point};
use super::log::Log;
use super::names::{GlobalId, PREFIX};

pub struct Tenure {
    name: String,
    adapter: Arc<dyn Site>,
    log: Arc<Log>,
    era: Arc<AtomicU64>,
    /// Present only once the site has been recovered under it.
    lease: watch::Sender<Option<Arc<dyn Lease>>>,
    /// Whether `lease` is present, for every statement to read.
    held: AtomicBool,
    /// Held during an attempt to take the lease, and keeps how the last one ended.
    attempt: Mutex<Result<(), SqlError>>,
    attempts: AtomicU64,
    has_served: AtomicBool,
}

impl Tenure {
    /// `era` is raised whenever the lease is lost.
    pub fn new(name: &str, adapter: Arc<dyn Site>, log: Arc<Log>, era: Arc<AtomicU64>) -> Self {
        Self {
            name: name.to_owned(),
            adapter,
            log,
            era,
            lease: watch::Sender::new(None),
            held: AtomicBool::new(false),
            attempt: Mutex::new(Ok(())),
            attempts: AtomicU64::new(0),
            has_served: AtomicBool::new(false),
        }
    }

    pub fn is_held(&self) -> bool {
        self.held.load(Ordering::Acquire)
    }

    /// Takes the lease and recovers the site, unless that has been done.
    pub async fn secure(&self) -> Result<(), SqlError> {
        let seen = self.attempts.load(Ordering::Acquire);
        let mut last = self.attempt.lock().await;
        self.lost().now_or_never();
        if self.is_held() {
            return Ok(());
        }
        // Those who queued behind a failure share it, rather than each waiting for their own.
        if last.is_ok() || self.attempts.load(Ordering::Acquire) == seen {
            *last = self.take().await;
            self.attempts.fetch_add(1, Ordering::Release);
        }
        last.clone()
    }

    /// Waits until a lease that was held is lost, and closes the site.
    pub async fn lost(&self) {
        let mut leases = self.lease.subscribe();
        let lease = leases.wait_for(Option::is_some).await.ok().and_then(|lease| lease.clone());
        let Some(lease) = lease else { return };
        tokio::select! {
            biased;
            () = lease.lost() => {}
            // Another caller saw it first. Holding on to it would keep the next one out.
            _ = leases.changed() => return,
        }
        self.lease.send_if_modified(|current| {
            let ours = current.take_if(|current| Arc::ptr_eq(current, &lease)).is_some();
            if ours {
                self.held.store(false, Ordering::Release);
                self.era.fetch_add(1, Ordering::Release);
                tracing::warn!("the lease on site {:?} was lost", self.name);
            }
            ours
        });
    }

    async fn take(&self) -> Result<(), SqlError> {
        let lease = self.adapter.lease().await?;
        self.recover().await?;
        self.has_served.store(true, Ordering::Release);
        self.lease.send_modify(|current| {
            *current = Some(lease.into());
            self.held.store(true, Ordering::Release);
        });
        Ok(())
    }

    /// Settles earlier epochs' transactions. This epoch's belong to sessions, or to their orphans.
    async fn recover(&self) -> Result<(), SqlError> {
        let site = &self.name;
        let mut undecided = self.left_prepared().await?;
        for (id, share) in self.log.inherited().iter().filter(|(_, share)| share.site == *site) {
            let verdict = Verdict::Commit { redo: share.redo.as_deref() };
            self.adapter.settle(&share.name, verdict).await?;
            crash_point(Point::DuringRecovery);
            self.log.settled(*id, site);
            undecided.retain(|name| *name != share.name);
            tracing::info!("recovery committed {} at site {site:?}", share.name);
        }
        for name in undecided {
            self.adapter.settle(&name, Verdict::Abort).await?;
            crash_point(Point::DuringRecovery);
            tracing::info!("recovery rolled back {name} at site {site:?}");
        }
        Ok(())
    }

    /// The names that earlier epochs of this log prepared at the site.
    async fn left_prepared(&self) -> Result<Vec<String>, SqlError> {
        let (site, log) = (&self.name, &self.log);
        let mut names = Vec::new();
        for name in self.adapter.prepared().await? {
            match GlobalId::parse(&name).filter(|id| id.identity == log.identity) {
                Some(id) if id.epoch < log.epoch => names.push(name),
                Some(id) if id.epoch == log.epoch && self.has_served.load(Ordering::Acquire) => {}
                Some(_) => {
                    let message = format!("{name} is prepared there, and is newer than the log");
                    return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
                        .with_hint("server.state_dir is an old copy. See docs/recovery.md."));
                }
                None if name.starts_with(PREFIX) => tracing::warn!(
                    "site {site:?} holds the prepared transaction {name:?}, which belongs to \
                     another decision log and is left alone: see docs/recovery.md"
                ),
                None => {}
            }
        }
        Ok(names)
    }
}
