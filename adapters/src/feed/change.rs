//! Row changes, and their bytes. Feed files hold these, so the layout is part of that format.

use bytes::BufMut;

use crate::frame::Reader;
use crate::{SqlError, SqlState};

const NULL: i32 = -1;
const UNCHANGED: i32 = -2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Null,
    /// In an update: the row keeps what it has.
    Unchanged,
    /// As Postgres writes it, in UTC and with ISO dates.
    Text(String),
}

pub type Row = Vec<Value>;

/// `table` is a place among the tables of the label that made the change. `old` identifies a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Insert { table: u32, row: Row },
    Update { table: u32, old: Row, row: Row },
    Delete { table: u32, old: Row },
    Truncate { table: u32 },
}

impl Value {
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

impl Change {
    pub fn table(&self) -> u32 {
        let (Self::Insert { table, .. }
        | Self::Update { table, .. }
        | Self::Delete { table, .. }
        | Self::Truncate { table }) = self;
        *table
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let (tag, rows) = match self {
            Self::Insert { row, .. } => (b'I', [Some(row), None]),
            Self::Update { old, row, .. } => (b'U', [Some(old), Some(row)]),
            Self::Delete { old, .. } => (b'D', [Some(old), None]),
            Self::Truncate { .. } => (b'T', [None, None]),
        };
        out.put_u8(tag);
        out.put_u32(self.table());
        for row in rows.into_iter().flatten() {
            // Both kinds of site keep columns and values within these widths.
            out.put_u16(row.len() as u16);
            for value in row {
                match value {
                    Value::Null => out.put_i32(NULL),
                    Value::Unchanged => out.put_i32(UNCHANGED),
                    Value::Text(text) => {
                        out.put_i32(text.len() as i32);
                        out.put_slice(text.as_bytes());
                    }
                }
            }
        }
    }

    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, SqlError> {
        let (mut input, mut changes) = (Reader(bytes), Vec::new());
        while !input.0.is_empty() {
            let malformed = || SqlError::new(SqlState::new(b"XX001"), "a change is malformed");
            changes.push(Self::decode(&mut input).ok_or_else(malformed)?);
        }
        Ok(changes)
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let (tag, table) = (input.byte().ok()?, input.i32().ok()?.cast_unsigned());
        Some(match tag {
            b'I' => Self::Insert { table, row: row(input)? },
            b'U' => Self::Update { table, old: row(input)?, row: row(input)? },
            b'D' => Self::Delete { table, old: row(input)? },
            b'T' => Self::Truncate { table },
            _ => return None,
        })
    }
}

fn row(input: &mut Reader<'_>) -> Option<Row> {
    let width = input.u16().ok()?;
    let value = |_| match input.i32().ok()? {
        NULL => Some(Value::Null),
        UNCHANGED => Some(Value::Unchanged),
        length => {
            let bytes = input.take(length.try_into().ok()?).ok()?;
            Some(Value::Text(std::str::from_utf8(bytes).ok()?.to_owned()))
        }
    };
    (0..width).map(value).collect()
}
