//! Decides which waiters go, when some of them could.
//!
//! The contest gathers the waiters that could go and all those that they would pass. The plugin
//! then picks one after another. A pick that can go is granted. One that cannot is set aside, and
//! keeps its place: nobody picked later may take what it needs. So a request passes those ahead
//! of it only if it conflicts with none of them, and no pick can break a lock.

use std::collections::HashMap;

use smallvec::SmallVec;
use tiergate_config::{LabelId, SiteId};

use super::mode::{Mode, Modes, Resource};
use super::plugin::{Choice, MAX_HOLD};
use super::tier::{Tier, Wait};
use super::{Core, Event, Time, TransactionId};

/// The shortest hold, so that a plugin cannot make the timer spin.
const MIN_HOLD: Time = Time::from_millis(1);

/// The waiters that have been picked but cannot go yet, and what they keep from the others.
#[derive(Default)]
struct Aside {
    waiters: Vec<TransactionId>,
    locks: HashMap<Resource, Modes, foldhash::fast::RandomState>,
    connections: Vec<(SiteId, TransactionId)>,
}

impl Tier {
    fn queued(&self, id: TransactionId) -> Option<&Wait> {
        self.get(id)?.queued()
    }

    /// Whether it is queued, and neither a holder nor those set aside stand in its way.
    fn can_go(&self, id: TransactionId, aside: &Aside) -> bool {
        let Some(transaction) = self.get(id) else { return false };
        let Some(Wait { want, .. }) = transaction.queued() else { return false };
        let has_connection = |site: &SiteId| {
            let kept = aside.connections.iter().filter(|(kept, _)| kept == site).count();
            self.pools[site.index()].free_for(transaction.standing.roles()) > kept
        };
        let is_kept = |(resource, mode): &(Resource, Mode)| {
            aside.locks.get(resource).is_some_and(|kept| kept.meets(mode.conflicts()))
        };
        want.connections.iter().all(has_connection)
            && self.locks_are_free(id, want)
            && !want.locks.iter().any(is_kept)
    }

    /// Whether nothing but the order of the queue stops it.
    pub(super) fn is_ready(&self, id: TransactionId) -> bool {
        self.can_go(id, &Aside::default())
    }

    /// Marks a transaction as met in this contest. Says whether that is news.
    fn meet(&mut self, id: TransactionId) -> bool {
        let contest = self.contests;
        self.get_mut(id).is_some_and(|met| std::mem::replace(&mut met.met, contest) != contest)
    }

    /// The waiters among `hopefuls` that are ready, with all their rivals, in order of arrival;
    /// and those who hold what they want.
    fn gather(&mut self, hopefuls: &[TransactionId]) -> (Vec<TransactionId>, Vec<TransactionId>) {
        self.contests += 1;
        let mut members = Vec::new();
        for &id in hopefuls {
            if self.is_ready(id) && self.meet(id) {
                members.push(id);
            }
        }
        let ready = members.len();
        let mut seen_locks = HashMap::<Resource, Modes, foldhash::fast::RandomState>::default();
        let mut seen_pools = SmallVec::<[SiteId; 4]>::new();
        let (mut rivals, mut holders) = (Vec::new(), Vec::new());
        let mut next = 0;
        while let Some(&id) = members.get(next) {
            next += 1;
            let Some(Wait { want, .. }) =
                self.queued(id).filter(|_| next <= ready || self.is_ready(id))
            else {
                continue;
            };
            for &(resource, mode) in &want.locks {
                let seen = seen_locks.entry(resource).or_default();
                if let Some(entry) = self.entries.get(&resource).filter(|_| !seen.contains(mode)) {
                    seen.insert(mode);
                    rivals.extend(entry.rivals(mode));
                    holders.extend(
                        entry.holders.iter().filter(|_| !mode.is_intent()).map(|held| held.0),
                    );
                }
            }
            for &site in &want.connections {
                let pool = &self.pools[site.index()];
                if !seen_pools.contains(&site) && pool.free() < pool.waiters.len() + pool.reserved()
                {
                    seen_pools.push(site);
                    let lacks_no_lock = |&other: &TransactionId| {
                        self.get(other).is_some_and(|met| met.met != self.contests)
                            && self
                                .queued(other)
                                .is_some_and(|wait| self.locks_are_free(other, &wait.want))
                    };
                    rivals.extend(pool.waiters.ids(id.label).filter(lacks_no_lock));
                    holders.extend(pool.holders.iter().map(|held| held.id));
                }
            }
            members.extend(rivals.drain(..).filter(|&rival| self.meet(rival)));
        }
        members.sort_by_key(|&id| self.queued(id).map(|wait| wait.arrival));
        holders.sort_unstable();
        holders.dedup();
        (members, holders)
    }

