//! Publishes this label's feed, and applies those of the labels beneath.
//!
//! The feed's order is the site's own order of commits. What is applied from below passes through
//! the site too, in the transaction that applies it, so the publisher needs no second order.

mod apply;
mod board;
mod guard;
mod inlet;
mod load;
mod locks;
mod notes;
mod publish;
mod snapshot;
mod subscribe;
pub mod tables;
mod trouble;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::FeedSite;
use tiergate_config::{Config, LabelId};
use tokio::time::{sleep, timeout};

use self::board::{Line, State};
use self::guard::Guarded;
use self::notes::{Copies, Position, Published};
use self::trouble::{Outcome, Trouble};
use crate::proxy::{Live, Proxy};

/// How often the site and the directories are looked at while nothing is happening.
const POLL: Duration = Duration::from_millis(20);
const START_LIMIT: Duration = Duration::from_secs(10);

pub struct Feeds(Option<Shared>);

struct Shared {
    config: tiergate_config::Feeds,
    outlet: Line,
    /// By subscription.
    inlets: Vec<Line>,
    /// Whether the copies show a state that the labels below have been in.
    level: AtomicBool,
    guarded: RwLock<Guarded>,
    /// The tables that hold copies, whatever label the configuration now gives them.
    copies: RwLock<HashSet<Name>>,
    /// Set at shutdown, and cleared by the publisher when nothing is left.
    draining: AtomicBool,
}

/// A row of `SHOW tiergate.feeds`.
pub struct FeedStatus {
    /// The label of the proxy that writes the feed.
    pub label: LabelId,
    /// `publish` or `subscribe`.
    pub direction: &'static str,
    /// `waiting`, `loading`, `streaming` or `stopped`.
    pub state: &'static str,
    /// The last transaction written or applied, counted from the feed's start.
    pub position: u64,
    /// How many transactions are known to be waiting.
    pub lag_transactions: u64,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// A snapshot's progress, or why the feed waits or has stopped.
    pub detail: Option<String>,
}

impl Feeds {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let line = |label, direction| Line::new(label, config.labels.name(label), direction);
        Ok(Self(config.feeds.as_ref().map(|feeds| Shared {
            outlet: line(feeds.label, "publish"),
            inlets: feeds.subscribe.iter().map(|it| line(it.label, "subscribe")).collect(),
            level: AtomicBool::new(feeds.subscribe.is_empty()),
            guarded: RwLock::default(),
            copies: RwLock::default(),
            draining: AtomicBool::new(false),
            config: feeds.clone(),
        })))
    }

    pub fn status(&self) -> Vec<FeedStatus> {
        let Some(shared) = &self.0 else { return Vec::new() };
        let outlet = shared.config.publish.as_ref().map(|_| &shared.outlet);
        outlet.into_iter().chain(&shared.inlets).map(Line::status).collect()
    }

    /// Learns from the site what may be served, before any client is. Capture needs no head start:
    /// it lasts through a restart, and a new feed's snapshot holds all that came before it.
    pub async fn start(&self, live: &Live) -> anyhow::Result<()> {
        if let Some(context) = self.context(live) {
            // The feeds' own loops meet the same trouble, and report it.
            let _ = timeout(START_LIMIT, context.recall()).await;
        }
        Ok(())
    }

    /// Publishes and applies, for ever.
    pub async fn run(&self, live: &Live) {
        if let Some(context) = self.context(live) {
            let watch = inlet::watch(context.shared);
            tokio::join!(publish::run(context.clone()), subscribe::run(context), watch);
        }
    }

    /// At shutdown, once sessions have ended: publishes what is left. The caller bounds the wait.
    pub async fn finish(&self) {
        let Some(shared) = &self.0 else { return };
        shared.draining.store(true, Ordering::Release);
        while shared.outlet.state() == State::Streaming && shared.draining.load(Ordering::Acquire) {
            sleep(POLL).await;
        }
    }

    fn context<'a>(&'a self, live: &'a Live) -> Option<Context<'a>> {
        Some(Context { shared: self.0.as_ref()?, live, proxy: live.get()? })
    }
}

/// What each of the feeds' loops works with.
#[derive(Clone)]
struct Context<'a> {
    shared: &'a Shared,
    live: &'a Live,
    /// The latest that was in force.
    proxy: Arc<Proxy>,
}

impl Context<'_> {
    /// Takes up a reloaded configuration. Says whether the proxy is still serving.
    fn renew(&mut self) -> bool {
        self.live.get().map(|proxy| self.proxy = proxy).is_some()
    }

    /// Changes when the configuration or a catalog does.
    fn version(&self) -> (u64, u64) {
        (self.proxy.edition, self.proxy.sites.generation())
    }

    /// The site, leased and recovered.
    async fn site(&self) -> Result<Arc<dyn FeedSite>, SqlError> {
        let (sites, site) = (&self.proxy.sites, self.shared.config.site);
        sites.refresh(site).await?;
        sites.adapter(site).feeds().ok_or_else(|| SqlError::unsupported("the site has no feeds"))
    }

    /// Fails if the site may no longer be this proxy's.
    async fn hold_site(&self) -> Result<(), SqlError> {
        let (sites, site) = (&self.proxy.sites, self.shared.config.site);
        if sites.is_stale(site) { sites.refresh(site).await } else { Ok(()) }
    }

    /// Whether a note is of the configured generation, rather than of an earlier one.
    fn is_current(&self, generation: u64) -> Outcome<bool> {
        let configured = self.shared.config.generation;
        if generation > configured {
            return Err(Trouble::stopped(format!(
                "feeds.generation is {configured}, but the site has reached {generation}"
            )));
        }
        Ok(generation == configured)
    }

    async fn recall(&self) -> Outcome<()> {
        let store = &mut *self.site().await?.store().await?;
        if let Some(published) = notes::read::<Published>(store).await?
            && self.shared.config.publish.is_some()
            && self.is_current(published.generation)?
        {
            self.guard(published.tables.iter().map(|table| &table.name));
        }
        if let Some(copies) = notes::read::<Copies>(store).await?
            && self.is_current(copies.generation)?
            && subscribe::subscriptions(self, &copies).is_ok()
        {
            self.guard_copies(&copies);
            if notes::read::<Position>(store).await?.is_some_and(|it| it.merge.is_level()) {
                self.shared.level.store(true, Ordering::Release);
            }
        }
        Ok(())
    }
}

/// Something that does blocking I/O, kept off the async workers.
struct Aside<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> Aside<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    async fn with<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Outcome<R> + Send + 'static,
    ) -> Outcome<R> {
        let value = self.0.clone();
        aside(move || work(&mut value.lock())).await
    }
}

async fn aside<R: Send + 'static>(
    work: impl FnOnce() -> Outcome<R> + Send + 'static,
) -> Outcome<R> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|cause| Err(Trouble::waiting(cause.to_string())))
}
