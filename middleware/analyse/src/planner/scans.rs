//! Keeps an index scan from telling of the hidden rows of a table with row labels on Postgres.
//!
//! Index conditions come before the row policy. A BitmapAnd starts its second scan only if its first
//! found a row, hidden or not, so a second key that fails says whether there is such a row.
//!
//! A statement with such a key runs under [`STEERING`]. Before Postgres 18 that only adds 1e10 to a
//! bitmap scan's cost, which subqueries or a large join can outweigh. So those may have no such key.

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::{Name, Relation};

use super::{Checked, Planner};
use crate::names::shown;
use crate::outline::Outline;

/// The settings under which a scan of the whole table always beats a bitmap scan, and parameters are
/// cast as the statement is planned.
pub const STEERING: [(&str, &str); 5] = [
    ("enable_bitmapscan", "off"),
    ("enable_seqscan", "on"),
    ("seq_page_cost", "1"),
    ("cpu_tuple_cost", "0.01"),
    ("plan_cache_mode", "force_custom_plan"),
];

/// `oid`, `real` and `double precision`. A value is cast to these unasked, and that can fail.
const NARROW_TYPES: [u32; 3] = [26, 700, 701];

/// What a statement has met, outside any view that declassifies.
#[derive(Default)]
pub struct Scans<'a> {
    /// A table with row labels whose rows it searches.
    table: Option<&'a Name>,
    narrow_column: bool,
    /// What is written as a column, `t.f`, may be the call `f(t)`.
    pub field_call: bool,
    view: bool,
    /// A view with a condition, a join or a subquery.
    compound_view: bool,
}

impl<'a> Scans<'a> {
    pub fn search(&mut self, table: &'a Relation) {
        self.table = Some(&table.name);
        self.narrow_column |= table.columns.iter().any(|it| NARROW_TYPES.contains(&it.type_oid));
    }

    pub fn pass(&mut self, view: &Relation) {
        self.view = true;
        self.compound_view |= !view.keeps_all_rows;
    }
}

impl Planner<'_> {
    pub(super) fn check_scans(&mut self, statement: &Outline) -> Checked {
        let Scans { table, narrow_column, field_call, view, compound_view } = self.scans;
        let Some(table) = table.filter(|_| !self.schema.is_sqlite()) else { return Ok(()) };
        let refuse = |what: &str, hint: &str| {
            let message = format!(
                "permission denied for table \"{}\": it has row labels, and {what} could show hidden rows",
                shown(table)
            );
            Err(SqlError::refused(message).with_hint(hint))
        };
        let late = statement.has_late_key || field_call;
        // A view's columns may be computed, and a session may have made the view.
        if view && (statement.nests || statement.sources > 1) {
            let hint = "Read the view alone, or name the tables in its place.";
            return refuse("a view in a join or a subquery", hint);
        }
        if late && (statement.nests || statement.sources > 2 || compound_view) {
            return refuse(
                "a failure in a computed comparison",
                "In a view, or with a subquery or over two tables, compare columns only with columns, \
                 literals and parameters, and give a view or a subquery only those as its output.",
            );
        }
        if narrow_column && (statement.nests || statement.sources > 2) {
            let hint = "Use no subquery and at most two tables, or make such columns numeric.";
            return refuse("a failed cast to one of its float or oid columns", hint);
        }
        self.plan.steered = late
            || view
            || narrow_column
            || statement.needs_custom_plan
            || self.plan.calls_function;
        let steers = |name: &str| STEERING.iter().any(|(pinned, _)| *pinned == name);
        match self.plan.sets.iter().find(|set| steers(&set.name)) {
            Some(set) => refuse(&format!("setting {}", set.name), "Use SET."),
            None => Ok(()),
        }
    }
}
