//! Makes and changes the copies of lower tables. A type that SQLite sites lack becomes `text`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use rusqlite::types::Value as Stored;
use tiergate_adapters::catalog::RelationKind;
use tiergate_adapters::feed::{Edit, Field, Row, Shape, Value, discreet, diverged, in_copy, shown};

use super::declared::Storage;
use super::image::Layout;
use super::schema::{Column, Table, is_reserved};
use super::{Database, Mark, Program};
use crate::error::{Result, SqlError, error};
use crate::settings::DEFAULTS;
use crate::translate::table::{check_key_type, column_head};
use crate::value::stored::{quote_name, store};
use crate::value::{Kind, Type, text};

fn misfit(table: &Shape, why: &str) -> SqlError {
    error!("55000", "the copy of {} {why}", shown(&table.name))
}

fn type_of(field: &Field) -> Type {
    let known =
        Type::from_oid(field.type_oid).filter(|it| (Kind::Bool..=Kind::Jsonb).contains(&it.kind));
    let Some(bare) = known else { return Kind::Text.into() };
    bare.with_modifiers(&Type { modifier: field.modifier, ..bare }.modifiers()).unwrap_or(bare)
}

fn list(items: impl Iterator<Item = String>, between: &str) -> String {
    items.collect::<Vec<_>>().join(between)
}

fn folded(table: &Shape) -> String {
    table.name.name.to_ascii_lowercase()
}

/// Says that a column holds exactly a parameter's value. Merely equal ones may be other rows.
fn identical(column: &Column, mark: usize) -> String {
    let name = quote_name(&column.name);
    let exactly = match column.of.scalar().is_some_and(Kind::is_float) {
        // Only their text tells 0 from -0.
        true => format!("({name} IS NOT 0 OR pg_array({name}) = pg_array(?{mark}))"),
        false => format!("{name} IS ?{mark} COLLATE BINARY"),
    };
    format!("({name} IS ?{mark} AND {exactly})")
}

/// Whether an existing table has the feed's shape. Any column may be `text`.
fn fits(own: &Table, table: &Shape) -> bool {
    let key = table.key.iter().map(|&at| table.columns[at].name.to_ascii_lowercase());
    own.kind == RelationKind::Table
        && own.stored_key.is_empty()
        && own.columns.len() == table.columns.len()
        && (own.primary_key.is_empty() || own.primary_key.iter().cloned().eq(key))
        && own.columns.iter().zip(&table.columns).all(|(own, wanted)| {
            own.name.eq_ignore_ascii_case(&wanted.name)
                && (own.storage, own.generated) == (Storage::Normal, false)
                && (own.of == type_of(wanted) || own.of.is(Kind::Text))
        })
}

impl Database {
    pub fn make_copy(&mut self, table: &Shape, ours: bool) -> Result<()> {
        let (name, quoted) = (folded(table), quote_name(&folded(table)));
        if table.name.schema != "public" || is_reserved(&name) {
            return Err(misfit(table, "cannot have that name at a SQLite site"));
        }
        self.with_schema(|_| Ok(()))?;
        let mut as_text = Vec::new();
        if let Some(own) = self.schema.tables.get(&name) {
            if !ours {
                let rows = self.rows(&format!("SELECT 1 FROM {quoted} LIMIT 1"), |_| ())?;
                let why = "would replace a table that has rows; empty it or rename it";
                return if rows.is_empty() { Ok(()) } else { Err(misfit(table, why)) };
            }
            if fits(own, table) {
                return self.run(&format!("DELETE FROM {quoted}"));
            }
            // An operator chooses text for values that the feed's own type cannot hold here.
            let texts = own.columns.iter().filter(|column| column.of.is(Kind::Text));
            as_text.extend(texts.map(|column| (column.name.clone(), column.of)));
            self.run(&format!("DROP TABLE {quoted}"))?;
        }
        let head = |(at, field): (usize, &Field)| {
            let rule = if table.key.contains(&at) { " NOT NULL" } else { "" };
            let kept = as_text.iter().find(|(name, _)| name.eq_ignore_ascii_case(&field.name));
            column_head(&field.name, kept.map_or_else(|| type_of(field), |(_, of)| *of)) + rule
        };
        let columns = list(table.columns.iter().enumerate().map(head), ", ");
        let key = || table.key.iter().map(|&at| &table.columns[at]);
        let names = list(key().map(|field| quote_name(&field.name)), ", ");
        if !names.is_empty() && key().all(|field| check_key_type(type_of(field)).is_ok()) {
            return self.run(&format!("CREATE TABLE {quoted} ({columns}, PRIMARY KEY ({names}))"));
        }
        self.run(&format!("CREATE TABLE {quoted} ({columns})"))?;
        match names.is_empty() {
            true => Ok(()),
            false => {
                let index = quote_name(&format!("{name}_key_idx"));
                self.run(&format!("CREATE INDEX {index} ON {quoted} ({names})"))
            }
        }
    }

