//! What all sessions share.

use std::sync::{Arc, OnceLock};

use tiergate_analyse::Analyser;
use tiergate_config::{Config, LabelId};

use crate::arbiter::Arbiter;
use crate::plugins;
use crate::pool::Pool;
use crate::sites::Sites;
use crate::wire::Registry;

pub struct Proxy {
    pub config: Arc<Config>,
    pub sites: Sites,
    pub registry: Registry,
    pub arbiter: Arc<Arbiter>,
    tiers: Vec<OnceLock<Arc<Tier>>>,
}

/// Everything that sessions compete for, at one label. Labels share none of it, so that no
/// session can slow or evict a session at another.
pub struct Tier {
    pub label: LabelId,
    pub analyser: Analyser,
    /// By site.
    pub pools: Vec<Pool>,
}

impl Proxy {
    pub fn new(config: Config) -> anyhow::Result<Self> {
        let schedulers = plugins::schedulers(&config)
            .map_err(|why| anyhow::anyhow!("{}: scheduler: {why}", config.path.display()))?;
        let config = Arc::new(config);
        Ok(Self {
            sites: Sites::open(&config)?,
            registry: Registry::new(config.limits.clients),
            tiers: config.labels.ids().map(|_| OnceLock::new()).collect(),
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
            })
        };
        self.tiers[label.index()].get_or_init(build).clone()
    }
}
