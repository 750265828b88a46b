//! The connections that one label has at one site. The lock manager says who may take one.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tiergate_adapters::{Grant, Site, SqlError, SqlState};
use tiergate_config::{Config, LabelId, SiteId};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::grant::grant;
use crate::link::{Activity, Link, Sighting};
use crate::sites::Sites;

pub struct Pool {
    site: SiteId,
    name: Arc<str>,
    adapter: Arc<dyn Site>,
    era: Arc<AtomicU64>,
    grant: Grant,
    label: LabelId,
    size: usize,
    max_pinned: usize,
    pins: Arc<Semaphore>,
    /// Every connection that is open, in use or not.
    open: Mutex<Vec<Weak<Activity>>>,
    /// The last one returned goes out first, since its caches are warm.
    #[expect(clippy::vec_box, reason = "a link moves in and out for every transaction")]
    idle: Mutex<Vec<Box<Link>>>,
}

impl Pool {
    pub fn new(config: &Arc<Config>, site: SiteId, sites: &Sites, label: LabelId) -> Self {
        Self {
            site,
            name: config.site(site).name.as_str().into(),
            adapter: sites.adapter(site),
            era: sites.era(site),
            grant: grant(config, site, label),
            label,
            size: config.site(site).pool_size,
            max_pinned: config.site(site).max_pinned,
            pins: Arc::new(Semaphore::new(config.site(site).max_pinned)),
            open: Mutex::default(),
            idle: Mutex::default(),
        }
    }

    /// An idle connection that the site has not closed.
    pub fn reuse(&self) -> Option<Box<Link>> {
        loop {
            let mut link = self.idle.lock().pop()?;
            if link.era == self.era.load(Ordering::Acquire) && link.is_alive() {
                return Some(link);
            }
        }
    }

    /// A new connection.
    pub async fn connect(&self) -> Result<Box<Link>, SqlError> {
        let era = self.era.load(Ordering::Acquire);
        let connection = self.adapter.connect(self.grant.clone()).await?;
        let link = Link::new(self.site, self.name.clone(), era, connection);
        let mut open = self.open.lock();
        open.retain(|activity| activity.strong_count() > 0);
        open.push(Arc::downgrade(&link.activity));
        Ok(link)
    }

    /// What each connection in use is doing, by its backend.
    pub fn sightings(&self) -> Vec<(i32, Sighting)> {
        let open = self.open.lock();
        let live = open.iter().filter_map(Weak::upgrade);
        live.filter_map(|activity| Some((activity.backend, activity.sighting(self.label)?)))
            .collect()
    }

    /// Lets one more session keep a connection.
    pub fn pin_permit(&self) -> Result<OwnedSemaphorePermit, SqlError> {
        self.pins.clone().try_acquire_owned().map_err(|_| {
            let message = format!(
                "{} sessions already keep a connection to site \"{}\"",
                self.max_pinned, self.name
            );
            SqlError::new(SqlState::TOO_MANY_CONNECTIONS, message)
                .with_detail(
                    "Temporary tables, held cursors, LISTEN and advisory locks each need one.",
                )
                .with_hint("Release some, or raise the site's max_pinned.")
        })
    }

    /// Whether more are open than the pool and the pinned links account for.
    fn is_overfull(&self) -> bool {
        let open = self.open.lock().iter().filter(|activity| activity.strong_count() > 0).count();
        open > self.size + self.max_pinned - self.pins.available_permits()
    }

    /// Takes a connection back, or closes it if the next client could not trust its state.
    pub fn put(&self, mut link: Box<Link>) {
        let was_pinned = std::mem::take(&mut link.was_pinned);
        if link.recycle() && !(was_pinned && self.is_overfull()) {
            self.idle.lock().push(link);
        }
    }
}
