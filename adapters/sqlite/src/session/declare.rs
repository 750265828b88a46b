//! SQL cursors, which only move forward. As in Postgres, each is a portal.

use bytes::BytesMut;
use pg_query::NodeEnum;
use pg_query::protobuf::{DeclareCursorStmt, FetchDirection, FetchStmt};
use tiergate_adapters::frame::frontend::Formats;

use super::Session;
use super::cursor::Cursor;
use super::portal::{MAX_HELD, Portal};
use super::statement::Statement;
use crate::error::{Result, SqlError, SqlState, error, fail, refuse_if, unsupported};

/// Bits of a DECLARE's options.
const BINARY: i32 = 0x01;
const SCROLL: i32 = 0x02;
const HOLD: i32 = 0x20;

fn no_cursor(name: &str) -> SqlError {
    error!("34000", "cursor \"{name}\" does not exist")
}

impl Session {
    /// `portal` is the one that runs the DECLARE, and so has its parameters.
    pub(super) fn declare(&mut self, declare: &DeclareCursorStmt, portal: &Portal) -> Result<()> {
        refuse_if(declare.options & HOLD != 0, "a cursor WITH HOLD")?;
        refuse_if(declare.options & SCROLL != 0, "a SCROLL cursor")?;
        if !self.in_block() {
            fail!("25P01", "DECLARE CURSOR can only be used in transaction blocks");
        }
        self.check_room_for_portal(&declare.portalname)?;
        let query = portal.prepared.statement.query.as_ref();
        let query = self.prepare(query.ok_or_else(|| unsupported("this cursor"))?, &[])?;
        if query.parameters != portal.prepared.parameters {
            return Err(unsupported("a cursor whose parameters have changed type"));
        }
        self.begin_read()?;
        // Starting now fixes the snapshot. An error in the first row belongs to the first FETCH.
        let cursor = match self.open(&query, &portal.values) {
            Err(error) if error.state == SqlState::QUERY_CANCELED => return Err(error),
            opened => opened.unwrap_or_else(Cursor::failed),
        };
        let formats =
            if declare.options & BINARY == 0 { Formats::default() } else { super::cursor::BINARY };
        let mut declared = self.new_portal(query, Vec::new(), formats);
        declared.cursor = Some(cursor);
        self.portals.insert(declare.portalname.clone(), declared);
        Ok(())
    }

    /// The portal whose rows a statement gives, if it is a FETCH.
    pub(super) fn fetched(&self, statement: &Statement) -> Option<&Portal> {
        match statement.node()? {
            NodeEnum::FetchStmt(fetch) if !fetch.ismove => self.portals.get(&fetch.portalname),
            _ => None,
        }
    }

    /// Runs a FETCH or MOVE for `portal`, and gives the number of rows. They are sent at once,
    /// or else put in `kept`.
    pub(super) fn fetch(
        &mut self,
        fetch: &FetchStmt,
        portal: &Portal,
        kept: Option<&mut BytesMut>,
    ) -> Result<u64> {
        let name = &fetch.portalname;
        let source = self.portals.get(name).ok_or_else(|| no_cursor(name))?;
        refuse_if(
            fetch.direction() != FetchDirection::FetchForward || fetch.how_many <= 0,
            "moving a cursor other than forward by a count",
        )?;
        refuse_if(
            source.verb != Some(crate::translate::Verb::Select)
                || !fetch.ismove && !portal.prepared.gives(&source.prepared.outputs),
            "fetching from this portal",
        )?;
        let mut source = self.portals.remove(name).ok_or_else(|| no_cursor(name))?;
        let result = self.advance(&mut source, fetch, Formats(&portal.formats), kept);
        if result.is_err() {
            source.cursor =
                Some(Cursor::failed(error!("55000", "portal \"{name}\" cannot be run")));
        }
        self.portals.insert(name.clone(), source);
        result
    }

    fn advance(
        &mut self,
        source: &mut Portal,
        fetch: &FetchStmt,
        formats: Formats<'_>,
        mut kept: Option<&mut BytesMut>,
    ) -> Result<u64> {
        let cursor = match source.cursor.take() {
            Some(cursor) => cursor,
            None => self.start(&source.prepared, &source.values)?,
        };
        let cursor = source.cursor.insert(cursor);
        let (mut rows, mut skipped) = (0, BytesMut::new());
        while rows < fetch.how_many.unsigned_abs() {
            let out = match kept.as_deref_mut() {
                _ if fetch.ismove => &mut skipped,
                Some(kept) if kept.len() > MAX_HELD => return Err(super::cursor::too_many_rows()),
                Some(kept) => kept,
                None => &mut self.wire.out,
            };
            if !cursor.fetch(&self.database, formats, out)? {
                break;
            }
            rows += 1;
            skipped.clear();
            self.wire.flush_if_full()?;
        }
        Ok(rows)
    }

    /// An empty name stands for ALL.
    pub(super) fn close_cursor(&mut self, name: &str) -> Result<&'static str> {
        if name.is_empty() {
            self.portals.clear();
            return Ok("CLOSE CURSOR ALL");
        }
        self.portals.remove(name).map(|_| "CLOSE CURSOR").ok_or_else(|| no_cursor(name))
    }
}
