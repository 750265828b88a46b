//! Follows the slot. The server sends only what it has flushed, so nothing sent can be undone.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::BufMut;
use tiergate_adapters::feed::{CHUNK, Capture, Captured, Cursor, Shape, broken};
use tiergate_adapters::frame::{self, Reader, frontend};
use tiergate_adapters::{SqlError, SqlState};

use super::decode::{Decoder, Leaf, number};
use super::publication::{LEAVES, free_slot};
use super::wire::{Wire, unexpected};
use super::{PUBLICATION, SLOT, quoted};

/// How often the server is asked how far it has come.
const ASK_EVERY: Duration = Duration::from_millis(250);

pub struct Slot {
    wire: Wire,
    decoder: Decoder,
    received: Cursor,
    asked: Instant,
}

impl Slot {
    pub async fn follow(
        mut sql: Wire,
        mut wire: Wire,
        tables: &[Shape],
        cursor: Cursor,
        relays: bool,
    ) -> Result<Self, SqlError> {
        free_slot(&mut sql).await?;
        let find = format!(
            "SELECT slot_name, confirmed_flush_lsn FROM pg_replication_slots
             WHERE slot_name = {SLOT} AND wal_status IS DISTINCT FROM 'lost'"
        );
        let Some(slot) = sql.script(&find).await?.pop() else {
            return Err(broken("its replication slot was dropped, or has lost the log it needs"));
        };
        if slot.cursor(1)? > cursor {
            let message = "the site has released transactions that the feed's directory lacks; \
                           put back its latest files, or raise feeds.generation";
            return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message));
        }
        let find = format!(
            "SELECT id FROM pg_class t, LATERAL {LEAVES} leaves (id) WHERE t.oid = to_regclass($1)"
        );
        let mut leaves = HashMap::new();
        for (table, shape) in tables.iter().enumerate() {
            for row in sql.rows(&find, &[&quoted(&shape.name)]).await? {
                leaves.insert(row.get(0)?, Leaf { table, places: None });
            }
        }
        let start = format!(
            "START_REPLICATION SLOT {} LOGICAL {:X}/{:X} \
             (proto_version '1', publication_names '{PUBLICATION}'{})",
            slot.get::<String>(0)?,
            cursor >> 32,
            cursor as u32,
            if relays { ", messages 'true'" } else { "" },
        );
        frontend::query(&mut wire.out, &start);
        wire.send().await?;
        if wire.receive().await?.0 != b'W' {
            return Err(unexpected());
        }
        let decoder = Decoder::new(tables, leaves);
        Ok(Self { wire, decoder, received: cursor, asked: Instant::now() })
    }

    /// With nothing `released`, a server that is shutting down waits only for what is received.
    async fn report(&mut self, released: Option<Cursor>) -> Result<(), SqlError> {
        let places = [self.received, released.unwrap_or(0), 0, 0];
        frame::write(&mut self.wire.out, b'd', |out| {
            out.put_u8(b'r');
            places.into_iter().for_each(|place| out.put_u64(place));
            out.put_u8(released.is_none().into());
        });
        self.wire.send().await
    }
}

#[async_trait]
impl Capture for Slot {
    async fn read(&mut self) -> Result<(Vec<Captured>, bool), SqlError> {
        if self.asked.elapsed() >= ASK_EVERY {
            self.asked = Instant::now();
            self.report(None).await?;
        }
        let (mut found, mut size, start) = (Vec::new(), 0, Instant::now());
        while let Some((tag, body)) = self.wire.poll(Duration::ZERO).await? {
            if tag != b'd' {
                return Err(self.wire.lost("it has stopped sending changes"));
            }
            let mut input = Reader(&body);
            match input.byte()? {
                b'w' => {
                    input.take(24)?;
                    self.decoder.decode(input, &mut found)?;
                }
                b'k' if !self.decoder.in_transaction => {
                    found.push(Captured::Reached(number(&mut input)?));
                }
                _ => {}
            }
            if let Some(Captured::Commit { cursor, .. } | Captured::Reached(cursor)) = found.last()
            {
                self.received = self.received.max(*cursor);
            }
            size += body.len();
            // A steady trickle must not keep what has come from being written.
            if size >= 4 * CHUNK || start.elapsed() >= Duration::from_millis(20) {
                return Ok((found, size >= CHUNK));
            }
        }
        Ok((found, false))
    }

    async fn release(&mut self, cursor: Cursor) -> Result<(), SqlError> {
        self.report(Some(cursor)).await
    }
}
