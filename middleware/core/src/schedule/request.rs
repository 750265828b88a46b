//! What a transaction asks for.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;
use tiergate_adapters::catalog::Name;
use tiergate_config::{LabelId, Methods, SiteId};

/// A point in a transaction, in whatever rising numbers its session counts by. A signal carries
/// the mark of the read that it spoils.
pub type Mark = u64;

/// A table at a site.
#[derive(Clone, Debug)]
pub struct Table {
    pub site: SiteId,
    pub name: Arc<Name>,
    /// A hash of both. Two tables that collided would only share their locks.
    pub(super) id: u64,
}

impl Table {
    pub fn new(site: SiteId, name: Arc<Name>) -> Self {
        let id = foldhash::quality::FixedState::default().hash_one((site, &name));
        Self { site, name, id }
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Table {}

impl Hash for Table {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

/// One use of one table.
#[derive(Clone, Debug)]
pub struct Claim {
    pub table: Table,
    /// The label of the rows. Any use but a read is at the transaction's own.
    pub label: LabelId,
    pub usage: Use,
    /// Hashes of the only primary keys that it can reach, or `None` for the whole table.
    pub keys: Option<SmallVec<[u64; 1]>>,
    /// For comparing significance.
    pub methods: Methods,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Read,
    /// Adds rows, and reads none.
    Insert,
    /// Any other change, which also reads.
    Write,
    /// DDL or TRUNCATE, which a site makes wait for every reader.
    Define,
}

/// How a request's reads are protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reading {
    /// By locks at the transaction's label, and by signals below it.
    #[default]
    Serializable,
    /// Not at all, except that a commit across sites is never seen half done once acknowledged.
    Committed,
    /// A lone read of one snapshot, which is taken again if [`super::Core::is_stale`].
    Snapshot,
    /// The same, but locking at its own label, for one that keeps going stale.
    LockedSnapshot,
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub claims: SmallVec<[Claim; 2]>,
    /// The sites where it needs a pooled connection, whether or not it has one.
    pub connections: SmallVec<[SiteId; 2]>,
    /// The SQLite sites where it writes.
    pub files: SmallVec<[SiteId; 2]>,
    pub reading: Reading,
    pub mark: Mark,
    /// Whether `claims` is all that the transaction will do, so that significance can use it.
    pub complete: bool,
    /// Whether it only takes locks ahead of time. Each statement will leave its own watches.
    pub in_advance: bool,
}

impl Request {
    /// Adds what another request needs.
    pub fn absorb(&mut self, other: Self) {
        self.claims.extend(other.claims);
        for (own, theirs) in
            [(&mut self.connections, other.connections), (&mut self.files, other.files)]
        {
            own.extend(theirs);
            own.sort_unstable();
            own.dedup();
        }
    }
}
