//! Turns `pgoutput`'s messages into changes.

use std::collections::HashMap;

use tiergate_adapters::SqlError;
use tiergate_adapters::feed::{CHUNK, Captured, Change, Row, Shape, Value, broken, shown};
use tiergate_adapters::frame::{Oid, Reader};

use super::PREFIX;
use super::wire::unexpected;

/// From 1970 to 2000, in microseconds.
const EPOCH: i64 = 946_684_800_000_000;

/// A table that holds rows: a published one, or a partition of one.
pub struct Leaf {
    pub table: usize,
    /// For each of its columns, the place in the published table. Known once it is announced.
    pub places: Option<Vec<usize>>,
}

pub struct Decoder {
    tables: Vec<Shape>,
    leaves: HashMap<Oid, Leaf>,
    changes: Vec<u8>,
    pub in_transaction: bool,
}

pub fn number(input: &mut Reader<'_>) -> Result<u64, SqlError> {
    input.take(8)?.try_into().map(u64::from_be_bytes).map_err(|_| unexpected())
}

fn oid(input: &mut Reader<'_>) -> Result<Oid, SqlError> {
    input.i32().map(i32::cast_unsigned)
}

fn changed(table: &Shape) -> SqlError {
    broken(format!("the schema of table {} has changed", shown(&table.name)))
}

impl Decoder {
    pub fn new(tables: &[Shape], leaves: HashMap<Oid, Leaf>) -> Self {
        Self { tables: tables.to_vec(), leaves, changes: Vec::new(), in_transaction: false }
    }

    pub fn decode(
        &mut self,
        mut input: Reader<'_>,
        out: &mut Vec<Captured>,
    ) -> Result<(), SqlError> {
        let input = &mut input;
        let mut ended = None;
        match input.byte()? {
            b'B' => self.in_transaction = true,
            b'C' => {
                input.take(9)?;
                let (cursor, time) = (number(input)?, number(input)?.cast_signed());
                ended = Some(Captured::Commit { cursor, time: time.saturating_add(EPOCH) });
                self.in_transaction = false;
            }
            b'R' => self.announce(input)?,
            kind @ (b'I' | b'U' | b'D') => self.change(kind, input)?,
            b'T' => self.truncate(input)?,
            b'M' => {
                let (transactional, _) = (input.byte()? == 1, number(input)?);
                if input.raw_text()? == PREFIX.as_bytes() && transactional {
                    out.push(Captured::Relayed(input.value()?.unwrap_or_default().to_vec()));
                }
            }
            b'O' | b'Y' => {}
            _ => return Err(unexpected()),
        }
        if self.changes.len() >= CHUNK || (ended.is_some() && !self.changes.is_empty()) {
            out.push(Captured::Changes(std::mem::take(&mut self.changes)));
        }
        out.extend(ended);
        Ok(())
    }

    fn announce(&mut self, input: &mut Reader<'_>) -> Result<(), SqlError> {
        let Some(leaf) = self.leaves.get_mut(&oid(input)?) else { return Ok(()) };
        let table = &self.tables[leaf.table];
        let (_schema, _name, identity) = (input.raw_text()?, input.raw_text()?, input.byte()?);
        let mut places = Vec::new();
        for _ in 0..input.u16()? {
            let (_flags, name, _type) = (input.byte()?, input.text()?, input.take(8)?);
            let place = table.columns.iter().position(|column| column.name == name);
            places.push(place.ok_or_else(|| changed(table))?);
        }
        let identifies = identity == b'f' || (identity == b'd' && !table.key.is_empty());
        if places.len() != table.columns.len() || !identifies {
            return Err(changed(table));
        }
        leaf.places = Some(places);
        Ok(())
    }

    /// A table that someone else has added to the publication is left out.
    fn change(&mut self, kind: u8, input: &mut Reader<'_>) -> Result<(), SqlError> {
        let Some(leaf) = self.leaves.get(&oid(input)?) else { return Ok(()) };
        let (shape, table) = (&self.tables[leaf.table], leaf.table as u32);
        let places = leaf.places.as_deref().ok_or_else(unexpected)?;
        let (mut old, mut new) = (None, None);
        while !input.0.is_empty() {
            let side = if input.byte()? == b'N' { &mut new } else { &mut old };
            *side = Some(tuple(input, places)?);
        }
        let change = match (kind, old, new) {
            (b'I', None, Some(row)) => Change::Insert { table, row },
            (b'D', Some(old), None) => Change::Delete { table, old: shape.identify(&old) },
            (b'U', Some(old), Some(mut row)) => {
                for at in shape.identity() {
                    if row[at] == Value::Unchanged {
                        row[at] = old[at].clone();
                    }
                }
                Change::Update { table, old: shape.identify(&old), row }
            }
            (b'U', None, Some(row)) if !shape.key.is_empty() => {
                Change::Update { table, old: shape.identify(&row), row }
            }
            _ => return Err(changed(shape)),
        };
        change.encode(&mut self.changes);
        Ok(())
    }

    fn truncate(&mut self, input: &mut Reader<'_>) -> Result<(), SqlError> {
        let (count, _options) = (input.i32()?, input.byte()?);
        let mut emptied = vec![0; self.tables.len()];
        for _ in 0..count {
            self.leaves.get(&oid(input)?).into_iter().for_each(|leaf| emptied[leaf.table] += 1);
        }
        for (table, count) in emptied.into_iter().enumerate().filter(|(_, count)| *count > 0) {
            if count < self.leaves.values().filter(|leaf| leaf.table == table).count() {
                let name = shown(&self.tables[table].name);
                return Err(broken(format!("only some partitions of {name} were truncated")));
            }
            Change::Truncate { table: table as u32 }.encode(&mut self.changes);
        }
        Ok(())
    }
}

fn tuple(input: &mut Reader<'_>, places: &[usize]) -> Result<Row, SqlError> {
    if usize::from(input.u16()?) != places.len() {
        return Err(unexpected());
    }
    let mut row = vec![Value::Null; places.len()];
    for &place in places {
        row[place] = match input.byte()? {
            b'n' => Value::Null,
            b'u' => Value::Unchanged,
            b't' => text(input.value()?)?,
            _ => return Err(unexpected()),
        };
    }
    Ok(row)
}

pub fn text(value: Option<&[u8]>) -> Result<Value, SqlError> {
    let Some(bytes) = value else { return Ok(Value::Null) };
    str::from_utf8(bytes).map(|text| Value::Text(text.to_owned())).map_err(|_| unexpected())
}
