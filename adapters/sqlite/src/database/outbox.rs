//! Capture for a feed: each commit adds its changes to an outbox, in the same transaction.
//!
//! The file itself says which tables are published, so no connection can commit without knowing.
//! The last row of a transaction has its time, and that row's id is the transaction's cursor.

use md5::{Digest, Md5};
use rusqlite::types::{Value as Stored, ValueRef};
use tiergate_adapters::catalog::{Name, RelationKind};
use tiergate_adapters::feed::{
    Begun, CHUNK, Captured, Change, Cursor, Field, Row, Shape, Value, broken, shown,
};

use super::capture::PUBLISHING;
use super::declared::Storage;
use super::image::Layout;
use super::schema::{Column, Table, public};
use super::{Database, program};
use crate::error::{Result, error, fail};
use crate::settings::DEFAULTS;
use crate::value::stored::{self, quote_text};
use crate::value::{Kind, text, time};

pub const PUBLISHED: &str = "tiergate_published_v1";
const OUTBOX: &str = "tiergate_outbox_v1";
const MAX_CHANGES: usize = 64 << 20;

impl Table {
    /// The columns that a feed carries.
    pub fn carried(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| !column.generated).map(|column| &**column)
    }

    pub fn shape(&self) -> Shape {
        let field = |column: &Column| {
            // Other programs pay no heed to a declared length or precision.
            let binds = column.storage == Storage::Normal && column.of.kind != Kind::Varchar;
            let modifier = if binds { column.of.modifier } else { -1 };
            Field { name: column.shown.clone(), type_oid: column.of.oid(), modifier }
        };
        // Two stored forms of one value would be two keys here, and one in a copy.
        let place = |name: &String| {
            self.carried().position(|it| it.name == *name && it.storage == Storage::Normal)
        };
        let key = self.primary_key.iter().map(place).collect::<Option<_>>().unwrap_or_default();
        Shape { name: public(&self.name), columns: self.carried().map(field).collect(), key }
    }

    /// A stored row as a feed carries it.
    pub fn row<'a>(
        &self,
        key: &[usize],
        values: impl Iterator<Item = ValueRef<'a>>,
    ) -> Result<Row> {
        let row = self.carried().zip(values).map(|(column, value)| column.carry(value));
        let row: Row = row.collect::<Result<_>>()?;
        if key.iter().any(|&at| row.get(at) == Some(&Value::Null)) {
            fail!("23502", "published table \"{}\" cannot have NULL in its primary key", self.name);
        }
        Ok(row)
    }

    /// What identifies a stored row in a copy. None if no feed can have carried the row, which another
    /// program wrote: it must still be possible to mend or delete that.
    fn identity(&self, shape: &Shape, values: &[ValueRef<'_>]) -> Option<Row> {
        let columns: Vec<_> = self.carried().collect();
        let value = |at: usize| columns.get(at)?.carry(*values.get(at)?).ok();
        let identity: Row = shape.identity().into_iter().map(value).collect::<Option<_>>()?;
        (shape.key.is_empty() || !identity.contains(&Value::Null)).then_some(identity)
    }
}

impl Column {
    fn carry(&self, value: ValueRef<'_>) -> Result<Value> {
        let datum = stored::load_column(self.of, value, &self.label)?;
        match datum.is_null() {
            true => Ok(Value::Null),
            false => text::format(self.of, &datum, &DEFAULTS).map(Value::Text),
        }
    }
}

/// Encoded changes, cut into chunks.
#[derive(Default)]
struct Chunks(Vec<Vec<u8>>);

impl Chunks {
    /// Gives the size of the change.
    fn add(&mut self, change: &Change) -> usize {
        let mut chunk = self.0.pop_if(|last| last.len() < CHUNK).unwrap_or_default();
        let before = chunk.len();
        change.encode(&mut chunk);
        let size = chunk.len() - before;
        self.0.push(chunk);
        size
    }
}

impl Database {
    /// Adds the open transaction's changes to the outbox. It must then commit or roll back.
    pub fn fill_outbox(&mut self) -> Result<()> {
        if !program::holds_write_lock(&self.connection) {
            return Ok(());
        }
        self.with_schema(|_| Ok(()))?;
        let schema = self.schema.clone();
        if schema.published.is_empty() {
            return Ok(());
        }
        // The changes have no order, so every key is freed before any is taken.
        let (mut deletes, mut others, mut size) = (Chunks::default(), Chunks::default(), 0);
        let mut current: Option<(&Table, Shape, u32)> = None;
        self.each_published_change(|change| {
            let name = &change.table.name;
            if current.as_ref().is_none_or(|(table, ..)| table.name != *name) {
                let found =
                    schema.tables.get(name).zip(schema.published.iter().position(|it| it == name));
                current = found.map(|(table, at)| (&**table, table.shape(), at as u32));
            }
            let Some(&(stored, ref shape, table)) = current.as_ref() else { return Ok(()) };
            let row = |image| stored.row(&shape.key, change.table.values(image)?.into_iter());
            let old = change.before.map(|image| change.table.values(image)).transpose()?;
            let old = old.and_then(|values| stored.identity(shape, &values));
            match (old, change.after.map(row).transpose()?) {
                (Some(old), Some(row)) if old == shape.identify(&row) => {
                    size += others.add(&Change::Update { table, old, row });
                }
                (old, row) => {
                    size += old.map_or(0, |old| deletes.add(&Change::Delete { table, old }));
                    size += row.map_or(0, |row| others.add(&Change::Insert { table, row }));
                }
            }
            match size > MAX_CHANGES {
                true => Err(PUBLISHING.too_large(format!("change {} MiB", MAX_CHANGES >> 20))),
                false => Ok(()),
            }
        })?;
        let mut chunks = deletes.0.into_iter().chain(others.0).peekable();
        while let Some(chunk) = chunks.next() {
            self.post(false, chunk, chunks.peek().is_none())?;
        }
        Ok(())
    }

