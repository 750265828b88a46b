//! Postgres's transaction states, over a SQLite transaction that opens only at the first write.
//!
//! A failed statement fails its transaction, so rolling that back is what makes it atomic.

use pg_query::protobuf::{TransactionStmt, TransactionStmtKind as Control};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::frame::backend::{Severity, Status};

use super::Session;
use super::cursor::Cursor;
use super::statement::{Command, Statement};
use crate::database::Mark;
use crate::error::{Result, error, fail, unsupported};
use crate::settings::Settings;
use crate::translate::tree::{self, each, required};
use crate::value::time;

const MAX_SAVEPOINTS: usize = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Block {
    #[default]
    None,
    /// Ends with the Query or at the next Sync.
    Implicit,
    Explicit,
    Failed,
}

#[derive(Default)]
pub struct Transaction {
    block: Block,
    /// The settings at its start.
    settings: Settings,
    savepoints: Vec<Savepoint>,
    pub savepoints_made: u64,
    touched_file: bool,
    /// Whether SQLite's write transaction is open, with a savepoint for each of ours.
    writing: bool,
    pub changed_schema: bool,
    /// Whether SET CONSTRAINTS has made deferred keys immediate.
    pub immediate: bool,
}

struct Savepoint {
    name: String,
    number: u64,
    settings: Settings,
    /// Whether the transaction had written by then.
    after_write: bool,
    captured: Mark,
    immediate: bool,
}

impl Transaction {
    pub fn status(&self) -> Status {
        match self.block {
            Block::None | Block::Implicit => Status::Idle,
            Block::Explicit => Status::Open,
            Block::Failed => Status::Failed,
        }
    }

    pub fn is_active(&self) -> bool {
        self.block != Block::None
    }

