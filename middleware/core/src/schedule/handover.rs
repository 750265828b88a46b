//! Hands a connection or a key to the next waiter, with no work for each of the others.
//!
//! Usually the plugin's first pick can go, and then nobody else can. Whenever that is not plainly
//! so, the waiters hold a contest instead.

use tiergate_config::{LabelId, SiteId};
use tiergate_sdk::Party;

use super::mode::{Mode, Resource};
use super::plugin::Choice;
use super::{Core, TransactionId};

/// Waiters as the plugin sees them, in order of arrival. A long queue is shown to it often.
#[derive(Clone, Default)]
pub struct Line(Vec<Party>);

impl Line {
    pub fn join(&mut self, party: Party) {
        let at = self.0.partition_point(|other| other.arrived <= party.arrived);
        if at == 0 || self.0[at - 1].id != party.id {
            self.0.insert(at, party);
        }
    }

    /// Says whether it was there.
    pub fn leave(&mut self, id: TransactionId) -> bool {
        let at = self.0.iter().position(|party| party.id == id.number());
        at.map(|at| self.0.remove(at)).is_some()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn ids(&self, label: LabelId) -> impl Iterator<Item = TransactionId> {
        self.0.iter().map(move |party| TransactionId::from_number(label, party.id))
    }
}

impl Core {
    /// Puts a queued request in the lines for its connections and keys.
    pub(super) fn join_lines(&mut self, id: TransactionId) {
        let (party, tier) = (self.party(id), &mut self.tiers[id.label.index()]);
        let Some(wait) = tier.get_mut(id).and_then(|it| it.wait.take()) else { return };
        for site in &wait.want.connections {
            tier.pools[site.index()].waiters.join(party);
        }
        for (key, _) in wait.want.locks.iter().filter(|(it, _)| matches!(it, Resource::Key(..))) {
            tier.entries.entry(*key).or_default().line.join(party);
        }
        if let Some(transaction) = tier.get_mut(id) {
            transaction.wait = Some(wait);
        }
    }

    pub(super) fn fill_vacancy(&mut self, label: LabelId, site: SiteId) {
        let pool = &mut self.tiers[label.index()].pools[site.index()];
        if pool.free() == 0 || pool.waiters.len() == 0 {
            return;
        }
        if pool.free() == 1 && pool.reserved() == 0 && pool.is_plain() {
            let line = std::mem::take(&mut pool.waiters);
            let holders = &self.tiers[label.index()].pools[site.index()].holders;
            let holders: Vec<_> = holders.iter().map(|held| self.party(held.0)).collect();
            let pick = self.clear_winner(label, &line, &holders, None);
            self.tiers[label.index()].pools[site.index()].waiters = line;
            if let Some(id) = pick {
                return self.grant(id);
            }
        }
        self.hopefuls.extend(self.tiers[label.index()].pools[site.index()].waiters.ids(label));
    }

    pub(super) fn hand_over(&mut self, label: LabelId, key: Resource) {
        let Some(entry) = self.tiers[label.index()].entries.get_mut(&key) else { return };
        let line = std::mem::take(&mut entry.line);
        let is_free = entry.holders.is_empty();
        let first_can_go =
            line.ids(label).next().is_some_and(|first| self.tiers[label.index()].is_ready(first));
        let pick = (is_free && first_can_go)
            .then(|| self.clear_winner(label, &line, &[], Some(key)))
            .flatten();
        if pick.is_none() {
            self.hopefuls.extend(line.ids(label));
        }
        self.tiers[label.index()].entries.entry(key).or_default().line = line;
        pick.into_iter().for_each(|id| self.grant(id));
    }

    /// The plugin's pick, if it can go, would keep the whole line from `key`, and passes nobody who
    /// waits for anything else.
    fn clear_winner(
        &mut self,
        label: LabelId,
        line: &Line,
        holders: &[Party],
        key: Option<Resource>,
    ) -> Option<TransactionId> {
        let Choice::Waiter(at) = self.choose(label, &line.0, holders) else { return None };
        let (id, tier) =
            (TransactionId::from_number(label, line.0[at].id), &self.tiers[label.index()]);
        let want = &tier.get(id)?.queued()?.want;
        let unrivalled = |&(resource, mode): &(Resource, Mode)| {
            let entry = tier.entries.get(&resource).filter(|_| Some(resource) != key);
            entry.is_none_or(|entry| entry.rivals(mode).all(|rival| rival == id))
        };
        let clear = key.is_none_or(|key| want.locks.contains(&(key, Mode::Write)))
            && want.locks.iter().all(unrivalled)
            && want.connections.iter().all(|site| tier.pools[site.index()].is_plain());
        (clear && tier.is_ready(id)).then_some(id)
    }
}
