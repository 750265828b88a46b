//! PREPARE TRANSACTION, and the two statements that end it.
//!
//! The transaction stays open on its connection. What outlives that is the redo record.

use tiergate_adapters::frame::backend::{self, Severity, Status};

use super::Session;
use crate::database::Ready;
use crate::error::{Result, SqlError, error, fail};
use crate::value::text;

/// Postgres's limit, in bytes.
const MAX_NAME: usize = 199;

pub fn busy(ready: &Ready) -> SqlError {
    error!("55000", "the connection holds prepared transaction \"{}\"", ready.name)
        .with_hint("Send COMMIT PREPARED or ROLLBACK PREPARED first.")
}

impl Session {
    pub(super) fn prepare_transaction(&mut self, name: &str) -> Result<&'static str> {
        let status = self.transaction.status();
        if status == Status::Idle {
            self.notify(Severity::Warning, &error!("25P01", "there is no transaction in progress"));
        }
        if status != Status::Open {
            self.roll_back();
            return Ok("ROLLBACK");
        }
        self.portals.clear();
        let prepared = if name.len() > MAX_NAME {
            Err(error!("22023", "transaction identifier \"{name}\" is too long"))
        } else {
            self.database.prepare(name, &self.forgotten)
        };
        let (ready, record) = prepared.inspect_err(|_| self.roll_back())?;
        backend::data_row(&mut self.wire.out, &[Some(text::hex(&record))]);
        self.leave_transaction();
        self.held = Some(ready);
        Ok("PREPARE TRANSACTION")
    }

    pub(super) fn finish_prepared(&mut self, name: &str, commit: bool) -> Result<&'static str> {
        let tag = if commit { "COMMIT PREPARED" } else { "ROLLBACK PREPARED" };
        if self.transaction.status() != Status::Idle {
            fail!("25001", "{tag} cannot run inside a transaction block");
        }
        let Some(ready) = self.held.take_if(|ready| ready.name == name) else {
            fail!("42704", "prepared transaction with identifier \"{name}\" does not exist");
        };
        let result =
            if commit { self.database.commit_prepared(&ready, &self.forgotten) } else { Ok(()) };
        self.roll_back();
        result.map(|()| tag)
    }
}
