//! One label's transactions, lock table and pools.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry as Place;
use std::sync::Arc;

use smallvec::SmallVec;
use tiergate_config::{Config, LabelId, SiteId};

use super::handover::Line;
use super::mode::{Mode, Modes, Resource};
use super::phase::Phase;
use super::plugin::Scheduler;
use super::pool::Pool;
use super::watch::{Signal, Watch, Watcher};
use super::{Cause, Claim, Mark, Reading, Table, Time, TransactionId};
use crate::significance::Standing;

pub struct Tier {
    label: LabelId,
    places: Vec<(u32, Option<Transaction>)>,
    vacant: Vec<u32>,
    /// Never iterated to make a decision, so its random order does not matter.
    pub entries: HashMap<Resource, Entry, foldhash::fast::RandomState>,
    /// By site.
    pub pools: Vec<Pool>,
    pub scheduler: Scheduler,
    /// Numbers transactions and requests in order of arrival.
    pub arrivals: u64,
    /// Numbers contests, so that a transaction can be marked as met in one.
    pub contests: u64,
    /// The waiters that the plugin is holding, and until when.
    pub held: Vec<TransactionId>,
    pub hold_until: Option<Time>,
}

/// Everyone with an interest in one resource.
#[derive(Default)]
pub struct Entry {
    pub holders: SmallVec<[(TransactionId, Modes); 1]>,
    pub waiters: Vec<(TransactionId, Mode)>,
    /// How many waiters want more than an intent. With none, an intent meets no rival.
    pub strong_waiters: usize,
    /// For a key, its waiters again.
    pub line: Line,
    pub watchers: SmallVec<[Watcher; 1]>,
}

pub struct Transaction {
    pub standing: Arc<Standing>,
    pub began: Time,
    /// Larger for a younger one.
    pub birth: u64,
    pub phase: Phase,
    pub doom: Option<Cause>,
    /// Whether it has been left to recovery, so that its commit may take any time.
    pub stranded: bool,
    pub locks: SmallVec<[Resource; 4]>,
    /// The tables that it has asked to lock.
    pub tables: SmallVec<[Table; 2]>,
    /// How many keys it has asked to lock or watch.
    pub keys: usize,
    pub watches: SmallVec<[Watch; 2]>,
    pub connections: SmallVec<[SiteId; 2]>,
    pub signals: Vec<Signal>,
    /// For a lone read: whether its snapshot may show a commit out of order.
    pub stale: bool,
    /// For a lone read: whether its snapshot is known to be good, so only DDL can spoil it.
    pub pinned: bool,
    pub footprint: Option<SmallVec<[Claim; 2]>>,
    pub wait: Option<Box<Wait>>,
    /// Those who wait for it at the gate, or to start a round.
    pub followers: Vec<TransactionId>,
    /// Worked out when the plugin first sees it, and again if `footprint` is set.
    pub class: OnceCell<u64>,
    /// Kept for the plugin.
    pub note: u64,
    /// The last contest that met it.
    pub met: u64,
}

/// What a request needs and does not yet have.
#[derive(Default)]
pub struct Want {
    pub locks: SmallVec<[(Resource, Mode); 4]>,
    pub watches: SmallVec<[Watch; 2]>,
    pub connections: SmallVec<[SiteId; 2]>,
    pub reading: Reading,
    pub mark: Mark,
}

pub struct Wait {
    pub want: Want,
    pub stage: Stage,
    pub since: Time,
    pub arrival: u64,
    /// How many times it has waited at the gate.
    pub gatings: u8,
    /// Whether it was queued only for want of a connection.
    pub for_pool: bool,
    /// At the gate or before a round, the writers that it waits for. In the queue, the waiters
    /// that the plugin has put ahead of it while nothing else stops it.
    pub behind: SmallVec<[TransactionId; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Gate,
    Queue,
    Round,
}

impl Transaction {
    /// Whether it holds anything that another could wait for.
    pub fn has_started(&self) -> bool {
        !self.locks.is_empty() || !self.connections.is_empty()
    }

    pub fn queued(&self) -> Option<&Wait> {
        self.wait.as_deref().filter(|wait| wait.stage == Stage::Queue)
    }
}

impl Entry {
    pub fn held_by(&self, id: TransactionId) -> Modes {
        self.holders
            .iter()
            .find(|(holder, _)| *holder == id)
            .map_or(Modes::default(), |held| held.1)
    }