    /// Adds a row to the outbox.
    pub fn post(&self, relayed: bool, bytes: Vec<u8>, last: bool) -> Result<()> {
        let time = last.then(|| time::clock() - time::UNIX_EPOCH);
        let insert = format!("INSERT INTO {OUTBOX} (relayed, time, bytes) VALUES (?, ?, ?)");
        let values = [relayed.into(), time.into(), Stored::Blob(bytes)];
        self.start_own(&mut self.compile_own(&insert)?, &values).map(drop)
    }

    pub fn has_outbox(&self) -> Result<bool> {
        self.has_table(OUTBOX)
    }

    /// Why a table cannot be published, if it cannot.
    pub fn obstacle(&self, name: &Name) -> Option<String> {
        let table = self.schema.tables.get(&name.name).filter(|it| it.kind == RelationKind::Table);
        let why = match table.map(|table| Layout::of(table)) {
            None => "is not an ordinary table",
            Some(Err(_)) => "hides its row id behind columns named rowid, _rowid_ and oid",
            Some(Ok(_)) => return None,
        };
        Some(format!("table {} {why}", shown(name)))
    }

    pub fn end_capture(&mut self) -> Result<()> {
        self.run(&format!("DROP TABLE IF EXISTS {PUBLISHED}"))?;
        self.run(&format!("DROP TABLE IF EXISTS {OUTBOX}"))
    }

    pub fn begin_capture(&mut self, names: &[Name]) -> Result<Begun> {
        self.end_capture()?;
        self.run(&format!("CREATE TABLE {PUBLISHED} (name TEXT NOT NULL)"))?;
        let columns = "id INTEGER PRIMARY KEY, relayed INTEGER, time INTEGER, bytes BLOB";
        self.run(&format!("CREATE TABLE {OUTBOX} ({columns})"))?;
        for name in names {
            self.run(&format!("INSERT INTO {PUBLISHED} VALUES ({})", quote_text(&name.name)))?;
        }
        self.post(false, Vec::new(), true)?;
        self.with_schema(|database| {
            let shape = |name: &Name| match database.obstacle(name) {
                Some(why) => Err(error!("55000", "{why}")),
                None => Ok(database.schema.tables[&name.name].shape()),
            };
            let tables: Vec<_> = names.iter().map(shape).collect::<Result<_>>()?;
            Ok(Begun { stamps: database.stamps(&tables), tables, cursor: database.horizon()? })
        })
    }

    pub fn stamps(&self, tables: &[Shape]) -> Vec<String> {
        let stamp = |(at, shape): (usize, &Shape)| {
            let name = &shape.name.name;
            let table = self.schema.tables.get(name)?;
            // Not the table's SQL, which changes when a table that it refers to is renamed.
            let columns = table.columns.iter().map(|it| {
                (
                    &it.shown,
                    it.of.oid(),
                    it.of.modifier,
                    it.storage as u8,
                    it.generated,
                    &it.default,
                )
            });
            let described = serde_json::json!([columns.collect::<Vec<_>>(), table.primary_key]);
            (self.schema.published.get(at) == Some(name))
                .then(|| text::hex(&Md5::digest(described.to_string())))
        };
        tables.iter().enumerate().map(stamp).map(Option::unwrap_or_default).collect()
    }

    pub fn horizon(&self) -> Result<Cursor> {
        let last = self.rows(&format!("SELECT max(id) FROM {OUTBOX}"), |row| row.integer(0))?;
        Ok(last.first().map_or(0, |id| id.cast_unsigned()))
    }

    /// Fails unless the outbox has everything after `cursor`.
    pub fn check_outbox(&self, cursor: Cursor) -> Result<()> {
        if !self.has_outbox()? || self.horizon()? < cursor {
            return Err(broken("its outbox was dropped, or its file was replaced by an older one"));
        }
        if self.rows(&format!("SELECT 1 FROM {OUTBOX} WHERE id = {cursor}"), |_| ())?.is_empty() {
            fail!(
                "55000",
                "the site has released transactions that the feed's directory lacks; put back its \
                 latest files, or raise feeds.generation"
            );
        }
        Ok(())
    }

    /// Reads on from row `after`, which it moves. Says whether there is more.
    pub fn read_outbox(&self, after: &mut Cursor) -> Result<(Vec<Captured>, bool)> {
        let select = format!("SELECT * FROM {OUTBOX} WHERE id > {after} ORDER BY id");
        let (mut rows, mut found, mut size) = (self.compile_own(&select)?, Vec::new(), 0);
        while size < 4 * CHUNK && self.wall.trusted(|| self.step(&mut rows))? {
            *after = rows.integer(0).cast_unsigned();
            let bytes = rows.column(3).as_blob().unwrap_or_default().to_vec();
            size += bytes.len() + 64;
            match (bytes.is_empty(), rows.integer(1)) {
                (true, _) => {}
                (false, 0) => found.push(Captured::Changes(bytes)),
                (false, _) => found.push(Captured::Relayed(bytes)),
            }
            if let ValueRef::Integer(time) = rows.column(2) {
                found.push(Captured::Commit { cursor: *after, time });
            }
        }
        Ok((found, size >= 4 * CHUNK))
    }

    /// Keeps the cursor's own row, so that ids never fall.
    pub fn trim_outbox(&self, cursor: Cursor) -> Result<()> {
        self.run(&format!("DELETE FROM {OUTBOX} WHERE id < {cursor}"))
    }
}
