//! The connections that read a site's catalog and its waits for locks. Each is opened when needed,
//! and again after any failure.

use std::sync::Arc;
use std::time::Duration;

use tiergate_adapters::SqlError;
use tokio::sync::Mutex;
use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, Statement};

use crate::CATALOG_QUERY;
use crate::endpoint::{Endpoint, Failure, PINNED};

const STAMP_TIMEOUT: Duration = Duration::from_secs(5);
const WAITS_TIMEOUT: Duration = Duration::from_secs(5);
const CATALOG_TIMEOUT: Duration = Duration::from_secs(30);

/// Sent with SET and not at startup, so that the session's defaults stay those of the login.
const SETUP: &str = "SET search_path = pg_catalog, pg_temp; SET jit = off; \
                     SET statement_timeout = '30s'; SET max_parallel_workers_per_gather = 0";

pub struct Control {
    endpoint: Arc<Endpoint>,
    /// Taken out while in use, so that a call that fails or is dropped closes the connection.
    session: Mutex<Option<Session>>,
    /// Apart from `session`, since a catalog read can itself be waiting for a lock.
    lookout: Mutex<Option<Probe>>,
}

struct Session {
    stamp: Probe,
    /// The stamp of the login's defaults when the session began. A session never sees later ones.
    defaults: String,
}

/// A connection, with the query that it asks over and over.
struct Probe {
    client: Client,
    query: Statement,
    _driver: Driver,
}

/// The task that owns the socket. It would otherwise wait for a silent server for ever.
struct Driver(AbortHandle);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Control {
    pub fn new(endpoint: Arc<Endpoint>) -> Self {
        Self { endpoint, session: Mutex::new(None), lookout: Mutex::new(None) }
    }

    pub async fn stamp(&self) -> Result<String, SqlError> {
        let work = async {
            let mut slot = self.session.lock().await;
            let (session, stamp) = self.refresh(slot.take()).await?;
            *slot = Some(session);
            Ok(stamp)
        };
        self.endpoint.bounded(self.limit(STAMP_TIMEOUT), work).await
    }

    /// The catalog, as JSON.
    pub async fn catalog(&self) -> Result<String, SqlError> {
        let work = async {
            let mut slot = self.session.lock().await;
            let (session, _) = self.refresh(slot.take()).await?;
            let answer = session.stamp.client.simple_query(CATALOG_QUERY).await?;
            *slot = Some(session);
            let json = answer.iter().rev().find_map(|message| match message {
                SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
                _ => None,
            });
            Ok(json.ok_or("it did not describe its catalog")?.to_owned())
        };
        self.endpoint.bounded(self.limit(CATALOG_TIMEOUT), work).await
    }

    pub async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, SqlError> {
        let work = async {
            let mut slot = self.lookout.lock().await;
            let probe = match slot.take().filter(|probe| !probe.client.is_closed()) {
                Some(probe) => probe,
                None => Probe::open(&self.endpoint, include_str!("waits.sql")).await?,
            };
            let rows = probe.client.query(&probe.query, &[]).await?;
            *slot = Some(probe);
            rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
        };
        self.endpoint.bounded(self.limit(WAITS_TIMEOUT), work).await
    }

    fn limit(&self, for_query: Duration) -> Duration {
        self.endpoint.connect_timeout().saturating_add(for_query)
    }

    /// Gives a session that works and has the login's present defaults, and the present stamp.
    async fn refresh(&self, old: Option<Session>) -> Result<(Session, String), Failure> {
        if let Some(session) = old {
            match session.read_stamps().await {
                Ok((stamp, defaults)) if defaults == session.defaults => {
                    return Ok((session, stamp));
                }
                Ok(_) => {}
                Err(cause) => {
                    tracing::debug!(site = self.endpoint.site, %cause, "control connection lost");
                }
            }
        }
        let limit = self.endpoint.connect_timeout();
        let probe = Probe::open(&self.endpoint, include_str!("stamp.sql"));
        let probe = tokio::time::timeout(limit, probe).await;
        let probe = probe.map_err(|_| format!("no answer within {} s", limit.as_secs()))??;
        let mut session = Session { stamp: probe, defaults: String::new() };
        let (stamp, defaults) = session.read_stamps().await?;
        session.defaults = defaults;
        Ok((session, stamp))
    }
}

impl Probe {
    async fn open(endpoint: &Endpoint, query: &str) -> Result<Self, Failure> {
        let mut config = endpoint.config.clone();
        let mut options = config.get_options().unwrap_or_default().to_owned();
        for (name, value) in PINNED {
            options += &format!(" -c {name}={}", value.replace(' ', "\\ "));
        }
        config.options(options).application_name("tiergate").ssl_mode(SslMode::Disable);
        let (stream, _) = endpoint.open().await?;
        let (client, connection) = config.connect_raw(stream, NoTls).await?;
        let driver = Driver(tokio::spawn(connection).abort_handle());
        client.batch_execute(SETUP).await?;
        let query = client.prepare(query).await?;
        Ok(Self { client, query, _driver: driver })
    }
}

impl Session {
    /// The stamp of the whole catalog, and that of the login's defaults alone.
    async fn read_stamps(&self) -> Result<(String, String), tokio_postgres::Error> {
        let row = self.stamp.client.query_one(&self.stamp.query, &[]).await?;
        let (schema, defaults): (String, String) = (row.try_get(0)?, row.try_get(1)?);
        Ok((format!("{schema}/{defaults}"), defaults))
    }
}
