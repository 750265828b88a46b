//! A durable prepare: the redo record, the marker that commits with the work, and recovery.
//!
//! A transaction has committed exactly when its marker is in the file. One that changes no row
//! needs neither marker nor recovery.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;

use super::image::{Layout, SEQUENCES};
use super::record::{self, TableRedo, Writer, digest};
use super::{Database, program};
use crate::error::{Result, SqlError, error, fail};
use crate::value::stored::quote_text;

const MARKERS: &str = "tiergate_commits_v1";
/// Past this, a marker is left in the file, where it costs only its row.
const MAX_FORGOTTEN: usize = 100_000;
const DELETED_AT_ONCE: usize = 1000;

/// The names of markers that are no longer needed, until a commit has deleted them.
#[derive(Default)]
pub struct Forgotten(Mutex<BTreeSet<String>>);

impl Forgotten {
    pub fn add(&self, names: &[String]) {
        let mut set = self.0.lock();
        let room = MAX_FORGOTTEN.saturating_sub(set.len());
        set.extend(names.iter().take(room).cloned());
    }

    fn some(&self) -> Vec<String> {
        self.0.lock().iter().take(DELETED_AT_ONCE).cloned().collect()
    }
}

/// A transaction that is ready to commit.
pub struct Ready {
    pub name: String,
    /// The markers that it deletes.
    deleted: Vec<String>,
}

impl Database {
    /// Does all that could refuse a commit, and gives the redo record. After an error, or if it
    /// is not to commit, the transaction must be rolled back.
    pub fn prepare(&mut self, name: &str, forgotten: &Forgotten) -> Result<(Ready, Vec<u8>)> {
        let (mut record, mut deleted) = (Writer::new(name), Vec::new());
        if program::holds_write_lock(&self.connection) {
            if program::has_deferred_violations(&self.connection) {
                fail!("23503", "the change violates a foreign key constraint");
            }
            self.fill_outbox()?;
            self.each_change(|change| record.add(change))?;
        }
        if !record.is_empty() {
            deleted = forgotten.some();
            if !self.mark(name, &deleted)? {
                fail!("42710", "transaction identifier \"{name}\" is already in use");
            }
        }
        Ok((Ready { name: name.to_owned(), deleted }, record.finish()))
    }

    pub fn commit_prepared(&self, ready: &Ready, forgotten: &Forgotten) -> Result<()> {
        if self.in_transaction() {
            self.require_same_file()?;
            self.run("COMMIT")?;
        }
        let mut set = forgotten.0.lock();
        ready.deleted.iter().for_each(|name| _ = set.remove(name));
        Ok(())
    }

    /// Writes the marker, and says whether it is new.
    fn mark(&mut self, name: &str, deleted: &[String]) -> Result<bool> {
        if !self.has_table(MARKERS)? {
            self.forget_schema();
            self.run(&format!("CREATE TABLE {MARKERS} (name TEXT PRIMARY KEY, visits INTEGER NOT NULL) WITHOUT ROWID"))?;
        }
        if !deleted.is_empty() {
            let names: Vec<_> = deleted.iter().map(|name| quote_text(name)).collect();
            self.run(&format!("DELETE FROM {MARKERS} WHERE name IN ({})", names.join(", ")))?;
        }
        // A process that died while committing may have left its marker visible but not synced.
        // Changing the row makes this commit sync it.
        let visit = format!(
            "INSERT INTO {MARKERS} VALUES ({}, 1) ON CONFLICT DO UPDATE SET visits = visits + 1 RETURNING visits",
            quote_text(name)
        );
        Ok(self.rows(&visit, |row| row.integer(0))? == [1])
    }

    /// Commits the record's changes, unless they have been. Closing the file undoes a failure.
    pub fn redo(mut self, name: &str, record: &[u8]) -> Result<()> {
        let tables = record::read(name, record)?;
        if tables.is_empty() {
            return Ok(());
        }
        // The record already holds what these did, and has passed what they check.
        self.connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)
            .map_err(|cause| error!("XX000", "{cause}"))?;
        self.run("PRAGMA foreign_keys = OFF")?;
        self.run("PRAGMA ignore_check_constraints = ON")?;
        self.run("BEGIN IMMEDIATE")?;
        if self.mark(name, &[])? {
            self.with_schema(|_| Ok(()))?;
            self.apply(name, &tables)?;
            self.fill_outbox()?;
        }
        self.require_same_file()?;
        self.run("COMMIT")
    }

    fn apply(&self, name: &str, tables: &[TableRedo<'_>]) -> Result<()> {
        let sequences = Layout::sequences();
        let saved = self.has_table(SEQUENCES)?.then(|| sequences.all(self)).transpose()?;
        for redo in tables.iter().filter(|redo| redo.name != SEQUENCES) {
            let table = self.schema.tables.get(redo.name);
            let table = table.ok_or_else(|| self.diverged(name, redo))?;
            self.apply_rows(name, &Layout::of(table)?, redo)?;
        }
        // Those inserts moved the sequences, and not always as the transaction did.
        if let Some(saved) = saved {
            self.run(&format!("DELETE FROM {SEQUENCES}"))?;
            let mut inserter = sequences.inserter(self)?;
            saved.iter().try_for_each(|image| inserter.run(image).map(drop))?;
        }
        let mut last = tables.iter().filter(|redo| redo.name == SEQUENCES);
        last.try_for_each(|redo| self.apply_rows(name, &sequences, redo))
    }

    /// Deletes every old row before it inserts any new one, so rows may swap unique values.
    fn apply_rows(&self, name: &str, table: &Layout, redo: &TableRedo<'_>) -> Result<()> {
        let require = |holds: bool| if holds { Ok(()) } else { Err(self.diverged(name, redo)) };
        require(digest(Some(table.definition.as_bytes())) == redo.definition_digest)?;
        let (mut reader, mut deleter) = (table.reader(self)?, table.deleter(self)?);
        for row in &redo.rows {
            require(digest(reader.run(row.key)?.as_deref()) == row.before_digest)?;
            deleter.run(row.key)?;
        }
        let mut inserter = table.inserter(self)?;
        for row in &redo.rows {
            if let Some(image) = row.after {
                let inserted = inserter.run(image);
                require(
                    !inserted.as_ref().is_err_and(|error| error.state.as_str().starts_with("23")),
                )?;
                inserted?;
            }
            require(reader.run(row.key)?.as_deref() == row.after)?;
        }
        Ok(())
    }

    fn diverged(&self, name: &str, redo: &TableRedo<'_>) -> SqlError {
        let (site, table) = (&self.shared.site, redo.name);
        error!("XX001", "transaction \"{name}\" cannot be redone at site \"{site}\": table \"{table}\" has changed since it was prepared")
            .with_hint("Undo what another program changed in the file, or put back the file that was replaced.")
    }
}
