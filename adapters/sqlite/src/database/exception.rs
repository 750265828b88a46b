//! The grant's exceptions: the functions that judge a row's label, and what a statement may reach
//! because its translation has dealt with it.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};
use tiergate_adapters::catalog::RelationKind;
use tiergate_adapters::{Exception, Reach};

use super::Database;
use super::schema::Table;
use super::wall::Wall;
use crate::error::{Result, SqlError};
use crate::shared::Shared;

const CACHED_LABELS: usize = 256;
const MAX_CACHED_LABEL: usize = 256;

/// The tables that one statement may reach beyond the grant. Its triggers and foreign-key actions
/// gain nothing by them.
#[derive(Default)]
pub struct Passes {
    /// Tables whose rows it filters, and what its declassifying views read.
    pub reads: BTreeSet<String>,
    /// The table that it changes at its own label only, or appends to.
    pub write: Option<String>,
}

impl Passes {
    pub fn allow(&self, table: &str, writes: bool) -> bool {
        self.write.as_deref() == Some(table) || !writes && self.reads.contains(table)
    }
}

/// The refusal of a route that would reach every label's rows.
pub fn unfiltered(table: &str, route: &str) -> SqlError {
    SqlError::refused(format!("table \"{table}\" has row labels, which {route} would not respect"))
        .with_hint("Name the table in a query, INSERT, UPDATE or DELETE, or change the file while Tiergate is stopped.")
}

/// Where `word` stands alone in `text`, what follows it. Both are in lower case.
pub fn after_word<'a>(text: &'a str, word: &'a str) -> impl Iterator<Item = &'a str> {
    let in_word = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let plain = word.chars().all(in_word);
    text.match_indices(word).filter_map(move |(at, _)| {
        let after = &text[at + word.len()..];
        (!plain || !text[..at].ends_with(in_word) && !after.starts_with(in_word)).then_some(after)
    })
}

impl Wall {
    pub fn exception(&self, table: &str) -> Option<Exception> {
        (self.grant.exception)("public", table)
    }

    pub fn has_row_labels(&self, table: &str) -> bool {
        matches!(self.exception(table), Some(Exception::Rows { .. }))
    }

    pub fn declassifies(&self, table: &Table) -> bool {
        table.kind == RelationKind::View
            && matches!(self.exception(&table.name), Some(Exception::Declassifies))
    }

    /// Fails if `route`, which filters nothing, leads to a table with row labels.
    pub fn check_unlabelled(&self, table: &str, route: &str) -> Result<()> {
        if self.has_row_labels(table) { Err(unfiltered(table, route)) } else { Ok(()) }
    }

    fn row_reach(&self, table: &str, label: &str) -> Reach {
        match self.exception(table) {
            Some(Exception::Rows { reach, .. }) => reach(label),
            _ => Reach::None,
        }
    }

    /// `pg_row_reach(table, label)` gives 0, 1 or 2 for none, read or write, and never fails.
    /// `pg_row_own(table, label)` gives the label if it is the session's, and otherwise fails.
    pub(super) fn install_row_functions(
        self: &Arc<Self>,
        connection: &Connection,
        shared: &Arc<Shared>,
    ) -> rusqlite::Result<()> {
        fn arguments<'a>(context: &'a Context<'_>) -> (&'a str, Option<&'a str>) {
            let text = |index| ValueRef::as_str(&context.get_raw(index)).ok();
            (text(0).unwrap_or_default(), text(1))
        }
        let flags = FunctionFlags::SQLITE_UTF8
            | FunctionFlags::SQLITE_DETERMINISTIC
            | FunctionFlags::SQLITE_DIRECTONLY;
        let wall = Arc::clone(self);
        let known = RefCell::new(HashMap::<String, HashMap<String, Reach>>::new());
        connection.create_scalar_function("pg_row_reach", 2, flags, move |context| {
            let (table, Some(label)) = arguments(context) else { return Ok(0) };
            let mut known = known.borrow_mut();
            if let Some(&reach) = known.get(table).and_then(|labels| labels.get(label)) {
                return Ok(reach as i64);
            }
            let reach = wall.row_reach(table, label);
            let labels = known.entry(table.to_owned()).or_default();
            if labels.len() < CACHED_LABELS && label.len() <= MAX_CACHED_LABEL {
                labels.insert(label.to_owned(), reach);
            }
            Ok(reach as i64)
        })?;
        let (wall, shared) = (Arc::clone(self), Arc::clone(shared));
        connection.create_scalar_function("pg_row_own", 2, flags, move |context| {
            shared.report(match arguments(context) {
                (table, Some(label)) if wall.row_reach(table, label) == Reach::Write => {
                    Ok(Value::Text(label.to_owned()))
                }
                (table, _) => Err(SqlError::refused(format!(
                    "label {} may write only rows of its own label in table \"{table}\"",
                    wall.grant.label
                ))
                .with_hint("Leave the label's column out, and use a key that no other label has.")),
            })
        })
    }
}

impl Database {
    /// `start` and every relation whose name its definition holds, through the views and virtual
    /// tables that `follow` accepts. It errs toward more.
    pub fn mentioned<'a>(
        &'a self,
        start: &'a Table,
        follow: impl Fn(&Table) -> bool,
    ) -> Vec<&'a Table> {
        let (mut found, mut next) = (vec![start], 0);
        while let Some(&table) = found.get(next) {
            next += 1;
            if table.kind == RelationKind::Table || !follow(table) {
                continue;
            }
            let sql = table.sql.to_ascii_lowercase();
            for other in self.schema.tables.values() {
                // A quote in a name has several spellings.
                let named = other.name.contains(['"', '\'', '`'])
                    || after_word(&sql, &other.name).next().is_some();
                if named && found.iter().all(|known| known.name != other.name) {
                    found.push(other);
                }
            }
        }
        found
    }
}
