//! COPY FROM STDIN and COPY TO STDOUT.

use bytes::{BufMut, BytesMut};
use pg_query::protobuf::CopyStmt;
use rusqlite::types::Value;
use tiergate_adapters::frame;
use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::Message;

use super::Session;
use super::copy_binary::{HEADER, Rows, TRAILER, split_row};
use super::copy_format::{Format, Lines};
use super::cursor::Running;
use super::statement::Compiled;
use crate::database::Program;
use crate::error::{Result, SqlError, fail, refuse_if};
use crate::translate::{Translator, Verb, tree};
use crate::value::{Type, binary, stored, text, utf8};

/// A CopyInResponse or CopyOutResponse.
fn announce(out: &mut BytesMut, tag: u8, width: usize, format: &Format) {
    frame::write(out, tag, |out| {
        out.put_u8(format.binary.into());
        out.put_u16(width as u16);
        (0..width).for_each(|_| out.put_u16(format.binary.into()));
    });
}

impl Session {
    /// Gives the number of rows.
    pub(super) fn copy(&mut self, copy: &CopyStmt) -> Result<u64> {
        if copy.is_program || !copy.filename.is_empty() {
            return Err(SqlError::refused("COPY cannot use the server's files or programs")
                .with_hint("Use STDIN or STDOUT, as psql's \\copy does."));
        }
        let format = Format::new(&copy.options)?;
        if copy.is_from { self.copy_in(copy, &format) } else { self.copy_out(copy, &format) }
    }

    fn copy_out(&mut self, copy: &CopyStmt, format: &Format) -> Result<u64> {
        match copy.query.as_ref().map(|node| tree::inner(node)).transpose()?.and_then(Verb::of) {
            Some(Verb::Select) | None => self.begin_read()?,
            Some(verb) => self.begin_write(verb.word())?,
        }
        let mut running = self.database.with_schema(|database| {
            let plan = Translator::new(database, &[]).copy_out(copy)?;
            refuse_if(
                plan.outputs.is_none() || !plan.parameters.is_empty(),
                "COPY of a statement with parameters or without RETURNING",
            )?;
            Running::start(database, Compiled::new(database, plan)?, &[])
        })?;
        announce(&mut self.wire.out, b'H', running.outputs().len(), format);
        if format.binary {
            return self.copy_out_binary(&mut running);
        }
        if format.header {
            let names: Vec<_> =
                running.outputs().iter().map(|output| Some(output.name.clone())).collect();
            frame::write(&mut self.wire.out, b'd', |out| format.put_line(&names, out));
        }
        let mut rows = 0;
        while let Some(row) = running.next(&self.database)? {
            let settings = self.database.shared.settings.lock();
            let fields = row.iter().zip(running.outputs()).map(|(value, output)| {
                (!value.is_null()).then(|| text::format(output.of, value, &settings)).transpose()
            });
            let fields = fields.collect::<Result<Vec<_>>>()?;
            drop(settings);
            frame::write(&mut self.wire.out, b'd', |out| format.put_line(&fields, out));
            self.wire.flush_if_full()?;
            rows += 1;
        }
        backend::bare(&mut self.wire.out, Bare::CopyDone);
        Ok(rows)
    }

    fn copy_out_binary(&mut self, running: &mut Running) -> Result<u64> {
        // The header shares a message with what follows it, which drivers rely on.
        let (mut piece, mut rows) = (BytesMut::from(HEADER), 0);
        while let Some(row) = running.next(&self.database)? {
            piece.put_u16(row.len() as u16);
            for (value, output) in row.iter().zip(running.outputs()) {
                binary::put(output.of, value, &mut piece)?;
            }
            frame::write(&mut self.wire.out, b'd', |out| out.put_slice(&piece));
            piece.clear();
            self.wire.flush_if_full()?;
            rows += 1;
        }
        piece.put_slice(TRAILER);
        frame::write(&mut self.wire.out, b'd', |out| out.put_slice(&piece));
        backend::bare(&mut self.wire.out, Bare::CopyDone);
        Ok(rows)
    }

    fn copy_in(&mut self, copy: &CopyStmt, format: &Format) -> Result<u64> {
        self.begin_write("COPY FROM")?;
        let (mut program, types) = self.database.with_schema(|database| {
            let plan = Translator::new(database, &[]).copy_in(copy)?;
            Ok((database.compile(&plan.sql, true, &plan.passes)?, plan.parameters))
        })?;
        announce(&mut self.wire.out, b'G', types.len(), format);
        self.wire.flush()?;
        let (mut lines, mut number, mut rows) = (Lines::default(), 0, 0);
        let (mut binary_rows, mut done) = (Rows::default(), false);
        while !done {
            let (tag, body) = self.wire.receive()?;
            match Message::decode(tag, &body)? {
                Message::CopyData(data) if format.binary => binary_rows.push(data)?,
                Message::CopyData(data) => lines.push(data)?,
                Message::CopyDone => done = true,
                Message::CopyFail(reason) => fail!("57014", "COPY from stdin failed: {reason}"),
                Message::Flush | Message::Sync => {}
                _ => {
                    return Err(self.wire.fail(&format!(
                        "unexpected message type 0x{tag:02X} during COPY from stdin"
                    )));
                }
            }
            while let Some(line) =
                if format.binary { binary_rows.next(done)? } else { lines.next(format, done)? }
            {
                number += 1;
                if number > u64::from(format.header) {
                    self.copy_row(&mut program, &types, format, &line).map_err(|mut error| {
                        let table = copy.relation.as_ref().map_or("", |name| &name.relname);
                        error.other.push((b'W', format!("COPY {table}, line {number}")));
                        error
                    })?;
                    rows += 1;
                }
            }
        }
        Ok(rows)
    }

    fn copy_row(
        &self,
        program: &mut Program,
        types: &[Type],
        format: &Format,
        line: &[u8],
    ) -> Result<()> {
        self.database.shared.check_stop()?;
        let texts = if format.binary { Vec::new() } else { format.fields(line)? };
        let fields = if format.binary {
            split_row(line)?.unwrap_or_default().0
        } else {
            texts.iter().map(|text| text.as_deref().map(str::as_bytes)).collect()
        };
        if fields.len() != types.len() {
            fail!(
                "22P04",
                "{}",
                if fields.len() < types.len() {
                    "missing data for a column"
                } else {
                    "extra data after last expected column"
                }
            );
        }
        let settings = self.database.shared.settings.lock();
        let values = fields.iter().zip(types).map(|(field, &of)| match field {
            Some(field) if format.binary => stored::store(of, binary::parse(of, field)?),
            Some(field) => stored::store(of, text::parse(of, utf8(field)?, &settings)?),
            None => Ok(Value::Null),
        });
        let values = values.collect::<Result<Vec<_>>>()?;
        drop(settings);
        self.database.start(program, &values).map(drop)
    }
}
