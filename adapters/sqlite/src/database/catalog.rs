//! The schema as the proxy wants it, with what each view and trigger reaches.

use tiergate_adapters::Catalog;
use tiergate_adapters::catalog::{self, Effect, Engine, Event, Reached, Relation, RelationKind};

use super::Database;
use super::declared::Storage;
use super::schema::{Table, is_reserved, public};
use crate::error::Result;
use crate::settings::{DEFAULTS, REPORTED};
use crate::value::Kind;
use crate::value::stored::quote_name;

/// Whether a definition may use REPLACE to settle conflicts. It errs toward yes.
pub fn mentions_replace(sql: &str) -> bool {
    let sql = sql.to_ascii_lowercase();
    let in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    sql.match_indices("replace").any(|(at, word)| {
        let after = &sql[at + word.len()..];
        !sql[..at].ends_with(in_word)
            && !after.starts_with(in_word)
            && !after.trim_start().starts_with('(')
    })
}

impl Database {
    pub fn catalog(&mut self) -> Result<Catalog> {
        let names = REPORTED.iter().map(|(name, _)| *name).chain(["search_path"]);
        let settings = names
            .filter_map(|name| Some((name.to_owned(), DEFAULTS.find(name)?.to_owned())))
            .collect();
        let relations = self.with_schema(|database| {
            let mut relations = Vec::new();
            for table in database.schema.tables.values() {
                relations.push(database.relation(table));
                relations.extend(table.indexes.iter().filter(|index| !index.automatic).map(
                    |index| Relation {
                        name: public(&index.name),
                        kind: RelationKind::Index,
                        owner: Some(public(&table.name)),
                        ..Relation::default()
                    },
                ));
            }
            Ok(relations)
        })?;
        Ok(Catalog {
            engine: Engine::Sqlite,
            settings,
            schemas: vec!["public".to_owned()],
            relations,
            ..Catalog::default()
        })
    }

    fn relation(&self, table: &Table) -> Relation {
        let columns = table.columns.iter().map(|column| catalog::Column {
            name: column.name.clone(),
            type_oid: column.of.oid(),
            user_type: None,
            generated: column.generated,
            loose_equality: column.collation.is_some()
                || column.storage != Storage::Normal
                || matches!(column.of.kind, Kind::Numeric | Kind::Interval | Kind::Jsonb)
                || table.indexes.iter().any(|index| {
                    index.unique && index.collated && index.columns.contains(&column.name)
                }),
        });
        Relation {
            name: public(&table.name),
            kind: table.kind,
            columns: columns.collect(),
            primary_key: table.primary_key.clone(),
            other_unique: table.indexes.iter().any(|index| index.unique && !index.primary),
            foreign_keys: table.foreign_keys.clone(),
            effects: self.effects(table),
            // A view that hides rows is always read behind a fence.
            fenced: table.kind == RelationKind::View,
            replaces: table.kind == RelationKind::Table && mentions_replace(&table.sql),
            ..Relation::default()
        }
    }

    fn effects(&self, table: &Table) -> Vec<Effect> {
        let name = quote_name(&table.name);
        let mut effects = Vec::new();
        let mut add = |source: String, on: &[Event], reached: Option<Vec<Reached>>| {
            for reaches in reached.unwrap_or_else(|| vec![Reached::Unknown]) {
                let effect = Effect { source: source.clone(), on: on.to_vec(), reaches };
                if !effects.contains(&effect) {
                    effects.push(effect);
                }
            }
        };
        if table.kind == RelationKind::View {
            let reads = self.direct_reads(table).map(|names| {
                names.iter().map(|name| Reached::Relation(public(name), Event::Select)).collect()
            });
            add(format!("view {name}"), &[Event::Select, Event::Update, Event::Delete], reads);
        }
        if !table.triggers.is_empty() {
            let columns = table.columns.iter().filter(|column| !column.generated);
            let assignments: Vec<_> =
                columns.map(|column| format!("{} = NULL", quote_name(&column.name))).collect();
            for (on, sql) in [
                (&[Event::Insert][..], format!("INSERT INTO {name} DEFAULT VALUES")),
                (&[Event::Update], format!("UPDATE {name} SET {}", assignments.join(", "))),
                (&[Event::Delete, Event::Truncate], format!("DELETE FROM {name}")),
            ] {
                add(format!("a trigger on {name}"), on, self.triggered(table, &sql));
            }
        }
        effects
    }

    /// What a view reads, less what it reads only through another view, which may declassify.
    fn direct_reads(&self, view: &Table) -> Option<Vec<String>> {
        let mut reads = self.view_reads(view)?;
        let named = self.mentioned(view, |table| table.name == view.name);
        let inner = named
            .iter()
            .filter(|table| table.kind == RelationKind::View && reads.contains(&table.name));
        let beneath: Vec<_> = inner.filter_map(|table| self.view_reads(table)).flatten().collect();
        reads.retain(|name| {
            !beneath.contains(name) || named.iter().any(|table| table.name == *name)
        });
        Some(reads)
    }

    /// The tables and views that a view reads, or `None` if that cannot be told.
    pub fn view_reads(&self, view: &Table) -> Option<Vec<String>> {
        let (uses, opened) =
            self.survey(&format!("SELECT * FROM {}", quote_name(&view.name))).ok()?;
        let names = uses
            .into_iter()
            .map(|used| Some(used.table))
            .chain(opened.into_iter().map(|opened| opened.table));
        let mut names: Vec<_> =
            names.map(|name| name.filter(|name| !is_reserved(name))).collect::<Option<_>>()?;
        names.retain(|name| *name != view.name);
        Some(names)
    }

    /// What the triggers that `sql` sets off reach, or `None` if that cannot be told.
    fn triggered(&self, table: &Table, sql: &str) -> Option<Vec<Reached>> {
        let (uses, mut opened) = self.survey(sql).ok()?;
        opened.retain(|opened| opened.indirect);
        // NEW and OLD count as reads of the table, though they show only the row being written.
        let rereads = opened.iter().any(|opened| opened.table.as_ref() == Some(&table.name));
        let mut reached = Vec::new();
        for used in uses.iter().filter(|used| used.indirect) {
            if used.event != Event::Select || used.table != table.name || rereads {
                reached.push((used.table.clone(), used.event));
            }
            if matches!(used.event, Event::Insert | Event::Update)
                && table.triggers.iter().any(|sql| mentions_replace(sql))
            {
                reached.push((used.table.clone(), Event::Delete));
            }
        }
        for opened in opened {
            let name = opened.table?;
            if !opened.writes {
                reached.push((name, Event::Select));
            } else if !uses.iter().any(|used| used.table == name && used.event != Event::Select) {
                return None;
            }
        }
        reached
            .into_iter()
            .map(|(name, event)| {
                (!is_reserved(&name)).then(|| Reached::Relation(public(&name), event))
            })
            .collect()
    }
}
