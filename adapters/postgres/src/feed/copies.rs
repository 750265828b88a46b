//! Makes and changes the copies of lower tables. Each edit is a few statements over arrays.

use postgres_protocol::escape::escape_identifier;
use tiergate_adapters::feed::{Edit, Row, Shape, Value, diverged, in_copy, shown};
use tiergate_adapters::{SqlError, SqlState};

use super::publication::describe;
use super::wire::{Wire, array};
use super::{list, quoted};

const TEXT: u32 = 25;

pub fn misfit(table: &Shape, why: &str) -> SqlError {
    let message = format!("the copy of {} {why}", shown(&table.name));
    SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
}

pub async fn make_schema(wire: &mut Wire, name: &str) -> Result<(), SqlError> {
    // IF NOT EXISTS would need the right to create it even so.
    if wire.rows("SELECT FROM pg_namespace WHERE nspname = $1", &[name]).await?.is_empty() {
        wire.script(&format!("CREATE SCHEMA {}", escape_identifier(name))).await?;
    }
    Ok(())
}

/// Why an existing table is not of the feed's shape, if it is not. Any column may be `text`.
async fn difference(wire: &mut Wire, table: &Shape) -> Result<Option<&'static str>, SqlError> {
    let own = describe(wire, &table.name).await?;
    let fits = own.columns.len() == table.columns.len()
        && own.columns.iter().zip(&table.columns).all(|(own, wanted)| {
            own == wanted || (own.name == wanted.name && own.type_oid == TEXT)
        });
    let why = "has other columns or another primary key than the feed's schema gives it";
    Ok((!fits || own.key != table.key).then_some(why))
}

async fn exists(wire: &mut Wire, table: &Shape) -> Result<bool, SqlError> {
    Ok(wire.one("SELECT to_regclass($1) IS NOT NULL", &[&quoted(&table.name)]).await?.flag(0))
}

pub async fn make(wire: &mut Wire, table: &Shape, ours: bool) -> Result<(), SqlError> {
    let (name, schema) = (quoted(&table.name), table.name.schema.as_str());
    if schema.starts_with("pg_") || ["tiergate", "information_schema"].contains(&schema) {
        return Err(misfit(table, "would be in a reserved schema"));
    }
    if exists(wire, table).await? {
        if !ours {
            let rows = wire.script(&format!("SELECT FROM {name} LIMIT 1")).await?;
            let why = "would replace a table that has rows; empty it or rename it";
            return if rows.is_empty() { Ok(()) } else { Err(misfit(table, why)) };
        }
        if difference(wire, table).await?.is_none() {
            return wire.script(&format!("TRUNCATE ONLY {name}")).await.map(drop);
        }
        wire.script(&format!("DROP TABLE {name}")).await?;
    }
    make_schema(wire, schema).await?;
    let spell = "SELECT coalesce((SELECT format_type(oid, $2) FROM pg_type
                 WHERE oid = $1 AND oid < 10000 AND typtype IN ('b', 'r', 'm')), 'text')";
    let mut parts = Vec::new();
    for column in &table.columns {
        let kind = [column.type_oid.to_string(), column.modifier.to_string()];
        let kind: String = wire.one(spell, &[&kind[0], &kind[1]]).await?.get(0)?;
        parts.push(format!("{} {kind}", escape_identifier(&column.name)));
    }
    if !table.key.is_empty() {
        let key = table.key.iter().map(|&at| escape_identifier(&table.columns[at].name));
        parts.push(format!("PRIMARY KEY ({})", list(key)));
    }
    wire.script(&format!("CREATE TABLE {name} ({})", list(parts))).await.map(drop)
}

struct Column {
    name: String,
    /// Its type with no modifier, since a cast to one would cut a long value short.
    bare: String,
    exact: String,
}

/// A copy that has been checked.
pub struct Copy {
    name: String,
    columns: Vec<Column>,
}

/// A relation `v`, with a column `c0`, `c1` and so on for each array among the parameters.
fn source(width: usize) -> String {
    let arrays = list((1..=width).map(|at| format!("${at}::text[]")));
    format!("unnest({arrays}) v ({})", list((0..width).map(|at| format!("c{at}"))))
}

fn arrays<'a>(rows: impl Iterator<Item = &'a Row> + Clone, width: usize) -> Vec<String> {
    (0..width).map(|at| array(rows.clone().map(|row| row.get(at)?.text()))).collect()
}

