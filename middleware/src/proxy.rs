//! What all sessions share.

use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use tiergate_analyse::Analyser;
use tiergate_config::{Config, LabelId};

use crate::arbiter::Arbiter;
use crate::audit::Audit;
use crate::feeds::Feeds;
use crate::handlers::Handlers;
use crate::metrics::Metrics;
use crate::lookups::Lookups;
use crate::plugins;
use crate::pool::Pool;
use crate::recovery::Recovery;
use crate::sites::{self, Sites};
use crate::wire::Registry;

/// One configuration, and the proxy as sessions see it under that. A reload makes another, which
/// shares all that outlives a configuration, and in which every id means what it did.
pub struct Proxy {
    pub config: Arc<Config>,
    pub sites: Arc<Sites>,
    pub registry: Arc<Registry>,
    pub arbiter: Arc<Arbiter>,
    pub handlers: Handlers,
    pub recovery: Arc<Recovery>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
    pub feeds: Arc<Feeds>,
    tiers: Vec<OnceLock<Arc<Tier>>>,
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
    pub pools: Vec<Pool>,
    /// By site: whether it has anything that this label reads down.
    pub has_lower: Vec<bool>,
}

impl Proxy {
    pub fn new(config: Config) -> anyhow::Result<Self> {
        let schedulers = plugins::schedulers(&config)
            .map_err(|why| anyhow::anyhow!("{}: scheduler: {why}", config.path.display()))?;
        let config = Arc::new(config);
        let adapters = config.sites.iter().map(sites::open).collect::<Result<Vec<_>, _>>()?;
        let recovery = Recovery::open(config.clone(), adapters.clone())?;
        Ok(Self {
            sites: Arc::new(Sites::new(&config, adapters, &recovery)),
            registry: Arc::new(Registry::new(config.limits.clients)),
            audit: Arc::new(Audit::open(&config)?),
            metrics: Arc::default(),
            feeds: Arc::new(Feeds::new(&config)?),
            tiers: config.labels.ids().map(|_| OnceLock::new()).collect(),
            handlers: Handlers::load(&config)
                .map_err(|why| anyhow::anyhow!("{}: {why}", config.path.display()))?,
            recovery: Arc::new(recovery),
            arbiter: Arbiter::new(config.clone(), schedulers),
            config,
        })
    }

    /// The tiers that a session has ever used.
    pub fn tiers(&self) -> impl Iterator<Item = &Arc<Tier>> {
        self.tiers.iter().filter_map(OnceLock::get)
    }

    pub fn tier(&self, label: LabelId) -> Arc<Tier> {
        let pool = |site| Pool::new(&self.config, site, &self.sites, label);
        let build = || {
            Arc::new(Tier {
                label,
                lookups: Lookups::default(),
                analyser: Analyser::new(self.config.limits.statement_depth),
                pools: self.config.site_ids().map(pool).collect(),
                has_lower: self
                    .config
                    .sites
                    .iter()
                    .map(|site| self.config.has_below(site, label))
                    .collect(),
            })
        };
        self.tiers[label.index()].get_or_init(build).clone()
    }
}
