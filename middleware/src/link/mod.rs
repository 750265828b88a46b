//! One pooled connection to a site, and what the proxy knows of its state.
//!
//! Requests are queued (`request`), each with the reply that it expects, and then sent in one
//! write. Replies are matched against that queue (`reply`): those to the client's messages are
//! relayed as they are, and those to the proxy's own are dropped.

mod activity;
mod carry;
mod pin;
mod prepared;
mod promise;
mod reply;
mod request;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::hash::DefaultHasher;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

pub use activity::{Activity, Sighting};
use bytes::{Buf, BytesMut};
pub use carry::{KeyRead, Rider};
pub use prepared::{HASHER, Origin, Prepared};
pub use reply::Progress;
use tiergate_adapters::frame::backend::Status;
use tiergate_adapters::frame::frontend;
use tiergate_adapters::{Backend, Connection, SqlError, Stream};
use tiergate_analyse::Schema;
use tiergate_config::SiteId;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::timeout;

use self::prepared::SiteStatements;
use self::promise::Promise;
use self::reply::Expect;
use crate::convoys::Trip;
use crate::settings::Values;

/// Names of statements and portals that start with this are the proxy's own.
pub const PRIVATE: &str = "tiergate_";

/// The room offered to each read, and the most that an idle link's buffers keep.
const BUFFER: usize = 64 << 10;

/// A cancel is lost if it reaches the site between two statements, so it is repeated.
pub const CANCEL_INTERVAL: Duration = Duration::from_millis(200);

/// The longest wait for a site to stop or roll back, after which its connection is closed.
const CLEAN_UP_LIMIT: Duration = Duration::from_secs(5);

pub struct Link {
    pub site: SiteId,
    name: Arc<str>,
    /// Its site's era when it was opened.
    pub era: u64,
    /// Which of its pool's grants it was opened with.
    pub grant: u64,
    stream: Box<dyn Stream>,
    backend: Arc<dyn Backend>,
    pub activity: Arc<Activity>,
    input: BytesMut,
    output: BytesMut,
    expected: VecDeque<Expect>,
    /// The transaction status that the site last reported.
    status: Status,
    /// Whether the site is waiting for COPY data.
    copying: bool,
    /// The first error among the replies so far.
    error: Option<SqlError>,
    /// The client's statements whose Parse failed or was skipped.
    pub unparsed: Vec<Box<str>>,
    /// The command tag of the last simple query.
    pub tag: String,
    /// The last row of the last request whose rows the proxy keeps.
    pub row: Vec<Option<String>>,
    statements: SiteStatements,
    /// The settings in force outside a transaction.
    settings: Values,
    pub subtransaction: Option<Subtransaction>,
    pub promise: Option<Promise>,
    pin: Option<pin::Pin>,
    /// Whether it has been pinned since it left its pool, which may have replaced it.
    pub was_pinned: bool,
    pub catalog: CatalogView,
    /// Whether the queued work touches something that the client cannot read.
    concealing: bool,
    /// Of the results relayed since [`Link::start_digest`].
    digest: Option<DefaultHasher>,
    /// Set while it has a read by key under way.
    pub trip: Option<Trip>,
    /// Whether its state is unknown, so that nothing more may be sent.
    pub broken: bool,
    /// Whether it may hold state that must not reach another client.
    pub tainted: bool,
}

/// The part of a client's transaction that is open at one site.
pub struct Subtransaction {
    settings: Values,
    /// The savepoints that the site has been told of, each with the settings that it restores.
    savepoints: Vec<(SavepointId, Values)>,
    pub wrote: bool,
    /// Whether it has read down serializably, and whether that had been signalled by the end of
    /// its last statement.
    pub read_down: bool,
    pub signalled: bool,
    /// Whether its work is being kept for a replay. It then has the savepoint `start`, whose id is 0.
    pub journaled: bool,
    /// Whether any statement did, so that a cursor or a deferred check may still.
    concealed: bool,
    /// Whether any statement needed steering. It then stays in force, for cursors and replays too.
    steered: bool,
    /// Whether it has guarded its mark ahead of the client's savepoints.
    guarded: bool,
    pub ran_ddl: bool,
}

/// Numbers a transaction's savepoints, whose names a client may reuse.
pub type SavepointId = u64;

/// Which catalog a link's statements are checked against.
#[derive(Clone)]
pub enum CatalogView {
    Shared,
    /// It has run DDL since the catalog was last read.
    Outdated,
    /// Its own, read when the shared ones were at this generation.
    Private(Arc<Schema>, u64),
}

impl Link {
    pub fn new(
        site: SiteId,
        name: Arc<str>,
        era: u64,
        grant: u64,
        connection: Connection,
    ) -> Box<Self> {
        Box::new(Self {
            site,
            name,
            era,
            grant,
            stream: connection.stream,
            activity: Arc::new(Activity::new(connection.backend.id())),
            backend: connection.backend,
            input: BytesMut::new(),
            output: BytesMut::new(),
            expected: VecDeque::new(),
            status: Status::Idle,
            copying: false,
            error: None,
            unparsed: Vec::new(),
            tag: String::new(),
            row: Vec::new(),
            statements: SiteStatements::default(),
            settings: Values::default(),
            subtransaction: None,
            promise: None,
            pin: None,
            was_pinned: false,
            catalog: CatalogView::Shared,
            concealing: false,
            digest: None,
            trip: None,
            broken: false,
            tainted: false,
        })
    }

