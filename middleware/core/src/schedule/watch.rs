//! Reads that take no lock: their watches, the gate before them, and the signals after.
//!
//! A watch is recorded like a read lock, in the tier of the data, but blocks nobody. The writers
//! that it would have blocked tell its owner instead.

use smallvec::SmallVec;
use tiergate_config::LabelId;

use super::mode::{Mode, Modes, Resource};
use super::phase::Phase;
use super::tier::{Stage, Transaction, Wait, Want};
use super::{Cause, Claim, Core, Event, Mark, Reading, Table, TransactionId};

/// How often a reader waits at the gate for writers in mid-commit. A steady stream of them would
/// keep it there for ever, so after this it reads anyway and is signalled.
const MAX_GATINGS: u8 = 3;

/// A watch, as its owner knows it.
#[derive(Clone)]
pub struct Watch {
    pub label: LabelId,
    pub table: Table,
    pub resource: Resource,
    pub mode: Mode,
    /// The first read that it stands for.
    pub mark: Mark,
}

/// A watch, as the resource knows it.
#[derive(Clone)]
pub struct Watcher {
    id: TransactionId,
    table: Table,
    mode: Mode,
    reading: Reading,
    mark: Mark,
}

/// Notice that something read down has since been changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signal {
    pub table: Table,
    /// The earliest read of the table that was spoiled.
    pub mark: Mark,
}

impl Watch {
    pub fn new(claim: &Claim, resource: Resource, mode: Mode) -> Self {
        Self { label: claim.label, table: claim.table.clone(), resource, mode, mark: 0 }
    }
}

impl Reading {
    /// Whether a read made now could see a writer in this phase out of its serial order.
    fn is_spoiled_by(self, phase: Phase) -> bool {
        match self {
            Self::Serializable => phase.is_decided(),
            Self::Committed => phase.is_spanning(),
            Self::Snapshot | Self::LockedSnapshot => phase.is_spanning() || phase.is_overtaken(),
        }
    }
}

