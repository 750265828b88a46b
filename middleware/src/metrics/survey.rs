//! The live state that one reader may see. The admin views, `/metrics` and the status page all
//! look through this, so the filter by label is in one place.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tiergate_config::{Config, LabelId, RoleId, SiteId};
use tiergate_core::schedule::{PoolView, SchedulerStatus, TransactionId};

use super::{LabelMetrics, Presence, RoleMetrics};
use crate::audit::Actor;
use crate::feeds::FeedStatus;
use crate::proxy::Proxy;
use crate::recovery::InDoubt;

pub struct Survey<'a> {
    proxy: &'a Proxy,
    pub config: &'a Config,
    pub reader: LabelId,
    /// Those that the reader dominates, lower ones first.
    pub labels: Vec<LabelId>,
}

/// A session, or a transaction that has none.
pub struct SessionRow {
    pub label: LabelId,
    pub actor: Arc<Actor>,
    pub roles: String,
    pub state: &'static str,
    pub transaction: Option<TransactionId>,
    pub waited: Option<Duration>,
    pub waits_for: Vec<TransactionId>,
}

pub fn transaction_name(config: &Config, id: TransactionId) -> String {
    format!("{}#{}.{}", config.labels.name(id.label), id.index, id.number() >> 32)
}

impl<'a> Survey<'a> {
    pub fn new(proxy: &'a Proxy, reader: LabelId) -> Self {
        let all = &proxy.config.labels;
        let mut labels: Vec<_> = all.ids().filter(|&label| all.dominates(reader, label)).collect();
        let beneath = |label| all.ids().filter(|&other| all.dominates(label, other)).count();
        labels.sort_by_cached_key(|&label| (beneath(label), all.name(label)));
        Self { proxy, config: &proxy.config, reader, labels }
    }

    fn sees(&self, label: LabelId) -> bool {
        self.config.labels.dominates(self.reader, label)
    }

    /// What has no label could be at any, so only a reader above them all may see it.
    pub fn sees_all(&self) -> bool {
        let all = &self.config.labels;
        all.ids().all(|label| self.sees(label) || !all.is_named(label))
    }

    pub fn name(&self, label: LabelId) -> &'a str {
        self.config.labels.name(label)
    }

    pub fn counters(&self) -> Vec<(LabelId, Arc<LabelMetrics>)> {
        self.labels.iter().map(|&label| (label, self.proxy.metrics.label(label))).collect()
    }

    /// Each role that has been in force at each label. The empty name stands for no role.
    pub fn roles(&self) -> Vec<(LabelId, &'a str, Arc<RoleMetrics>)> {
        // A reload may have added a role since this snapshot of the configuration.
        let name = |role: Option<RoleId>| match role {
            Some(role) => self.config.roles.get(role.index()).map(|role| &*role.name),
            None => Some(""),
        };
        let at = |(label, counters): (LabelId, Arc<LabelMetrics>)| {
            let roles = counters.roles().into_iter();
            roles.filter_map(move |(role, it)| Some((label, name(role)?, it)))
        };
        self.counters().into_iter().flat_map(at).collect()
    }

    /// The sites that serve any of the labels, and whether each is up.
    pub fn sites(&self) -> Vec<(SiteId, bool)> {
        let serves =
            |&site: &SiteId| self.labels.iter().any(|&it| self.config.site(site).serves(it));
        let sites = self.config.site_ids().filter(serves);
        sites.map(|site| (site, !self.proxy.sites.is_stale(site))).collect()
    }

    pub fn pools(&self) -> Vec<(LabelId, PoolView)> {
        let at = |&label: &LabelId| {
            let pools = self.proxy.arbiter.with(|core, _| core.pools(label)).into_iter();
            let served = pools.filter(move |pool| self.config.site(pool.site).serves(label));
            served.map(move |pool| (label, pool))
        };
        self.labels.iter().flat_map(at).collect()
    }

    pub fn schedulers(&self) -> Vec<(LabelId, SchedulerStatus)> {
        let status =
            |label| self.proxy.arbiter.with(|core, _| core.scheduler_status(label).clone());
        self.labels.iter().map(|&label| (label, status(label))).collect()
    }

    /// A prepared name counts the commits of every label, so it is empty unless the reader sees all.
    pub fn in_doubt(&self) -> Vec<InDoubt> {
        let mut all = self.proxy.recovery.in_doubt();
        if !self.sees_all() {
            all.retain(|it| it.label.is_some_and(|label| self.sees(label)));
            all.iter_mut().for_each(|it| it.name.clear());
        }
        all
    }

    /// Even a lower label's feed waits for work at the proxy's own, so all have that label.
    pub fn feeds(&self) -> Vec<FeedStatus> {
        let visible = self.config.feeds.as_ref().is_some_and(|feeds| self.sees(feeds.label));
        if visible { self.proxy.feeds.status() } else { Vec::new() }
    }

    pub fn audit_is_failing(&self) -> bool {
        self.proxy.audit.is_failing()
    }

    /// By label, and then those with none.
    pub fn audit_losses(&self) -> Vec<(Option<LabelId>, u64)> {
        let labels = self.labels.iter().copied().map(Some).chain(self.sees_all().then_some(None));
        labels.map(|label| (label, self.proxy.audit.lost(label))).collect()
    }

    pub fn failed_logins(&self) -> Option<u64> {
        self.sees_all().then(|| self.proxy.metrics.failed_logins.get())
    }

    pub fn sessions(&self) -> Vec<SessionRow> {
        self.labels.iter().flat_map(|&label| self.sessions_at(label)).collect()
    }

    fn sessions_at(&self, label: LabelId) -> Vec<SessionRow> {
        let present: Vec<Arc<Presence>> =
            self.proxy.metrics.label(label).sessions.lock().values().cloned().collect();
        let row = |actor, roles, state| SessionRow {
            label,
            actor,
            roles,
            state,
            transaction: None,
            waited: None,
            waits_for: Vec::new(),
        };
        let mut rows: Vec<_> =
            present.iter().map(|it| row(it.actor.clone(), it.roles.clone(), it.state())).collect();
        let places: HashMap<_, _> =
            present.iter().enumerate().map(|(at, it)| (Arc::as_ptr(&it.alarm), at)).collect();
        let (transactions, now) = self.proxy.arbiter.transactions(label);
        for (it, alarm) in transactions {
            let place = alarm.and_then(|alarm| places.get(&Arc::as_ptr(&alarm)).copied());
            let place = place.unwrap_or_else(|| {
                let user = self.config.users.get(it.standing.user().index());
                let actor = Actor { user: user.map(|user| user.name.clone()), ..Actor::default() };
                rows.push(row(
                    Arc::new(actor),
                    role_names(self.config, it.standing.roles()),
                    "running",
                ));
                rows.len() - 1
            });
            let row = &mut rows[place];
            row.state = match (it.waiting_since, it.mid_commit) {
                (Some(_), _) => "waiting",
                (None, true) => "committing",
                (None, false) => row.state,
            };
            row.transaction = Some(it.id);
            row.waited = it.waiting_since.map(|since| now.saturating_sub(since));
            row.waits_for = it.waits_for.into_iter().filter(|id| self.sees(id.label)).collect();
        }
        rows.sort_by(|a, b| a.actor.user.cmp(&b.actor.user));
        rows
    }
}

pub fn role_names(config: &Config, roles: &[RoleId]) -> String {
    let roles = roles.iter().filter_map(|role| config.roles.get(role.index()));
    roles.map(|role| &*role.name).collect::<Vec<_>>().join(",")
}
