//! A statement that is running, and the rows that it has yet to send.

use std::rc::Rc;

use bytes::{BufMut, BytesMut};
use rusqlite::types::{Value, ValueRef};
use tiergate_adapters::frame::{self, frontend::Formats};

use super::copy_binary::split_row;
use super::statement::Compiled;
use crate::database::{Database, Program};
use crate::error::{Result, SqlError, error, refuse_if};
use crate::translate::{Output, Verb};
use crate::value::{Datum, Kind, binary, stored, text};

pub const BINARY: Formats<'static> = Formats(&[0, 1]);

#[derive(Default)]
pub struct Cursor {
    running: Option<Running>,
    /// DataRow messages that were read ahead, and the error that came after them.
    held: BytesMut,
    held_error: Option<SqlError>,
    /// The columns of `held`, if it is in binary until a reader says which formats it wants.
    held_outputs: Option<Rc<[Output]>>,
    /// How many rows it changed, once it has ended.
    pub changes: u64,
}

pub struct Running {
    compiled: Rc<Compiled>,
    program: Option<Program>,
    /// The outcome of the first step, until it is used.
    first: Option<bool>,
    /// The plan's preview, which gives the rows once the statement itself has run.
    preview: Option<Program>,
    rows: u64,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.program.iter_mut().for_each(Program::reset);
        self.compiled.idle.set(self.program.take());
    }
}

fn load(output: &Output, value: ValueRef<'_>) -> Result<Datum> {
    match &output.column {
        Some(column) => stored::load_column(column.of, value, &column.label),
        None => stored::load(output.of, value),
    }
}

impl Running {
    /// Takes the first step, so it must be called while the schema is held.
    pub fn start(database: &Database, compiled: Rc<Compiled>, values: &[Value]) -> Result<Self> {
        let plan = &compiled.plan;
        let mut program = compiled.idle.take().map_or_else(
            || database.compile(&plan.sql, plan.verb != Verb::Select, &plan.passes),
            Ok,
        )?;
        let preview = plan.preview.as_ref().map(|sql| database.compile(sql, false, &plan.passes));
        let mut preview = preview.transpose()?;
        let shown = preview.as_mut().map(|preview| database.start(preview, values)).transpose()?;
        let first = database.start(&mut program, values);
        // The first step makes every change.
        if plan.tracks_rows {
            *database.shared.touched.lock() = Default::default();
        }
        let mut running = Self { compiled, program: Some(program), first: None, preview, rows: 0 };
        running.first = Some(shown.unwrap_or(first?));
        Ok(running)
    }

    pub fn outputs(&self) -> &[Output] {
        self.compiled.plan.outputs.as_deref().unwrap_or_default()
    }

    pub fn next(&mut self, database: &Database) -> Result<Option<Vec<Datum>>> {
        let plan = &self.compiled.plan;
        let Some(program) = self.preview.as_mut().or(self.program.as_mut()) else {
            return Ok(None);
        };
        while self.first.take().map_or_else(|| database.step(program), Ok)? {
            self.rows += 1;
            if let Some(outputs) = &plan.outputs {
                database.shared.check_stop()?;
                let row = outputs
                    .iter()
                    .enumerate()
                    .map(|(index, output)| load(output, program.column(index)));
                return row.collect::<Result<_>>().map(Some);
            }
        }
        refuse_if(
            plan.one_row && database.changes() > 1,
            "updating several rows' keys, while using a column that their ON UPDATE action changes,",
        )?;
        if plan.generates_key && database.changes() > 0 {
            database.shared.settings.lock().last_key = Some(database.last_key());
        }
        Ok(None)
    }

    /// Appends the next DataRow, if there is one. On an error it appends nothing.
    fn put_row(
        &mut self,
        database: &Database,
        formats: Formats<'_>,
        out: &mut BytesMut,
    ) -> Result<bool> {
        let Some(row) = self.next(database)? else { return Ok(false) };
        put_values(database, &row, self.outputs(), formats, out).map(|()| true)
    }
}

