//! Reads tables as of one LSN, which only the making of a slot can fix.

use async_trait::async_trait;
use postgres_protocol::escape::{escape_identifier, escape_literal};
use tiergate_adapters::feed::{CHUNK, Change, Cursor, Shape, Snapshot};
use tiergate_adapters::frame::{backend, frontend};
use tiergate_adapters::{SqlError, SqlState};

use super::decode::text;
use super::publication::LEAVES;
use super::wire::{Wire, unexpected};
use super::{list, quoted, store};

pub struct View {
    wire: Wire,
    cursor: Cursor,
    /// Whether a table's rows are on their way.
    reading: bool,
}

impl View {
    pub async fn fix(mut wire: Wire, tables: &[Shape]) -> Result<Self, SqlError> {
        let slot = format!("tiergate_snapshot_{:016x}", rand::random::<u64>());
        wire.script("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ").await?;
        let make =
            format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput USE_SNAPSHOT");
        let cursor = wire.script(&make).await?.pop().ok_or_else(unexpected)?.cursor(1)?;
        for table in tables {
            // TRUNCATE would show this snapshot an empty table. The lock keeps any more away.
            let name = quoted(&table.name);
            let rewritten = format!(
                "LOCK {name} IN ACCESS SHARE MODE;
                 SELECT FROM pg_class t, LATERAL {LEAVES} leaves (id) JOIN pg_class c ON c.oid = id
                 WHERE t.oid = {}::regclass AND c.relfilenode <> pg_relation_filenode(c.oid)",
                escape_literal(&name)
            );
            if !wire.script(&rewritten).await?.is_empty() {
                let message = "a table was truncated as the snapshot began";
                return Err(SqlError::new(SqlState::SERIALIZATION_FAILURE, message));
            }
        }
        Ok(Self { wire, cursor, reading: false })
    }
}

#[async_trait]
impl Snapshot for View {
    fn cursor(&self) -> Cursor {
        self.cursor
    }

    async fn note(&mut self, key: &str) -> Result<Option<String>, SqlError> {
        store::note(&mut self.wire, key).await
    }

    async fn rows(&mut self, table: &Shape, number: u32) -> Result<Option<Vec<u8>>, SqlError> {
        if !std::mem::replace(&mut self.reading, true) {
            let columns = list(table.columns.iter().map(|column| escape_identifier(&column.name)));
            let select = format!("SELECT {columns} FROM {}", quoted(&table.name));
            frontend::query(&mut self.wire.out, &select);
            self.wire.send().await?;
        }
        let mut changes = Vec::new();
        while changes.len() < CHUNK {
            match self.wire.receive().await? {
                (b'D', body) => {
                    let row = backend::read_row(&body)?.into_iter().map(text);
                    let row = row.collect::<Result<_, _>>()?;
                    Change::Insert { table: number, row }.encode(&mut changes);
                }
                (b'C', _) if !changes.is_empty() => break,
                (b'Z', _) => {
                    self.reading = false;
                    return Ok(None);
                }
                _ => {}
            }
        }
        Ok(Some(changes))
    }
}
