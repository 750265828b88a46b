//! Asks a label's scheduler plugin, and checks what it says.

use std::cmp::Ordering;

use tiergate_config::{Config, LabelId};
use tiergate_sdk::host::{Facts, Instance, Scene};
use tiergate_sdk::{Party, Pick, TableUse};

use super::tier::{Tier, Transaction};
use super::{Core, Event, Time, TransactionId};
use crate::significance::{Contender, Significance};

/// A plugin may hold a request back until it has waited this long in all.
pub const MAX_HOLD: Time = Time::from_secs(1);

#[derive(Default)]
pub struct Scheduler {
    /// Made when it is first needed, and dropped if it fails.
    instance: Option<Instance>,
    pub status: SchedulerStatus,
}

impl Scheduler {
    /// Drops the instance, and forgives its failure.
    pub fn start_afresh(&mut self) {
        (self.instance, self.status.fallback) = (None, None);
    }
}

/// How one label's scheduler has behaved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SchedulerStatus {
    pub picks: u64,
    /// How many picks were made for it, because it had held a request for too long.
    pub holds_released: u64,
    /// Why it has been replaced by `fifo`, if it has.
    pub fallback: Option<String>,
}

pub enum Choice {
    /// The waiter at this place.
    Waiter(usize),
    Hold(Time),
}

struct TierFacts<'a> {
    label: LabelId,
    tier: &'a Tier,
    config: &'a Config,
    significance: &'a Significance,
}

impl Transaction {
    pub(super) fn contender(&self) -> Contender<'_> {
        Contender { standing: &self.standing, footprint: self.footprint.as_deref() }
    }
}

impl TierFacts<'_> {
    fn get(&self, number: u64) -> Option<&Transaction> {
        self.tier.get(TransactionId::from_number(self.label, number))
    }
}

impl Facts for TierFacts<'_> {
    fn compare(&self, a: u64, b: u64) -> Option<Ordering> {
        self.significance.compare(self.get(a)?.contender(), self.get(b)?.contender())
    }

    fn user(&self, party: u64) -> Option<&str> {
        Some(&self.config.user(self.get(party)?.standing.user()).name)
    }

    fn role(&self, party: u64, index: usize) -> Option<&str> {
        Some(&self.config.role(*self.get(party)?.standing.roles().get(index)?).name)
    }

    fn table(&self, party: u64, index: usize) -> Option<TableUse<'_>> {
        let claim = self.get(party)?.footprint.as_ref()?.get(index)?;
        Some(TableUse {
            site: &self.config.site(claim.table.site).name,
            schema: &claim.table.name.schema,
            name: &claim.table.name.name,
            writes: claim.usage != super::Use::Read,
        })
    }
}

impl Core {
    pub(super) fn parties(&self, ids: &[TransactionId]) -> Vec<Party> {
        ids.iter().map(|&id| self.party(id)).collect()
    }

    /// A transaction as a plugin sees it.
    pub(super) fn party(&self, id: TransactionId) -> Party {
        let Some(transaction) = self.get(id) else { return Party::default() };
        let began = transaction.began;
        Party {
            id: id.number(),
            began: began.as_nanos() as u64,
            arrived: transaction.wait.as_ref().map_or(began, |wait| wait.since).as_nanos() as u64,
            priority: transaction.standing.priority(),
            class: *transaction.class.get_or_init(|| transaction.contender().class()),
            note: transaction.note,
            started: transaction.has_started(),
            known_footprint: transaction.footprint.is_some(),
        }
    }

    /// Calls the plugin. `None` means that `fifo` stands in for it.
    fn consult<T>(
        &mut self,
        label: LabelId,
        waiters: &[Party],
        holders: &[Party],
        call: impl FnOnce(&mut Instance, &Scene<'_>) -> Result<T, String>,
    ) -> Option<T> {
        let scheduler = &mut self.tiers[label.index()].scheduler;
        if scheduler.status.fallback.is_some() {
            return None;
        }
        let instance = scheduler.instance.take().map_or_else(|| (self.schedulers)(label), Ok);
        let (config, significance) = (&*self.config, &*self.significance);
        let facts = TierFacts { label, tier: &self.tiers[label.index()], config, significance };
        let scene = Scene { now: self.now.as_nanos() as u64, waiters, holders, facts: &facts };
        let outcome =
            instance.and_then(|mut instance| Ok((call(&mut instance, &scene)?, instance)));
        let scheduler = &mut self.tiers[label.index()].scheduler;
        match outcome {
            Ok((answer, instance)) => {
                scheduler.instance = Some(instance);
                Some(answer)
            }
            Err(why) => {
                scheduler.status.fallback = Some(why.clone());
                self.events.push(Event::Fallback(label, why));
                None
            }
        }
    }

    /// Tells the plugin that a request has been queued, and who holds what it wants.
    pub(super) fn announce(&mut self, id: TransactionId) {
        let tier = &self.tiers[id.label.index()];
        let Some(wait) = tier.get(id).and_then(Transaction::queued) else { return };
        let holders = match wait.want.connections[..] {
            [site] if wait.for_pool => self.holders_of(id.label, site),
            _ => {
                let mut holders: Vec<_> = tier.blockers(id, &wait.want).collect();
                for site in wait.want.connections.iter().filter(|_| wait.for_pool) {
                    holders.extend(tier.pools[site.index()].holders.iter().map(|held| held.id));
                }
                holders.sort_unstable();
                holders.dedup();
                self.parties(&holders)
            }
        };
        let arrival = [self.party(id)];
        let note = self.consult(id.label, &arrival, &holders, Instance::arrive);
        if let Some(transaction) = self.get_mut(id) {
            transaction.note = note.unwrap_or_default();
        }
        self.forget_party(id);
    }

    /// Asks who goes next among `waiters`, which is not empty.
    pub(super) fn choose(
        &mut self,
        label: LabelId,
        waiters: &[Party],
        holders: &[Party],
    ) -> Choice {
        self.tiers[label.index()].scheduler.status.picks += 1;
        let checked = |instance: &mut Instance, scene: &Scene<'_>| match instance.pick(scene)? {
            Pick::Hold(time) => Ok(Choice::Hold(time)),
            Pick::Waiter(id) => {
                let at = waiters.iter().position(|waiter| waiter.id == id);
                at.map(Choice::Waiter)
                    .ok_or_else(|| format!("it picked {id}, which is not waiting"))
            }
        };
        self.consult(label, waiters, holders, checked).unwrap_or(Choice::Waiter(0))
    }

    pub fn scheduler_status(&self, label: LabelId) -> &SchedulerStatus {
        &self.tiers[label.index()].scheduler.status
    }
}
