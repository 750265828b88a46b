//! Puts a new configuration in force under running transactions.
//!
//! A table's locks are kept in the tier of its label. Once that changes, old locks no longer keep
//! out new transactions, so nothing may commit under them.

use std::sync::Arc;

use tiergate_config::Config;

use super::handover::Line;
use super::tier::{Tier, Transaction};
use super::{Cause, Core, SchedulerFactory, Table, Time, TransactionId};
use crate::significance::Significance;

/// Why a table cannot be given another label yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A transaction that uses it has decided, and is about to finish.
    Committing(Table),
    /// One has been left to recovery.
    InDoubt(Table),
}

impl Transaction {
    /// A table that it uses, or waits to, and whose label differs between two configurations.
    fn relabelled(&self, earlier: &Config, later: &Config) -> Option<&Table> {
        let wanted = self.wait.iter().flat_map(|wait| &wait.want.watches);
        let watched = self.watches.iter().chain(wanted).map(|watch| &watch.table);
        (self.tables.iter().chain(watched)).find(|Table { site, name, .. }| {
            later.relabels(earlier, *site, &name.schema, &name.name)
        })
    }
}

impl Core {
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// Aborts the transactions that cannot go on under `config`, and says if any is past that.
    pub fn clear_for(&mut self, config: &Config, now: Time) -> Result<(), Obstacle> {
        let (mut doomed, mut outcome) = (Vec::new(), Ok(()));
        for (id, transaction) in self.tiers.iter().flat_map(Tier::transactions) {
            match transaction.relabelled(&self.config, config) {
                Some(table) if transaction.stranded => {
                    return Err(Obstacle::InDoubt(table.clone()));
                }
                Some(table) if transaction.phase.is_decided() => {
                    outcome = Err(Obstacle::Committing(table.clone()));
                }
                Some(_) => doomed.push(id),
                None => {}
            }
        }
        self.doom_all(doomed, now);
        outcome
    }

    /// Takes up a configuration that [`Core::clear_for`] has just accepted, and whose ids mean what
    /// they did.  Aborts the transactions of users who may no longer have their labels.
    pub fn reconfigure(
        &mut self,
        config: Arc<Config>,
        significance: Arc<Significance>,
        schedulers: SchedulerFactory,

        now: Time,
    ) {
        let new_plugin = config.scheduler != self.config.scheduler;
        let added = config.labels.all_ids().skip(self.tiers.len());
        self.tiers.extend(added.map(|label| Tier::new(&config, label)));
        let earlier = std::mem::replace(&mut self.config, config);
        (self.significance, self.schedulers) = (significance, schedulers);
        self.now = now;
        let all: Vec<_> =
            self.tiers.iter().flat_map(Tier::transactions).map(|(id, _)| id).collect();
        for &id in &all {
            if let Some(transaction) = self.tiers[id.label.index()].get_mut(id) {
                transaction.standing = self.significance.renew(transaction.standing.clone());
                transaction.class.take();
            }
        }
        for label in self.config.labels.all_ids() {
            let queued = all
                .iter()
                .filter(|id| id.label == label)
                .filter_map(|&id| Some((self.get(id)?.queued()?.arrival, id)));
            let mut queued: Vec<_> = queued.collect();
            queued.sort_unstable();
            let scheduler = &mut self.tiers[label.index()].scheduler;
            if new_plugin || scheduler.status.fallback.is_some() {
                scheduler.start_afresh();
                queued.iter().for_each(|&(_, id)| self.announce(id));
            }
            for site in self.config.site_ids() {
                let roles = |id| self.get(id).map_or(&[][..], |holder| holder.standing.roles());
                let pool = self.tiers[label.index()].pools[site.index()].resized(
                    &self.config,
                    site,
                    roles,
                );
                self.tiers[label.index()].pools[site.index()] = pool;
            }
            self.tiers[label.index()]
                .entries
                .values_mut()
                .for_each(|entry| entry.line = Line::default());
            queued.iter().for_each(|&(_, id)| self.join_lines(id));
            self.hopefuls.extend(queued.iter().map(|&(_, id)| id));
        }
        let revoked = |&id: &TransactionId| {
            self.get(id).is_some_and(|it| {
                let user = it.standing.user();
                earlier.may_take(user, id.label).is_ok()
                    && self.config.may_take(user, id.label).is_err()
            })
        };
        self.doom_all(all.into_iter().filter(revoked).collect(), now);
    }

    /// Aborts a transaction if it has asked for a table by the label that `earlier` gave it. That
    /// happens when a statement is planned just before a reload, and asks just after.
    pub fn check_planned_under(&mut self, id: TransactionId, earlier: &Config, now: Time) {
        if self.get(id).is_some_and(|it| it.relabelled(earlier, &self.config).is_some()) {
            self.doom_all(vec![id], now);
        }
    }

    fn doom_all(&mut self, ids: Vec<TransactionId>, now: Time) {
        ids.into_iter().for_each(|id| self.doom(id, Cause::Reloaded));
        self.settle(now);
    }
}
