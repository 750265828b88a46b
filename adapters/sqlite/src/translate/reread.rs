//! Subqueries that SQLite runs in the middle of a change.
//!
//! They would see the rows changed so far, where Postgres's see none.

use tiergate_adapters::catalog::KeyAction;

use super::Translator;
use crate::database::schema::Table;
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
    /// Whether `sql` may read `table`, or one that its foreign-key actions change, even through a
    /// view or the statement's `with`.
    pub(super) fn rereads(&self, sql: &str, with: &str, table: &Table) -> bool {
        let schema = &self.database.schema;
        let (mut changed, mut next) = (vec![table.name.as_str()], 0);
        while let Some(&name) = changed.get(next) {
            next += 1;
            for child in schema.referrers(name) {
                let acts = child.foreign_keys.iter().any(|key| {
                    key.target.name == name
                        && (key.on_update, key.on_delete) != (KeyAction::Check, KeyAction::Check)
                });
                if acts && !changed.contains(&child.name.as_str()) {
                    changed.push(&child.name);
                }
            }
        }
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
