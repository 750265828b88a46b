//! What all sessions share.

use std::sync::{Arc, OnceLock};

use tiergate_analyse::Analyser;
use tiergate_config::{Config, LabelId};

use crate::arbiter::Arbiter;
use crate::handlers::Handlers;
use crate::plugins;
use crate::pool::Pool;
use crate::recovery::Recovery;
use crate::sites::{self, Sites};
use crate::wire::Registry;

pub struct Proxy {
    pub config: Arc<Config>,
    pub sites: Sites,
    pub registry: Registry,
    pub arbiter: Arc<Arbiter>,
    pub handlers: Handlers,
    pub recovery: Recovery,
    tiers: Vec<OnceLock<Arc<Tier>>>,
}

/// Everything that sessions compete for, at one label. Labels share none of it, so that no
/// session can slow or evict a session at another.
pub struct Tier {
    pub label: LabelId,
    pub analyser: Analyser,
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
            sites: Sites::new(&config, adapters, &recovery),
            registry: Registry::new(config.limits.clients),
            tiers: config.labels.ids().map(|_| OnceLock::new()).collect(),
            handlers: Handlers::load(&config)
                .map_err(|why| anyhow::anyhow!("{}: {why}", config.path.display()))?,
            recovery,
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