    pub fn check_copy(&self, table: &Shape) -> Result<&Table> {
        let Some(own) = self.schema.tables.get(&folded(table)) else {
            return Err(misfit(table, "has been dropped; raise feeds.generation"));
        };
        if !fits(own, table) {
            let why = "has other columns or another primary key than the feed's schema gives it";
            return Err(misfit(table, why));
        }
        let tied =
            !own.foreign_keys.is_empty() || self.schema.referrers(&own.name).next().is_some();
        if tied || !own.triggers.is_empty() {
            return Err(misfit(table, "must have no trigger or foreign key"));
        }
        Ok(own)
    }

    pub fn edit_copy(&mut self, table: &Shape, edit: Edit) -> Result<()> {
        self.with_schema(|_| Ok(()))?;
        let own = self.check_copy(table)?;
        let (name, identity) = (quote_name(&own.name), table.identity());
        let column = |at: usize| quote_name(&own.columns[at].name);
        let row_id = Layout::of(own)?.row_id().to_owned();
        let same = identity.iter().zip(1..).map(|(&at, mark)| identical(&own.columns[at], mark));
        let same = list(same, " AND ");
        let one_row = format!("{row_id} = (SELECT {row_id} FROM {name} WHERE {same} LIMIT 1)");
        let all: Vec<_> = (0..own.columns.len()).collect();
        let stored = |places: &[usize], row: &Row| -> Result<Vec<Stored>> {
            let pairs = places.iter().zip(row).filter(|(_, value)| **value != Value::Unchanged);
            let convert = |(&at, value): (&usize, &Value)| {
                let (of, label) = (own.columns[at].of, &own.columns[at].label);
                let Some(value) = value.text() else { return Ok(Stored::Null) };
                text::parse(of, value, &DEFAULTS).and_then(|it| store(of, it)).map_err(|_| {
                    // The value itself stays out of the log.
                    error!("22P02", "column \"{label}\" has a value of type {of} that a SQLite site cannot hold; make the column text in the copy, and raise feeds.generation")
                })
            };
            pairs.map(convert).collect()
        };
        let run = |program: &mut Program, values: Vec<Stored>| {
            self.start_own(program, &values).map_err(|it| in_copy(table, discreet(&it)))?;
            if self.changes() == 1 { Ok(()) } else { Err(diverged(table)) }
        };
        let insert = || {
            let marks = vec!["?"; all.len()].join(", ");
            let mut program =
                self.compile_own(&format!("INSERT OR ABORT INTO {name} VALUES ({marks})"))?;
            edit.inserts.iter().try_for_each(|row| run(&mut program, stored(&all, row)?))
        };
        let delete = || {
            let mut program = self.compile_own(&format!("DELETE FROM {name} WHERE {one_row}"))?;
            edit.deletes.iter().try_for_each(|old| run(&mut program, stored(&identity, old)?))
        };
        let update = || {
            let mut programs = HashMap::new();
            edit.updates.iter().try_for_each(|(old, row)| {
                let set = all.iter().zip(row).filter(|(_, value)| **value != Value::Unchanged);
                let program = match programs.entry(set.map(|(at, _)| *at).collect::<Vec<_>>()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(place) => {
                        let set = place.key().iter().zip(identity.len() + 1..);
                        let set = set.map(|(&at, mark)| format!("{} = ?{mark}", column(at)));
                        let set = list(set, ", ");
                        let sql = format!("UPDATE OR ABORT {name} SET {set} WHERE {one_row}");
                        place.insert(self.compile_own(&sql)?)
                    }
                };
                run(program, [stored(&identity, old)?, stored(&all, row)?].concat())
            })
        };
        if edit.clear {
            self.run(&format!("DELETE FROM {name}"))?;
        }
        match table.key.is_empty() {
            true => insert().and_then(|()| delete())?,
            false => delete().and_then(|()| update()).and_then(|()| insert())?,
        }
        // Nobody asks what has changed in a copy.
        self.capture.rewind(Mark::default());
        Ok(())
    }
}