    pub fn require_working(&self) -> Result<()> {
        if self.block == Block::Failed {
            fail!(
                "25P02",
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        Ok(())
    }

    fn require_block(&self, command: &str) -> Result<()> {
        if self.status() == Status::Idle {
            fail!("25P01", "{command} can only be used in transaction blocks");
        }
        Ok(())
    }

    fn find(&self, name: &str) -> Result<usize> {
        let found = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        found.ok_or_else(|| error!("3B001", "savepoint \"{name}\" does not exist"))
    }
}

impl Session {
    pub(super) fn in_block(&self) -> bool {
        self.in_script || self.transaction.status() != Status::Idle
    }

    /// Starts a transaction if there is none, and checks that the statement may run in it.
    pub(super) fn enter(&mut self, statement: &Statement) -> Result<()> {
        if let Some(ready) = &self.held {
            let ends = matches!(statement.node(), Some(NodeEnum::TransactionStmt(control))
                if matches!(control.kind(), Control::TransStmtCommitPrepared | Control::TransStmtRollbackPrepared));
            return if ends { Ok(()) } else { Err(super::two_phase::busy(ready)) };
        }
        if self.transaction.block == Block::None {
            let mut settings = self.database.shared.settings.lock();
            settings.now = time::clock();
            self.transaction = Transaction {
                block: Block::Implicit,
                settings: settings.clone(),
                ..Transaction::default()
            };
        }
        match &statement.command {
            Command::Empty => Ok(()),
            Command::Sql(NodeEnum::TransactionStmt(control))
                if matches!(
                    control.kind(),
                    Control::TransStmtCommit
                        | Control::TransStmtRollback
                        | Control::TransStmtRollbackTo
                        | Control::TransStmtPrepare
                ) =>
            {
                Ok(())
            }
            _ => self.transaction.require_working(),
        }
    }

    /// Checks, once in each transaction, that the file is still the one that is open.
    pub(super) fn touch_file(&mut self) -> Result<()> {
        if !self.transaction.touched_file {
            self.database.follow_file()?;
            self.transaction.touched_file = true;
        }
        Ok(())
    }

    pub(super) fn begin_read(&mut self) -> Result<()> {
        self.touch_file()?;
        if !self.database.in_transaction() {
            self.set_portals_aside(false)?;
            if self.database.shared.settings.lock().repeatable {
                self.database.run("BEGIN")?;
                self.database.with_schema(|_| Ok(()))?;
            }
        }
        Ok(())
    }

    pub(super) fn begin_write(&mut self, command: &str) -> Result<()> {
        if self.database.shared.settings.lock().read_only {
            fail!("25006", "cannot execute {command} in a read-only transaction");
        }
        self.touch_file()?;
        self.set_portals_aside(true)?;
        if !self.transaction.writing {
            // A pinned snapshot is upgraded by the write itself, or fails if it is out of date.
            if !self.database.in_transaction() {
                self.database.run("BEGIN IMMEDIATE")?;
            }
            self.transaction.writing = true;
            for savepoint in &self.transaction.savepoints {
                self.database.run(&format!("SAVEPOINT s{}", savepoint.number))?;
            }
        }
        Ok(())
    }

    pub(super) fn finish_implicit(&mut self) -> Result<()> {
        if self.transaction.block == Block::Implicit { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        self.portals.clear();
        if self.database.in_transaction() {
            let committed = self.database.fill_outbox().and_then(|()| self.database.run("COMMIT"));
            committed.inspect_err(|_| self.roll_back())?;
        }
        self.leave_transaction();
        Ok(())
    }

    /// Ends the transaction as far as the session goes, keeping what it has set.
    pub(super) fn leave_transaction(&mut self) {
        self.database.capture.rewind(Mark::default());
        self.database.shared.settings.lock().end_transaction();
        self.transaction = Transaction::default();
    }

    pub(super) fn roll_back(&mut self) {
        self.portals.clear();
        self.release_file();
        if self.transaction.is_active() {
            self.database.shared.settings.lock().restore(&self.transaction.settings);
        }
        self.transaction = Transaction::default();
    }

    /// Rolls SQLite's transaction back. If even that fails, the connection must not be used again.
    fn release_file(&mut self) {
        if self.database.in_transaction() && self.database.run("ROLLBACK").is_err() {
            self.wire.broken = true;
        }
        if self.transaction.changed_schema {
            self.database.forget_schema();
        }
        self.database.capture.rewind(Mark::default());
        self.transaction.writing = false;
    }

    /// Fails the transaction after an error, and lets go of what cannot be recovered.
    pub(super) fn abort(&mut self) {
        if self.held.is_some() {
            return;
        }
        if self.transaction.status() == Status::Idle {
            return self.roll_back();
        }
        self.transaction.block = Block::Failed;
        let last = self.transaction.savepoints.last();
        let since = last.map_or(0, |savepoint| savepoint.number);
        for portal in self.portals.values_mut().filter(|portal| portal.born >= since) {
            portal.cursor = Some(Cursor::failed(error!("55000", "the portal cannot be run")));
        }
        self.database
            .shared
            .settings
            .lock()
            .restore(last.map_or(&self.transaction.settings, |savepoint| &savepoint.settings));
        // SQLite itself rolls everything back after some errors.
        if last.is_none() || !self.database.in_transaction() {
            self.release_file();
        }
    }

    pub(super) fn control(&mut self, control: &TransactionStmt) -> Result<&'static str> {
        let name = &control.savepoint_name;
        Ok(match control.kind() {
            kind @ (Control::TransStmtBegin | Control::TransStmtStart) => {
                if self.transaction.block == Block::Explicit {
                    self.notify(
                        Severity::Warning,
                        &error!("25001", "there is already a transaction in progress"),
                    );
                }
                self.transaction.block = Block::Explicit;
                self.set_modes(&control.options, "")?;
                if kind == Control::TransStmtBegin { "BEGIN" } else { "START TRANSACTION" }
            }
            kind @ (Control::TransStmtCommit | Control::TransStmtRollback) => {
                crate::error::refuse_if(control.chain, "AND CHAIN")?;
                if self.transaction.block == Block::Implicit {
                    self.notify(
                        Severity::Warning,
                        &error!("25P01", "there is no transaction in progress"),
                    );
                }
                if kind == Control::TransStmtCommit && self.transaction.block != Block::Failed {
                    return self.commit().map(|()| "COMMIT");
                }
                self.roll_back();
                "ROLLBACK"
            }
            Control::TransStmtSavepoint => self.savepoint(name).map(|()| "SAVEPOINT")?,
            Control::TransStmtRelease => {
                self.transaction.require_block("RELEASE SAVEPOINT")?;
                let index = self.transaction.find(name)?;
                if self.transaction.writing {
                    self.database
                        .run(&format!("RELEASE s{}", self.transaction.savepoints[index].number))?;
                }
                self.transaction.savepoints.truncate(index);
                "RELEASE"
            }
            Control::TransStmtRollbackTo => self.roll_back_to(name).map(|()| "ROLLBACK")?,
            Control::TransStmtPrepare => self.prepare_transaction(&control.gid)?,
            Control::TransStmtCommitPrepared => self.finish_prepared(&control.gid, true)?,
            Control::TransStmtRollbackPrepared => self.finish_prepared(&control.gid, false)?,
            _ => return Err(unsupported("this transaction statement")),
        })
    }

    fn savepoint(&mut self, name: &str) -> Result<()> {
        let transaction = &mut self.transaction;
        transaction.require_block("SAVEPOINT")?;
        if transaction.savepoints.len() >= MAX_SAVEPOINTS {
            fail!(
                "54000",
                "a transaction on a SQLite site can hold at most {MAX_SAVEPOINTS} savepoints"
            );
        }
        transaction.savepoints_made += 1;
        let number = transaction.savepoints_made;
        if transaction.writing {
            self.database.run(&format!("SAVEPOINT s{number}"))?;
        }
        let settings = self.database.shared.settings.lock().clone();
        transaction.savepoints.push(Savepoint {
            name: name.to_owned(),
            number,
            settings,
            after_write: transaction.writing,
            immediate: transaction.immediate,
            captured: self.database.capture.mark(),
        });
        Ok(())
    }

    fn roll_back_to(&mut self, name: &str) -> Result<()> {
        self.transaction.require_block("ROLLBACK TO SAVEPOINT")?;
        let index = self.transaction.find(name)?;
        let Savepoint { number, after_write, captured, ref settings, .. } =
            self.transaction.savepoints[index];
        let (settings, writing) = (settings.clone(), self.transaction.writing);
        if after_write && !writing {
            return Err(error!(
                "40000",
                "SQLite has rolled back the whole transaction, so savepoint \"{name}\" is lost"
            )
            .with_hint("Send ROLLBACK, and run the transaction again."));
        }
        self.portals.retain(|_, portal| portal.born < number);
        if writing {
            self.set_portals_aside(false)?;
            if after_write || settings.repeatable {
                self.database.run(&format!("ROLLBACK TO s{number}"))?;
                self.database.capture.rewind(captured);
            } else {
                // No write is left, so other writers need not wait.
                self.release_file();
            }
        }
        if self.transaction.changed_schema {
            self.database.forget_schema();
        }
        self.database.shared.settings.lock().restore(&settings);
        self.transaction.immediate = self.transaction.savepoints[index].immediate;
        self.transaction.savepoints.truncate(index + 1);
        self.transaction.block = Block::Explicit;
        Ok(())
    }

    /// Applies READ ONLY, ISOLATION LEVEL and the like, to the settings that start with `prefix`.
    pub(super) fn set_modes(&mut self, modes: &[Node], prefix: &str) -> Result<()> {
        let mut settings = self.database.shared.settings.lock();
        let was_read_only = settings.read_only;
        for mode in each!(modes, DefElem) {
            let value = tree::word(required(&mode.arg)?)?;
            let value = if mode.defname.ends_with("deferrable") {
                if value == "1" { "on" } else { "off" }
            } else {
                &value
            };
            settings.set(&format!("{prefix}{}", mode.defname), Some(value), false)?;
        }
        if was_read_only
            && !settings.read_only
            && (self.transaction.touched_file || !self.transaction.savepoints.is_empty())
        {
            fail!("25001", "transaction read-write mode must be set before any query");
        }
        Ok(())
    }
}
