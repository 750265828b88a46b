//! Prepared statements: a client's, and their copies on a pooled connection.
//!
//! Clients that prepare the same text share one copy on each connection. A copy is reused only
//! under the schema and settings that it was parsed with, and only if it gives the columns that
//! this client was promised.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, OnceLock, Weak};

use hashlink::LinkedHashMap;
use tiergate_adapters::SqlError;
use tiergate_adapters::frame::{Oid, Reader};
use tiergate_analyse::{Command, Schema, Statement};

use super::PRIVATE;

/// The most statements, and bytes of their text, that one connection keeps prepared.
const MAX_COPIES: usize = 1000;
const MAX_COPY_BYTES: usize = 2 << 20;

pub static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A statement that a client has prepared.
pub struct Prepared {
    pub text: Box<str>,
    /// The parameter types that the client declared.
    pub types: Box<[Oid]>,
    /// `None` if the text is empty.
    pub statement: Option<Statement>,
    pub origin: Origin,
    hash: u64,
    /// What the first site to describe it said.
    pub(super) description: OnceLock<Description>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Unnamed,
    Named,
    /// SQL's PREPARE, under this name. The text is the whole PREPARE statement.
    Sql(Box<str>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Description {
    pub parameters: Vec<Oid>,
    /// A digest of the names and types of the result's columns.
    pub columns: u64,
}

impl Prepared {
    pub fn new(text: &str, types: &[Oid], statement: Option<Statement>, origin: Origin) -> Self {
        Self {
            hash: if origin == Origin::Named { HASHER.hash_one((text, types)) } else { 0 },
            text: text.into(),
            types: types.into(),
            statement,
            origin,
            description: OnceLock::new(),
        }
    }

    pub fn command(&self) -> Option<&Command> {
        self.statement.as_ref().map(Statement::command)
    }

    /// Whether its result's columns must stay as first described. Those of a FETCH or an
    /// EXECUTE depend on what the name stands for at the time.
    pub(super) fn has_fixed_result(&self) -> bool {
        matches!(self.command(), Some(Command::Data))
    }

    /// Roughly the memory that it holds.
    pub fn size(&self) -> usize {
        let analysis = self.statement.as_ref().map_or(0, Statement::footprint_bytes);
        size_of::<Self>() + self.text.len() + size_of_val(&*self.types) + analysis
    }
}

impl Description {
    pub fn read_parameters(&mut self, body: &[u8]) -> Result<(), SqlError> {
        let mut body = Reader(body);
        let types = (0..body.u16()?).map(|_| body.i32().map(i32::cast_unsigned));
        self.parameters = types.collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Leaves out which table each column comes from, as Postgres does when it compares results.
    pub fn read_columns(&mut self, body: &[u8]) -> Result<(), SqlError> {
        let mut body = Reader(body);
        for _ in 0..body.u16()? {
            let (name, _source, type_and_modifier) =
                (body.raw_text()?, body.take(6)?, body.take(10)?);
            self.columns = HASHER.hash_one((self.columns, name, type_and_modifier));
            body.u16()?;
        }
        Ok(())
    }
}

/// Identifies a text, its parameter types and the settings that it is parsed under.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CopyKey(u64, u64);

impl CopyKey {
    pub fn new(prepared: &Prepared, settings: u64) -> Self {
        Self(prepared.hash, settings)
    }
}

struct SiteCopy {
    name: Arc<str>,
    of: Arc<Prepared>,
    schema: Weak<Schema>,
}

/// A statement that a site has parsed, and the catalog that gave its names their meaning.
/// Postgres does not parse it again when a new relation hides one that it uses.
pub(super) struct Parsed(Arc<Prepared>, Weak<Schema>);

impl Parsed {
    pub fn new(prepared: &Arc<Prepared>, schema: &Weak<Schema>) -> Self {
        Self(prepared.clone(), schema.clone())
    }

    pub fn is(&self, prepared: &Arc<Prepared>, schema: &Weak<Schema>) -> bool {
        Arc::ptr_eq(&self.0, prepared) && self.1.ptr_eq(schema)
    }
}

/// What is prepared on one connection.
#[derive(Default)]
pub(super) struct SiteStatements {
    /// Least recently used first.
    copies: LinkedHashMap<CopyKey, SiteCopy>,
    bytes: usize,
    serial: u64,
    /// Whose text the site's unnamed statement holds.
    pub unnamed: Option<Parsed>,
    /// Statements under the client's own names, for SQL's EXECUTE.
    pub exposed: Vec<(Box<str>, Parsed)>,
    /// Names to close when that cannot be skipped by an earlier error.
    pub retired: Vec<Box<str>>,
}

impl SiteStatements {
    /// The name of a copy that can stand for `prepared`.
    pub fn find(
        &mut self,
        key: CopyKey,
        prepared: &Prepared,
        schema: &Weak<Schema>,
    ) -> Option<&Arc<str>> {
        let copy = self.copies.to_back(&key)?;
        let same = std::ptr::eq(&*copy.of, prepared)
            || (copy.of.text == prepared.text
                && copy.of.types == prepared.types
                && prepared.description.get().is_some()
                && copy.of.description.get() == prepared.description.get());
        (same && copy.schema.ptr_eq(schema)).then_some(&copy.name)
    }

    /// Records a new copy, and gives the name to parse it under.
    pub fn add(
        &mut self,
        key: CopyKey,
        prepared: &Arc<Prepared>,
        schema: Weak<Schema>,
    ) -> Arc<str> {
        self.remove(key);
        self.bytes += prepared.size();
        while let Some((&oldest, _)) = self.copies.front()
            && (self.copies.len() >= MAX_COPIES || self.bytes > MAX_COPY_BYTES)
        {
            self.remove(oldest);
        }
        self.serial += 1;
        let name: Arc<str> = format!("{PRIVATE}{}", self.serial).into();
        self.copies.insert(key, SiteCopy { name: name.clone(), of: prepared.clone(), schema });
        name
    }

    pub fn remove(&mut self, key: CopyKey) {
        if let Some(copy) = self.copies.remove(&key) {
            self.bytes -= copy.of.size();
            self.retired.push(Box::from(&*copy.name));
        }
    }

    /// Forgets what only the present client may use.
    pub fn forget_client(&mut self) {
        self.unnamed = None;
        self.retired.extend(self.exposed.drain(..).map(|(name, _)| name));
    }
}
