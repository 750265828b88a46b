//! The sites' adapters, and the latest catalog of each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::RwLock;
use tiergate_adapters::{Site, SqlError};
use tiergate_analyse::Schema;
use tiergate_config::{Config, Location, SiteConfig, SiteId};
use tiergate_postgres::PostgresSite;
use tiergate_sqlite::SqliteSite;

/// How often each site is asked whether its schema has changed behind the proxy's back.
const POLL: Duration = Duration::from_secs(1);

/// The longest that a statement naming an unknown table waits for the sites to be asked again.
const RECHECK_LIMIT: Duration = Duration::from_secs(2);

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
}

struct Entry {
    name: String,
    adapter: Arc<dyn Site>,
    /// The last catalog read. It outlives an outage, so that names still resolve.
    schema: RwLock<Option<Arc<Schema>>>,
    /// The stamp of that catalog. Held while refreshing, so that an older one never wins.
    stamp: tokio::sync::Mutex<Option<String>>,
    /// Whether the last refresh failed, so that `schema` may be out of date.
    stale: AtomicBool,
    /// Rises when the connections opened so far should no longer be used.
    era: Arc<AtomicU64>,
}

impl Sites {
    pub fn open(config: &Config) -> Result<Self, SqlError> {
        let entry = |site: &SiteConfig| {
            Ok(Entry {
                name: site.name.clone(),
                adapter: open(site)?,
                schema: RwLock::default(),
                stamp: tokio::sync::Mutex::default(),
                stale: AtomicBool::new(false),
                era: Arc::default(),
            })
        };
        let entries = config.sites.iter().map(entry).collect::<Result<_, SqlError>>()?;
        Ok(Self { entries, generation: AtomicU64::new(0) })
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
        self.entries[site.index()].stale.load(Ordering::Acquire)
    }

    fn ids(&self) -> impl Iterator<Item = SiteId> {
        (0..self.entries.len()).map(SiteId::from_index)
    }

    /// Reads the site's catalog again if it has changed.
    pub async fn refresh(&self, site: SiteId) -> Result<(), SqlError> {
        let entry = &self.entries[site.index()];
        let mut known = entry.stamp.lock().await;
        let outcome = async {
            let stamp = Some(entry.adapter.catalog_stamp().await?);
            if stamp != *known {
                let schema = Schema::new(entry.adapter.catalog().await?);
                // A connection keeps the defaults that it started with, search_path among them.
                let defaults = &schema.catalog().settings;
                if self.schema(site).is_some_and(|old| old.catalog().settings != *defaults) {
                    entry.era.fetch_add(1, Ordering::Release);
                }
                *entry.schema.write() = Some(Arc::new(schema));
                self.generation.fetch_add(1, Ordering::Release);
                *known = stamp;
            }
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

    pub async fn refresh_all(&self) {
        join_all(self.ids().map(|site| self.refresh(site))).await;
    }

    /// Looks for a table made, or a site returned, since the last poll. Says whether anything
    /// changed after `generation`.
    pub async fn recheck(&self, generation: u64) -> bool {
        // A site that hangs only delays the answer.
        let _ = tokio::time::timeout(RECHECK_LIMIT, self.refresh_all()).await;
        self.generation() != generation
    }

    /// Keeps one site's catalog fresh, for ever.
    pub async fn watch(&self, site: SiteId) {
        loop {
            tokio::time::sleep(POLL).await;
            // `refresh` logs a failure, and marks the site.
            let _ = self.refresh(site).await;
        }
    }
}
