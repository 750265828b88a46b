//! Finds deadlocks in one graph of all waits, and breaks them.
//!
//! A wait for a connection ends when *any* of the pool's holders finishes, so a cycle alone
//! proves nothing. The graph is reduced instead: whoever waits for nothing can finish, and so can
//! whoever waits only for those. Anyone left is stuck.
//!
//! If the order of a queue is part of the knot, a waiter is let past. Otherwise the youngest of
//! the least significant transactions in the knot aborts.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use tiergate_config::SiteId;

use super::tier::Stage;
use super::{Cause, Core, Time, TransactionId};

/// Each transaction's needs. A need is met when any one of its transactions can finish.
type Graph = BTreeMap<TransactionId, Vec<Vec<TransactionId>>>;

/// One transaction waiting for another inside a site.
#[derive(Clone, Copy, Debug)]
pub struct SiteWait {
    pub site: SiteId,
    pub waiter: TransactionId,
    pub blocker: TransactionId,
}

impl Core {
    /// Takes in the waits that the sites have at this moment, which the proxy's locks did not
    /// foresee: on unique and foreign keys, or DDL behind a reader.
    pub fn report_site_waits(&mut self, waits: &[SiteWait], now: Time) {
        self.now = now;
        let mut allowed = Vec::new();
        for &wait in waits {
            let (waiter, blocker) = (wait.waiter.label, wait.blocker.label);
            if waiter != blocker && self.config.labels.dominates(blocker, waiter) {
                self.doom(wait.blocker, Cause::Evicted(wait.site));
            } else {
                allowed.push(wait);
            }
        }
        for wait in &allowed {
            self.settle(now);
            self.break_deadlock(wait.waiter, &allowed);
        }
        self.settle(now);
    }

    pub(super) fn needs(
        &self,
        id: TransactionId,
        at_sites: &[SiteWait],
    ) -> Vec<Vec<TransactionId>> {
        let Some(transaction) = self.get(id).filter(|live| live.doom.is_none()) else {
            return Vec::new();
        };
        let Some(wait) = &transaction.wait else {
            return at_sites
                .iter()
                .filter(|wait| wait.waiter == id)
                .map(|wait| vec![wait.blocker])
                .collect();
        };
        if wait.stage != Stage::Queue {
            return wait.behind.iter().map(|&writer| vec![writer]).collect();
        }
        let tier = &self.tiers[id.label.index()];
        let roles = transaction.standing.roles();
        let mut needs: Vec<_> = tier.blockers(id, &wait.want).map(|holder| vec![holder]).collect();
        let pools = wait.want.connections.iter().map(|site| &tier.pools[site.index()]);
        let full = pools.filter(|pool| pool.free_for(roles) == 0);
        needs.extend(full.map(|pool| pool.holders_before(roles).collect()));
        if needs.is_empty() {
            let queued = |ahead: &&TransactionId| {
                tier.get(**ahead).is_some_and(|ahead| ahead.queued().is_some())
            };
            needs.extend(wait.behind.iter().filter(queued).map(|&ahead| vec![ahead]));
        }
        needs
    }

    /// The transactions that `start` waits on, however indirectly, and that can never finish.
    fn stuck(&self, start: TransactionId, at_sites: &[SiteWait]) -> Graph {
        let mut graph = Graph::new();
        let mut unvisited = vec![start];
        while let Some(id) = unvisited.pop() {
            graph.entry(id).or_insert_with(|| {
                let needs = self.needs(id, at_sites);
                unvisited.extend(needs.iter().flatten());
                needs
            });
        }
        loop {
            let can_finish: BTreeSet<_> =
                graph.extract_if(.., |_, needs| needs.is_empty()).map(|(id, _)| id).collect();
            if can_finish.is_empty() {
                return graph;
            }
            for needs in graph.values_mut() {
                needs.retain(|need| !need.iter().any(|id| can_finish.contains(id)));
            }
        }
    }

    /// If `start` is stuck, frees or aborts one transaction, and has it looked at again.
    pub(super) fn break_deadlock(&mut self, start: TransactionId, at_sites: &[SiteWait]) {
        let graph = self.stuck(start, at_sites);
        if !graph.contains_key(&start) {
            return;
        }
        let knot = knot(&graph, start);
        let is_ready = |id: &&TransactionId| self.tiers[id.label.index()].is_ready(**id);
        if let Some(&held_back) =
            knot.iter().filter(is_ready).min_by_key(|id| self.get(**id).map(|t| t.birth))
        {
            self.grant(held_back);
        } else if let Some(victim) = self.victim(&knot) {
            self.doom(victim, Cause::Deadlock);
        } else {
            return;
        }
        self.suspects.push(start);
    }

    fn victim(&self, knot: &BTreeSet<TransactionId>) -> Option<TransactionId> {
        let live = knot.iter().filter_map(|&id| Some((id, self.get(id)?)));
        let candidates: Vec<_> = live.filter(|(_, member)| !member.phase.is_decided()).collect();
        let outranks_another = |member: &super::tier::Transaction| {
            candidates.iter().any(|(_, other)| {
                self.significance.compare(member.contender(), other.contender())
                    == Some(Ordering::Greater)
            })
        };
        let youngest_of_least = |(_, member): &&(_, &super::tier::Transaction)| {
            (!outranks_another(member), member.began, member.birth)
        };
        candidates.iter().max_by_key(youngest_of_least).map(|(id, _)| *id)
    }
}

/// A group reached from `start` whose members all wait for each other, and for nobody else who is
/// stuck. Aborting someone who merely waits behind it would free nothing.
fn knot(graph: &Graph, start: TransactionId) -> BTreeSet<TransactionId> {
    let reach = |from: TransactionId| {
        let mut reached = BTreeSet::from([from]);
        let mut unvisited = vec![from];
        while let Some(id) = unvisited.pop() {
            let next = graph.get(&id).into_iter().flatten().flatten();
            unvisited.extend(next.filter(|&&next| reached.insert(next)));
        }
        reached
    };
    reach(start).into_iter().map(reach).min_by_key(BTreeSet::len).unwrap_or_default()
}