impl Core {
    /// The transactions whose locks a watch would have conflicted with.
    pub(super) fn writers<'a>(
        &'a self,
        id: TransactionId,
        watch: &'a Watch,
    ) -> impl Iterator<Item = (TransactionId, Modes, &'a Transaction)> {
        let tier = &self.tiers[watch.label.index()];
        let holders = tier
            .entries
            .get(&watch.resource)
            .into_iter()
            .flat_map(move |entry| entry.blockers(id, watch.mode));
        holders.filter_map(|(writer, held)| Some((writer, held, tier.get(writer)?)))
    }

    /// Whom a request must wait for before it may be queued or granted.
    pub(super) fn gate(
        &self,
        id: TransactionId,
        want: &Want,
        gatings: u8,
    ) -> SmallVec<[TransactionId; 2]> {
        let mut found = SmallVec::<[TransactionId; 2]>::new();
        for watch in &want.watches {
            for (writer, held, transaction) in self.writers(id, watch) {
                let phase = transaction.phase;
                let committing = want.reading.is_spoiled_by(phase)
                    || (want.reading == Reading::Serializable && phase != Phase::Working);
                // DDL that is already waiting at the site for this reader cannot also be waited for.
                let defining = held.contains(Mode::Define)
                    && !self.is_watching(id, watch.label, watch.resource);
                if defining || transaction.stranded || (committing && gatings < MAX_GATINGS) {
                    found.push(writer);
                }
            }
        }
        for (resource, _) in &want.locks {
            if let Resource::File(site) = resource {
                let not_above =
                    |holder: &&TransactionId| !self.config.labels.dominates(holder.label, id.label);
                found.extend(self.file_holders[site.index()].iter().filter(not_above).copied());
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    pub(super) fn is_watching(
        &self,
        id: TransactionId,
        label: LabelId,
        resource: Resource,
    ) -> bool {
        let entry = self.tiers[label.index()].entries.get(&resource);
        entry.is_some_and(|entry| entry.watchers.iter().any(|watcher| watcher.id == id))
    }

    /// Makes a transaction wait for those in `wait.behind`.
    pub(super) fn follow(&mut self, id: TransactionId, wait: Box<Wait>) {
        for &writer in &wait.behind {
            if let Some(writer) = self.get_mut(writer) {
                writer.followers.push(id);
            }
        }
        if let Some(transaction) = self.get_mut(id) {
            transaction.wait = Some(wait);
            self.suspects.push(id);
        }
    }

    /// Tells `followers` that they need no longer wait for `writer`.
    pub(super) fn wake_followers(&mut self, writer: TransactionId, followers: Vec<TransactionId>) {
        // Lower labels first, so that nothing they do depends on a higher one's turn.
        let mut followers = followers;
        let labels = &self.config.labels;
        followers.sort_by_cached_key(|id| {
            labels.ids().filter(|&below| labels.dominates(id.label, below)).count()
        });
        for id in followers {
            let Some(transaction) = self.get_mut(id) else { continue };
            let last = |wait: &mut Box<Wait>| {
                wait.behind.retain(|ahead| *ahead != writer);
                wait.behind.is_empty()
            };
            match transaction.wait.take_if(last) {
                Some(wait) if wait.stage == Stage::Round => self.events.push(Event::Proceed(id)),
                Some(wait) => self.enter(id, wait),
                None => {}
            }
        }
    }

    /// Evicts the higher transactions that a site would make a new lock's holder wait for.
    pub(super) fn clear_the_way(&mut self, id: TransactionId, resource: Resource, mode: Mode) {
        let mut in_the_way = Vec::new();
        if let Resource::File(site) = resource {
            let holders = &mut self.file_holders[site.index()];
            in_the_way.extend(holders.iter().map(|&holder| (holder, site)));
            holders.push(id);
        } else if mode == Mode::Define {
            for watcher in self.watchers(id, resource, mode) {
                in_the_way.push((watcher.id, watcher.table.site));
                // TRUNCATE and some ALTERs show an older snapshot an empty table.
                if self.get(watcher.id).is_some_and(|reader| reader.pinned) {
                    self.make_stale(watcher.id);
                }
            }
        }
        for (other, site) in in_the_way.into_iter().filter(|(other, _)| other.label != id.label) {
            self.doom(other, Cause::Evicted(site));
        }
    }

    fn watchers(&self, writer: TransactionId, resource: Resource, mode: Mode) -> Vec<Watcher> {
        let entry = self.tiers[writer.label.index()].entries.get(&resource);
        let watchers = entry.into_iter().flat_map(|entry| &entry.watchers);
        watchers
            .filter(|watcher| watcher.id != writer && mode.conflicts().contains(watcher.mode))
            .cloned()
            .collect()
    }

    /// The serializable readers of what `writer` wrote that are in mid-commit.
    pub(super) fn overtaken_by(&self, writer: TransactionId) -> SmallVec<[TransactionId; 2]> {
        let tier = &self.tiers[writer.label.index()];
        let locks = tier.get(writer).into_iter().flat_map(|transaction| &transaction.locks);
        let mut found = SmallVec::<[TransactionId; 2]>::new();
        for entry in locks.filter_map(|resource| tier.entries.get(resource)) {
            let held = entry.held_by(writer);
            let precedes = |watcher: &&Watcher| {
                watcher.reading == Reading::Serializable
                    && held.meets(watcher.mode.conflicts())
                    && self.get(watcher.id).is_some_and(|reader| reader.phase != Phase::Working)
            };
            found.extend(entry.watchers.iter().filter(precedes).map(|watcher| watcher.id));
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Leaves the watches of a request that has been granted.
    pub(super) fn arm(&mut self, id: TransactionId, want: Want) {
        let Want { watches, reading, mark, .. } = want;
        for mut watch in watches {
            let watcher =
                Watcher { id, table: watch.table.clone(), mode: watch.mode, reading, mark };
            if self.writers(id, &watch).any(|(_, _, writer)| reading.is_spoiled_by(writer.phase)) {
                self.spoil(&watcher);
            }
            let entry = self.tiers[watch.label.index()].entries.entry(watch.resource).or_default();
            let same =
                |old: &Watcher| old.id == id && old.mode == watch.mode && old.reading == reading;
            if entry.watchers.iter().any(same) {
                continue;
            }
            entry.watchers.push(watcher);
            if let Some(transaction) = self.get_mut(id) {
                watch.mark = mark;
                transaction.keys += usize::from(matches!(watch.resource, Resource::Key(..)));
                transaction.watches.push(watch);
            }
        }
    }

    pub(super) fn disarm(&mut self, id: TransactionId, watch: &Watch) {
        self.tiers[watch.label.index()].shrink(watch.resource, |entry| {
            let own =
                |old: &Watcher| old.id == id && old.mode == watch.mode && old.mark == watch.mark;
            if let Some(at) = entry.watchers.iter().position(own) {
                entry.watchers.swap_remove(at);
            }
        });
    }

    /// Tells those who watch what `writer` wrote that it has decided, or has been overtaken.
    pub(super) fn tell_watchers(&mut self, writer: TransactionId) {
        let tier = &self.tiers[writer.label.index()];
        let Some(transaction) = tier.get(writer) else { return };
        let mut spoiled = Vec::new();
        for entry in transaction.locks.iter().filter_map(|resource| tier.entries.get(resource)) {
            if entry.watchers.is_empty() {
                continue;
            }
            let held = entry.held_by(writer);
            let is_spoiled = |watcher: &&Watcher| {
                // A reader in mid-commit comes before this writer, and so before its overtaker.
                let precedes =
                    || self.get(watcher.id).is_some_and(|reader| reader.phase != Phase::Working);
                watcher.id != writer
                    && held.meets(watcher.mode.conflicts())
                    && (watcher.reading.is_spoiled_by(transaction.phase)
                        || (transaction.phase.is_overtaken() && precedes()))
            };
            spoiled.extend(entry.watchers.iter().filter(is_spoiled).cloned());
        }
        for watcher in &spoiled {
            self.spoil(watcher);
        }
    }

    fn spoil(&mut self, watcher: &Watcher) {
        let Some(reader) = self.get_mut(watcher.id) else { return };
        match (watcher.reading, &mut reader.phase) {
            (Reading::Committed, _) => {}
            (Reading::Snapshot | Reading::LockedSnapshot, _) if reader.pinned => {}
            (Reading::Snapshot | Reading::LockedSnapshot, _) => self.make_stale(watcher.id),
            (Reading::Serializable, Phase::Working) => {
                match reader.signals.iter_mut().find(|signal| signal.table == watcher.table) {
                    Some(signal) => signal.mark = signal.mark.min(watcher.mark),
                    None => reader
                        .signals
                        .push(Signal { table: watcher.table.clone(), mark: watcher.mark }),
                }
            }
            (Reading::Serializable, Phase::MidCommit { overtaken, .. }) => {
                if !std::mem::replace(overtaken, true) {
                    self.tell_watchers(watcher.id);
                }
            }
        }
    }

    fn make_stale(&mut self, id: TransactionId) {
        if self.get_mut(id).is_some_and(|reader| !std::mem::replace(&mut reader.stale, true)) {
            self.events.push(Event::Stale(id));
        }
    }

    /// A transaction's pending signals, oldest first.
    pub fn signals(&self, id: TransactionId) -> &[Signal] {
        self.get(id).map_or(&[], |transaction| &transaction.signals)
    }

    /// Forgets the reads of some tables from `mark` on, with their signals, since they have been
    /// rolled back.
    pub fn forget_reads(&mut self, id: TransactionId, of: impl Fn(&Table) -> bool, mark: Mark) {
        let Some(transaction) = self.get_mut(id) else { return };
        transaction.signals.retain(|signal| !of(&signal.table) || signal.mark < mark);
        let (undone, kept): (SmallVec<_>, _) = std::mem::take(&mut transaction.watches)
            .into_iter()
            .partition(|watch| of(&watch.table) && watch.mark >= mark);
        transaction.watches = kept;
        undone.iter().for_each(|watch| self.disarm(id, watch));
    }

    /// Drops the signals that `accepted` picks, and keeps the watches.
    pub fn clear_signals(&mut self, id: TransactionId, accepted: impl Fn(&Signal) -> bool) {
        if let Some(transaction) = self.get_mut(id) {
            transaction.signals.retain(|signal| !accepted(signal));
        }
    }

    /// Whether a lone read must finish, and start again, rather than relay what it has read.
    pub fn is_stale(&self, id: TransactionId) -> bool {
        self.get(id).is_some_and(|transaction| transaction.stale)
    }

    /// Notes that a lone read has fixed its snapshot, so later commits cannot spoil it.
    /// Says whether that snapshot is good.
    pub fn pin(&mut self, id: TransactionId) -> bool {
        let Some(transaction) = self.get(id) else { return false };
        let defined =
            |watch| self.writers(id, watch).any(|(_, held, _)| held.contains(Mode::Define));
        let good = !transaction.stale && !transaction.watches.iter().any(defined);
        self.get_mut(id).is_some_and(|transaction| {
            transaction.pinned = good;
            good
        })
    }
}
