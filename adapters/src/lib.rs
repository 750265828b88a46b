//! What Tiergate asks of a database.
//!
//! Every site speaks the Postgres wire protocol to the proxy: a Postgres site over a socket, a
//! SQLite site through an in-process pipe. So the session loop treats both alike and relays a
//! site's own bytes. Adapters know no policy; a [`Grant`] tells them all they need.

pub mod catalog;
mod error;
pub mod feed;
pub mod frame;

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};

pub use catalog::Catalog;
pub use error::{SqlError, SqlState};

/// One database behind the proxy.
#[async_trait]
pub trait Site: Send + Sync {
    /// Opens a connection that is logged in and idle, at READ COMMITTED, in UTF-8, with
    /// `standard_conforming_strings` on. Fails with 08006 within a bounded time.
    async fn connect(&self, grant: Grant) -> Result<Connection, SqlError>;

    /// Reads the committed catalog, without using a pooled connection.
    async fn catalog(&self) -> Result<Catalog, SqlError>;

    /// A cheap value that changes whenever [`Site::catalog`] would.
    async fn catalog_stamp(&self) -> Result<String, SqlError>;

    /// A simple query that describes the catalog as one connection's open transaction sees it.
    /// It returns one row of one text column, for [`Site::decode_catalog`].
    fn catalog_query(&self) -> &str;

    /// Decodes the answer to [`Site::catalog_query`].
    fn decode_catalog(&self, answer: &str) -> Result<Catalog, SqlError>;

    /// Takes the lease that keeps a second proxy off the site, or fails with 55006 if another
    /// holds it. Before it returns, every connection opened under an earlier lease has ended.
    async fn lease(&self) -> Result<Box<dyn Lease>, SqlError>;

    /// As [`Site::lease`], for a proxy whose log is in a database. It displaces the proxies whose
    /// terms came before, and if the term is shared, leaves the other shared ones be.
    async fn lease_in(&self, _term: &dyn Term) -> Result<Box<dyn Lease>, SqlError> {
        self.lease().await
    }

    /// Ends the leases and connections of the terms that are over, and waits for that.
    async fn evict(&self, _roster: &Roster) -> Result<(), SqlError> {
        Ok(())
    }

    /// The names of the transactions that are prepared in this database and outlive their
    /// connections. A site that gives a redo record when it prepares has none.
    async fn prepared(&self) -> Result<Vec<String>, SqlError>;

    /// Commits or rolls back a prepared transaction whose connection has ended. Doing so again,
    /// or after its own connection did, changes nothing.
    async fn settle(&self, name: &str, verdict: Verdict<'_>) -> Result<(), SqlError>;

    /// Says that [`Site::settle`] will never be called for these names, so that the site may drop
    /// whatever tells it that they have committed. The log's thread calls it, so it must not block.
    fn forget(&self, _names: &[String]) {}

    /// Who waits for whose lock inside the site at this moment: the [`Backend::id`] of each waiter
    /// and of a blocker. Either may be a backend that the proxy did not open. A transaction
    /// prepared as `tiergate_..._ID` blocks as the backend `ID`. Uses no pooled connection.
    async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, SqlError> {
        Ok(Vec::new())
    }

    /// Its part in one-way feeds, if it can take one.
    fn feeds(self: Arc<Self>) -> Option<Arc<dyn feed::FeedSite>> {
        None
    }
}

/// The right to serve a site. Dropping it gives that up.
#[async_trait]
pub trait Lease: Send + Sync {
    /// Waits until the lease can no longer be relied on.
    async fn lost(&self);
}

/// One proxy's time as a writer of a decision log that others can reach.
#[async_trait]
pub trait Term: Send + Sync {
    fn seat(&self) -> Seat;

    /// Asks the log whether the term still lasts. Gives a text that identifies the log's database.
    async fn confirm(&self) -> Result<String, SqlError>;

    /// Is told that a site has seen a later term, so that this one is over.
    fn superseded(&self);
}

/// Identifies a [`Term`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// The log's.
    pub identity: u64,
    pub epoch: u64,
    /// Whether other shared terms may run beside it.
    pub shared: bool,
}

/// The terms of one log, at some moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    pub identity: u64,
    /// The epoch of the latest to have begun.
    pub last: u64,
    pub live: Vec<u64>,
}

impl Roster {
    /// Once this is true of an epoch, it stays true.
    pub fn is_over(&self, epoch: u64) -> bool {
        epoch <= self.last && !self.live.contains(&epoch)
    }
}

/// What becomes of a prepared transaction.
#[derive(Clone, Copy, Debug)]
pub enum Verdict<'a> {
    /// With the redo record that the site gave when it prepared, if it gave one.
    Commit {
        redo: Option<&'a [u8]>,
    },
    Abort,
}

/// Whom a connection serves, for a site that can enforce the labels a second time.
#[derive(Clone)]
pub struct Grant {
    /// The label of the pool, as the configuration writes it.
    pub label: String,
    /// What that label may do to the table with this schema and name.
    pub reach: Arc<ReachOf>,
    /// What `reach` cannot say of that table.
    pub exception: Arc<ExceptionOf>,
}

impl Grant {
    /// A grant with no exceptions.
    pub fn plain(label: &str, reach: impl Fn(&str, &str) -> Reach + Send + Sync + 'static) -> Self {
        Self { label: label.to_owned(), reach: Arc::new(reach), exception: Arc::new(|_, _| None) }
    }
}

/// Maps a schema and a table name to its exception, if it has one.
pub type ExceptionOf = dyn Fn(&str, &str) -> Option<Exception> + Send + Sync;

#[derive(Clone)]
pub enum Exception {
    /// The label cannot read the table, but may insert into it.
    AppendUp,
    /// The label may read this view, whatever the view reads.
    Declassifies,
    /// Each row has a label of its own in `column`. `reach` maps that text to what may be done to
    /// the row, and a new row is stamped with [`Grant::label`].
    Rows { column: String, reach: Arc<dyn Fn(&str) -> Reach + Send + Sync> },
}

/// Maps a schema and a table name to what a label may do there.
pub type ReachOf = dyn Fn(&str, &str) -> Reach + Send + Sync;

/// The most that a label may do to a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    None,
    Read,
    Write,
}

/// A session at a site. Dropping it rolls back whatever is open.
pub struct Connection {
    /// Takes frontend messages and gives backend messages, from just after start-up.
    pub stream: Box<dyn Stream>,
    pub backend: Arc<dyn Backend>,
}

/// The two-way byte stream of a [`Connection`].
pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// The far end of a [`Connection`], reached out of band.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Identifies the backend within its site: on Postgres, its process id.
    fn id(&self) -> i32;

    /// Fails the running statement, if any, with 57014. Once this returns `Ok`, the request can
    /// no longer hit a statement sent later.
    async fn cancel(&self) -> io::Result<()>;

    /// A simple query for an idle connection, whose last row says whether it holds temporary
    /// tables, and whether it holds cursors, LISTENs or advisory locks. With `discard` it drops
    /// them all first. `None` if the site never holds any.
    fn state_query(&self, _discard: bool) -> Option<String> {
        None
    }

    /// A statement that keeps the next holder of the lease able to find this backend until the
    /// transaction ends, even if that releases all its advisory locks.
    fn guard_query(&self) -> Option<String> {
        None
    }

    /// Ends the backend, and returns `Ok` once it is certain to do nothing more.
    async fn end(&self) -> Result<(), SqlError>;
}
