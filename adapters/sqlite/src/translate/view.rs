//! Stored views that lead to hidden rows.
//!
//! Such a view's definition is written into the statement, under a WITH that gives each table
//! with row labels, and each declassifying view, a fenced stand-in of the same name.

use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::guard::FENCE;
use super::{Translator, list};
use crate::database::after_word;
use crate::database::schema::Table;
use crate::error::{Result, SqlError};
use crate::value::stored::quote_name;

/// The query of a CREATE VIEW: what follows its first AS outside quotes and comments.
fn query_of(definition: &str) -> Option<&str> {
    const SKIPPED: [(&str, &str); 6] =
        [("--", "\n"), ("/*", "*/"), ("\"", "\""), ("'", "'"), ("`", "`"), ("[", "]")];
    let in_word =
        |letter: char| letter.is_alphanumeric() || !letter.is_ascii() || "_$".contains(letter);
    let mut rest = definition;
    loop {
        if let Some((open, close)) = SKIPPED.iter().find(|(open, _)| rest.starts_with(open)) {
            rest = rest[open.len()..].split_once(close)?.1;
            continue;
        }
        let (word, after) = rest.split_at(rest.find(|letter| !in_word(letter))?.max(1));
        if word.eq_ignore_ascii_case("as") {
            return Some(after);
        }
        rest = after;
    }
}

/// Whether a query may name a table with its schema, which no stand-in can replace.
fn names_schema(query: &str) -> bool {
    after_word(&query.to_ascii_lowercase(), "main").any(|after| {
        after
            .trim_start_matches(['"', '\'', '`', ']'])
            .trim_start()
            .starts_with(['.', '/', '-', '\u{feff}'])
    })
}

impl Translator<'_> {
    /// What to put in FROM, under `alias`, to read `view`.
    pub(super) fn view(&mut self, view: &Table, alias: &str) -> Result<String> {
        let (database, wall) = (self.database, &self.database.wall);
        let follow = |table: &Table| table.kind == RelationKind::View && !wall.declassifies(table);
        let mut reached = database.mentioned(view, follow);
        // Another view's passes must not serve this one.
        let reads = database.view_reads(view);
        let is_read =
            |table: &Table| reads.as_ref().is_none_or(|reads| reads.contains(&table.name));
        for table in reached.iter().filter(|table| is_read(table)) {
            wall.check(&table.name, Reach::Read)?;
        }
        let hides = |table: &&Table| wall.declassifies(table) || wall.has_row_labels(&table.name);
        if !reached.iter().any(hides) {
            return Ok(quote_name(&view.name));
        }
        reached.retain(|table| hides(table) || table.kind == RelationKind::View);
        let mut definitions = Vec::new();
        for table in reached {
            let name = quote_name(&table.name);
            let query = if let Some(label) = self.row_label(table)? {
                self.guarding.passes.reads.insert(table.name.clone());
                label.visible("") + FENCE
            } else if wall.declassifies(table) {
                self.guarding.passes.reads.extend(database.view_reads(table).unwrap_or_default());
                format!("SELECT * FROM main.{name}{FENCE}")
            } else {
                let query = query_of(&table.sql).filter(|query| !names_schema(query));
                let query = query.ok_or_else(|| {
                    SqlError::refused(format!(
                        "view {name} cannot be limited to the rows that the session may see"
                    ))
                    .with_hint("Define the view without \"main.\" before its tables.")
                })?;
                format!("{query}\n")
            };
            let columns = list(table.columns.iter().map(|column| quote_name(&column.name)));
            if !columns.is_empty() {
                definitions.push(format!("{name} ({columns}) AS ({query})"));
            }
        }
        self.guarding.sources += 1;
        self.guarding.inert.push(alias.to_owned());
        Ok(format!("(WITH {} SELECT * FROM {}{FENCE})", list(definitions), quote_name(&view.name)))
    }

    /// Fails if a declassifying view would show what a new view of this name reads.
    pub(super) fn check_not_declassified(&self, name: &str) -> Result<()> {
        let (database, wall) = (self.database, &self.database.wall);
        let tables = database.schema.tables.values();
        let mut sources = tables
            .filter(|table| wall.declassifies(table))
            .flat_map(|view| database.mentioned(view, |_| true));
        let named =
            |table: &Table| after_word(&table.sql.to_ascii_lowercase(), name).next().is_some();
        if wall.exception(name).is_some() || sources.any(named) {
            return Err(SqlError::refused(format!(
                "view \"{name}\" would declassify rows that the session cannot see"
            ))
            .with_hint("Define it in the file itself, not through Tiergate."));
        }
        Ok(())
    }
}
