//! What all sessions share.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use anyhow::anyhow;
use parking_lot::RwLock;
use tiergate_analyse::Analyser;
use tiergate_config::{Config, LabelId};
use tiergate_core::schedule::SchedulerFactory;
use tiergate_core::significance::Significance;

use crate::arbiter::Arbiter;
use crate::audit::Audit;
use crate::cluster::Term;
use crate::feeds::Feeds;
use crate::handlers::Handlers;
use crate::lookups::Lookups;
use crate::metrics::Metrics;
use crate::plugins;
use crate::pool::{Pool, Pools};
use crate::recovery::Recovery;
use crate::seats::Seats;
use crate::shutdown::Stage;
use crate::sites::{self, Sites};
use crate::wire::{Registry, Tls};

/// One configuration, and the proxy as sessions see it under that. A reload makes another, which
/// shares all that outlives a configuration, and in which every id means what it did.
pub struct Proxy {
    pub config: Arc<Config>,
    /// How many reloads came before it.
    pub edition: u64,
    pub sites: Arc<Sites>,
    pub registry: Arc<Registry>,
    pub arbiter: Arc<Arbiter>,
    pub significance: Arc<Significance>,
    pub handlers: Handlers,
    pub tls: Option<Arc<Tls>>,
    pub seats: Arc<Seats>,
    pub pools: Arc<Pools>,
    pub recovery: Arc<Recovery>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
    pub feeds: Arc<Feeds>,
    pub stage: Arc<Stage>,
    tiers: Vec<OnceLock<Arc<Tier>>>,
    superseded: AtomicBool,
    latest: Arc<RwLock<Weak<Proxy>>>,
}

/// Gives the proxy of the configuration in force.
#[derive(Clone, Default)]
pub struct Live(Arc<RwLock<Option<Arc<Proxy>>>>);

impl Live {
    /// `None` before the proxy serves, and once it has begun to stop.
    pub fn get(&self) -> Option<Arc<Proxy>> {
        self.0.read().clone()
    }

    pub fn set(&self, proxy: Option<Arc<Proxy>>) {
        *self.0.write() = proxy;
    }
}

/// Everything that sessions compete for, at one label. Labels share none of it, so that no
/// session can slow or evict a session at another.
pub struct Tier {
    pub label: LabelId,
    pub analyser: Analyser,
    pub lookups: Lookups,
    /// By site.
    pub pools: Arc<[Pool]>,
    /// By site: whether it has anything that this label reads down.
    pub has_lower: Vec<bool>,
}

impl Proxy {
    pub fn new(config: Config, term: Option<Arc<Term>>) -> anyhow::Result<Arc<Self>> {
        let config = Arc::new(config);
        let schedulers = schedulers(&config)?;
        let adapters = config.sites.iter().map(sites::open).collect::<Result<Vec<_>, _>>()?;
        let recovery = Recovery::open(config.clone(), adapters.clone(), term)?;
        let significance = Arc::new(Significance::new(&config));
        let audit = Arc::new(Audit::open(&config)?);
        let proxy = Arc::new(Self {
            edition: 0,
            sites: Arc::new(Sites::new(&config, adapters, &recovery)),
            registry: Arc::default(),
            seats: Arc::new(Seats::new(&config)),
            pools: Arc::new(Pools::new(&config)),
            audit: audit.clone(),
            metrics: Arc::default(),
            feeds: Arc::new(Feeds::new(&config)?),
            recovery: Arc::new(recovery),
            arbiter: Arbiter::new(config.clone(), significance.clone(), schedulers, audit),
            significance,
            handlers: handlers(&config)?,
            tls: Tls::of(&config)?,
            tiers: config.labels.all_ids().map(|_| OnceLock::new()).collect(),
            superseded: AtomicBool::new(false),
            stage: Arc::default(),
            latest: Arc::default(),
            config,
        });
        *proxy.latest.write() = Arc::downgrade(&proxy);
        Ok(proxy)
    }

    /// The same proxy under a configuration that [`Config::reload`] gave. It is not yet in force.
    pub fn successor(&self, config: Config) -> anyhow::Result<Arc<Self>> {
        let config = Arc::new(config);
        Ok(Arc::new(Self {
            edition: self.edition + 1,
            sites: self.sites.clone(),
            registry: self.registry.clone(),
            seats: self.seats.clone(),
            pools: self.pools.clone(),
            audit: self.audit.clone(),
            metrics: self.metrics.clone(),
            feeds: self.feeds.clone(),
            recovery: self.recovery.clone(),
            arbiter: self.arbiter.clone(),
            significance: Arc::new(Significance::new(&config)),
            handlers: handlers(&config)?,
            tls: Tls::of(&config)?,
            tiers: config.labels.all_ids().map(|_| OnceLock::new()).collect(),
            superseded: AtomicBool::new(false),
            stage: self.stage.clone(),
            latest: self.latest.clone(),
            config,
        }))
    }

    pub fn yield_to(&self, successor: &Arc<Self>) {
        *self.latest.write() = Arc::downgrade(successor);
        self.superseded.store(true, Ordering::Release);
    }

    pub fn is_superseded(&self) -> bool {
        self.superseded.load(Ordering::Acquire)
    }

    /// The proxy of the configuration in force, unless the server has gone.
    pub fn latest(&self) -> Option<Arc<Self>> {
        self.latest.read().upgrade()
    }

    pub fn tier(&self, label: LabelId) -> Arc<Tier> {
        let config = &self.config;
        let build = || {
            Arc::new(Tier {
                label,
                lookups: Lookups::default(),
                analyser: Analyser::new(config.limits.statement_depth),
                pools: self.pools.at(label, &self.sites),
                has_lower: config.sites.iter().map(|site| config.has_below(site, label)).collect(),
            })
        };
        self.tiers[label.index()].get_or_init(build).clone()
    }
}

/// Fails if a proxy could not be made from `config`, for a reason that loading it does not find.
pub fn rehearse(config: &Config) -> anyhow::Result<()> {
    drop(schedulers(config)?);
    handlers(&Arc::new(config.clone()))?;
    Tls::of(config).map(drop)
}

pub fn schedulers(config: &Config) -> anyhow::Result<SchedulerFactory> {
    plugins::schedulers(config)
        .map_err(|why| anyhow!("{}: scheduler: {why}", config.path.display()))
}

fn handlers(config: &Arc<Config>) -> anyhow::Result<Handlers> {
    Handlers::load(config).map_err(|why| anyhow!("{}: {why}", config.path.display()))
}
