//! What one-way feeds ask of a database: to give its committed changes in order, to be read at one
//! point of that order, and to keep copies of another database's tables.

mod change;

use async_trait::async_trait;
pub use change::{Change, Row, Value};
use serde::{Deserialize, Serialize};

use crate::catalog::Name;
use crate::frame::Oid;
use crate::{SqlError, SqlState};

/// A place in a site's order of commits. A later commit has a larger one.
pub type Cursor = u64;

/// About how many bytes of changes travel together.
pub const CHUNK: usize = 256 << 10;

const BROKEN: SqlState = SqlState::new(b"55F00");

/// Says that changes have gone uncaptured, or would, so that the feed can never go on.
pub fn broken(why: impl Into<String>) -> SqlError {
    SqlError::new(BROKEN, why)
}

pub fn is_broken(error: &SqlError) -> bool {
    error.state == BROKEN
}

/// A site's own error, fit for the log: its message is kept only if it cannot quote a row.
pub fn discreet(error: &SqlError) -> SqlError {
    let field = |letter| error.other.iter().find(|it| it.0 == letter).map(|(_, text)| text);
    let harmless = ["08", "25", "28", "2B", "3D", "40", "42501", "53", "55", "57", "58"];
    let state = error.state.as_str();
    // A function, which gives a context, can raise any message under any code.
    if field(b'W').is_none() && harmless.iter().any(|start| state.starts_with(start)) {
        return SqlError::new(error.state, &error.message);
    }
    let place = field(b'n').filter(|_| field(b'W').is_none());
    let place = place.map(|name| format!(" at constraint {name:?}")).unwrap_or_default();
    let message =
        format!("the site gave error {state}{place} (its text is withheld: it may quote a row)");
    SqlError::new(error.state, message)
}

/// Says which copy the site would not change.
pub fn in_copy(table: &Shape, error: SqlError) -> SqlError {
    let name = shown(&table.name);
    SqlError::new(error.state, format!("in the copy of {name}, {}", error.message))
}

/// A table as a feed carries it. Generated columns are left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub name: Name,
    pub columns: Vec<Field>,
    /// The places of the primary key's columns. With none, a row is known by all its values.
    pub key: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    /// One of Postgres's built-in types.
    pub type_oid: Oid,
    pub modifier: i32,
}

impl Shape {
    /// The places of the columns that identify a row.
    pub fn identity(&self) -> Vec<usize> {
        if self.key.is_empty() { (0..self.columns.len()).collect() } else { self.key.clone() }
    }

    /// The values that identify a row.
    pub fn identify(&self, row: &[Value]) -> Row {
        match self.key.is_empty() {
            true => row.to_vec(),
            false => self.key.iter().filter_map(|&at| row.get(at).cloned()).collect(),
        }
    }
}

/// A table's name, quoted, for messages.
pub fn shown(name: &Name) -> String {
    match name.schema.as_str() {
        "public" => format!("{:?}", name.name),
        schema => format!("{:?}", format!("{schema}.{}", name.name)),
    }
}

/// What a site says of a capture that it has begun.
pub struct Begun {
    pub tables: Vec<Shape>,
    /// As [`Store::stamps`] gives them.
    pub stamps: Vec<String>,
    /// Every commit after this is captured.
    pub cursor: Cursor,
}

/// The next thing in a site's order of commits.
#[derive(Debug)]
pub enum Captured {
    /// Some encoded [`Change`]s of a transaction that has committed.
    Changes(Vec<u8>),
    /// What that transaction gave to [`Store::relay`].
    Relayed(Vec<u8>),
    /// The end of that transaction, with its time in microseconds since 1970.
    Commit { cursor: Cursor, time: i64 },
    /// No further commit lies at or before this.
    Reached(Cursor),
}

/// Changes to one copy, of which no two concern the same key.
#[derive(Debug, Default, PartialEq)]
pub struct Edit {
    /// Whether to delete every row first.
    pub clear: bool,
    /// Identities. With a key they go before the inserts, and without one, after.
    pub deletes: Vec<Row>,
    /// Each with the key that the row had.
    pub updates: Vec<(Row, Row)>,
    pub inserts: Vec<Row>,
}

