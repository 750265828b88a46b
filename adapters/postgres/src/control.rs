//! The connections that read a site's catalog and its waits for locks, and that settle what is left
//! prepared. Each is opened when needed, and again after any failure.

use std::sync::Arc;
use std::time::Duration;

use postgres_protocol::escape::{escape_identifier, escape_literal};
use tiergate_adapters::{SqlError, Verdict};
use tokio::sync::{Mutex, MutexGuard};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::error::SqlState as Code;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};

use crate::CATALOG_QUERY;
use crate::endpoint::{Endpoint, Failure, PINNED, check_encoding};
use crate::lease::{EXIT_TIMEOUT, RETRY};
use crate::marks::none_left;
use crate::tls::Negotiated;

const STAMP_TIMEOUT: Duration = Duration::from_secs(5);
const WAITS_TIMEOUT: Duration = Duration::from_secs(5);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);
const CATALOG_TIMEOUT: Duration = Duration::from_secs(30);

/// Sent with SET and not at startup, so that the session's defaults stay those of the login.
const SETUP: &str = "SET search_path = pg_catalog, pg_temp; SET jit = off; \
                     SET statement_timeout = '30s'; SET max_parallel_workers_per_gather = 0";

const OTHER_OWNER: &str = "SELECT owner::text FROM pg_prepared_xacts \
                           WHERE gid = $1 AND owner <> current_user";

/// The login's own defaults that any role may set, those for this database last.
const LOGIN_DEFAULTS: &str = "SELECT setting FROM pg_db_role_setting, unnest(setconfig) setting, \
        split_part(setting, '=', 1) key \
    WHERE setrole = (SELECT oid FROM pg_roles WHERE rolname = session_user) \
      AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database())) \
      AND coalesce((SELECT context = 'user' FROM pg_settings WHERE name = key), key ~ '[.]') \
    ORDER BY setdatabase, key";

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
pub struct Probe {
    pub client: Client,
    pub query: Statement,
    pub driver: Driver,
}

/// The task that owns the socket. It would otherwise wait for a silent server for ever.
pub struct Driver(pub JoinHandle<()>);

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
            let (mut slot, probe) = self.lookout().await?;
            let rows = probe.client.query(&probe.query, &[]).await?;
            *slot = Some(probe);
            rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
        };
        self.endpoint.bounded(self.limit(WAITS_TIMEOUT), work).await
    }

    pub async fn prepared(&self) -> Result<Vec<String>, SqlError> {
        let query = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database() \
                     ORDER BY prepared";
        self.texts(query).await
    }

    async fn texts(&self, query: &str) -> Result<Vec<String>, SqlError> {
        let work = async {
            let (mut slot, probe) = self.lookout().await?;
            let rows = probe.client.query(query, &[]).await?;
            *slot = Some(probe);
            rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
        };
        self.endpoint.bounded(self.limit(SETTLE_TIMEOUT), work).await
    }

    pub async fn settle(&self, name: &str, verdict: Verdict<'_>) -> Result<(), SqlError> {
        let verb = if matches!(verdict, Verdict::Abort) { "ROLLBACK" } else { "COMMIT" };
        let command = format!("{verb} PREPARED {}", escape_literal(name));
        let work = async {
            loop {
                let (mut slot, probe) = self.lookout().await?;
                // Only the role that prepared it may settle it. The login is a member of that role.
                let owner = probe.client.query_opt(OTHER_OWNER, &[&name]).await?;
                if let Some(owner) = &owner {
                    let role = escape_identifier(owner.try_get(0)?);
                    probe.client.batch_execute(&format!("SET ROLE {role}")).await?;
                }
                let busy = match probe.client.batch_execute(&command).await {
                    Ok(()) => false,
                    Err(error) if error.code() == Some(&Code::UNDEFINED_OBJECT) => false,
                    // Another backend is settling it, and may yet fail.
                    Err(error) if error.code() == Some(&Code::OBJECT_NOT_IN_PREREQUISITE_STATE) => {
                        true
                    }
                    Err(error) => return Err(error.into()),
                };
                if owner.is_some() {
                    probe.client.batch_execute("RESET ROLE").await?;
                }
                *slot = Some(probe);
                drop(slot);
                if !busy {
                    return Ok(());
                }
                sleep(RETRY).await;
            }
        };
        self.endpoint.bounded(self.limit(SETTLE_TIMEOUT), work).await
    }

    /// Each as `name=value`.
    pub async fn login_defaults(&self) -> Result<Vec<String>, SqlError> {
        self.texts(LOGIN_DEFAULTS).await
    }

    /// Repeats a query that tells backends to exit, until they have.
    pub async fn end(&self, query: &str) -> Result<(), SqlError> {
        let work = async {
            loop {
                let (mut slot, probe) = self.lookout().await?;
                let gone = none_left(&probe.client, query).await?;
                *slot = Some(probe);
                drop(slot);
                if gone {
                    return Ok(());
                }
                sleep(RETRY).await;
            }
        };
        self.endpoint.bounded(self.limit(EXIT_TIMEOUT), work).await
    }

    /// The second connection, and the slot to put it back in if it still works.
    async fn lookout(&self) -> Result<(MutexGuard<'_, Option<Probe>>, Probe), Failure> {
        let mut slot = self.lookout.lock().await;
        let probe = match slot.take().filter(|probe| !probe.client.is_closed()) {
            Some(probe) => probe,
            None => Probe::open(&self.endpoint, include_str!("waits.sql")).await?,
        };
        Ok((slot, probe))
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
    pub async fn open(endpoint: &Endpoint, query: &str) -> Result<Self, Failure> {
        Self::open_with(endpoint, query, &PINNED).await
    }

    /// Leaves the default isolation as the site has it, so that it can be read.
    pub async fn open_to_inspect(endpoint: &Endpoint) -> Result<Self, Failure> {
        let mut pinned = PINNED.to_vec();
        pinned.retain(|(name, _)| *name != "default_transaction_isolation");
        Self::open_with(endpoint, "", &pinned).await
    }

    async fn open_with(
        endpoint: &Endpoint,
        query: &str,
        pinned: &[(&str, &str)],
    ) -> Result<Self, Failure> {
        let mut config = endpoint.config.clone();
        let mut options = config.get_options().unwrap_or_default().to_owned();
        for (name, value) in pinned {
            options += &format!(" -c {name}={}", value.replace(' ', "\\ "));
        }
        config.options(options).application_name("tiergate");
        // These make the driver send nothing about TLS, which the endpoint has already settled.
        config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
        let config = &config;
        let log_in = |channel| async move { Ok(config.connect_raw(channel, Negotiated).await?) };
        let ((client, connection), _) = endpoint.connect(log_in).await?;
        connection.parameter("server_encoding").map_or(Ok(()), check_encoding)?;
        let driver = Driver(tokio::spawn(async { drop(connection.await) }));
        client.batch_execute(SETUP).await?;
        let query = client.prepare(query).await?;
        Ok(Self { client, query, driver })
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
