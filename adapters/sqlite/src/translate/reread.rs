//! Subqueries and foreign-key actions that SQLite runs in the middle of a change.
//!
//! Postgres's subqueries see none of the changed rows, and its actions wait for the last one.

use std::rc::Rc;

use tiergate_adapters::catalog::KeyAction;

use super::Translator;
use crate::database::schema::{Column, Table};
use crate::value::stored::quote_name;

/// Whether generated SQL may have `table` in a FROM.
fn has_source(sql: &str, table: &Table) -> bool {
    let name = quote_name(&table.name);
    sql.match_indices(&name).any(|(at, _)| {
        let (before, after) = (&sql[..at], &sql[at + name.len()..]);
        let column = before.ends_with('.') && !before.ends_with("main.");
        !column && !after.starts_with(['.', ',']) && !after.starts_with(" =")
    })
}

impl Translator<'_> {
    /// The tables that foreign-key actions may change when `table` changes.
    fn acted_on<'a>(&'a self, table: &'a Table) -> Vec<&'a str> {
        let schema = &self.database.schema;
        let (mut changed, mut pending) = (Vec::new(), vec![table.name.as_str()]);
        while let Some(name) = pending.pop() {
            for child in schema.tables.values() {
                let acts = child.foreign_keys.iter().any(|key| {
                    key.target.name == name
                        && (key.on_update, key.on_delete) != (KeyAction::Check, KeyAction::Check)
                });
                if acts && !changed.contains(&child.name.as_str()) {
                    changed.push(child.name.as_str());
                    pending.push(&child.name);
                }
            }
        }
        changed
    }

    /// Whether changing a row of `table` may change others of its rows.
    pub(super) fn acts_on_itself(&self, table: &Table) -> bool {
        self.acted_on(table).contains(&table.name.as_str())
    }

    /// Whether assigning to `columns` in one row may change what `sql` uses of the next.
    pub(super) fn disturbs(&self, table: &Table, columns: &[Rc<Column>], sql: &str) -> bool {
        let keys = self.database.schema.tables.values().flat_map(|it| &it.foreign_keys);
        let sets_off = keys
            .filter(|key| key.target.name == table.name && key.on_update != KeyAction::Check)
            .any(|key| columns.iter().any(|column| key.target_columns.contains(&column.name)));
        let own = table.foreign_keys.iter().filter(|key| key.on_update != KeyAction::Check);
        let generated = table.columns.iter().filter(|it| it.generated).map(|it| &it.name);
        let mut moved = own.flat_map(|key| &key.columns).chain(generated);
        sets_off && moved.any(|name| sql.contains(&quote_name(name))) && self.acts_on_itself(table)
    }

    /// Whether `sql` may read `table`, or one that its foreign-key actions change, even through a
    /// view or the statement's `with`.
    pub(super) fn rereads(&self, sql: &str, with: &str, table: &Table) -> bool {
        let (schema, mut changed) = (&self.database.schema, self.acted_on(table));
        changed.push(&table.name);
        let uses_with = self.ctes.iter().any(|cte| sql.contains(&cte.sqlite_name));
        let sources = schema
            .tables
            .values()
            .filter(|source| has_source(sql, source) || uses_with && has_source(with, source));
        sources
            .flat_map(|source| self.database.mentioned(source, |_| true))
            .any(|read| changed.contains(&read.name.as_str()))
    }
}
