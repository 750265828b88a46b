//! Portals: binding, describing and running them.

use std::rc::Rc;

use bytes::BytesMut;
use pg_query::NodeEnum;
use pg_query::protobuf::ExecuteStmt;
use rusqlite::types::Value;
use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::{Arguments, Formats, Target};

use super::Session;
use super::cursor::{Cursor, Running};
use super::statement::{Command, Compiled, Prepared};
use crate::error::{Result, SqlError, SqlState, error, fail};
use crate::translate::{Translator, Verb};
use crate::value::{binary, stored, text, utf8};

const MAX_PORTALS: usize = 1000;
/// How many bytes of rows a connection's portals may set aside.
pub const MAX_HELD: usize = 128 << 20;

pub struct Portal {
    pub prepared: Rc<Prepared>,
    pub values: Vec<Value>,
    pub formats: Vec<u8>,
    /// `None` until it first runs.
    pub cursor: Option<Cursor>,
    /// The verb of what it runs, if that is a query or a change of rows.
    pub verb: Option<Verb>,
    /// How many savepoints its transaction had made when it was bound.
    pub born: u64,
}

fn no_portal(name: &str) -> SqlError {
    error!("34000", "portal \"{name}\" does not exist")
}

impl Session {
    pub(super) fn new_portal(
        &self,
        prepared: Rc<Prepared>,
        values: Vec<Value>,
        formats: Formats<'_>,
    ) -> Portal {
        let verb = prepared.statement.verb();
        Portal {
            prepared,
            values,
            formats: formats.0.to_vec(),
            cursor: None,
            verb,
            born: self.transaction.savepoints_made,
        }
    }

    pub(super) fn bind(
        &mut self,
        name: &str,
        statement: &str,
        arguments: Arguments<'_>,
    ) -> Result<()> {
        let prepared = self.find_current(statement)?;
        let (wanted, given) = (prepared.parameters.len(), arguments.count);
        if given != wanted {
            fail!(
                "08P01",
                "bind message supplies {given} parameters, but prepared statement \"{statement}\" requires {wanted}"
            );
        }
        let width = prepared.outputs.as_ref().map(|outputs| outputs.len());
        for (formats, count) in
            [(arguments.formats, Some(given)), (arguments.result_formats, width)]
        {
            if formats.count() > 1 && count.is_some_and(|count| count != formats.count()) {
                fail!("08P01", "bind message has the wrong number of formats");
            }
        }
        self.enter(&prepared.statement)?;
        if name.is_empty() {
            self.portals.remove(name);
        } else {
            self.check_room_for_portal(name)?;
        }
        let settings = self.database.shared.settings.lock();
        let values = arguments.values().zip(&prepared.parameters).enumerate().map(
            |(index, (bytes, &of))| match bytes {
                None => Ok(Value::Null),
                Some(bytes) if arguments.formats.is_binary(index) => {
                    stored::store(of, binary::parse(of, bytes)?)
                }
                Some(bytes) => stored::store(of, text::parse(of, utf8(bytes)?, &settings)?),
            },
        );
        let values = values.collect::<Result<_>>()?;
        drop(settings);
        let portal = self.new_portal(prepared, values, arguments.result_formats);
        self.portals.insert(name.to_owned(), portal);
        Ok(())
    }

    pub(super) fn check_room_for_portal(&self, name: &str) -> Result<()> {
        if self.portals.contains_key(name) {
            fail!("42P03", "cursor \"{name}\" already exists");
        } else if self.portals.len() >= MAX_PORTALS {
            fail!("54000", "a connection to a SQLite site can hold at most {MAX_PORTALS} portals");
        }
        Ok(())
    }

    /// A prepared statement. A FETCH takes on the columns of the cursor that now has its name.
    fn find_current(&mut self, name: &str) -> Result<Rc<Prepared>> {
        let prepared = self.find_prepared(name)?;
        if matches!(prepared.statement.node(), Some(NodeEnum::FetchStmt(_))) {
            return self.prepare(&prepared.statement, &prepared.oids);
        }
        Ok(prepared)
    }

