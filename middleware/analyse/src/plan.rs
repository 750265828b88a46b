//! The verdict on a statement that may run: where it goes and what it touches there.

use std::collections::BTreeSet;
use std::sync::Arc;

use smallvec::SmallVec;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::frame::Oid;
use tiergate_adapters::frame::frontend::Arguments;
use tiergate_config::{LabelId, Methods, SiteId};

use crate::Statement;
use crate::keys::{self, Key};

/// An authorised statement's site and footprint.
#[derive(Clone, Debug)]
pub struct Plan {
    pub site: SiteId,
    /// One for each table reached, in order of name. An index counts as its table. Sequences and
    /// system catalogs have none.
    pub accesses: Vec<Access>,
    /// The relations that it looks up by name, without their schemas, whether or not they exist.
    pub(crate) names: BTreeSet<String>,
    /// The footprint is unknown, so it counts as the whole of a uniform site.
    pub whole_site: bool,
    pub writes: bool,
    /// Whether it may call a user-defined function.
    pub calls_function: bool,
    pub changes_catalog: bool,
    /// Postgres refuses it inside a transaction block: VACUUM, CREATE INDEX CONCURRENTLY.
    pub outside_transaction: bool,
    pub copy_in: bool,
    /// False for LOCK and SET CONSTRAINTS.
    pub takes_snapshot: bool,
    /// Its calls of `set_config`. The session must check each name.
    pub sets: Vec<SetConfig>,
    /// Whether it calls `current_setting` or reads `pg_settings`.
    pub reads_settings: bool,
    /// Whether it touches something that the session cannot read, so that the site's errors and
    /// notices must not reach the client as they are.
    pub conceals: bool,
    /// Whether the site must plan it under [`crate::STEERING`], which takes a transaction.
    pub steered: bool,
    /// The `declassifies` views that it reaches.
    pub declassifies: Vec<Name>,
    /// Whether it may leave a temporary table or an advisory lock on its connection.
    pub pins: bool,
    /// Whether it may release advisory locks that earlier transactions took.
    pub unpins: bool,
    pub lock_wait: LockWait,
}

/// What a statement asks for when a row or a table that it would lock is locked already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LockWait {
    #[default]
    Wait,
    /// NOWAIT, on every locking clause.
    NoWait,
    /// SKIP LOCKED, on every locking clause of a statement that changes no rows.
    Skip,
}

/// A call of `set_config`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetConfig {
    /// In lower case.
    pub name: String,
    pub local: bool,
}

/// Everything that a statement does to one table.
#[derive(Clone, Debug)]
pub struct Access {
    pub table: Arc<Name>,
    /// The label of the rows. Any use but a read is at the session's own.
    pub label: LabelId,
    /// The lower labels whose rows of this table it may read too: with `row_label` or `append_up`.
    pub also_reads: Vec<LabelId>,
    pub methods: Methods,
    pub kind: AccessKind,
    /// The only rows that it can reach, if the statement pins them.
    pub(crate) rows: Option<Vec<Key>>,
}

/// How an access conflicts with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum AccessKind {
    Read,
    /// A plain INSERT or COPY FROM, which reads no row that was already there.
    Insert,
    /// Any other change, FOR UPDATE, or a LOCK that lets readers pass.
    Write,
    /// DDL, TRUNCATE, and whatever else takes a lock in Postgres that blocks readers.
    Define,
}

impl Access {
    /// Hashes of the primary keys of the only rows that this execution can reach, sorted and
    /// distinct. `None` means the whole table.
    ///
    /// `text` is what `statement` was parsed from. `types` are the declared types of its
    /// parameters, which may be too few or zero.
    pub fn keys(
        &self,
        statement: &Statement,
        text: &str,
        types: &[Oid],
        arguments: &Arguments<'_>,
    ) -> Option<SmallVec<[u64; 1]>> {
        let inputs = keys::Inputs { literals: &statement.literals, text, types, arguments };
        let mut hashes: SmallVec<[u64; 1]> =
            self.rows.as_ref()?.iter().map(|key| inputs.hash(key)).collect::<Option<_>>()?;
        hashes.sort_unstable();
        hashes.dedup();
        Some(hashes)
    }
}

impl Plan {
    /// This plan, with the effects of another of the same statement, either of which may be true.
    pub fn or(&self, other: &Self) -> Self {
        let mut plan = self.clone();
        plan.whole_site |= other.whole_site;
        plan.writes |= other.writes;
        plan.calls_function |= other.calls_function;
        plan.conceals |= other.conceals;
        plan.steered |= other.steered;
        plan.unpins |= other.unpins;
        plan.sets.extend(other.sets.iter().filter(|set| !self.sets.contains(set)).cloned());
        plan
    }

    /// Roughly how much memory it holds.
    pub(crate) fn footprint_bytes(&self) -> usize {
        let access = |access: &Access| {
            let keys = access.rows.iter().flatten();
            size_of::<Access>() + keys.map(|key| 32 + size_of_val(&key[..])).sum::<usize>()
        };
        size_of::<Self>()
            + self.accesses.iter().map(access).sum::<usize>()
            + self.names.iter().map(|name| 32 + name.len()).sum::<usize>()
            + self.declassifies.iter().map(|view| 64 + view.name.len()).sum::<usize>()
            + self.sets.iter().map(|set| 32 + set.name.len()).sum::<usize>()
    }
}
