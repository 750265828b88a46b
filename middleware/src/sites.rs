//! The sites' adapters, the latest catalog of each, and whether each may serve.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::RwLock;
use tiergate_adapters::{Site, SqlError, SqlState};
use tiergate_analyse::Schema;
use tiergate_config::{ClusterMode, Config, Location, SiteConfig, SiteId};
use tiergate_postgres::PostgresSite;
use tiergate_sqlite::SqliteSite;

use crate::recovery::{Recovery, Tenure};

/// How often each site is asked whether its schema has changed behind the proxy's back.
const POLL: Duration = Duration::from_secs(1);

/// The longest that a statement naming an unknown table waits for the sites to be asked again.
const RECHECK_LIMIT: Duration = Duration::from_secs(2);

/// What an adapter says when another proxy holds the lease.
const LEASE_HELD: SqlState = SqlState::new(b"55006");

/// What it says when the site's clients could reach the decision log.
const HOLDS_LOG: SqlState = SqlState::new(b"F0000");

/// The longest that one slow site keeps a standby from serving the others.
const TAKEOVER_LIMIT: Duration = Duration::from_secs(3);

/// Makes the adapter for a site, without connecting.
pub fn open(site: &SiteConfig) -> Result<Arc<dyn Site>, SqlError> {
    Ok(match &site.location {
        Location::Postgres { url } => Arc::new(PostgresSite::new(&site.name, url)?),
        Location::Sqlite { path } => Arc::new(SqliteSite::new(&site.name, path)),
    })
}

pub struct Sites {
    entries: Vec<Entry>,
    /// Rises whenever a schema is replaced.
    generation: AtomicU64,
    start_limit: Duration,
}

struct Entry {
    name: String,
    adapter: Arc<dyn Site>,
    tenure: Tenure,
    /// The last catalog read. It outlives an outage, so that names still resolve.
    schema: RwLock<Option<Arc<Schema>>>,
    /// The stamp of that catalog. Held while refreshing, so that an older one never wins.
    stamp: tokio::sync::Mutex<Option<String>>,
    /// Whether the last refresh failed, so that `schema` may be out of date.
    stale: AtomicBool,
    /// The era in which `schema` was last found fresh. Another proxy may have served since.
    read_in: AtomicU64,
    /// Rises when the connections opened so far should no longer be used.
    era: Arc<AtomicU64>,
}

impl Sites {
    /// `adapters` are by site. None serves before its first refresh.
    pub fn new(config: &Config, adapters: Vec<Arc<dyn Site>>, recovery: &Recovery) -> Self {
        let entry = |(site, adapter): (&SiteConfig, Arc<dyn Site>)| {
            let era = Arc::<AtomicU64>::default();
            Entry {
                name: site.name.clone(),
                tenure: recovery.tenure(&site.name, adapter.clone(), era.clone()),
                adapter,
                schema: RwLock::default(),
                stamp: tokio::sync::Mutex::default(),
                stale: AtomicBool::new(false),
                read_in: AtomicU64::new(u64::MAX),
                era,
            }
        };
        let entries = config.sites.iter().zip(adapters).map(entry).collect();
        let start_limit = match config.cluster.mode {
            ClusterMode::Failover => TAKEOVER_LIMIT,
            ClusterMode::Single | ClusterMode::Shared => Duration::MAX,
        };
        Self { entries, generation: AtomicU64::new(0), start_limit }
    }

    pub fn adapter(&self, site: SiteId) -> Arc<dyn Site> {
        self.entries[site.index()].adapter.clone()
    }

    pub fn schema(&self, site: SiteId) -> Option<Arc<Schema>> {
        self.entries[site.index()].schema.read().clone()
    }