    pub(super) fn describe(&mut self, target: Target, name: &str) -> Result<()> {
        let (prepared, formats) = match target {
            Target::Statement => (self.find_current(name)?, Formats::default()),
            Target::Portal => {
                let portal = self.portals.get(name).ok_or_else(|| no_portal(name))?;
                (Rc::clone(&portal.prepared), Formats(&portal.formats))
            }
        };
        if prepared.outputs.is_some() {
            self.transaction.require_working()?;
        }
        if target == Target::Statement {
            backend::parameter_description(&mut self.wire.out, &prepared.oids);
        }
        prepared.describe_rows(&mut self.wire.out, formats);
        Ok(())
    }

    pub(super) fn execute(&mut self, name: &str, max_rows: i32) -> Result<()> {
        let (name, mut portal) = self.portals.remove_entry(name).ok_or_else(|| no_portal(name))?;
        let limit = u64::try_from(max_rows).ok().filter(|&rows| rows > 0).unwrap_or(u64::MAX);
        let result = match portal.prepared.statement.command {
            Command::Empty => {
                backend::bare(&mut self.wire.out, Bare::EmptyQuery);
                Ok(())
            }
            _ if portal.cursor.is_some() && portal.prepared.outputs.is_none() => self
                .transaction
                .require_working()
                .and(Err(error!("55000", "portal \"{name}\" cannot be run"))),
            _ => self.run(&mut portal, limit).map(|tag| match tag {
                Some(tag) => backend::command_complete(&mut self.wire.out, &tag),
                None => backend::bare(&mut self.wire.out, Bare::PortalSuspended),
            }),
        };
        if self.transaction.is_active() {
            self.portals.insert(name, portal);
        }
        result
    }

    /// Sends up to `limit` rows. Gives the command tag, or `None` if the portal is suspended.
    pub(super) fn run(&mut self, portal: &mut Portal, limit: u64) -> Result<Option<String>> {
        let statement = Rc::clone(&portal.prepared.statement);
        self.enter(&statement)?;
        // Nothing may stop a transaction from ending.
        if let Some(NodeEnum::TransactionStmt(control)) = statement.node() {
            portal.cursor = Some(Cursor::default());
            return self.control(control).map(|tag| Some(tag.to_owned()));
        }
        self.database.shared.start_statement();
        let result =
            self.database.shared.check_stop().and_then(|()| self.run_stoppable(portal, limit));
        self.database.shared.end_statement();
        let result = match result {
            Ok(tag) if self.transaction.immediate => self.database.check_deferred().map(|()| tag),
            other => other,
        };
        if result.is_err() {
            portal.cursor = Some(Cursor::failed(error!("55000", "the portal cannot be run")));
        }
        result
    }

