//! The message loop of a Postgres backend, from just after start-up.

mod command;
mod copy;
mod copy_binary;
mod copy_format;
mod cursor;
mod declare;
mod portal;
mod shape;
mod statement;
mod transaction;
mod two_phase;

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use tiergate_adapters::frame::backend::{self, Bare, Severity};
use tiergate_adapters::frame::frontend::{Formats, Message, Target};

use self::portal::Portal;
use self::statement::{Cache, Prepared, Statement};
use self::transaction::Transaction;
use crate::database::{Database, Forgotten, Ready};
use crate::error::{Result, SqlError, unsupported};
use crate::pipe::Wire;
use crate::settings::{DEFAULTS, REPORTED, Settings};

pub struct Session {
    database: Database,
    wire: Wire,
    transaction: Transaction,
    /// The prepared transaction. While there is one, `transaction` is idle and SQLite's is not.
    held: Option<Ready>,
    forgotten: Arc<Forgotten>,
    cache: Cache,
    prepared: HashMap<String, Rc<Prepared>>,
    portals: HashMap<String, Portal>,
    /// The settings as the proxy last heard of them.
    reported: Settings,
    /// Whether the running Query has several statements, which makes it a transaction block.
    in_script: bool,
}

impl Session {
    pub fn new(database: Database, wire: Wire, forgotten: Arc<Forgotten>) -> Self {
        Self {
            database,
            wire,
            transaction: Transaction::default(),
            held: None,
            forgotten,
            cache: Cache::new(),
            prepared: HashMap::new(),
            portals: HashMap::new(),
            reported: DEFAULTS.clone(),
            in_script: false,
        }
    }

    /// Serves until the pipe closes. Closing the file then rolls back whatever is open.
    pub fn serve(mut self) {
        let mut skipping = false;
        while let Ok((tag, body)) = self.wire.receive() {
            if tag == b'X' {
                return;
            }
            if !Message::is_known(tag) {
                let error = SqlError::protocol(format!("invalid frontend message type {tag}"));
                backend::report(&mut self.wire.out, Severity::Fatal, &error);
                let _ = self.wire.flush();
                return;
            }
            if skipping && tag != b'S' {
                continue;
            }
            let result = Message::decode(tag, &body).and_then(|message| self.handle(message));
            let ends_request = b"QSF".contains(&tag);
            skipping = result.is_err() && !ends_request;
            if let Err(error) = &result {
                self.fail(error);
            }
            if ends_request {
                self.ready();
            }
            let sent = if ends_request || skipping || tag == b'H' {
                self.wire.flush()
            } else {
                self.wire.flush_if_full()
            };
            if sent.is_err() || self.wire.broken {
                return;
            }
        }
    }

    fn handle(&mut self, message: Message<'_>) -> Result<()> {
        match message {
            Message::Query(text) => return self.query(text),
            Message::Sync => return self.finish_implicit(),
            Message::Describe(target, name) => return self.describe(target, name),
            Message::Execute { portal, max_rows } => return self.execute(portal, max_rows),
            Message::Parse { name, text, types } => {
                self.parse(name, text, &types)?;
                backend::bare(&mut self.wire.out, Bare::ParseComplete);
            }
            Message::Bind { portal, statement, arguments } => {
                self.bind(portal, statement, arguments)?;
                backend::bare(&mut self.wire.out, Bare::BindComplete);
            }
            Message::Close(target, name) => {
                match target {
                    Target::Statement => drop(self.prepared.remove(name)),
                    Target::Portal => drop(self.portals.remove(name)),
                }
                backend::bare(&mut self.wire.out, Bare::CloseComplete);
            }
            Message::FunctionCall => return Err(unsupported("the function call protocol")),
            // A client may go on sending a COPY that has already failed.
            Message::Flush
            | Message::Terminate
            | Message::CopyData(_)
            | Message::CopyDone
            | Message::CopyFail(_) => {}
        }
        Ok(())
    }

    fn query(&mut self, text: &str) -> Result<()> {
        self.prepared.remove("");
        self.portals.remove("");
        if let Some(portal) = self.portal_by_shape(text) {
            return self.run_simple(portal, true);
        }
        let statements = self.cache.parse(text, &[])?;
        if statements.is_empty() {
            self.finish_implicit()?;
            backend::bare(&mut self.wire.out, Bare::EmptyQuery);
        }
        self.in_script = statements.len() > 1;
        let result = statements.iter().enumerate().try_for_each(|(index, statement)| {
            let portal = self.simple_portal(statement)?;
            self.run_simple(portal, index + 1 == statements.len())
        });
        self.in_script = false;
        result
    }

    fn simple_portal(&mut self, statement: &Rc<Statement>) -> Result<Portal> {
        let prepared = self.prepare(statement, &[])?;
        if !prepared.parameters.is_empty() {
            crate::error::fail!("42P02", "there is no parameter ${}", prepared.parameters.len());
        }
        let formats = self.fetched(statement).map_or(&[][..], |cursor| &cursor.formats);
        Ok(self.new_portal(prepared, Vec::new(), Formats(formats)))
    }

    fn run_simple(&mut self, mut portal: Portal, last: bool) -> Result<()> {
        if portal.prepared.outputs.is_some() {
            portal.prepared.describe_rows(&mut self.wire.out, Formats(&portal.formats));
        }
        let tag = self.run(&mut portal, u64::MAX)?;
        drop(portal);
        // As in Postgres, a commit that fails takes the place of the last tag.
        if last {
            self.finish_implicit()?;
        }
        backend::command_complete(&mut self.wire.out, &tag.unwrap_or_default());
        self.wire.flush_if_full()
    }

    fn fail(&mut self, error: &SqlError) {
        if error.state == crate::error::SqlState::QUERY_CANCELED {
            self.database.shared.spend_cancel();
        }
        self.abort();
        backend::report(&mut self.wire.out, Severity::Error, error);
    }

    fn notify(&mut self, severity: Severity, notice: &SqlError) {
        let quiet = match self.database.shared.settings.lock().find("client_min_messages") {
            Some("error") => true,
            level => level == Some("warning") && severity == Severity::Notice,
        };
        if !quiet {
            backend::report(&mut self.wire.out, severity, notice);
        }
    }

    fn ready(&mut self) {
        let settings = self.database.shared.settings.lock();
        if !settings.same_values(&self.reported) {
            for (name, _) in
                REPORTED.iter().filter(|(name, _)| settings.find(name) != self.reported.find(name))
            {
                backend::parameter_status(
                    &mut self.wire.out,
                    name,
                    settings.find(name).unwrap_or_default(),
                );
            }
            self.reported = settings.clone();
        }
        backend::ready(&mut self.wire.out, self.transaction.status());
    }
}