/// Appends a DataRow. On an error it appends nothing.
fn put_values(
    database: &Database,
    row: &[Datum],
    outputs: &[Output],
    formats: Formats<'_>,
    out: &mut BytesMut,
) -> Result<()> {
    let (settings, start) = (database.shared.settings.lock(), out.len());
    let mut result = Ok(());
    frame::write(out, b'D', |out| {
        out.put_u16(row.len() as u16);
        result = row.iter().zip(outputs).enumerate().try_for_each(|(index, (value, output))| {
            if value.is_null()
                || formats.is_binary(index)
                || output.of.scalar().is_some_and(Kind::is_string)
            {
                return binary::put(output.of, value, out);
            }
            let text = text::format(output.of, value, &settings)?;
            out.put_i32(text.len() as i32);
            out.put_slice(text.as_bytes());
            Ok(())
        });
    });
    result.inspect_err(|_| out.truncate(start))
}

pub fn too_many_rows() -> SqlError {
    error!("54000", "a suspended portal has too many rows left to set aside on a SQLite site")
        .with_hint("Read the portal to its end before running other statements.")
}

impl Cursor {
    pub fn new(running: Running) -> Self {
        Self { running: Some(running), ..Self::default() }
    }

    /// One row of one text column.
    pub fn of_text(text: &str) -> Self {
        let mut cursor = Self::default();
        frame::backend::data_row(&mut cursor.held, &[Some(text)]);
        cursor
    }

    /// DataRow messages, ready to send.
    pub fn of_rows(held: BytesMut) -> Self {
        Self { held, ..Self::default() }
    }

    pub fn failed(error: SqlError) -> Self {
        Self { held_error: Some(error), ..Self::default() }
    }

    pub fn held_size(&self) -> usize {
        self.held.len()
    }

    /// Appends the next DataRow, if there is one.
    pub fn fetch(
        &mut self,
        database: &Database,
        formats: Formats<'_>,
        out: &mut BytesMut,
    ) -> Result<bool> {
        if let Some((_, size)) = frame::header(&self.held)? {
            let message = self.held.split_to(size);
            let Some(outputs) = &self.held_outputs else {
                out.put_slice(&message);
                return Ok(true);
            };
            let fields = split_row(message.get(5..).unwrap_or_default())?.unwrap_or_default().0;
            let row = fields.iter().zip(outputs.iter()).map(|(field, output)| {
                field.map_or(Ok(Datum::Null), |bytes| binary::parse(output.of.unmodified(), bytes))
            });
            put_values(database, &row.collect::<Result<Vec<_>>>()?, outputs, formats, out)?;
            return Ok(true);
        }
        self.held_error.take().map_or_else(|| self.step(database, formats, out), Err)
    }

    fn step(
        &mut self,
        database: &Database,
        formats: Formats<'_>,
        out: &mut BytesMut,
    ) -> Result<bool> {
        let Some(running) = &mut self.running else { return Ok(false) };
        let result = running.put_row(database, formats, out);
        if result != Ok(true) {
            let previewed = running.preview.as_ref().map(|_| running.rows);
            self.running = None;
            self.changes = previewed.unwrap_or_else(|| database.changes());
        }
        result
    }

    /// Reads all remaining rows into at most `room` bytes, and so ends the statement.
    pub fn hold(&mut self, database: &Database, room: usize) -> Result<()> {
        if let Some(running) = &self.running {
            self.held_outputs.clone_from(&running.compiled.plan.outputs);
        }
        let mut held = std::mem::take(&mut self.held);
        let result = loop {
            match self.step(database, BINARY, &mut held) {
                Ok(true) if held.len() > room => {
                    break Err(too_many_rows());
                }
                Ok(true) => {}
                ended => break ended.map(drop),
            }
        };
        (self.held, self.running) = (held, None);
        result.inspect_err(|error| self.held_error = Some(error.clone()))
    }
}