    /// The others that hold it in a mode that conflicts with `mode`.
    pub fn blockers(
        &self,
        id: TransactionId,
        mode: Mode,
    ) -> impl Iterator<Item = (TransactionId, Modes)> {
        let conflicts = mode.conflicts();
        self.holders
            .iter()
            .copied()
            .filter(move |(holder, held)| held.meets(conflicts) && *holder != id)
    }

    /// Those that wait for it in a mode that conflicts with `mode`.
    pub fn rivals(&self, mode: Mode) -> impl Iterator<Item = TransactionId> {
        let possible =
            if mode.is_intent() && self.strong_waiters == 0 { &[][..] } else { &self.waiters };
        let conflicts = mode.conflicts();
        possible.iter().filter(move |(_, wanted)| conflicts.contains(*wanted)).map(|(id, _)| *id)
    }
}

impl Tier {
    pub fn new(config: &Config, label: LabelId) -> Self {
        Self {
            label,
            places: Vec::new(),
            vacant: Vec::new(),
            entries: HashMap::default(),
            pools: config.site_ids().map(|site| Pool::new(config, site)).collect(),
            scheduler: Scheduler::default(),
            arrivals: 0,
            contests: 0,
            held: Vec::new(),
            hold_until: None,
        }
    }

    pub fn insert(&mut self, standing: Arc<Standing>, now: Time) -> TransactionId {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.places.push((0, None));
            self.places.len() as u32 - 1
        });
        self.arrivals += 1;
        let (generation, place) = &mut self.places[index as usize];
        *generation = generation.wrapping_add(1).max(1);
        *place = Some(Transaction {
            standing,
            began: now,
            birth: self.arrivals,
            phase: Phase::Working,
            doom: None,
            stranded: false,
            locks: SmallVec::new(),
            tables: SmallVec::new(),
            keys: 0,
            watches: SmallVec::new(),
            connections: SmallVec::new(),
            signals: Vec::new(),
            stale: false,
            pinned: false,
            footprint: None,
            wait: None,
            followers: Vec::new(),
            class: OnceCell::new(),
            note: 0,
            met: 0,
        });
        TransactionId { label: self.label, index, generation: *generation }
    }

    pub fn remove(&mut self, id: TransactionId) -> Option<Transaction> {
        self.get(id)?;
        self.vacant.push(id.index);
        self.places[id.index as usize].1.take()
    }

    pub fn get(&self, id: TransactionId) -> Option<&Transaction> {
        let (generation, place) = self.places.get(id.index as usize)?;
        place.as_ref().filter(|_| *generation == id.generation)
    }

    pub fn get_mut(&mut self, id: TransactionId) -> Option<&mut Transaction> {
        let (generation, place) = self.places.get_mut(id.index as usize)?;
        place.as_mut().filter(|_| *generation == id.generation)
    }

    pub fn transactions(&self) -> impl Iterator<Item = (TransactionId, &Transaction)> {
        (0..).zip(&self.places).filter_map(|(index, (generation, place))| {
            Some((
                TransactionId { label: self.label, index, generation: *generation },
                place.as_ref()?,
            ))
        })
    }

    /// Changes an entry, and drops it if that leaves nobody interested.
    pub fn shrink(&mut self, resource: Resource, change: impl FnOnce(&mut Entry)) {
        if let Place::Occupied(mut place) = self.entries.entry(resource) {
            let entry = place.get_mut();
            change(entry);
            if entry.holders.is_empty() && entry.waiters.is_empty() && entry.watchers.is_empty() {
                place.remove();
            }
        }
    }

    /// The holders that stand between a transaction and the locks that it wants.
    pub fn blockers<'a>(
        &'a self,
        id: TransactionId,
        want: &'a Want,
    ) -> impl Iterator<Item = TransactionId> {
        let entries = want
            .locks
            .iter()
            .filter_map(|(resource, mode)| Some((self.entries.get(resource)?, *mode)));
        entries.flat_map(move |(entry, mode)| entry.blockers(id, mode).map(|(holder, _)| holder))
    }

    pub fn locks_are_free(&self, id: TransactionId, want: &Want) -> bool {
        self.blockers(id, want).next().is_none()
    }

    pub fn connections_are_free(&self, transaction: &Transaction, want: &Want) -> bool {
        let roles = transaction.standing.roles();
        want.connections.iter().all(|site| self.pools[site.index()].free_for(roles) > 0)
    }
}