    fn run_stoppable(&mut self, portal: &mut Portal, limit: u64) -> Result<Option<String>> {
        let statement = Rc::clone(&portal.prepared.statement);
        let cursor = match (portal.cursor.take(), &statement.command) {
            (Some(cursor), _) => cursor,
            (None, _) if portal.verb.is_some() => self.start(&portal.prepared, &portal.values)?,
            (None, Command::Sql(NodeEnum::ExecuteStmt(execute))) => {
                let target = self.find_prepared(&execute.name)?;
                portal.verb = target.statement.verb();
                let values = self.execute_arguments(execute, &target)?;
                self.start(&target, &values)?
            }
            (None, Command::Sql(NodeEnum::VariableShowStmt(show))) => {
                crate::error::refuse_if(show.name == "all", "SHOW ALL")?;
                Cursor::of_text(self.database.shared.settings.lock().get(&show.name)?)
            }
            (None, Command::Sql(NodeEnum::DeclareCursorStmt(declare))) => {
                portal.cursor = Some(Cursor::default());
                return self.declare(declare, portal).map(|()| Some("DECLARE CURSOR".to_owned()));
            }
            (None, Command::Sql(NodeEnum::FetchStmt(fetch)))
                if fetch.ismove || limit == u64::MAX =>
            {
                portal.cursor = Some(Cursor::default());
                let word = if fetch.ismove { "MOVE" } else { "FETCH" };
                return self.fetch(fetch, portal, None).map(|rows| Some(format!("{word} {rows}")));
            }
            (None, Command::Sql(NodeEnum::FetchStmt(fetch))) => {
                let mut rows = BytesMut::new();
                self.fetch(fetch, portal, Some(&mut rows))?;
                Cursor::of_rows(rows)
            }
            (None, Command::Sql(node)) => {
                portal.cursor = Some(Cursor::default());
                return self.command(node).map(Some);
            }
            (None, Command::Catalog | Command::Empty) => {
                self.begin_read()?;
                let catalog = serde_json::to_string(&self.database.catalog()?);
                Cursor::of_text(&catalog.map_err(|cause| error!("XX000", "{cause}"))?)
            }
        };
        let (cursor, formats) = (portal.cursor.insert(cursor), Formats(&portal.formats));
        // A change must run to its end now, however few of its rows are wanted.
        if limit < u64::MAX && portal.verb.is_some_and(|verb| verb != Verb::Select) {
            cursor.hold(&self.database, MAX_HELD)?;
        }
        let mut rows = 0;
        while rows < limit && cursor.fetch(&self.database, formats, &mut self.wire.out)? {
            rows += 1;
            self.wire.flush_if_full()?;
        }
        Ok((rows < limit).then(|| match (portal.verb, &statement.command) {
            (Some(Verb::Insert), _) => format!("INSERT 0 {}", cursor.changes),
            (Some(verb @ (Verb::Update | Verb::Delete)), _) => {
                format!("{} {}", verb.word(), cursor.changes)
            }
            (None, Command::Sql(NodeEnum::FetchStmt(_))) => format!("FETCH {rows}"),
            (None, Command::Sql(_)) => "SHOW".to_owned(),
            _ => format!("SELECT {rows}"),
        }))
    }

    pub(super) fn start(&mut self, prepared: &Prepared, values: &[Value]) -> Result<Cursor> {
        match prepared.statement.verb() {
            Some(Verb::Select) | None => self.begin_read()?,
            Some(verb) => self.begin_write(verb.word())?,
        }
        self.open(prepared, values)
    }

    pub(super) fn open(&mut self, prepared: &Prepared, values: &[Value]) -> Result<Cursor> {
        self.database.with_schema(|database| {
            let compiled = prepared.statement.compile(database)?;
            prepared.check_still_fits(&compiled.plan)?;
            Running::start(database, compiled, values).map(Cursor::new)
        })
    }

    fn execute_arguments(
        &mut self,
        execute: &ExecuteStmt,
        target: &Prepared,
    ) -> Result<Vec<Value>> {
        if execute.params.len() != target.parameters.len() {
            fail!(
                "42601",
                "wrong number of parameters for prepared statement \"{}\"",
                execute.name
            );
        }
        self.begin_read()?;
        let row = self.database.with_schema(|database| {
            let plan =
                Translator::new(database, &[]).arguments(&execute.params, &target.parameters)?;
            Running::start(database, Compiled::new(database, plan)?, &[])?.next(database)
        })?;
        row.unwrap_or_default()
            .into_iter()
            .zip(&target.parameters)
            .map(|(value, &of)| stored::store(of, value))
            .collect()
    }

    /// Reads open queries to their ends. Otherwise they would keep the connection on their old
    /// snapshot, and would see its later changes. With `unstarted`, also those only bound so far.
    pub(super) fn set_portals_aside(&mut self, unstarted: bool) -> Result<()> {
        if self.portals.is_empty() {
            return Ok(());
        }
        let mut portals = std::mem::take(&mut self.portals);
        let mut room = MAX_HELD;
        let result = portals
            .values_mut()
            .filter(|portal| portal.verb == Some(Verb::Select))
            .try_for_each(|portal| {
                if unstarted && portal.cursor.is_none() {
                    portal.cursor = Some(
                        self.open(&portal.prepared, &portal.values).unwrap_or_else(Cursor::failed),
                    );
                }
                let Some(cursor) = &mut portal.cursor else { return Ok(()) };
                let held = cursor.hold(&self.database, room);
                room = room.saturating_sub(cursor.held_size());
                // Any other error is the portal's own, for when it is read that far.
                held.or_else(|error| {
                    if error.state == SqlState::QUERY_CANCELED { Err(error) } else { Ok(()) }
                })
            });
        self.portals = portals;
        result
    }
}
