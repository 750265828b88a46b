//! The rows that the open transaction has changed.
//!
//! While it runs, only the keys that it touches are noted, by triggers and cascades too. When its
//! changes are wanted, each key is read twice: in the transaction, and over a second connection,
//! which sees what is committed. The write lock keeps that still. So work that was undone, and
//! the order of the work, leave no trace. Changes of schema and virtual tables are refused.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::rc::Rc;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, ffi};

use super::Database;
use super::image::{Layout, SEQUENCES, put_value};
use super::schema::{Schema, Table, is_reserved};
use crate::error::{Result, SqlError, error, fail};

const MAX_KEYS: usize = 1_000_000;
const MAX_KEY_BYTES: usize = 32 << 20;
const KEPT_KEYS: usize = 1024;

/// The net change to one row. Its images differ, and `None` means that there is no such row.
pub struct Change<'a> {
    pub table: &'a Layout,
    pub key: &'a [u8],
    pub before: Option<&'a [u8]>,
    pub after: Option<&'a [u8]>,
}

/// Why noting has stopped.
#[derive(Clone, Copy)]
enum Gap {
    TooLarge,
    Unreadable,
}

/// A point to go back to. The default is the start of the transaction.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    keys: usize,
    gap: Option<Gap>,
}

#[derive(Default)]
struct Notes {
    schema: Rc<Schema>,
    /// Each key's table, and where the key ends in `bytes`.
    keys: Vec<(Rc<Table>, usize)>,
    bytes: Vec<u8>,
    gap: Option<Gap>,
    /// The table last looked up in `schema`.
    recent: Option<Rc<Table>>,
}

pub struct Capture {
    connection: Rc<Connection>,
    notes: Rc<RefCell<Notes>>,
}

type ReadColumn =
    unsafe extern "C" fn(*mut ffi::sqlite3, c_int, *mut *mut ffi::sqlite3_value) -> c_int;

/// Appends a column of the row that is about to change.
///
/// # Safety
/// Only inside the pre-update hook of `handle`.
unsafe fn put_column(
    out: &mut Vec<u8>,
    handle: *mut ffi::sqlite3,
    read: ReadColumn,
    index: usize,
) -> Option<()> {
    let mut value = ptr::null_mut();
    // SAFETY: the hook is running, so the value lives; it is read only as the type that it has.
    unsafe {
        (read(handle, index as c_int, &raw mut value) == ffi::SQLITE_OK).then_some(())?;
        let bytes = |start: *const u8| match usize::try_from(ffi::sqlite3_value_bytes(value)) {
            Ok(0) => Some(&[][..]),
            Ok(length) if !start.is_null() => Some(std::slice::from_raw_parts(start, length)),
            _ => None,
        };
        let value = match ffi::sqlite3_value_type(value) {
            ffi::SQLITE_INTEGER => ValueRef::Integer(ffi::sqlite3_value_int64(value)),
            ffi::SQLITE_FLOAT => ValueRef::Real(ffi::sqlite3_value_double(value)),
            ffi::SQLITE_TEXT => ValueRef::Text(bytes(ffi::sqlite3_value_text(value))?),
            ffi::SQLITE_BLOB => ValueRef::Blob(bytes(ffi::sqlite3_value_blob(value).cast())?),
            _ => return None,
        };
        put_value(out, value);
    }
    Some(())
}

