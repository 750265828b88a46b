//! A connection to the database that holds the decision log.
//!
//! Every transaction is one simple query, which the server has in full before it starts. So a proxy
//! that freezes or vanishes never leaves a lock held there.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use tiergate_config::{Cluster, Location};
use tiergate_postgres::{Administrator, PostgresSite};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::error::Severity;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

/// Whatever the URL, the login and the database say. `on` waits for synchronous replicas too.
const SETUP: &str = "SET synchronous_commit = on; SET bytea_output = hex; SET lock_timeout = 0";

/// The least time that a query gets, with the connecting that it needs.
const PATIENCE: Duration = Duration::from_secs(5);
/// A long query gets a second more for each this many bytes.
const BYTES_PER_SECOND: usize = 8 << 20;

pub struct Database {
    server: PostgresSite,
    /// Taken out while in use, so that a call that fails or is dropped closes it.
    connection: Mutex<Option<Administrator>>,
}

/// Why a query failed. It never quotes the URL.
#[derive(Debug)]
pub struct Failure {
    pub cause: String,
    /// Whether the query may have committed, or may yet.
    pub in_doubt: bool,
}

impl Failure {
    pub fn certain(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), in_doubt: false }
    }

    pub fn unknown(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), in_doubt: true }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "cluster.log: {}", self.cause)
    }
}

impl std::error::Error for Failure {}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            // Its detail can quote a row.
            Some(report) => Self {
                cause: report.message().to_owned(),
                in_doubt: report.parsed_severity() != Some(Severity::Error),
            },
            None => Self::unknown(error),
        }
    }
}

pub struct Row(SimpleQueryRow);

impl Row {
    pub fn text(&self, column: usize) -> Option<&str> {
        self.0.try_get(column).ok().flatten()
    }

    pub fn get<T: FromStr>(&self, column: usize) -> Result<T, Failure> {
        let value = self.text(column).and_then(|text| text.parse().ok());
        value.ok_or_else(|| Failure::certain("its tables are damaged"))
    }
}

impl Database {
    /// Nothing connects until it is used. `None` if the log is a file.
    pub fn of(cluster: &Cluster) -> anyhow::Result<Option<Self>> {
        let Some(Location::Postgres { url }) = &cluster.log else { return Ok(None) };
        let server = PostgresSite::new("cluster.log", url)?;
        Ok(Some(Self { server, connection: Mutex::default() }))
    }

    /// Runs statements as one transaction, and gives the rows of all.
    pub async fn run(&self, sql: &str) -> Result<Vec<Row>, Failure> {
        let limit = PATIENCE + Duration::from_secs((sql.len() / BYTES_PER_SECOND) as u64);
        let deadline = Instant::now() + limit;
        let late = |in_doubt| Failure { cause: format!("no answer within {limit:?}"), in_doubt };
        let mut slot = timeout_at(deadline, self.connection.lock()).await.or(Err(late(false)))?;
        let connection = match slot.take().filter(|it| !it.client().is_closed()) {
            Some(connection) => connection,
            None => timeout_at(deadline, self.connect()).await.or(Err(late(false)))??,
        };
        let answer = timeout_at(deadline, connection.client().simple_query(sql)).await;
        let answer = answer.or(Err(late(true)))??;
        *slot = Some(connection);
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => Some(Row(row)),
            _ => None,
        };
        Ok(answer.into_iter().filter_map(row).collect())
    }

    async fn connect(&self) -> Result<Administrator, Failure> {
        let connection = self.server.administer().await.map_err(|error| {
            Failure::certain(error.message.split_once(": ").map_or("", |(_, cause)| cause))
        })?;
        let set_up = connection.client().batch_execute(SETUP).await;
        set_up.map_err(|error| Failure { in_doubt: false, ..error.into() })?;
        Ok(connection)
    }
}
