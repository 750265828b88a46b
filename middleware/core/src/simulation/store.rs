//! The sites' data and their own locks, as Postgres at READ COMMITTED and SQLite in WAL mode
//! keep them, and the decision log. It knows nothing of the core.
//!
//! A table is the list of its committed changes, and a read sees some first part of that list.
//! A row that is yet to be inserted is a later change, so phantoms need nothing special.

use std::collections::{BTreeMap, BTreeSet};

use super::{Access, Attempt, Change, Relation, Site};
use crate::schedule::Use;

/// How many changes each table had at some moment.
pub type Snapshot = BTreeMap<Relation, usize>;

#[derive(Default)]
pub struct Store {
    pub changes: BTreeMap<Relation, Vec<Change>>,
    /// What the open subtransactions have read and written.
    open: Vec<Change>,
    /// The subtransactions whose connections have broken.
    severed: BTreeSet<(Attempt, Site)>,
    /// What Postgres has prepared. It outlives a crash. Its locks are not modelled past its
    /// connection, so that only the core keeps others away from it.
    prepared: BTreeMap<(Attempt, Site), Vec<Change>>,
    /// SQLite cannot prepare. These are its changesets, which only the proxy's memory holds.
    changesets: BTreeMap<Attempt, Vec<Change>>,
    /// The decisions to commit, each with its changeset.
    log: BTreeMap<Attempt, Vec<Change>>,
    /// Those whose changesets the file has applied.
    markers: BTreeSet<Attempt>,
}

impl Store {
    pub fn snapshot(&self) -> Snapshot {
        self.changes.iter().map(|(relation, changes)| (*relation, changes.len())).collect()
    }

    /// Those whom the site would make an access wait for.
    pub fn blockers(&self, by: Attempt, access: Access) -> impl Iterator<Item = Attempt> {
        let blocks = move |other: &Access| {
            let both_write = access.usage != Use::Read && other.usage != Use::Read;
            if (access.relation.site, other.relation.site) == (Site::File, Site::File) {
                return both_write;
            }
            match (access.usage, other.usage) {
                (Use::Define, _) | (_, Use::Define) => access.relation == other.relation,
                // With no key, the site makes up a fresh one.
                (Use::Insert, Use::Insert) => {
                    access.key.is_some() && access.key == other.key && access.overlaps(other)
                }
                _ => both_write && access.overlaps(other),
            }
        };
        self.open
            .iter()
            .filter(move |open| open.by != by && blocks(&open.access))
            .map(|open| open.by)
    }

    /// Runs an access, and says how many of the table's changes it sees.
    pub fn run(&mut self, by: Attempt, access: Access, snapshot: Option<&Snapshot>) -> usize {
        self.open.push(Change { by, access });
        let changes = self.changes.get(&access.relation).map_or(&[][..], Vec::as_slice);
        let Some(snapshot) = snapshot else { return changes.len() };
        // TRUNCATE shows even through an older snapshot.
        let defined = changes.iter().rposition(|change| change.access.usage == Use::Define);
        snapshot.get(&access.relation).copied().unwrap_or(0).max(defined.map_or(0, |at| at + 1))
    }

    fn written(&self, by: Attempt, site: Site) -> Vec<Change> {
        let own = self.open.iter().filter(|open| open.is_of(by, site));
        own.filter(|open| open.access.usage != Use::Read).copied().collect()
    }

    fn show(&mut self, changes: Vec<Change>) {
        for change in changes {
            self.changes.entry(change.access.relation).or_default().push(change);
        }
    }

    /// Undoes all but the first `kept` of a subtransaction's accesses.
    pub fn return_to(&mut self, by: Attempt, site: Site, kept: usize) {
        assert!(!self.prepared.contains_key(&(by, site)), "{by:?} has prepared at {site:?}");
        let mut count = 0;
        self.open.retain(|open| {
            count += usize::from(open.is_of(by, site));
            !open.is_of(by, site) || count <= kept
        });
    }

    pub fn prepare(&mut self, by: Attempt, site: Site) {
        let written = self.written(by, site);
        match site {
            Site::File => self.changesets.insert(by, written),
            _ => self.prepared.insert((by, site), written),
        };
    }

    pub fn log_decision(&mut self, by: Attempt) {
        self.log.insert(by, self.changesets.remove(&by).unwrap_or_default());
    }

    pub fn commit(&mut self, by: Attempt, site: Site) {
        self.show(self.written(by, site));
        self.markers.extend((site == Site::File).then_some(by));
        self.forget(by, site);
    }

    /// Ends a subtransaction, prepared or not, and shows nothing more of it.
    pub fn forget(&mut self, by: Attempt, site: Site) {
        self.prepared.remove(&(by, site));
        self.open.retain(|open| !open.is_of(by, site));
    }

    pub fn prepared(&self) -> Vec<(Attempt, Site)> {
        self.prepared.keys().copied().collect()
    }

    pub fn prepared_at(&self, by: Attempt) -> Vec<Site> {
        Site::ALL.into_iter().filter(|&site| self.prepared.contains_key(&(by, site))).collect()
    }

    pub fn is_connected(&self, by: Attempt, site: Site) -> bool {
        !self.severed.contains(&(by, site))
    }

    pub fn disconnect(&mut self, by: Attempt, site: Site) {
        self.severed.insert((by, site));
        self.open.retain(|open| !open.is_of(by, site));
    }

    pub fn crash(&mut self, site: Site) {
        let lost = self.open.extract_if(.., |open| open.access.relation.site == site);
        self.severed.extend(lost.map(|open| (open.by, site)));
    }

    /// Ends a transaction's connections, which leaves only what it has prepared.
    pub fn close(&mut self, by: Attempt) {
        self.open.retain(|open| open.by != by);
        self.changesets.remove(&by);
    }

    /// Settles the chosen transactions by the log alone. No decision means abort.
    pub fn recover(&mut self, chosen: impl Fn(Attempt) -> bool) {
        for (by, site) in self.prepared().into_iter().filter(|(by, _)| chosen(*by)) {
            let changes = self.prepared.remove(&(by, site));
            self.show(changes.filter(|_| self.log.contains_key(&by)).unwrap_or_default());
        }
        let decisions = self.log.iter().filter(|(by, _)| chosen(**by) && self.markers.insert(**by));
        let redo = decisions.flat_map(|(_, changeset)| changeset).copied().collect();
        self.show(redo);
    }
}

impl Change {
    fn is_of(&self, by: Attempt, site: Site) -> bool {
        self.by == by && self.access.relation.site == site
    }
}