/// What a [`Store`] says when a change finds a copy otherwise than the feed left it.
pub fn diverged(table: &Shape) -> SqlError {
    let name = shown(&table.name);
    let message = format!("the copy of {name} lacks a row that the feed changes");
    SqlError::new(SqlState::new(b"XX001"), message)
}

/// No error from it, or from what it opens, quotes a row: see [`discreet`].
#[async_trait]
pub trait FeedSite: Send + Sync {
    /// Opens a connection that the next lease will end.
    async fn store(&self) -> Result<Box<dyn Store>, SqlError>;

    /// Follows the capture of these tables from after `cursor`. `relays` asks for what is relayed.
    async fn follow(
        &self,
        tables: &[Shape],
        cursor: Cursor,
        relays: bool,
    ) -> Result<Box<dyn Capture>, SqlError>;

    /// Fixes a view of these tables, while a capture is running.
    async fn snapshot(&self, tables: &[Shape]) -> Result<Box<dyn Snapshot>, SqlError>;

    /// Why these tables could not be captured, each with its remedy. It changes nothing.
    async fn obstacles(&self, tables: &[Name], relays: bool) -> Result<Vec<String>, SqlError>;
}

/// The proxy's own connection for feeds. After an error it must be dropped, which rolls back.
#[async_trait]
pub trait Store: Send {
    /// A text that the site keeps for the proxy, out of every client's reach.
    async fn note(&mut self, key: &str) -> Result<Option<String>, SqlError>;

    async fn set_note(&mut self, key: &str, text: Option<&str>) -> Result<(), SqlError>;

    /// Replaces any capture with one of these tables. Not inside a transaction.
    async fn begin_capture(&mut self, tables: &[Name]) -> Result<Begun, SqlError>;

    /// Ends the capture, if there is one, and frees what it held. Not inside a transaction.
    async fn end_capture(&mut self) -> Result<(), SqlError>;

    /// For each table, a text that changes if its rows may have changed uncaptured.
    async fn stamps(&mut self, tables: &[Shape]) -> Result<Vec<String>, SqlError>;

    /// A cursor at or after every durable commit.
    async fn horizon(&mut self) -> Result<Cursor, SqlError>;

    async fn begin(&mut self) -> Result<(), SqlError>;

    async fn commit(&mut self) -> Result<(), SqlError>;

    /// Leaves an empty copy of a table. A table that is there already must fit and be empty, unless
    /// it is `ours`.
    async fn make_copy(&mut self, table: &Shape, ours: bool) -> Result<(), SqlError>;

    /// Fails unless the copy can take the table's rows, and nothing else follows from that.
    async fn check_copy(&mut self, table: &Shape) -> Result<(), SqlError>;

    async fn drop_copy(&mut self, name: &Name) -> Result<(), SqlError>;

    async fn edit(&mut self, table: &Shape, edit: Edit) -> Result<(), SqlError>;

    /// Has the capture give these bytes, if this transaction commits.
    async fn relay(&mut self, bytes: Vec<u8>) -> Result<(), SqlError>;

    /// Returns `Ok` once the connection is certain to do nothing more.
    async fn end(&mut self) -> Result<(), SqlError>;
}

#[async_trait]
pub trait Capture: Send {
    /// What is ready, up to a few [`CHUNK`]s, and whether more is. It waits for nothing new.
    async fn read(&mut self) -> Result<(Vec<Captured>, bool), SqlError>;

    /// Lets the site forget the commits up to here.
    async fn release(&mut self, cursor: Cursor) -> Result<(), SqlError>;
}

#[async_trait]
pub trait Snapshot: Send {
    /// It shows exactly the commits up to here.
    fn cursor(&self) -> Cursor;

    async fn note(&mut self, key: &str) -> Result<Option<String>, SqlError>;

    /// The next rows of a table, encoded as inserts into table `number`, until there are no more.
    async fn rows(&mut self, table: &Shape, number: u32) -> Result<Option<Vec<u8>>, SqlError>;
}
