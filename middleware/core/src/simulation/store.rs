//! The sites' data and their own locks, as Postgres at READ COMMITTED and SQLite in WAL mode
//! keep them. It knows nothing of the core.
//!
//! A table is the list of its committed changes, and a read sees some first part of that list.
//! A row that is yet to be inserted is a later change, so phantoms need nothing special.

use std::collections::BTreeMap;

use super::{Access, Attempt, Change, Relation, Site};
use crate::schedule::Use;

/// How many changes each table had at some moment.
pub type Snapshot = BTreeMap<Relation, usize>;

#[derive(Default)]
pub struct Store {
    pub changes: BTreeMap<Relation, Vec<Change>>,
    /// What the open subtransactions have read and written.
    open: Vec<Change>,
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

    pub fn commit(&mut self, by: Attempt, site: Site) {
        let own =
            self.open.extract_if(.., |open| open.by == by && open.access.relation.site == site);
        for change in own.filter(|change| change.access.usage != Use::Read) {
            self.changes.entry(change.access.relation).or_default().push(change);
        }
    }

    pub fn close(&mut self, by: Attempt) {
        self.open.retain(|open| open.by != by);
    }
}
