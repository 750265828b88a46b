//! From Postgres's parse tree to SQLite's SQL, with Postgres's names and types worked out.
//!
//! No text from the client passes through: every name is quoted from the schema or made up here,
//! and every literal is written again from its value. What is not understood is refused.

mod aggregate;
mod call;
mod change;
mod coerce;
mod compare;
pub mod ddl;
mod expression;
mod from;
mod guard;
mod reread;
mod scope;
mod select;
mod system;
pub mod table;
pub mod tree;
mod upsert;
mod view;

use std::rc::Rc;
use std::sync::Arc;

use pg_query::protobuf::{CopyStmt, RangeVar};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::Reach;

use self::scope::{Cte, Level};
use self::select::Query;
use crate::builtin::{Volatility, needs_cast};
use crate::database::schema::{Column, Table};
use crate::database::{Database, Passes};
use crate::error::{Result, fail, undefined_table, unsupported};
use crate::value::cast::Context;
use crate::value::{Datum, Kind, Type};

const MAX_DEPTH: usize = 1000;
/// Bounds an expression's SQL, since some operators write an operand twice.
const MAX_SQL: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Select,
    Insert,
    Update,
    Delete,
}

impl Verb {
    pub fn of(node: &NodeEnum) -> Option<Self> {
        match node {
            NodeEnum::SelectStmt(_) => Some(Self::Select),
            NodeEnum::InsertStmt(_) => Some(Self::Insert),
            NodeEnum::UpdateStmt(_) => Some(Self::Update),
            NodeEnum::DeleteStmt(_) => Some(Self::Delete),
            _ => None,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Select => "SELECT",
            Self::Insert => "INSERT",
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
        }
    }
}

/// A statement, ready for SQLite to compile.
pub struct Plan {
    pub sql: String,
    pub verb: Verb,
    pub parameters: Vec<Type>,
    /// `None` if it returns no rows.
    pub outputs: Option<Rc<[Output]>>,
    /// Whether it is an upsert that notes the rows it touches, since none may come twice.
    pub tracks_rows: bool,
    /// Whether its answer is Postgres's only if it changes at most one row.
    pub one_row: bool,
    /// A query to start first, whose rows are the ones to count and return.
    pub preview: Option<String>,
    pub generates_key: bool,
    pub passes: Arc<Passes>,
}

pub struct Output {
    pub name: String,
    pub of: Type,
    /// The column that it comes from unchecked.
    pub column: Option<Rc<Column>>,
}

/// An expression in SQLite's grammar that gives values of type `of` in their normal form.
#[derive(Clone)]
struct Expr {
    /// Needs no parentheses as an operand.
    sql: String,
    of: Type,
    form: Form,
}

#[derive(Clone)]
enum Form {
    Computed,
    Constant(Datum),
    Parameter(usize),
    /// A cast of a constant or a parameter.
    Converted,
    /// A column's value. `raw` reads it unchecked, which lets SQLite use an index.
    Stored {
        raw: String,
        column: Rc<Column>,
        not_null: bool,
    },
}

impl Expr {
    fn new(sql: String, of: impl Into<Type>) -> Self {
        Self { sql, of: of.into(), form: Form::Computed }
    }

    fn boolean(sql: String) -> Self {
        Self::new(sql, Kind::Bool)
    }

    fn column(&self) -> Option<&Rc<Column>> {
        if let Form::Stored { column, .. } = &self.form { Some(column) } else { None }
    }

    fn raw(&self) -> &str {
        if let Form::Stored { raw, .. } = &self.form { raw } else { &self.sql }
    }
}

pub struct Translator<'a> {
    database: &'a Database,
    parameters: Vec<Type>,
    /// The queries that enclose the point being translated, outermost first.
    levels: Vec<Level>,
    ctes: Vec<Cte>,
    names: usize,
    depth: usize,
    /// How many volatile calls and subqueries there have been.
    volatile_calls: usize,
    subqueries: usize,
    volatility: Volatility,
    /// The columns with no declared type that are in use as text, with no cast to say so.
    untyped: Vec<Rc<Column>>,
    /// Whether the SQL will be kept in the file, where it should be as plain as it can be.
    in_schema: bool,
    guarding: guard::Guarding,
    catalogs: system::Catalogs,
}

impl<'a> Translator<'a> {
    /// `parameters` holds the declared types; the unknown ones are inferred.
    pub fn new(database: &'a Database, parameters: &[Type]) -> Self {
        Self {
            database,
            parameters: parameters.to_vec(),
            levels: Vec::new(),
            ctes: Vec::new(),
            names: 0,
            depth: 0,
            volatile_calls: 0,
            subqueries: 0,
            volatility: Volatility::Immutable,
            untyped: Vec::new(),
            in_schema: false,
            guarding: guard::Guarding::default(),
            catalogs: system::Catalogs::default(),
        }
    }

