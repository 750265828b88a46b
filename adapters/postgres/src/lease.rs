//! The lease, and the marks by which a proxy's data connections can be found and ended.
//!
//! Both are advisory locks, which belong to one database, and which every role can see.
//! A backend gives such a lock up only as it exits, after
//! its last transaction has ended.
//!
//! A data connection marks itself and then checks the lease. A new holder takes the lease and then
//! ends whatever is marked. So no connection of an earlier holder slips between the two.

use std::time::Duration;

use async_trait::async_trait;
use tiergate_adapters::{Lease, SqlError, SqlState};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::Client;

use crate::control::{Driver, Probe};
use crate::endpoint::{Endpoint, Failure};

/// The first keys of the locks: "tgt" in ASCII, and a number.
const LEASE: i32 = 0x7467_7401;
const HOLDER: i32 = 0x7467_7402;
const DATA: i32 = 0x7467_7403;

/// How long the lease of a proxy that has just died may take to go.
const LINGER: Duration = Duration::from_secs(2);
pub const EXIT_TIMEOUT: Duration = Duration::from_secs(10);
pub const RETRY: Duration = Duration::from_millis(20);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Shorter than the server's patience in `SETUP`, so that the holder is the first to give up.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(10);

const SETUP: &str = "SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES \
    ('tcp_keepalives_idle', '5'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '3'), \
    ('tcp_user_timeout', '20000'), ('idle_session_timeout', '0')) wanted (name, value) USING (name)";

/// Every name is qualified, since data connections run this under the login's own search path.
const LOCKS: &str = "pg_catalog.pg_locks WHERE granted AND objsubid OPERATOR(pg_catalog.=) 2";

/// The second key of one connection's lock. It tells that backend from a later one with its pid.
#[derive(Clone, Copy)]
pub struct Token(i32);

impl Token {
    pub fn random() -> Self {
        Self(rand::random_range(1..i32::MAX))
    }

    /// See [`tiergate_adapters::Backend::state_query`]. It also marks the connection again, since a
    /// client's `pg_advisory_unlock_all` takes the mark with it.
    pub fn state_query(self, discard: bool) -> String {
        let discard = match discard {
            true => {
                "BEGIN; DISCARD TEMP; UNLISTEN *; CLOSE ALL; SELECT pg_catalog.pg_advisory_unlock_all(); COMMIT;"
            }
            false => "",
        };
        format!(
            "{discard} SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL statement_timeout = 0; {}; \
             SELECT pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM pg_depend \
               WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema()), \
             EXISTS (SELECT pg_listening_channels()) \
               OR EXISTS (SELECT FROM pg_cursors WHERE is_holdable) \
               OR EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() \
                 AND (classid, objid, objsubid) <> ({DATA}, {}, 2))",
            self.mark(None),
            self.0
        )
    }

    /// Marks a data connection. Returns a row only if `holder` has lost the lease.
    pub fn mark(self, holder: Option<Token>) -> String {
        let mark = format!(
            "SELECT WHERE pg_catalog.pg_try_advisory_lock_shared({DATA}, {}) IS NOT TRUE",
            self.0
        );
        let Some(Token(holder)) = holder else { return mark };
        let holders = |class: i32, key: i32| {
            format!(
                "SELECT pid FROM {LOCKS} AND classid OPERATOR(pg_catalog.=) '{class}' \
                 AND objid OPERATOR(pg_catalog.=) '{key}'"
            )
        };
        let (lease, own) = (holders(LEASE, 0), holders(HOLDER, holder));
        format!("{mark}; SELECT WHERE NOT EXISTS ({lease} INTERSECT {own})")
    }
}

/// Tells one marked backend, or all of them, to exit. Says whether none was left to tell.
pub async fn end_marked(client: &Client, only: Option<(i32, Token)>) -> Result<bool, Failure> {
    let only = only.map(|(pid, Token(token))| format!("AND pid = {pid} AND objid = {token}"));
    let query = format!(
        "SELECT pg_terminate_backend(pid) FROM {LOCKS} AND locktype = 'advisory' \
         AND classid = {DATA} AND pid IS NOT NULL {} \
         AND database = (SELECT oid FROM pg_database WHERE datname = current_database())",
        only.unwrap_or_default()
    );
    Ok(client.execute(&query, &[]).await? == 0)
}

struct Held {
    /// Its sender is dropped when the lease is lost.
    alive: watch::Receiver<()>,
    _heartbeat: Driver,
}

#[async_trait]
impl Lease for Held {
    async fn lost(&self) {
        let _ = self.alive.clone().changed().await;
    }
}

pub async fn take(endpoint: &Endpoint, token: Token) -> Result<Box<dyn Lease>, SqlError> {
    let open = Probe::open(endpoint, "SELECT pg_try_advisory_lock($1, $2)");
    let probe = endpoint.bounded(endpoint.connect_timeout(), open).await?;
    if !endpoint.bounded(LINGER + HEARTBEAT_TIMEOUT, lock(&probe, token)).await? {
        let message = format!("another proxy holds the lease on site \"{}\"", endpoint.site);
        return Err(SqlError::new(SqlState::new(b"55006"), message)
            .with_hint("Stop the other proxy, and name each database as one site only."));
    }
    let sweep = async {
        while !end_marked(&probe.client, None).await? {
            sleep(RETRY).await;
        }
        Ok(())
    };
    endpoint.bounded(EXIT_TIMEOUT, sweep).await?;
    let (sender, alive) = watch::channel(());
    let heartbeat = tokio::spawn(async move {
        outlast(probe).await;
        drop(sender);
    });
    Ok(Box::new(Held { alive, _heartbeat: Driver(heartbeat) }))
}

async fn lock(probe: &Probe, Token(token): Token) -> Result<bool, Failure> {
    probe.client.batch_execute(SETUP).await?;
    let try_lock = async |class: i32, key: i32| {
        probe.client.query_one(&probe.query, &[&class, &key]).await?.try_get::<_, bool>(0)
    };
    let deadline = Instant::now() + LINGER;
    while !try_lock(LEASE, 0).await? {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        sleep(RETRY).await;
    }
    Ok(try_lock(HOLDER, token).await?)
}

/// Returns once the connection has closed or fallen silent.
async fn outlast(mut probe: Probe) {
    while timeout(HEARTBEAT, &mut probe.driver.0).await.is_err() {
        if !matches!(timeout(HEARTBEAT_TIMEOUT, probe.client.batch_execute("")).await, Ok(Ok(()))) {
            return;
        }
    }
}
