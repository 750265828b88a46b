//! The format of a redo record.
//!
//! A version byte and the transaction's name, then entries, then a digest of all that. `T` starts
//! a table: its name and a digest of its definition. `R` is a row of it: its key, a digest of its
//! old image, and its new image. Each field has a length, and is empty where there is no row.

use md5::{Digest, Md5};

use super::capture::{Change, SPANNING};
use super::image::{damaged, put_bytes, take, take_bytes};
use crate::error::{Result, error, fail};

const VERSION: u8 = 1;
/// The largest redo record that a SQLite site gives, in bytes.
pub const MAX_REDO_SIZE: usize = 32 << 20;
const DIGEST_SIZE: usize = 16;

/// Notices accidents only: whoever can forge a record or a row can write the file.
pub fn digest(bytes: Option<&[u8]>) -> Vec<u8> {
    bytes.map_or_else(Vec::new, |bytes| Md5::digest(bytes).to_vec())
}

pub struct Writer {
    out: Vec<u8>,
    table: Option<String>,
}

impl Writer {
    pub fn new(name: &str) -> Self {
        let mut out = vec![VERSION];
        put_bytes(&mut out, name.as_bytes());
        Self { out, table: None }
    }

    pub fn add(&mut self, Change { table, key, before, after }: Change<'_>) -> Result<()> {
        if self.table.as_ref() != Some(&table.name) {
            self.table = Some(table.name.clone());
            self.entry(b'T', &[table.name.as_bytes(), &digest(Some(table.definition.as_bytes()))])?;
        }
        self.entry(b'R', &[key, &digest(before), after.unwrap_or_default()])
    }

    fn entry(&mut self, tag: u8, fields: &[&[u8]]) -> Result<()> {
        let size: usize = fields.iter().map(|field| field.len() + size_of::<u32>()).sum();
        if self.out.len() + 1 + size + DIGEST_SIZE > MAX_REDO_SIZE {
            return Err(
                SPANNING.too_large(format!("change at most {} MiB of rows", MAX_REDO_SIZE >> 20))
            );
        }
        self.out.push(tag);
        fields.iter().for_each(|field| put_bytes(&mut self.out, field));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_none()
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.out.extend(digest(Some(&self.out)));
        self.out
    }
}

pub struct TableRedo<'a> {
    pub name: &'a str,
    pub definition_digest: &'a [u8],
    pub rows: Vec<RowRedo<'a>>,
}

pub struct RowRedo<'a> {
    pub key: &'a [u8],
    pub before_digest: &'a [u8],
    pub after: Option<&'a [u8]>,
}

/// Reads the record of the transaction `name`.
pub fn read<'a>(name: &str, record: &'a [u8]) -> Result<Vec<TableRedo<'a>>> {
    let (mut input, sum) = record.split_last_chunk::<DIGEST_SIZE>().ok_or_else(damaged)?;
    let whole = input;
    let [version] = take(&mut input)?;
    if version != VERSION {
        return Err(error!("XX001", "the redo record has version {version}, not {VERSION}")
            .with_hint("Recover with the release of Tiergate that wrote it."));
    }
    if digest(Some(whole)) != sum {
        return Err(damaged());
    }
    if take_bytes(&mut input)? != name.as_bytes() {
        fail!("XX001", "the redo record is another transaction's");
    }
    let mut tables = Vec::new();
    while let Some(tag) = input.split_off_first() {
        let mut field = || take_bytes(&mut input);
        match (tag, tables.last_mut()) {
            (b'T', _) => tables.push(TableRedo {
                name: std::str::from_utf8(field()?).map_err(|_| damaged())?,
                definition_digest: field()?,
                rows: Vec::new(),
            }),
            (b'R', Some(table)) => table.rows.push(RowRedo {
                key: field()?,
                before_digest: field()?,
                after: Some(field()?).filter(|image| !image.is_empty()),
            }),
            _ => return Err(damaged()),
        }
    }
    Ok(tables)
}