    pub fn statement(mut self, node: &NodeEnum) -> Result<Plan> {
        let plan = match node {
            NodeEnum::SelectStmt(select) => {
                self.select(select).and_then(|query| self.plan_query(query))
            }
            NodeEnum::InsertStmt(insert) => self.insert(insert),
            NodeEnum::UpdateStmt(update) => self.update(update),
            NodeEnum::DeleteStmt(delete) => self.delete(delete),
            other => Err(tree::unsupported_node(other)),
        };
        let plan = plan.map_err(|error| match self.untyped.last() {
            Some(column)
                if ["42883", "42804"].contains(&error.state.as_str())
                    && error.message.contains("text") =>
            {
                needs_cast(&column.label).with_detail(format!("As text: {}.", error.message))
            }
            _ => error,
        })?;
        if let Some(index) = self.parameters.iter().position(|of| of.kind == Kind::Unknown) {
            fail!("42P18", "could not determine data type of parameter ${}", index + 1);
        }
        self.finish(plan)
    }

    fn finish(mut self, plan: Plan) -> Result<Plan> {
        Ok(Plan { passes: Arc::new(self.passes()?), parameters: self.parameters, ..plan })
    }

    /// The query that gives the arguments of an EXECUTE.
    pub fn arguments(mut self, arguments: &[Node], types: &[Type]) -> Result<Plan> {
        let outputs = self.in_level(|this| {
            let values = arguments.iter().zip(types).map(|(node, &of)| {
                let value = this.expression(node)?;
                Ok(scope::Field::new("", this.coerce(value, of, Context::Assignment)?))
            });
            values.collect()
        })?;
        let plan = self.plan_query(Query { outputs, ..Query::default() })?;
        Ok(Plan { passes: Arc::new(self.passes()?), ..plan })
    }

    /// The query whose rows a COPY TO sends.
    pub fn copy_out(mut self, copy: &CopyStmt) -> Result<Plan> {
        if let Some(query) = &copy.query {
            return self.statement(tree::inner(query)?);
        }
        let table = self.table(tree::required(&copy.relation)?, Reach::Read)?;
        let columns = change::listed_columns(&table, &tree::strings(&copy.attlist), true)?;
        let name = self.new_name();
        let source = self.readable(&table, &name)?;
        let outputs = columns.iter().map(|column| self.column_field(&name, column)).collect();
        let tail = format!(" FROM {source} AS {name}");
        let plan = self.plan_query(Query { outputs, tail, ..Query::default() })?;
        self.finish(plan)
    }

    fn plan_query(&mut self, mut query: Query) -> Result<Plan> {
        self.settle_outputs(&mut query.outputs)?;
        Ok(Plan {
            outputs: Some(outputs(&query.outputs)),
            ..Plan::new(Verb::Select, query.render())
        })
    }

    /// Finds a table or view, and checks it against the grant.
    fn table(&self, name: &RangeVar, needed: Reach) -> Result<Rc<Table>> {
        let folded = tree::table_name(name)?;
        self.database.wall.check(&folded, needed)?;
        match self.database.schema.tables.get(&folded) {
            Some(table) if table.columns.is_empty() => {
                Err(unsupported(format!("\"{folded}\", which SQLite cannot open,")))
            }
            Some(table) => Ok(Rc::clone(table)),
            None if folded.starts_with("pg_") && name.schemaname.is_empty() => {
                Err(unsupported("the system catalog"))
            }
            None => Err(undefined_table(&name.relname)),
        }
    }

    /// A name that no table has, since the prefix is reserved.
    fn new_name(&mut self) -> String {
        self.names += 1;
        format!("tiergate_{}", self.names)
    }

    fn deeper<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= MAX_DEPTH {
            fail!("54001", "a statement on a SQLite site can nest at most {MAX_DEPTH} deep");
        }
        self.depth += 1;
        let result = work(self);
        self.depth -= 1;
        result
    }
}

impl Plan {
    fn new(verb: Verb, sql: String) -> Self {
        Self {
            sql,
            verb,
            parameters: Vec::new(),
            outputs: None,
            tracks_rows: false,
            one_row: false,
            preview: None,
            generates_key: false,
            passes: Arc::default(),
        }
    }
}

fn outputs(fields: &[scope::Field]) -> Rc<[Output]> {
    let output = |field: &scope::Field| Output {
        name: field.name.clone(),
        of: field.value.of,
        column: field.value.column().cloned(),
    };
    fields.iter().map(output).collect()
}

/// Joins with commas.
fn list<S: AsRef<str>>(items: impl IntoIterator<Item = S>) -> String {
    let mut out = String::new();
    for item in items {
        out.push_str(if out.is_empty() { "" } else { ", " });
        out.push_str(item.as_ref());
    }
    out
}
