//! What a statement names and how it uses each name, before any catalog is consulted.
//!
//! An outline is flat, so the parse tree can be dropped as soon as it has been walked.

use std::collections::BTreeSet;

use tiergate_config::Methods;

use crate::keys::Value;
use crate::names::Written;
use crate::{LockWait, SetConfig};

#[derive(Debug, Default)]
pub struct Outline {
    pub tables: Vec<TableUse>,
    /// Each function, with its number of arguments.
    pub calls: BTreeSet<(Written, usize)>,
    pub operators: BTreeSet<OperatorUse>,
    pub types: BTreeSet<Written>,
    pub fields: BTreeSet<Field>,
    /// Names that the statement gives to relations.
    pub creations: Vec<Creation>,
    /// A schema that it creates or drops, with the right that this takes.
    pub schemas: Vec<(String, Methods)>,
    /// The first part whose footprint cannot be told, as a noun phrase.
    pub unknown: Option<String>,
    pub sets: Vec<SetConfig>,
    /// Whether it would differ if a literal did. If so, it is not cached by shape.
    pub reads_literals: bool,
    /// DDL. It goes to the home site.
    pub defines: bool,
    pub outside_transaction: bool,
    pub copy_in: bool,
    pub notifies: bool,
    pub skips_snapshot: bool,
    /// It has a literal or a parameter, which the site may give any type.
    pub has_values: bool,
    /// It reads `xmin` or `xmax`.
    pub reads_transaction_ids: bool,
    /// It is pg_dump's count of `pg_subscription`, which is left out of `tables`.
    pub counts_subscriptions: bool,
    /// The names it reads that may be columns which tell where a row is stored, or when.
    pub system_columns: BTreeSet<String>,
    pub explains: bool,

    /// CREATE MATERIALIZED VIEW.
    pub materializes: bool,
    /// It does more than read one relation's columns and compare them with literals. So it could
    /// fail on a row before a view's own conditions have dropped that row.
    pub may_fail_early: bool,
    pub has_operation: bool,
    /// The last word of each reference that looks like a column's.
    pub column_names: Vec<String>,
    /// It may compare a column with a value that is computed as the statement runs.
    pub has_late_key: bool,
    pub needs_custom_plan: bool,
    /// It has an inner query, or a function in FROM.
    pub nests: bool,
    /// How many relations and other items it searches.
    pub sources: usize,
    /// It is a MERGE whose condition may not read its target.
    pub merges_blindly: bool,
    /// What its locking clauses agree on, if it has any.
    pub lock_wait: Option<LockWait>,
}

/// One place where a statement names a relation.
#[derive(Debug)]
pub struct TableUse {
    pub name: Written,
    pub touch: Touch,
    /// The rights that it needs.
    pub methods: Methods,
    /// ONLY: not the tables that inherit from it.
    pub only: bool,
    pub if_missing: IfMissing,
    pub pins: Pins,
    /// The columns that an update assigns.
    pub assigned: Vec<String>,
    /// Names beside a write that read its table, if they are its columns.
    pub mentions: BTreeSet<String>,
    /// For ON CONFLICT: the columns of its arbiter, or none if it does not list them.
    pub arbiter: Option<Vec<String>>,
    /// ON CONFLICT DO UPDATE has a WHERE.
    pub tests_conflict: bool,
    /// The client learns something of the rows written: by RETURNING, or by COPY's WHERE.
    pub reports: bool,
}

impl TableUse {
    pub fn new(name: Written, touch: Touch, methods: Methods) -> Self {
        Self {
            name,
            touch,
            methods,
            only: false,
            if_missing: IfMissing::Fail,
            pins: Pins::None,
            assigned: Vec::new(),
            mentions: BTreeSet::new(),
            arbiter: None,
            tests_conflict: false,
            reports: false,
        }
    }
}

/// What is done to a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Touch {
    Select,
    /// Depends on its rows but sets nothing off: a foreign key's check, a conflict, a weak lock.
    Inspect,
    /// Asks for its size, which counts every row.
    Measure,
    Insert,
    Update,
    Delete,
    Truncate {
        cascade: bool,
    },
    /// FOR UPDATE and its kin, or LOCK.
    Lock {
        blocks_readers: bool,
    },
    /// `nextval` or `setval`, on the sequence or on the table that owns it.
    Advance,
    /// VACUUM or ANALYZE, which evaluate its indexes' expressions.
    Maintain,
    /// Changes its definition.
    Alter,
    /// Also drops or checks again the foreign keys from and to it.
    AlterKeys,
    /// Also evaluates its checks and its indexes' expressions.
    Rewrite,
    /// Drops it or a part of it. With CASCADE, what depends on it goes too.
    Drop {
        cascade: bool,
    },
}

impl Touch {
    /// Whether it is allowed only at the session's own label.
    pub fn writes(self) -> bool {
        !matches!(self, Self::Select | Self::Inspect | Self::Measure)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfMissing {
    Fail,
    /// IF EXISTS, or a new table's reference to itself. The name must have the session's label.
    CheckName,
    /// IF EXISTS on an index, whose name has no label.
    Skip,
}

/// What a statement says about which rows it means.
#[derive(Debug)]
pub enum Pins {
    None,
    /// Each of these columns equals one of its values.
    Where(Vec<(String, Vec<Value>)>),
    /// VALUES. With no columns named, they are the table's, in order.
    Rows {
        columns: Vec<String>,
        rows: Vec<Vec<Option<Value>>>,
    },
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OperatorUse {
    pub name: Written,
    /// Whether each operand is a string, NULL or a parameter, which can take any type.
    pub untyped: [bool; 2],
    pub is_prefix: bool,
}

/// The `f` of `t.f` or `(x).f`, which means `f(t)` if there is no such column.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field {
    pub name: String,
    pub of: Holder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    /// The relation at this place in [`Outline::tables`].
    Table(usize),
    /// Some other row.
    Row,
    /// A value of any type.
    Any,
}

#[derive(Debug)]
pub struct Creation {
    pub name: Written,
    /// The relation at this place in [`Outline::tables`] is being renamed or moved. If no schema
    /// is written, it keeps its own.
    pub renames: Option<usize>,
    /// OR REPLACE.
    pub replaces: bool,
}

impl Outline {
    /// Roughly how much memory it holds.
    pub fn footprint_bytes(&self) -> usize {
        const NAME: usize = 160;
        let table = |table: &TableUse| {
            let pins = match &table.pins {
                Pins::None => 0,
                Pins::Where(columns) => {
                    columns.iter().map(|(_, values)| NAME + size_of_val(&values[..])).sum()
                }
                Pins::Rows { columns, rows } => {
                    columns.len() * NAME
                        + rows.iter().map(|row| size_of_val(&row[..])).sum::<usize>()
                }
            };
            size_of::<TableUse>() + (1 + table.assigned.len() + table.mentions.len()) * NAME + pins
        };
        let names = self.calls.len() + self.operators.len() + self.types.len() + self.fields.len();
        let others = self.creations.len() + self.schemas.len() + self.sets.len();
        self.tables.iter().map(table).sum::<usize>() + (names + others) * NAME
    }
}
