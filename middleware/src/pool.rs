//! The connections that one label has at one site.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tiergate_adapters::{Grant, Reach, Site, SqlError};
use tiergate_config::{Config, LabelId, SiteId};
use tokio::sync::Semaphore;

use crate::link::Link;
use crate::sites::Sites;

pub struct Pool {
    site: SiteId,
    name: Arc<str>,
    adapter: Arc<dyn Site>,
    era: Arc<AtomicU64>,
    grant: Grant,
    /// One permit for each connection that may be in use.
    pub slots: Arc<Semaphore>,
    /// The last one returned goes out first, since its caches are warm.
    #[expect(clippy::vec_box, reason = "a link moves in and out for every transaction")]
    idle: Mutex<Vec<Box<Link>>>,
}

impl Pool {
    pub fn new(config: &Arc<Config>, site: SiteId, sites: &Sites, label: LabelId) -> Self {
        let policy = config.clone();
        let reach = move |schema: &str, name: &str| match policy.site(site).table(schema, name) {
            Some(table) if table.label == label => Reach::Write,
            Some(table) if policy.labels.dominates(label, table.label) => Reach::Read,
            _ => Reach::None,
        };
        Self {
            site,
            name: config.site(site).name.as_str().into(),
            adapter: sites.adapter(site),
            era: sites.era(site),
            grant: Grant { label: config.labels.name(label).to_owned(), reach: Arc::new(reach) },
            slots: Arc::new(Semaphore::new(config.site(site).pool_size)),
            idle: Mutex::default(),
        }
    }

    /// An idle connection that the site has not closed. The caller holds a slot.
    pub fn reuse(&self) -> Option<Box<Link>> {
        loop {
            let mut link = self.idle.lock().pop()?;
            if link.era == self.era.load(Ordering::Acquire) && link.is_alive() {
                return Some(link);
            }
        }
    }

    /// A new connection. The caller holds a slot.
    pub async fn connect(&self) -> Result<Box<Link>, SqlError> {
        let era = self.era.load(Ordering::Acquire);
        let connection = self.adapter.connect(self.grant.clone()).await?;
        Ok(Link::new(self.site, self.name.clone(), era, connection))
    }

    /// Takes a connection back, or closes it if the next client could not trust its state.
    pub fn put(&self, mut link: Box<Link>) {
        if link.recycle() {
            self.idle.lock().push(link);
        }
    }
}
