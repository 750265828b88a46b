//! The proxy's own connection for feeds, and the notes that it keeps in the schema `tiergate`.

use std::collections::HashMap;

use async_trait::async_trait;
use postgres_protocol::escape::escape_literal;
use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::{Begun, CHUNK, Cursor, Edit, Shape, Store};

use super::copies::{self, Copy};
use super::wire::{Wire, array};
use super::{PREFIX, publication, quoted};

const NOTES: &str = "tiergate.feeds_v1";

pub struct Keeper {
    wire: Wire,
    has_notes: bool,
    /// Those that have been checked.
    copies: HashMap<Name, Copy>,
    /// What is yet to be relayed, in hex, and its size.
    relayed: (Vec<String>, usize),
}

async fn has_notes(wire: &mut Wire) -> Result<bool, SqlError> {
    Ok(!wire.script(&format!("SELECT WHERE to_regclass('{NOTES}') IS NOT NULL")).await?.is_empty())
}

pub async fn note(wire: &mut Wire, key: &str) -> Result<Option<String>, SqlError> {
    if !has_notes(wire).await? {
        return Ok(None);
    }
    let select = format!("SELECT note FROM {NOTES} WHERE key = {}", escape_literal(key));
    wire.script(&select).await?.pop().map(|row| row.get(0)).transpose()
}

impl Keeper {
    pub fn new(wire: Wire) -> Self {
        Self { wire, has_notes: false, copies: HashMap::new(), relayed: Default::default() }
    }

    async fn emit(&mut self) -> Result<(), SqlError> {
        let (messages, _) = std::mem::take(&mut self.relayed);
        if messages.is_empty() {
            return Ok(());
        }
        let emit = format!(
            "SELECT count(pg_logical_emit_message(true, '{PREFIX}', decode(message, 'hex')))
             FROM unnest($1::text[]) message"
        );
        let messages = array(messages.iter().map(|message| Some(&**message)));
        self.wire.execute(&emit, &[&messages]).await.map(drop)
    }
}

#[async_trait]
impl Store for Keeper {
    async fn note(&mut self, key: &str) -> Result<Option<String>, SqlError> {
        note(&mut self.wire, key).await
    }

    async fn set_note(&mut self, key: &str, text: Option<&str>) -> Result<(), SqlError> {
        if !self.has_notes && !has_notes(&mut self.wire).await? {
            copies::make_schema(&mut self.wire, "tiergate").await?;
            let create = format!(
                "CREATE TABLE {NOTES} (key text PRIMARY KEY, note text NOT NULL);
                 REVOKE ALL ON {NOTES} FROM PUBLIC"
            );
            self.wire.script(&create).await?;
        }
        self.has_notes = true;
        let delete = format!("DELETE FROM {NOTES} WHERE key = $1");
        let put = format!(
            "INSERT INTO {NOTES} VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET note = $2"
        );
        match text {
            Some(text) => self.wire.execute(&put, &[key, text]).await.map(drop),
            None => self.wire.execute(&delete, &[key]).await.map(drop),
        }
    }

    async fn begin_capture(&mut self, tables: &[Name]) -> Result<Begun, SqlError> {
        publication::begin(&mut self.wire, tables).await
    }

    async fn end_capture(&mut self) -> Result<(), SqlError> {
        publication::end(&mut self.wire).await
    }

    async fn stamps(&mut self, tables: &[Shape]) -> Result<Vec<String>, SqlError> {
        publication::stamps(&mut self.wire, tables).await
    }

    async fn horizon(&mut self) -> Result<Cursor, SqlError> {
        self.wire.one("SELECT pg_current_wal_flush_lsn()", &[]).await?.cursor(0)
    }

    async fn begin(&mut self) -> Result<(), SqlError> {
        self.wire.script("BEGIN").await.map(drop)
    }

    async fn commit(&mut self) -> Result<(), SqlError> {
        self.emit().await?;
        self.wire.script("COMMIT").await.map(drop)
    }

    async fn make_copy(&mut self, table: &Shape, ours: bool) -> Result<(), SqlError> {
        copies::make(&mut self.wire, table, ours).await?;
        self.check_copy(table).await
    }

    async fn check_copy(&mut self, table: &Shape) -> Result<(), SqlError> {
        self.copies.insert(table.name.clone(), Copy::open(&mut self.wire, table).await?);
        Ok(())
    }

    async fn drop_copy(&mut self, name: &Name) -> Result<(), SqlError> {
        self.wire.script(&format!("DROP TABLE IF EXISTS {}", quoted(name))).await.map(drop)
    }

    async fn edit(&mut self, table: &Shape, edit: Edit) -> Result<(), SqlError> {
        let copy =
            self.copies.get(&table.name).ok_or_else(|| copies::misfit(table, "is unknown"))?;
        copy.edit(&mut self.wire, table, edit).await
    }

    async fn relay(&mut self, bytes: Vec<u8>) -> Result<(), SqlError> {
        self.relayed.0.push(hex::encode(&bytes));
        self.relayed.1 += bytes.len();
        if self.relayed.1 >= CHUNK { self.emit().await } else { Ok(()) }
    }

    async fn end(&mut self) -> Result<(), SqlError> {
        self.wire.backend.end().await
    }
}