unsafe extern "C" fn before_change(
    notes: *mut c_void,
    handle: *mut ffi::sqlite3,
    action: c_int,
    _database: *const c_char,
    table: *const c_char,
    old_id: i64,
    new_id: i64,
) {
    // SAFETY: `Capture` removes the hook before it frees the notes, and the name is terminated.
    let (notes, name) = unsafe { (&*notes.cast::<RefCell<Notes>>(), CStr::from_ptr(table)) };
    // Only our own writes to reserved tables can happen while the notes are being read.
    let Ok(mut notes) = notes.try_borrow_mut() else { return };
    let Some(table) = notes.find(name.to_bytes()) else { return };
    let same_key = action == ffi::SQLITE_UPDATE && table.stored_key.is_empty() && old_id == new_id;
    let sides: [(bool, i64, ReadColumn); 2] = [
        (action != ffi::SQLITE_INSERT, old_id, ffi::sqlite3_preupdate_old),
        (action != ffi::SQLITE_DELETE && !same_key, new_id, ffi::sqlite3_preupdate_new),
    ];
    for (_, id, read) in sides.into_iter().filter(|(wanted, ..)| *wanted) {
        if table.stored_key.is_empty() {
            put_value(&mut notes.bytes, ValueRef::Integer(id));
        }
        for (index, _) in &table.stored_key {
            // SAFETY: this is the pre-update hook of `handle`.
            if unsafe { put_column(&mut notes.bytes, handle, read, *index) }.is_none() {
                notes.gap = Some(Gap::Unreadable);
            }
        }
        let end = notes.bytes.len();
        notes.keys.push((Rc::clone(&table), end));
    }
    if notes.keys.len() > MAX_KEYS || notes.bytes.len() > MAX_KEY_BYTES {
        notes.gap = Some(Gap::TooLarge);
    }
}

impl Notes {
    /// The table of this name, if its changes are to be noted.
    fn find(&mut self, name: &[u8]) -> Option<Rc<Table>> {
        if self.gap.is_some() {
            return None;
        }
        if !self
            .recent
            .as_ref()
            .is_some_and(|table| table.name.as_bytes().eq_ignore_ascii_case(name))
        {
            let name = String::from_utf8_lossy(name).to_ascii_lowercase();
            self.recent = self.schema.tables.get(&name).cloned();
            if self.recent.is_none() && !is_reserved(&name) {
                self.gap = Some(Gap::Unreadable);
            }
        }
        self.recent.clone()
    }
}

impl Capture {
    /// Must come before any statement is compiled, or a DELETE could skip its rows.
    pub(super) fn install(connection: &Rc<Connection>) -> Self {
        let notes = Rc::<RefCell<Notes>>::default();
        let context = Rc::as_ptr(&notes).cast_mut().cast();
        // SAFETY: the connection is open and stays on this thread; `drop` removes the hook.
        unsafe { ffi::sqlite3_preupdate_hook(connection.handle(), Some(before_change), context) };
        Self { connection: Rc::clone(connection), notes }
    }

    pub(super) fn use_schema(&self, schema: &Rc<Schema>) {
        let mut notes = self.notes.borrow_mut();
        (notes.schema, notes.recent) = (Rc::clone(schema), None);
    }

    pub fn mark(&self) -> Mark {
        let notes = self.notes.borrow();
        Mark { keys: notes.keys.len(), gap: notes.gap }
    }

    /// Drops what was noted after `mark`, once SQLite has undone or committed it.
    pub fn rewind(&self, mark: Mark) {
        let notes = &mut *self.notes.borrow_mut();
        notes.keys.truncate(mark.keys);
        notes.bytes.truncate(notes.keys.last().map_or(0, |(_, end)| *end));
        notes.gap = mark.gap;
        if mark.keys == 0 {
            notes.keys.shrink_to(KEPT_KEYS);
            notes.bytes.shrink_to(KEPT_KEYS * 16);
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_preupdate_hook(self.connection.handle(), None, ptr::null_mut()) };
    }
}

/// A kind of commit whose changes must be recorded, and the way round its limits.
#[derive(Clone, Copy)]
pub struct Limited(&'static str, &'static str);

pub const SPANNING: Limited = Limited(
    "a commit across sites",
    "Split the transaction, or make the large change in one that writes at no other site.",
);
pub const PUBLISHING: Limited =
    Limited("a commit that a feed must carry", "Split the transaction.");

impl Limited {
    pub fn too_large(self, what: String) -> SqlError {
        error!("54000", "{} can {what} at a SQLite site", self.0).with_hint(self.1)
    }
}

