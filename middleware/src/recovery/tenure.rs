//! The proxy's hold on one site: its lease, and the settling of what earlier epochs left there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tiergate_adapters::{Lease, Roster, Site, SqlError, SqlState, Verdict};
use tokio::sync::{Mutex, watch};

use super::crash::{Point, crash_point};
use super::log::Log;
use super::names::{GlobalId, PREFIX, is_database_identity};
use crate::cluster::Term;

const CLEAR_EVERY: Duration = Duration::from_millis(500);

pub struct Tenure {
    name: String,
    adapter: Arc<dyn Site>,
    log: Arc<Log>,
    term: Option<Arc<Term>>,
    /// In a shared term: the roster whose past terms have left nothing at the site.
    cleared: Mutex<Option<Roster>>,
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
    pub fn new(
        name: &str,
        adapter: Arc<dyn Site>,
        log: Arc<Log>,
        term: Option<Arc<Term>>,
        era: Arc<AtomicU64>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            adapter,
            log,
            term,
            cleared: Mutex::default(),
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
        let lease = match &self.term {
            Some(term) => self.adapter.lease_in(&**term).await?,
            None => self.adapter.lease().await?,
        };
        self.recover().await?;
        self.clear_past_terms().await?;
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
        self.roll_back(undecided).await
    }

    async fn roll_back(&self, names: Vec<String>) -> Result<(), SqlError> {
        for name in names {
            self.adapter.settle(&name, Verdict::Abort).await?;
            crash_point(Point::DuringRecovery);
            tracing::info!("recovery rolled back {name} at site {:?}", self.name);
        }
        Ok(())
    }

    fn shared_term(&self) -> Option<&Term> {
        self.term.as_deref().filter(|term| term.seat.shared)
    }

    /// In a shared term, settles for each peer that stops or falls silent, for ever.
    pub async fn keep_clear(&self) {
        let mut failing = false;
        while self.shared_term().is_some() {
            tokio::time::sleep(CLEAR_EVERY).await;
            let outcome = if self.is_held() { self.clear_past_terms().await } else { Ok(()) };
            if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
                tracing::warn!("cannot settle for other proxies at site {:?}: {error}", self.name);
            }
            failing = outcome.is_err();
        }
    }

    /// In a shared term, settles whatever the terms that are over have left at the site.
    ///
    /// The order matters. Once a term is over it decides nothing more, and once its connections
    /// have ended it prepares nothing more. A decision is dropped only after it has been applied,
    /// so at worst a slow proxy rolls back a name that no longer exists.
    async fn clear_past_terms(&self) -> Result<(), SqlError> {
        let Some(term) = self.shared_term() else { return Ok(()) };
        let (site, mut cleared) = (&self.name, self.cleared.lock().await);
        let roster = term.roster().await?;
        if cleared.as_ref() == Some(&roster) {
            return Ok(());
        }
        self.adapter.evict(&roster).await?;
        let is_past = |name: &String| {
            let id = GlobalId::parse(name);
            id.is_some_and(|id| id.identity == roster.identity && roster.is_over(id.epoch))
        };
        let mut undecided = self.adapter.prepared().await?;
        for name in term.decided(site).await?.into_iter().filter(is_past) {
            self.adapter.settle(&name, Verdict::Commit { redo: None }).await?;
            crash_point(Point::DuringRecovery);
            term.settled(site, &name).await?;
            undecided.retain(|other| *other != name);
            tracing::info!("recovery committed {name} at site {site:?}");
        }
        undecided.retain(is_past);
        self.roll_back(undecided).await?;
        *cleared = Some(roster);
        Ok(())
    }

    /// The names that earlier epochs of this log prepared at the site, if it inherits them.
    async fn left_prepared(&self) -> Result<Vec<String>, SqlError> {
        let (site, log) = (&self.name, &self.log);
        let mut names = Vec::new();
        for name in self.adapter.prepared().await? {
            let id = GlobalId::parse(&name);
            match id.filter(|id| id.identity == log.identity) {
                Some(_) if self.shared_term().is_some() => {}
                Some(id) if id.epoch < log.epoch => names.push(name),
                Some(id) if id.epoch == log.epoch && self.has_served.load(Ordering::Acquire) => {}
                Some(_) => {
                    let message = format!("{name} is prepared there, and is newer than the log");
                    return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
                        .with_hint("The decision log is an old copy. See docs/recovery.md."));
                }
                // After a change of cluster.log, serving would show half of a commit.
                None if id
                    .is_some_and(|id| self.term.is_some() || is_database_identity(id.identity)) =>
                {
                    let message =
                        format!("{name} is prepared there, and belongs to another decision log");
                    return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
                        .with_hint("Put cluster.log back as it was until that has been settled."));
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
