//! A result that the session makes itself.

use std::ops::Range;

use bytes::BytesMut;
use tiergate_adapters::frame::Oid;
use tiergate_adapters::frame::backend::{self, Field};
use tiergate_adapters::frame::frontend::Formats;

const TEXT: Oid = 25;

pub struct Table {
    columns: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(columns: &[&str]) -> Self {
        Self { columns: columns.iter().map(|&name| name.to_owned()).collect(), rows: Vec::new() }
    }

    pub fn push(&mut self, row: Vec<String>) {
        self.rows.push(row);
    }

    pub fn describe(&self, out: &mut BytesMut, formats: Formats<'_>) {
        let fields =
            self.columns.iter().map(|name| Field { name, type_oid: TEXT, size: -1, modifier: -1 });
        backend::row_description(out, &fields.collect::<Vec<_>>(), formats);
    }

    /// Writes those of `rows` that exist, and says how many that was.
    pub fn write_rows(&self, out: &mut BytesMut, _: Formats<'_>, rows: Range<usize>) -> usize {
        let chosen = self.rows.iter().skip(rows.start).take(rows.len());
        chosen.map(|row| backend::data_row(out, &row.iter().map(Some).collect::<Vec<_>>())).count()
    }
}
