//! Parsed statements, and their compiled forms, which last as long as the schema does.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use bytes::BytesMut;
use hashlink::LruCache;
use pg_query::NodeEnum;
use tiergate_adapters::frame::Oid;
use tiergate_adapters::frame::backend::{self, Bare, Field};
use tiergate_adapters::frame::frontend::Formats;

use super::Session;
use crate::CATALOG_QUERY;
use crate::database::schema::Schema;
use crate::database::{Database, Program};
use crate::error::{Result, error, fail, unsupported};
use crate::translate::{Output, Plan, Translator, Verb};
use crate::value::{Kind, Type};

const CACHED_TEXTS: usize = 256;
pub const MAX_CACHED_TEXT: usize = 8 << 10;
const MAX_PREPARED: usize = 10_000;

#[expect(clippy::large_enum_variant, reason = "nearly every command is SQL, and lives in an `Rc`")]
pub enum Command {
    Empty,
    Catalog,
    Sql(NodeEnum),
}

pub struct Statement {
    pub command: Command,
    /// The query of a DECLARE.
    pub query: Option<Rc<Statement>>,
    declared: Vec<Type>,
    compiled: RefCell<Option<Rc<Compiled>>>,
}

pub struct Compiled {
    pub plan: Plan,
    schema: Weak<Schema>,
    /// The program, while no cursor is using it.
    pub idle: Cell<Option<Program>>,
}

/// A statement as it was described to the client.
pub struct Prepared {
    pub statement: Rc<Statement>,
    pub parameters: Vec<Type>,
    pub oids: Vec<Oid>,
    pub outputs: Option<Rc<[Output]>>,
}

type Script = Rc<[Rc<Statement>]>;

/// Recent texts, each with the parameter types that it was declared with.
pub struct Cache(LruCache<String, (Vec<Type>, Script)>);

impl Cache {
    pub fn new() -> Self {
        Self(LruCache::new(CACHED_TEXTS))
    }

    pub fn parse(&mut self, text: &str, declared: &[Type]) -> Result<Script> {
        if let Some((_, script)) = self.0.get(text).filter(|(types, _)| types == declared) {
            return Ok(Rc::clone(script));
        }
        if text == CATALOG_QUERY {
            return Ok(Rc::new([Statement::new(Command::Catalog, &[])]));
        }
        let parsed = pg_query::parse(text, 0).map_err(|cause| match cause {
            pg_query::Error::Parse(message) => error!("42601", "{message}"),
            other => error!("42601", "{other}"),
        })?;
        let nodes = parsed.protobuf.stmts.into_iter().filter_map(|raw| raw.stmt?.node);
        let script: Script =
            nodes.map(|node| Statement::new(Command::Sql(node), declared)).collect();
        if text.len() <= MAX_CACHED_TEXT {
            self.0.insert(text.to_owned(), (declared.to_vec(), Rc::clone(&script)));
        }
        Ok(script)
    }
}

impl Compiled {
    pub fn new(database: &Database, plan: Plan) -> Result<Rc<Self>> {
        let program = database.compile(&plan.sql, plan.verb != Verb::Select, &plan.passes)?;
        Ok(Rc::new(Self {
            plan,
            schema: Rc::downgrade(&database.schema),
            idle: Cell::new(Some(program)),
        }))
    }
}

impl Statement {
    pub fn new(command: Command, declared: &[Type]) -> Rc<Self> {
        let query = match &command {
            Command::Sql(NodeEnum::DeclareCursorStmt(declare)) => {
                declare.query.as_ref().and_then(|query| query.node.clone())
            }
            _ => None,
        };
        let query = query.map(|node| Self::new(Command::Sql(node), declared));
        Rc::new(Self { command, query, declared: declared.to_vec(), compiled: RefCell::default() })
    }

    pub fn node(&self) -> Option<&NodeEnum> {
        if let Command::Sql(node) = &self.command { Some(node) } else { None }
    }

    pub fn verb(&self) -> Option<Verb> {
        Verb::of(self.node()?)
    }

    /// Compiles for the database's schema, unless that has been done.
    pub fn compile(&self, database: &Database) -> Result<Rc<Compiled>> {
        let mut kept = self.compiled.borrow_mut();
        if let Some(compiled) = kept
            .as_ref()
            .filter(|compiled| compiled.schema.as_ptr() == Rc::as_ptr(&database.schema))
        {
            return Ok(Rc::clone(compiled));
        }
        let node = self.node().ok_or_else(|| unsupported("this statement"))?;
        let compiled =
            Compiled::new(database, Translator::new(database, &self.declared).statement(node)?)?;
        Ok(Rc::clone(kept.insert(compiled)))
    }
}

