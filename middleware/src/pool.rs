//! The connections that one label has at one site. The lock manager says who may take one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tiergate_adapters::{Grant, Site, SqlError, SqlState};
use tiergate_config::{Config, LabelId, SiteConfig, SiteId};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::convoys::Convoys;
use crate::grant::grant;
use crate::link::{Activity, Link, Sighting};
use crate::sites::Sites;

/// More than any `max_pinned`, which a reload can change.
const PIN_PERMITS: usize = 1 << 20;

/// The pools of every label that has been used. They outlive reloads.
pub struct Pools(Mutex<Stock>);

struct Stock {
    config: Arc<Config>,
    pools: HashMap<LabelId, Arc<[Pool]>>,
}

impl Pools {
    pub fn new(config: &Arc<Config>) -> Self {
        Self(Mutex::new(Stock { config: config.clone(), pools: HashMap::new() }))
    }

    /// By site.
    pub fn at(&self, label: LabelId, sites: &Sites) -> Arc<[Pool]> {
        let Stock { config, pools } = &mut *self.0.lock();
        let build =
            || config.site_ids().map(|site| Pool::new(config, site, sites, label)).collect();
        pools.entry(label).or_insert_with(build).clone()
    }

    pub fn all(&self) -> Vec<Arc<[Pool]>> {
        self.0.lock().pools.values().cloned().collect()
    }

    pub fn reconfigure(&self, next: &Arc<Config>) {
        let Stock { config, pools } = &mut *self.0.lock();
        for site in next.site_ids() {
            // Postgres takes only the label from a grant.
            let regrant = next.site(site).location.is_sqlite() && next.relabels_any(config, site);
            pools.values().for_each(|pools| pools[site.index()].reconfigure(next, regrant));
        }
        *config = next.clone();
    }
}

pub struct Pool {
    site: SiteId,
    name: Arc<str>,
    adapter: Arc<dyn Site>,
    era: Arc<AtomicU64>,
    label: LabelId,
    terms: Mutex<Terms>,
    /// Rises when a reload replaces the grant.
    grant: AtomicU64,
    /// Whether a reload may have left more connections open than it allows.
    shrinking: AtomicBool,
    pins: Arc<Semaphore>,
    pub convoys: Convoys,
    /// Every connection that is open, in use or not.
    open: Mutex<Vec<Weak<Activity>>>,
    /// The last one returned goes out first, since its caches are warm.
    #[expect(clippy::vec_box, reason = "a link moves in and out for every transaction")]
    idle: Mutex<Vec<Box<Link>>>,
}

struct Terms {
    grant: Grant,
    size: usize,
    max_pinned: usize,
}

impl Terms {
    fn new(config: &Arc<Config>, site: SiteId, label: LabelId) -> Self {
        let &SiteConfig { pool_size: size, max_pinned, .. } = config.site(site);
        Self { grant: grant(config, site, label), size, max_pinned }
    }
}

impl Pool {
    fn new(config: &Arc<Config>, site: SiteId, sites: &Sites, label: LabelId) -> Self {
        Self {
            site,
            name: config.site(site).name.as_str().into(),
            adapter: sites.adapter(site),
            era: sites.era(site),
            label,
            terms: Mutex::new(Terms::new(config, site, label)),
            grant: AtomicU64::new(0),
            shrinking: AtomicBool::new(false),
            pins: Arc::new(Semaphore::new(PIN_PERMITS)),
            convoys: Convoys::default(),
            open: Mutex::default(),
            idle: Mutex::default(),
        }
    }

    fn reconfigure(&self, config: &Arc<Config>, regrant: bool) {
        *self.terms.lock() = Terms::new(config, self.site, self.label);
        self.grant.fetch_add(u64::from(regrant), Ordering::Release);
        self.shrinking.store(true, Ordering::Release);
        while (regrant || self.is_overfull()) && self.idle.lock().pop().is_some() {}
    }

    /// Whether a link enforces the labels that are in force.
    pub fn is_current(&self, link: &Link) -> bool {
        link.grant == self.grant.load(Ordering::Acquire)
    }

    /// An idle connection that the site has not closed.
    pub fn reuse(&self) -> Option<Box<Link>> {
        loop {
            let mut link = self.idle.lock().pop()?;
            if link.era == self.era.load(Ordering::Acquire)
                && self.is_current(&link)
                && link.is_alive()
            {
                return Some(link);
            }
        }
    }

    /// A new connection.
    pub async fn connect(&self) -> Result<Box<Link>, SqlError> {
        let era = self.era.load(Ordering::Acquire);
        let edition = self.grant.load(Ordering::Acquire);
        let grant = self.terms.lock().grant.clone();
        let connection = self.adapter.connect(grant).await?;
        let link = Link::new(self.site, self.name.clone(), era, edition, connection);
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
        let (permit, most) = (self.pins.clone().try_acquire_owned(), self.terms.lock().max_pinned);
        permit.ok().filter(|_| self.pinned() <= most).ok_or_else(|| {
            let message =
                format!("{most} sessions already keep a connection to site \"{}\"", self.name);
            SqlError::new(SqlState::TOO_MANY_CONNECTIONS, message)
                .with_detail(
                    "Temporary tables, held cursors, LISTEN and advisory locks each need one.",
                )
                .with_hint("Release some, or raise the site's max_pinned.")
        })
    }

    fn pinned(&self) -> usize {
        PIN_PERMITS - self.pins.available_permits()
    }

    /// Whether more are open than the pool and the pinned links account for.
    fn is_overfull(&self) -> bool {
        let open = self.open.lock().iter().filter(|activity| activity.strong_count() > 0).count();
        open > self.terms.lock().size + self.pinned()
    }

    /// Takes a connection back, or closes it if the next client could not trust its state.
    pub fn put(&self, mut link: Box<Link>) {
        if std::mem::take(&mut link.was_pinned) || self.shrinking.load(Ordering::Acquire) {
            if self.is_overfull() {
                return;
            }
            self.shrinking.store(false, Ordering::Release);
        }
        if link.recycle() {
            self.idle.lock().push(link);
        }
    }
}
