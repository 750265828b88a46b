//! The live state, for operators. Each view covers one label, so a caller shows only those that
//! its reader dominates.

use std::sync::Arc;

use tiergate_config::{LabelId, SiteId};

use super::mode::{Mode, Resource};
use super::phase::Phase;
use super::{Core, Table, Time, TransactionId};
use crate::significance::Standing;

pub struct TransactionView {
    pub id: TransactionId,
    pub standing: Arc<Standing>,
    pub began: Time,
    pub mid_commit: bool,
    pub waiting_since: Option<Time>,
    /// These are at its own label or below, but for those that share a SQLite file with it.
    pub waits_for: Vec<TransactionId>,
}

/// A transaction's locks, or requests, of one mode on one table. Keys are counted, not named.
pub struct LockView {
    pub transaction: TransactionId,
    pub site: SiteId,
    /// `None` for the write lock of a SQLite file.
    pub table: Option<Table>,
    pub mode: Mode,
    pub keys: usize,
    pub granted: bool,
}

pub struct PoolView {
    pub site: SiteId,
    pub in_use: usize,
    pub waiting: usize,
}

impl Core {
    pub fn is_mid_commit(&self, id: TransactionId) -> bool {
        let mut all = self.tiers.iter().flat_map(|tier| tier.transactions());
        all.any(|(other, transaction)| other == id && transaction.phase != Phase::Working)
    }

    pub fn transactions(&self, label: LabelId) -> Vec<TransactionView> {
        let all = self.tiers[label.index()].transactions();
        all.map(|(id, transaction)| {
            let mut waits_for = self.needs(id, &[]).concat();
            waits_for.sort_unstable();
            waits_for.dedup();
            TransactionView {
                id,
                standing: transaction.standing.clone(),
                began: transaction.began,
                mid_commit: transaction.phase != Phase::Working,
                waiting_since: transaction.wait.as_ref().map(|wait| wait.since),
                waits_for,
            }
        })
        .collect()
    }

    pub fn locks(&self, label: LabelId) -> Vec<LockView> {
        let tier = &self.tiers[label.index()];
        let mut views = Vec::new();
        for (id, transaction) in tier.transactions() {
            let modes =
                |resource: &Resource| tier.entries.get(resource).map(|entry| entry.held_by(id));
            let held = transaction.locks.iter().flat_map(|resource| {
                modes(resource).unwrap_or_default().iter().map(|mode| (*resource, mode))
            });
            let wanted = transaction.wait.iter().flat_map(|wait| wait.want.locks.iter().copied());
            for (locks, granted) in [(held.collect::<Vec<_>>(), true), (wanted.collect(), false)] {
                for &(resource, mode) in &locks {
                    let (site, table) = match resource {
                        Resource::File(site) => (site, None),
                        Resource::Key(..) => continue,
                        Resource::Table(id) => {
                            match transaction.tables.iter().find(|table| table.id == id) {
                                Some(table) => (table.site, Some(table.clone())),
                                None => continue,
                            }
                        }
                    };
                    let key_mode = if mode == Mode::KeyRead { Mode::Read } else { Mode::Write };
                    let is_its_key = |lock: &&(Resource, Mode)| {
                        matches!(lock.0, Resource::Key(of, _) if resource == Resource::Table(of))
                            && lock.1 == key_mode
                    };
                    let keys =
                        if mode.is_intent() { locks.iter().filter(is_its_key).count() } else { 0 };
                    views.push(LockView { transaction: id, site, table, mode, keys, granted });
                }
            }
        }
        views
    }

    /// How many tables, keys and files someone holds, wants or watches. Higher watchers count, so
    /// this is not for showing to a session.
    pub(crate) fn resources(&self, label: LabelId) -> usize {
        self.tiers[label.index()].entries.len()
    }

    pub fn pools(&self, label: LabelId) -> Vec<PoolView> {
        let pools = self.config.site_ids().zip(&self.tiers[label.index()].pools);
        pools
            .map(|(site, pool)| PoolView {
                site,
                in_use: pool.holders.len(),
                waiting: pool.waiters.len(),
            })
            .collect()
    }
}