    /// Whether an idle link can be used. A site says nothing unasked but that it is closing.
    pub fn is_alive(&mut self) -> bool {
        let read = pin!(tokio::task::unconstrained(self.stream.read_buf(&mut self.input)));
        read.poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Readies it for another client, and says whether that is safe.
    pub fn recycle(&mut self) -> bool {
        self.statements.forget_client();
        self.activity.set_owner(None);
        (self.digest, self.trip, self.concealing) = (None, None, false);
        self.row.clear();
        self.unparsed.clear();
        for buffer in [&mut self.input, &mut self.output] {
            // Going back to its start keeps a buffer to a few lines of the processor's cache.
            let _ = buffer.try_reclaim(buffer.capacity() + 1);
            if buffer.capacity() >= 4 * BUFFER {
                *buffer = BytesMut::new();
            }
        }
        self.catalog = CatalogView::Shared;
        self.is_idle() && self.input.is_empty() && !self.tainted && self.pin.is_none()
    }

    /// Whether every request has been answered, and more may be sent.
    pub fn is_settled(&self) -> bool {
        self.expected.is_empty() && self.output.is_empty() && !self.broken
    }

    /// Whether it is settled, and no transaction is open.
    pub fn is_idle(&self) -> bool {
        self.is_settled()
            && self.status == Status::Idle
            && self.subtransaction.is_none()
            && self.promise.is_none()
    }

    pub fn is_in_failed_transaction(&self) -> bool {
        self.status == Status::Failed
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    /// How many bytes wait to be written.
    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    pub fn lose(&mut self, cause: impl std::fmt::Display) -> SqlError {
        self.broken = true;
        SqlError::unreachable(&self.name, cause)
    }

    /// Writes what is queued while it waits to read, since a site that cannot send stops
    /// receiving. With `until_sent`, also returns once all is written. Safe to drop.
    pub async fn exchange(&mut self, until_sent: bool) -> Result<(), SqlError> {
        let outcome = poll_fn(|context| {
            let sending = !self.output.is_empty();
            if self.poll_send(context)?.is_ready() && sending && until_sent {
                return Poll::Ready(Ok(true));
            }
            if self.input.capacity() - self.input.len() < BUFFER / 4 {
                self.input.reserve(BUFFER);
            }
            pin!(self.stream.read_buf(&mut self.input)).poll(context).map_ok(|count| count > 0)
        });
        match outcome.await {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.lose("it closed the connection")),
            Err(cause) => Err(self.lose(cause)),
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.output))? {
                0 => return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into())),
                count => self.output.advance(count),
            }
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Sends what is queued and reads every reply, with no client to attend to.
    /// Only notices reach `notices`, unless a client's request is queued. Safe to drop.
    pub async fn complete(&mut self, notices: &mut BytesMut) -> Result<(), SqlError> {
        self.finish();
        while self.consume(notices)? != Progress::Done {
            self.exchange(false).await?;
        }
        self.outcome()
    }

    /// The first error among the replies, once they are all in.
    pub fn outcome(&mut self) -> Result<(), SqlError> {
        self.concealing = false;
        self.error.take().map_or(Ok(()), Err)
    }

    /// Asks the site to fail the running statement.
    pub async fn cancel(&mut self) {
        if self.backend.cancel().await.is_err() {
            // The request may yet arrive, and hit someone else's statement.
            self.tainted = true;
        }
    }

    /// Stops whatever is running, and rolls back.
    pub async fn reset(&mut self) {
        self.close("ROLLBACK").await;
    }

    /// Stops whatever is running, and ends any transaction with a statement whose outcome does
    /// not matter. If `promise` remains afterwards, the site may still be prepared.
    pub async fn close(&mut self, statement: &str) {
        let clean_up = async {
            self.stop().await?;
            if let (Some(promise), Ok(true)) = (&self.promise, self.vote()) {
                self.end_prepared("ROLLBACK", &promise.name.clone());
                self.complete(&mut BytesMut::new()).await?;
            }
            self.promise = None;
            if self.status != Status::Idle {
                self.end(statement);
                self.complete(&mut BytesMut::new()).await?;
            }
            Ok::<_, SqlError>(())
        };
        self.broken |= !matches!(timeout(CLEAN_UP_LIMIT, clean_up).await, Ok(Ok(())));
        self.subtransaction = None;
    }

    /// Cancels the queued requests until none is left, and drops their replies.
    async fn stop(&mut self) -> Result<(), SqlError> {
        self.finish();
        if !self.expected.is_empty() {
            // The client hears no more of these requests, so they count as failed.
            self.error.get_or_insert_with(|| SqlError::protocol("abandoned"));
        }
        let mut dropped = BytesMut::new();
        let mut next_cancel = tokio::time::Instant::now();
        while !self.broken && self.consume(&mut dropped)? != Progress::Done {
            dropped.clear();
            if std::mem::take(&mut self.copying) {
                frontend::copy_fail(&mut self.output, "the transaction was ended");
            } else if tokio::time::Instant::now() >= next_cancel {
                self.cancel().await;
                next_cancel += CANCEL_INTERVAL;
            }
            tokio::time::timeout_at(next_cancel, self.exchange(false)).await.unwrap_or(Ok(()))?;
        }
        self.error = None;
        if self.broken { Err(self.lose("its state is unknown")) } else { Ok(()) }
    }
}