impl Copy {
    pub async fn open(wire: &mut Wire, table: &Shape) -> Result<Self, SqlError> {
        let name = quoted(&table.name);
        if !exists(wire, table).await? {
            return Err(misfit(table, "has been dropped; raise feeds.generation"));
        }
        if let Some(why) = difference(wire, table).await? {
            return Err(misfit(table, why));
        }
        let plain = "SELECT relkind = 'r' AND relpersistence = 'p' AND NOT relispartition
                AND NOT EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhparent, inhrelid))
                AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid)
                AND NOT EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid)
            FROM pg_class c WHERE oid = $1::regclass";
        if !wire.one(plain, &[&name]).await?.flag(0) {
            let why = "must be a plain, logged table with no trigger, rule or foreign key";
            return Err(misfit(table, why));
        }
        let types = "SELECT quote_ident(attname), format_type(atttypid, -1),
                format_type(atttypid, atttypmod) FROM pg_attribute
            WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
            ORDER BY attnum";
        let mut columns = Vec::new();
        for row in wire.rows(types, &[&name]).await? {
            columns.push(Column { name: row.get(0)?, bare: row.get(1)?, exact: row.get(2)? });
        }
        let same = columns.len() == table.columns.len();
        same.then_some(Self { name, columns }).ok_or_else(|| misfit(table, "is being altered"))
    }

    pub async fn edit(&self, wire: &mut Wire, table: &Shape, edit: Edit) -> Result<(), SqlError> {
        let Edit { clear, deletes, updates, inserts } = edit;
        if clear {
            // TRUNCATE would wait for readers, and show those with an older snapshot no rows.
            wire.script(&format!("DELETE FROM {}", self.name)).await?;
        }
        let width = self.columns.len();
        let delete =
            (deletes.len(), self.delete(table), arrays(deletes.iter(), table.identity().len()));
        let insert = (inserts.len(), self.insert(), arrays(inserts.iter(), width));
        let steps = match table.key.is_empty() {
            true => vec![insert, delete],
            false => vec![delete, self.update(table, &updates), insert],
        };
        for (count, sql, values) in steps.into_iter().filter(|(count, ..)| *count > 0) {
            let values: Vec<_> = values.iter().map(String::as_str).collect();
            if wire.execute(&sql, &values).await.map_err(|it| in_copy(table, it))? != count {
                return Err(diverged(table));
            }
        }
        Ok(())
    }

    fn insert(&self) -> String {
        let names = list(self.columns.iter().map(|column| column.name.clone()));
        let casts = self.columns.iter().enumerate().map(|(at, it)| format!("c{at}::{}", it.bare));
        let source = source(self.columns.len());
        format!("INSERT INTO {} ({names}) SELECT {} FROM {source}", self.name, list(casts))
    }

    /// Matches the key against the first columns of `v`.
    fn by_key(&self, table: &Shape) -> String {
        let parts = table.key.iter().map(|&at| &self.columns[at]).enumerate();
        let parts =
            parts.map(|(at, column)| format!("t.{} = v.c{at}::{}", column.name, column.bare));
        parts.collect::<Vec<_>>().join(" AND ")
    }

    fn delete(&self, table: &Shape) -> String {
        let name = &self.name;
        if !table.key.is_empty() {
            let (source, matches) = (source(table.key.len()), self.by_key(table));
            return format!("DELETE FROM {name} t USING {source} WHERE {matches}");
        }
        // Rows are compared as text, since a type may have no equality, or one that is too loose.
        let held = list(self.columns.iter().map(|column| format!("t.{}", column.name)));
        let casts = self.columns.iter().enumerate().map(|(at, it)| format!("c{at}::{}", it.exact));
        format!(
            "DELETE FROM {name} WHERE ctid = ANY (ARRAY(SELECT place FROM (
                SELECT t.ctid, row_number() OVER (PARTITION BY w.image), w.copies FROM {name} t
                JOIN (SELECT ROW({})::text, count(*) FROM {} GROUP BY 1) w (image, copies)
                ON ROW({held})::text = w.image) found (place, rank, copies) WHERE rank <= copies))",
            list(casts),
            source(self.columns.len()),
        )
    }

    fn update(&self, table: &Shape, updates: &[(Row, Row)]) -> (usize, String, Vec<String>) {
        let (keys, width) = (table.key.len(), self.columns.len());
        let mark = |value: &Value| if *value == Value::Unchanged { 'u' } else { '-' };
        let marks: Vec<String> =
            updates.iter().map(|(_, row)| row.iter().map(mark).collect()).collect();
        let mut values = arrays(updates.iter().map(|(old, _)| old), keys);
        values.extend(arrays(updates.iter().map(|(_, row)| row), width));
        values.push(array(marks.iter().map(|marks| Some(&**marks))));
        let set = self.columns.iter().enumerate().map(|(at, Column { name, bare, .. })| {
            let (kept, new) = (format!("substr(v.c{}, {}, 1)", keys + width, at + 1), keys + at);
            format!("{name} = CASE {kept} WHEN 'u' THEN t.{name} ELSE v.c{new}::{bare} END")
        });
        let (source, matches) = (source(values.len()), self.by_key(table));
        let sql = format!("UPDATE {} t SET {} FROM {source} WHERE {matches}", self.name, list(set));
        (updates.len(), sql, values)
    }
}
