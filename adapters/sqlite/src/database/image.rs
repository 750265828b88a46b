//! Rows exactly as SQLite stores them: as bytes, and read, deleted or inserted by key.
//!
//! A row's key is its row id, or its primary key in a table WITHOUT ROWID. So every row has one,
//! and no part of it is NULL. An image is the key followed by each column that is not generated.

use rusqlite::types::ValueRef;
use tiergate_adapters::catalog::RelationKind;

use super::schema::Table;
use super::{Database, Program};
use crate::error::{Result, SqlError, error};
use crate::value::stored::quote_name;

pub const SEQUENCES: &str = "sqlite_sequence";

pub fn damaged() -> SqlError {
    error!("XX001", "the redo record is damaged")
}

/// Appends a length and `bytes`, which SQLite's own limits keep under 4 GiB.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
    out.extend_from_slice(bytes);
}

pub fn put_value(out: &mut Vec<u8>, value: ValueRef<'_>) {
    let mut fixed = |tag, bytes: [u8; 8]| {
        out.push(tag);
        out.extend_from_slice(&bytes);
    };
    match value {
        ValueRef::Integer(number) => fixed(b'i', number.to_be_bytes()),
        ValueRef::Real(number) => fixed(b'r', number.to_be_bytes()),
        ValueRef::Null => out.push(b'n'),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            out.push(if matches!(value, ValueRef::Text(_)) { b't' } else { b'b' });
            put_bytes(out, bytes);
        }
    }
}

pub fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (first, rest) = input.split_first_chunk().ok_or_else(damaged)?;
    *input = rest;
    Ok(*first)
}

pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = u32::from_be_bytes(take(input)?) as usize;
    input.split_off(..length).ok_or_else(damaged)
}

fn take_value<'a>(input: &mut &'a [u8]) -> Result<ValueRef<'a>> {
    Ok(match &take(input)? {
        b"n" => ValueRef::Null,
        b"i" => ValueRef::Integer(i64::from_be_bytes(take(input)?)),
        b"r" => ValueRef::Real(f64::from_be_bytes(take(input)?)),
        b"t" => ValueRef::Text(take_bytes(input)?),
        b"b" => ValueRef::Blob(take_bytes(input)?),
        _ => return Err(damaged()),
    })
}

/// How a table's rows are found and written. Names are quoted.
pub struct Layout {
    pub name: String,
    pub definition: String,
    /// Each part's name and collation.
    key: Vec<(String, String)>,
    columns: Vec<String>,
}

impl Layout {
    pub fn of(table: &Table) -> Result<Self> {
        let refuse = |why: &str| {
            let name = &table.name;
            error!("0A000", "a commit across sites cannot write table \"{name}\", which {why}")
                .with_hint("Write it in a transaction that writes at no other site.")
        };
        if table.kind != RelationKind::Table {
            return Err(refuse("belongs to a virtual table"));
        }
        let part = |(index, collation): &(usize, String)| {
            Some((quote_name(&table.columns.get(*index)?.name), quote_name(collation)))
        };
        let key = if table.stored_key.is_empty() {
            let free =
                ["rowid", "_rowid_", "oid"].into_iter().find(|name| table.column(name).is_err());
            free.map(|name| vec![(name.to_owned(), "BINARY".to_owned())])
        } else {
            table.stored_key.iter().map(part).collect()
        };
        let key = key.ok_or_else(|| refuse("hides its row id behind columns"))?;
        let written = table.columns.iter().filter(|column| !column.generated);
        let columns = written.map(|column| quote_name(&column.name)).collect();
        Ok(Self { name: table.name.clone(), definition: table.sql.clone(), key, columns })
    }

    /// Where SQLite keeps the largest key that each AUTOINCREMENT table has had.
    pub fn sequences() -> Self {
        Self {
            name: SEQUENCES.to_owned(),
            definition: String::new(),
            key: vec![("rowid".to_owned(), "BINARY".to_owned())],
            columns: vec!["name".to_owned(), "seq".to_owned()],
        }
    }

    pub fn key_of<'a>(&self, image: &'a [u8]) -> Result<&'a [u8]> {
        let mut rest = image;
        self.key.iter().try_for_each(|_| take_value(&mut rest).map(drop))?;
        Ok(&image[..image.len() - rest.len()])
    }

    /// The values of the columns in an image.
    pub fn values<'a>(&self, image: &'a [u8]) -> Result<Vec<ValueRef<'a>>> {
        let mut rest = &image[self.key_of(image)?.len()..];
        self.columns.iter().map(|_| take_value(&mut rest)).collect()
    }

    /// The name by which the row id goes, in a table that has one.
    pub fn row_id(&self) -> &str {
        self.key.first().map_or("rowid", |(name, _)| name)
    }

    fn names(&self) -> Vec<&str> {
        self.key.iter().map(|(name, _)| name).chain(&self.columns).map(String::as_str).collect()
    }

    fn source(&self) -> String {
        format!("FROM main.{}", quote_name(&self.name))
    }

    fn filter(&self) -> String {
        let parts =
            self.key.iter().map(|(name, collation)| format!("{name} = ? COLLATE {collation}"));
        format!("{} WHERE {}", self.source(), parts.collect::<Vec<_>>().join(" AND "))
    }

    /// The image of every row.
    pub fn all(&self, database: &Database) -> Result<Vec<Vec<u8>>> {
        let names = self.names();
        let sql = format!("SELECT {} {}", names.join(", "), self.source());
        database.rows(&sql, |row| image(row, names.len()))
    }

    /// Takes a key, and gives that row's image.
    pub fn reader<'a>(&self, database: &'a Database) -> Result<Access<'a>> {
        let names = self.names();
        Access::new(
            database,
            &format!("SELECT {} {}", names.join(", "), self.filter()),
            names.len(),
        )
    }

    /// Takes a key.
    pub fn deleter<'a>(&self, database: &'a Database) -> Result<Access<'a>> {
        Access::new(database, &format!("DELETE {}", self.filter()), 0)
    }

    /// Takes an image. A conflict is an error, whatever the table says to do about one.
    pub fn inserter<'a>(&self, database: &'a Database) -> Result<Access<'a>> {
        let (table, names) = (quote_name(&self.name), self.names());
        let (marks, names) = (vec!["?"; names.len()].join(", "), names.join(", "));
        Access::new(
            database,
            &format!("INSERT OR ABORT INTO main.{table} ({names}) VALUES ({marks})"),
            0,
        )
    }
}

fn image(row: &Program, width: usize) -> Vec<u8> {
    let mut image = Vec::new();
    (0..width).for_each(|index| put_value(&mut image, row.column(index)));
    image
}

/// One of our own statements, on one row at a time. The wall does not check it.
pub struct Access<'a> {
    database: &'a Database,
    program: Program,
    width: usize,
}

impl<'a> Access<'a> {
    fn new(database: &'a Database, sql: &str, width: usize) -> Result<Self> {
        Ok(Self { database, program: database.compile_own(sql)?, width })
    }

    pub fn run(&mut self, mut input: &[u8]) -> Result<Option<Vec<u8>>> {
        let Self { database, program, width } = self;
        let mut values = Vec::new();
        while !input.is_empty() {
            values.push(take_value(&mut input)?);
        }
        program.bind(values).map_err(|fault| database.explain_fault(fault))?;
        let found = database.wall.trusted(|| database.step(program))?;
        let row = found.then(|| image(program, *width));
        program.reset();
        Ok(row)
    }
}