    fn set_aside(&self, id: TransactionId, aside: &mut Aside) {
        let Some(Wait { want, .. }) = self.queued(id) else { return };
        aside.waiters.push(id);
        for &(resource, mode) in &want.locks {
            aside.locks.entry(resource).or_default().insert(mode);
        }
        // Several full pools would otherwise never all have room at once.
        if want.connections.len() > 1 && self.locks_are_free(id, want) {
            aside.connections.extend(want.connections.iter().map(|&site| (site, id)));
        }
    }

    /// Those set aside before `id` who keep something that it wants.
    fn ahead_of(&self, id: TransactionId, aside: &Aside) -> SmallVec<[TransactionId; 2]> {
        let Some(Wait { want, .. }) = self.queued(id) else { return SmallVec::new() };
        let clashes = |other: &Wait| {
            other.want.locks.iter().any(|(theirs, kept)| {
                want.locks
                    .iter()
                    .any(|(ours, mode)| ours == theirs && mode.conflicts().contains(*kept))
            })
        };
        let keeps_connection = |other| {
            aside
                .connections
                .iter()
                .any(|(site, keeper)| *keeper == other && want.connections.contains(site))
        };
        let earlier = aside.waiters.iter().copied().take_while(|&other| other != id);
        earlier
            .filter(|&other| keeps_connection(other) || self.queued(other).is_some_and(clashes))
            .collect()
    }
}

impl Core {
    /// Holds a contest for the hopefuls at one label.
    pub(super) fn contest(&mut self, label: LabelId) {
        let hopefuls: Vec<_> = self.hopefuls.extract_if(.., |id| id.label == label).collect();
        let (mut members, holders) = self.tiers[label.index()].gather(&hopefuls);
        if members.is_empty() {
            return;
        }
        let mut parties = self.parties(&members);
        let mut holders = self.parties(&holders);
        let mut aside = Aside::default();
        loop {
            let tier = &self.tiers[label.index()];
            let Some(oldest) = members.iter().position(|&id| tier.can_go(id, &aside)) else {
                break;
            };
            let release =
                tier.queued(members[oldest]).map_or(Time::ZERO, |wait| wait.since + MAX_HOLD);
            let at = match self.choose(label, &parties, &holders) {
                Choice::Waiter(at) => at,
                Choice::Hold(_) if release <= self.now => {
                    self.tiers[label.index()].scheduler.status.holds_released += 1;
                    0
                }
                Choice::Hold(time) => {
                    self.hold(
                        label,
                        &members,
                        release.min(self.now.saturating_add(time.max(MIN_HOLD))),
                    );
                    break;
                }
            };
            let (id, party) = (members.remove(at), parties.remove(at));
            let tier = &self.tiers[label.index()];
            if tier.can_go(id, &aside) {
                holders.push(party);
                self.grant(id);
            } else {
                tier.set_aside(id, &mut aside);
            }
        }
        self.record_order(label, &members, &aside);
    }

    fn hold(&mut self, label: LabelId, members: &[TransactionId], until: Time) {
        let tier = &mut self.tiers[label.index()];
        tier.hold_until = Some(tier.hold_until.map_or(until, |earlier| earlier.min(until)));
        self.events.push(Event::Hold(until));
        tier.held.extend(members);
        tier.held.sort_unstable();
        tier.held.dedup();
        for &id in members {
            let wait = tier.queued(id).filter(|wait| wait.for_pool);
            for site in wait.map(|wait| wait.want.connections.clone()).unwrap_or_default() {
                tier.pools[site.index()].held = true;
            }
        }
    }

    /// Notes who is kept waiting only by the order of the queue, since that can deadlock too.
    fn record_order(&mut self, label: LabelId, unpicked: &[TransactionId], aside: &Aside) {
        let tier = &mut self.tiers[label.index()];
        for &id in unpicked.iter().chain(&aside.waiters) {
            let held_back = !aside.waiters.is_empty() && tier.is_ready(id);
            let ahead = if held_back { tier.ahead_of(id, aside) } else { SmallVec::new() };
            if let Some(wait) = tier.get_mut(id).and_then(|waiter| waiter.wait.as_mut()) {
                self.suspects.extend((!ahead.is_empty()).then_some(id));
                wait.behind = ahead;
            }
        }
    }
}
