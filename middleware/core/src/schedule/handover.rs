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
pub struct Line {
    parties: Vec<Party>,
    /// How many at the front have left. Most leave from there, and the rest need not move.
    gone: usize,
}

impl Line {
    fn parties(&self) -> &[Party] {
        &self.parties[self.gone..]
    }

    pub fn join(&mut self, party: Party) {
        let ahead = self.parties().iter().rposition(|other| other.arrived <= party.arrived);
        if ahead.is_none_or(|at| self.parties()[at].id != party.id) {
            self.parties.insert(self.gone + ahead.map_or(0, |at| at + 1), party);
        }
    }

    /// Says whether it was there.
    pub fn leave(&mut self, id: TransactionId) -> bool {
        let Some(at) = self.parties().iter().position(|party| party.id == id.number()) else {
            return false;
        };
        self.parties.copy_within(self.gone..self.gone + at, self.gone + 1);
        self.gone += 1;
        if self.gone > self.len() / 4 {
            self.parties.drain(..std::mem::take(&mut self.gone));
        }
        true
    }

    pub fn len(&self) -> usize {
        self.parties().len()
    }

    pub fn ids(&self, label: LabelId) -> impl Iterator<Item = TransactionId> {
        self.parties().iter().map(move |party| TransactionId::from_number(label, party.id))
    }
}

impl Core {
    /// A pool's holders as the plugin sees them. Each is worked out once, not for every waiter.
    pub(super) fn holders_of(&mut self, label: LabelId, site: SiteId) -> Vec<Party> {
        let mut holders =
            std::mem::take(&mut self.tiers[label.index()].pools[site.index()].holders);
        let parties =
            holders.iter_mut().map(|it| *it.party.get_or_insert_with(|| self.party(it.id)));
        let parties = parties.collect();
        self.tiers[label.index()].pools[site.index()].holders = holders;
        parties
    }

    /// Notes that the plugin would now see a transaction differently.
    pub(super) fn forget_party(&mut self, id: TransactionId) {
        let tier = &mut self.tiers[id.label.index()];
        for site in tier.get(id).map(|it| it.connections.clone()).unwrap_or_default() {
            let holders = tier.pools[site.index()].holders.iter_mut();
            holders.filter(|it| it.id == id).for_each(|it| it.party = None);
        }
    }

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
            let holders = self.holders_of(label, site);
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
        let Choice::Waiter(at) = self.choose(label, line.parties(), holders) else { return None };
        let (id, tier) =
            (TransactionId::from_number(label, line.parties()[at].id), &self.tiers[label.index()]);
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