    pub fn era(&self, site: SiteId) -> Arc<AtomicU64> {
        self.entries[site.index()].era.clone()
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Whether the site must be refreshed before a statement is sent to it.
    pub fn is_stale(&self, site: SiteId) -> bool {
        let entry = &self.entries[site.index()];
        entry.stale.load(Ordering::Acquire)
            || entry.read_in.load(Ordering::Acquire) != entry.era.load(Ordering::Acquire)
    }

    fn ids(&self) -> impl Iterator<Item = SiteId> {
        (0..self.entries.len()).map(SiteId::from_index)
    }

    /// Takes the site's lease and recovers it, unless that has been done. Gives the era in which
    /// the lease was held.
    pub async fn secure(&self, site: SiteId) -> Result<u64, SqlError> {
        let Entry { tenure, era, .. } = &self.entries[site.index()];
        loop {
            tenure.secure().await?;
            let era = era.load(Ordering::Acquire);
            if tenure.is_held() {
                return Ok(era);
            }
        }
    }

    /// Makes the site fit to serve: leased, recovered, and with its present catalog.
    pub async fn refresh(&self, site: SiteId) -> Result<(), SqlError> {
        self.try_refresh(site).await.map_err(|mut error| {
            if error.state != SqlState::CONNECTION_FAILURE {
                let name = &self.entries[site.index()].name;
                error.message = format!("site \"{name}\" cannot serve: {}", error.message);
                error.state = SqlState::CONNECTION_FAILURE;
            }
            error
        })
    }

    async fn try_refresh(&self, site: SiteId) -> Result<(), SqlError> {
        let entry = &self.entries[site.index()];
        let secured = self.secure(site).await;
        let mut known = entry.stamp.lock().await;
        let outcome = async {
            let mut era = secured?;
            let stamp = Some(entry.adapter.catalog_stamp().await?);
            if stamp != *known {
                let schema = Schema::new(entry.adapter.catalog().await?);
                // A connection keeps the defaults that it started with, search_path among them.
                let defaults = &schema.catalog().settings;
                if self.schema(site).is_some_and(|old| old.catalog().settings != *defaults) {
                    entry.era.fetch_add(1, Ordering::Release);
                    era += 1;
                }
                *entry.schema.write() = Some(Arc::new(schema));
                self.generation.fetch_add(1, Ordering::Release);
                *known = stamp;
            }
            entry.read_in.store(era, Ordering::Release);
            Ok::<_, SqlError>(())
        }
        .await;
        match (entry.stale.swap(outcome.is_err(), Ordering::AcqRel), &outcome) {
            (false, Err(error)) => tracing::warn!("{error}"),
            (true, Ok(())) => tracing::info!("site {:?} serves again", entry.name),
            _ => {}
        }
        outcome
    }

    /// Recovers every site that is up. Fails only if another proxy is serving one, or one holds
    /// the log.
    pub async fn start(&self) -> anyhow::Result<()> {
        let start = |site| tokio::time::timeout(self.start_limit, self.try_refresh(site));
        let outcomes = join_all(self.ids().map(start)).await;
        let mut errors = outcomes.into_iter().flatten().filter_map(Result::err);
        match errors.find(|error| [LEASE_HELD, HOLDS_LOG].contains(&error.state)) {
            Some(error) => anyhow::bail!("{error}. {}", error.hint.as_deref().unwrap_or_default()),
            None => Ok(()),
        }
    }

    async fn refresh_all(&self) {
        join_all(self.ids().map(|site| self.refresh(site))).await;
    }

    /// Looks for a table made, or a site returned, since the last poll. Says whether anything
    /// changed after `generation`.
    pub async fn recheck(&self, generation: u64) -> bool {
        // A site that hangs only delays the answer.
        let _ = tokio::time::timeout(RECHECK_LIMIT, self.refresh_all()).await;
        self.generation() != generation
    }

    /// Keeps one site leased and its catalog fresh, for ever.
    pub async fn watch(&self, site: SiteId) {
        let poll = async {
            loop {
                tokio::time::sleep(POLL).await;
                // `refresh` logs a failure, and marks the site.
                let _ = self.refresh(site).await;
            }
        };
        // Apart from the poll, which a silent site can hold up.
        let guard = async {
            loop {
                self.entries[site.index()].tenure.lost().await;
            }
        };
        tokio::join!(poll, guard, self.entries[site.index()].tenure.keep_clear());
    }
}