impl Database {
    /// Gives each net change of the open transaction, table by table, with [`SEQUENCES`] last.
    /// The transaction must hold the write lock.
    pub fn each_change(&mut self, visit: impl FnMut(Change<'_>) -> Result<()>) -> Result<()> {
        self.beside_committed(|own, committed| own.compare(committed, visit))
    }

    /// As [`Self::each_change`], for the published tables alone, whatever else has been done.
    pub(super) fn each_published_change(
        &mut self,
        mut visit: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let schema = Rc::clone(&self.schema);
        let is_published = |table: &Table| schema.published.contains(&table.name);
        let notes = self.capture.notes.borrow();
        self.check_gap(notes.gap, PUBLISHING)?;
        if !notes.keys.iter().any(|(table, _)| is_published(table)) {
            return Ok(());
        }
        drop(notes);
        self.beside_committed(|own, committed| {
            own.compare_noted(committed, is_published, &mut visit)
        })
    }

    fn beside_committed(&mut self, work: impl FnOnce(&Self, &Self) -> Result<()>) -> Result<()> {
        // A full-text table holds its writes back until a savepoint or the commit.
        self.run("SAVEPOINT flush")?;
        let committed = match self.committed.take() {
            Some(committed) => committed,
            None => Box::new(Self::open(&self.path, &self.shared, self.wall.grant.clone())?),
        };
        self.require_same_file()?;
        committed.run("BEGIN")?;
        committed.run("SELECT 1 FROM sqlite_schema LIMIT 1")?;
        let result = work(self, &committed);
        committed.run("ROLLBACK")?;
        self.committed = Some(committed);
        result
    }

    fn compare(
        &self,
        committed: &Self,
        mut visit: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let version = |side: &Self| side.rows("PRAGMA schema_version", |row| row.integer(0));
        if version(self)? != version(committed)? {
            return Err(error!(
                "0A000",
                "a commit across sites cannot change the schema of SQLite site \"{}\"",
                self.shared.site
            )
            .with_hint("Change the schema in a transaction that writes at no other site."));
        }
        self.check_gap(self.capture.notes.borrow().gap, SPANNING)?;
        self.compare_noted(committed, |_| true, &mut visit)?;
        // The hook is not told of these, and there is only one for each table.
        if self.has_table(SEQUENCES)? {
            let table = Layout::sequences();
            let (old, new) = (table.all(committed)?, table.all(self)?);
            if old != new {
                let keys = old.iter().chain(&new).map(|image| table.key_of(image));
                self.compare_rows(committed, &table, keys.collect::<Result<_>>()?, &mut visit)?;
            }
        }
        Ok(())
    }

    fn check_gap(&self, gap: Option<Gap>, limited: Limited) -> Result<()> {
        match gap {
            Some(Gap::TooLarge) => {
                let size = MAX_KEY_BYTES >> 20;
                let what =
                    format!("change rows at most {MAX_KEYS} times, with {size} MiB of keys,");
                Err(limited.too_large(what))
            }
            Some(Gap::Unreadable) => {
                fail!("0A000", "the changes at site \"{}\" cannot be recorded", self.shared.site)
            }
            None => Ok(()),
        }
    }

    fn compare_noted(
        &self,
        committed: &Self,
        wanted: impl Fn(&Table) -> bool,
        visit: &mut impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let notes = self.capture.notes.borrow();
        let mut tables = BTreeMap::<&str, (&Table, BTreeSet<&[u8]>)>::new();
        let mut start = 0;
        for (table, end) in &notes.keys {
            let (_, keys) = tables.entry(&table.name).or_insert((table, BTreeSet::new()));
            keys.insert(&notes.bytes[std::mem::replace(&mut start, *end)..*end]);
        }
        for (table, keys) in tables.into_values().filter(|(table, _)| wanted(table)) {
            self.compare_rows(committed, &Layout::of(table)?, keys, visit)?;
        }
        Ok(())
    }

    fn compare_rows(
        &self,
        committed: &Self,
        table: &Layout,
        keys: BTreeSet<&[u8]>,
        visit: &mut impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let (mut old, mut new) = (table.reader(committed)?, table.reader(self)?);
        let mut seen = HashSet::new();
        for key in keys {
            if self.shared.is_ending() {
                fail!("57014", "canceling statement due to user request");
            }
            let (before, after) = (old.run(key)?, new.run(key)?);
            let (before, after) = (before.as_deref(), after.as_deref());
            let Some(image) = before.or(after).filter(|_| before != after) else { continue };
            // Under a collation, keys that are spelled differently can find the same row.
            let key = table.key_of(image)?;
            if seen.insert(key.to_owned()) {
                visit(Change { table, key, before, after })?;
            }
        }
        Ok(())
    }
}
