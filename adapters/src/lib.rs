//! What Tiergate asks of a database.
//!
//! Every site speaks the Postgres wire protocol to the proxy: a Postgres site over a socket, a
//! SQLite site through an in-process pipe. So the session loop treats both alike and relays a
//! site's own bytes. Adapters know no policy; a [`Grant`] tells them all they need.

pub mod catalog;
mod error;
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

    /// Who waits for whose lock inside the site at this moment: the [`Backend::id`] of each waiter
    /// and of a blocker. Either may be a backend that the proxy did not open. A transaction
    /// prepared as `tiergate_..._ID` blocks as the backend `ID`. Uses no pooled connection.
    async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, SqlError> {
        Ok(Vec::new())
    }
}

/// Whom a connection serves, for a site that can enforce the labels a second time.
#[derive(Clone)]
pub struct Grant {
    /// The label of the pool, as the configuration writes it.
    pub label: String,
    /// What that label may do to the table with this schema and name.
    pub reach: Arc<ReachOf>,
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
}