impl Prepared {
    pub fn describe_rows(&self, out: &mut BytesMut, formats: Formats<'_>) {
        let Some(outputs) = &self.outputs else { return backend::bare(out, Bare::NoData) };
        let fields = outputs.iter().map(|Output { name, of, .. }| Field {
            name,
            type_oid: of.oid(),
            size: of.size(),
            modifier: of.modifier,
        });
        backend::row_description(out, &fields.collect::<Vec<_>>(), formats);
    }

    /// Whether its columns have the types of these.
    pub fn gives(&self, outputs: &Option<Rc<[Output]>>) -> bool {
        fn types(outputs: &Option<Rc<[Output]>>) -> impl Iterator<Item = Type> {
            outputs.iter().flat_map(|outputs| outputs.iter().map(|output| output.of))
        }
        types(&self.outputs).eq(types(outputs))
    }

    /// After a change of schema, checks that the client's description still holds.
    pub fn check_still_fits(&self, plan: &Plan) -> Result<()> {
        if self.parameters != plan.parameters || !self.gives(&plan.outputs) {
            let mut error = error!("0A000", "cached plan must not change result type");
            // Drivers look for this routine's name before they prepare the statement again.
            error.other.push((b'R', "RevalidateCachedQuery".to_owned()));
            return Err(error);
        }
        Ok(())
    }
}

impl Session {
    pub(super) fn parse(&mut self, name: &str, text: &str, oids: &[Oid]) -> Result<()> {
        if name.is_empty() {
            self.prepared.remove(name);
        }
        let declared = oids.iter().map(|&oid| {
            Type::from_oid(oid).ok_or_else(|| unsupported(format!("a parameter of type {oid}")))
        });
        let declared = declared.collect::<Result<Vec<_>>>()?;
        let statement = match &*self.cache.parse(text, &declared)? {
            [] => Statement::new(Command::Empty, &declared),
            [only] => Rc::clone(only),
            _ => fail!("42601", "cannot insert multiple commands into a prepared statement"),
        };
        let prepared = self.prepare(&statement, oids)?;
        self.keep(name, prepared)
    }

    pub(super) fn keep(&mut self, name: &str, prepared: Rc<Prepared>) -> Result<()> {
        if self.prepared.contains_key(name) {
            fail!("42P05", "prepared statement \"{name}\" already exists");
        }
        if self.prepared.len() >= MAX_PREPARED {
            fail!(
                "54000",
                "a connection to a SQLite site can hold at most {MAX_PREPARED} prepared statements"
            );
        }
        self.prepared.insert(name.to_owned(), prepared);
        Ok(())
    }

    pub(super) fn find_prepared(&self, name: &str) -> Result<Rc<Prepared>> {
        self.prepared
            .get(name)
            .cloned()
            .ok_or_else(|| error!("26000", "prepared statement \"{name}\" does not exist"))
    }

    /// Works out a statement's parameters and outputs.
    pub(super) fn prepare(
        &mut self,
        statement: &Rc<Statement>,
        oids: &[Oid],
    ) -> Result<Rc<Prepared>> {
        self.enter(statement)?;
        let one_text = |name: &str| {
            Some(Rc::from([Output { name: name.to_owned(), of: Kind::Text.into(), column: None }]))
        };
        let mut parameters = statement.declared.clone();
        let outputs = match &statement.command {
            Command::Catalog => one_text("catalog"),
            Command::Sql(NodeEnum::VariableShowStmt(show)) => {
                one_text(crate::settings::spelling(&show.name))
            }
            Command::Sql(NodeEnum::ExecuteStmt(execute)) => {
                self.prepared.get(&execute.name).and_then(|target| target.outputs.clone())
            }
            Command::Sql(NodeEnum::FetchStmt(_)) => {
                self.fetched(statement).and_then(|cursor| cursor.prepared.outputs.clone())
            }
            Command::Sql(NodeEnum::DeclareCursorStmt(_)) => {
                if let Some(query) = &statement.query {
                    parameters.clone_from(&self.prepare(query, oids)?.parameters);
                }
                None
            }
            _ if statement.verb().is_some() => {
                self.touch_file()?;
                // A suspended portal would show this statement the schema of its old snapshot.
                if statement.compiled.borrow().is_none() && !self.database.in_transaction() {
                    self.database.shared.start_statement();
                    let result = self.set_portals_aside(false);
                    self.database.shared.end_statement();
                    result?;
                }
                let compiled = self.database.with_schema(|database| statement.compile(database))?;
                parameters.clone_from(&compiled.plan.parameters);
                compiled.plan.outputs.clone()
            }
            _ => None,
        };
        let unknown = Type::from(Kind::Unknown).oid();
        let given =
            |index| oids.get(index).copied().filter(|&oid: &Oid| oid != 0 && oid != unknown);
        let oids = parameters
            .iter()
            .enumerate()
            .map(|(index, of)| given(index).unwrap_or(of.oid()))
            .collect();
        Ok(Rc::new(Prepared { statement: Rc::clone(statement), parameters, oids, outputs }))
    }
}
