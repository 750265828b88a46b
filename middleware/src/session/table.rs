//! A result that the session makes itself.

use std::ops::Range;

use bytes::BytesMut;
use tiergate_adapters::frame::backend::{self, Field};
use tiergate_adapters::frame::frontend::Formats;

#[derive(Clone, Copy)]
pub enum Type {
    Text,
    Integer,
    BigInteger,
    Boolean,
}

pub enum Cell {
    Null,
    Text(String),
    Number(i64),
    Boolean(bool),
}

pub struct Table {
    columns: Vec<(String, Type)>,
    pub rows: Vec<Vec<Cell>>,
}

/// A row of anything that can be a [`Cell`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::session::table::Cell::from($cell)),*] };
}
pub(super) use row;

impl Table {
    pub fn new(columns: &[(&str, Type)]) -> Self {
        let columns = columns.iter().map(|&(name, kind)| (name.to_owned(), kind)).collect();
        Self { columns, rows: Vec::new() }
    }

    pub fn describe(&self, out: &mut BytesMut, formats: Formats<'_>) {
        let fields = self.columns.iter().map(|(name, kind)| {
            let (type_oid, size) = match kind {
                Type::Text => (25, -1),
                Type::Integer => (23, 4),
                Type::BigInteger => (20, 8),
                Type::Boolean => (16, 1),
            };
            Field { name, type_oid, size, modifier: -1 }
        });
        backend::row_description(out, &fields.collect::<Vec<_>>(), formats);
    }

    /// Writes those of `rows` that exist, and says how many that was.
    pub fn write_rows(
        &self,
        out: &mut BytesMut,
        formats: Formats<'_>,
        rows: Range<usize>,
    ) -> usize {
        let chosen = self.rows.get(rows.start..rows.end.min(self.rows.len())).unwrap_or_default();
        for row in chosen {
            let cells = row.iter().zip(&self.columns).enumerate();
            let values =
                cells.map(|(at, (cell, (_, kind)))| cell.encode(*kind, formats.is_binary(at)));
            backend::data_row(out, &values.collect::<Vec<_>>());
        }
        chosen.len()
    }
}

impl Cell {
    fn encode(&self, kind: Type, binary: bool) -> Option<Vec<u8>> {
        Some(match (self, kind, binary) {
            (Self::Null, ..) => return None,
            (Self::Text(text), ..) => text.clone().into_bytes(),
            (Self::Number(number), Type::Integer, true) => (*number as i32).to_be_bytes().to_vec(),
            (Self::Number(number), _, true) => number.to_be_bytes().to_vec(),
            (Self::Number(number), ..) => number.to_string().into_bytes(),
            (Self::Boolean(flag), _, true) => vec![u8::from(*flag)],
            (Self::Boolean(flag), ..) => vec![if *flag { b't' } else { b'f' }],
        })
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<usize> for Cell {
    fn from(number: usize) -> Self {
        Self::Number(number as i64)
    }
}

impl From<u64> for Cell {
    fn from(number: u64) -> Self {
        Self::Number(number as i64)
    }
}

impl From<bool> for Cell {
    fn from(flag: bool) -> Self {
        Self::Boolean(flag)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
