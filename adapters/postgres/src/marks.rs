//! The marks by which a proxy's data connections can be found and ended.
//!
//! A mark is a pair of shared advisory locks. The first key is random, so no client can name it,
//! and the second differs from it by [`TAG`] and the proxy's epoch. A backend gives such a lock up
//! only as it exits, after its last transaction has ended.
//!
//! A data connection marks itself and then checks the lease. A new holder takes the lease and then
//! ends whatever is marked. So no connection of an earlier holder slips between the two.
//!
//! `pg_advisory_unlock_all` needs no key. A statement that may call it is therefore preceded by a
//! second mark, which lasts to the end of the transaction and which nothing can release. After that
//! the connection marks itself and checks the lease again, as at its start. An error undoes
//! whatever was locked since the last savepoint, so a client's first savepoint is preceded by one too.

use tokio_postgres::Client;

use crate::endpoint::Failure;

/// "tgt" in ASCII, and a version.
const TAG: i64 = 0x7467_7404;

/// The proxy whose connections these are, as of one lease.
#[derive(Clone, Copy)]
pub struct Holder {
    /// A random key, which the lease's connection keeps locked.
    pub key: i64,
    pub epoch: u64,
}

/// One connection's mark. Its queries qualify every name, since they run under a client's path.
#[derive(Clone, Copy)]
pub struct Mark {
    key: i64,
    holder: Option<Holder>,
}

pub fn random_key() -> i64 {
    rand::random_range(1 << 32..i64::MAX)
}

/// The part of an epoch that a mark has room for.
pub fn short(epoch: u64) -> u32 {
    epoch as u32
}

impl Mark {
    pub fn new(holder: Option<Holder>) -> Self {
        Self { key: random_key(), holder }
    }

    fn pair(self, key: i64) -> [i64; 2] {
        let epoch = self.holder.map_or(0, |holder| short(holder.epoch));
        [key, key ^ (TAG << 32 | i64::from(epoch))]
    }

    /// An expression that takes these keys with `lock`, and is true if the lease is then held.
    fn take(self, lock: &str, key: i64) -> String {
        let [first, second] = self.pair(key);
        let lost = self.holder.map_or("false".into(), |Holder { key, .. }| {
            format!("pg_catalog.pg_try_advisory_lock_shared({key})")
        });
        format!(
            "CASE WHEN pg_catalog.{lock}({first}) AND pg_catalog.{lock}({second}) \
             THEN NOT {lost} ELSE false END"
        )
    }

    fn for_session(self) -> String {
        self.take("pg_try_advisory_lock_shared", self.key)
    }

    /// Marks a new connection. Gives the server's time, or no row if the lease has been lost.
    pub fn first_query(self) -> String {
        format!(
            "SELECT pg_catalog.date_part('epoch', pg_catalog.clock_timestamp())::pg_catalog.numeric \
             WHERE {}",
            self.for_session()
        )
    }

    /// See [`tiergate_adapters::Backend::guard_query`]. Postgres cannot prepare a transaction that
    /// holds one key both ways, so this takes another. It differs in its high half, or
    /// [`end_marked`] would pair it with the session's and read another epoch.
    pub fn guard_query(self) -> String {
        or_exit(&self.take("pg_try_advisory_xact_lock_shared", self.key ^ (1 << 32)))
    }

    /// See [`tiergate_adapters::Backend::state_query`]. It also marks the connection again.
    pub fn state_query(self, discard: bool) -> String {
        let discard = match discard {
            true => {
                "BEGIN; DISCARD TEMP; UNLISTEN *; CLOSE ALL; SELECT pg_catalog.pg_advisory_unlock_all(); COMMIT;"
            }
            false => "",
        };
        let [first, second] = self.pair(self.key);
        format!(
            "{discard} SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL statement_timeout = 0; {}; \
             SELECT pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM pg_depend \
               WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema()), \
             EXISTS (SELECT pg_listening_channels()) \
               OR EXISTS (SELECT FROM pg_cursors WHERE is_holdable) \
               OR EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() \
                 AND (classid::int8 << 32 | objid::int8) NOT IN ({first}, {second}))",
            or_exit(&self.for_session())
        )
    }
}

/// A statement that ends its own backend unless `condition` holds.
fn or_exit(condition: &str) -> String {
    format!(
        "SELECT CASE WHEN {condition} THEN true \
         ELSE pg_catalog.pg_terminate_backend(pg_catalog.pg_backend_pid()) END"
    )
}

/// A query that tells the marked backends whose `epoch` meets `condition` to exit, and gives a row
/// for each.
pub fn end_marked(condition: &str) -> String {
    format!(
        "WITH held AS MATERIALIZED ( \
           SELECT pid, classid::int8 AS high, objid::int8 AS low FROM pg_locks \
           WHERE locktype = 'advisory' AND objsubid = 1 AND mode = 'ShareLock' AND granted \
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
         ), marked AS MATERIALIZED ( \
           SELECT DISTINCT pid, one.low # other.low AS epoch \
           FROM held one JOIN held other USING (pid) WHERE one.high # {TAG} = other.high \
         ) SELECT pg_terminate_backend(pid) FROM marked WHERE {condition}"
    )
}

/// A query that tells one backend to exit, and gives a row if it had yet to. `seen` is a time at
/// which it was running, which tells it from a later one with its pid.
pub fn end_backend(pid: i32, seen: f64) -> String {
    format!(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
         WHERE pid = {pid} AND backend_start <= to_timestamp({seen})"
    )
}

/// Runs one of those queries, and says whether it found nobody.
pub async fn none_left(client: &Client, query: &str) -> Result<bool, Failure> {
    let answer = client.simple_query(query).await?;
    Ok(!answer.iter().any(|it| matches!(it, tokio_postgres::SimpleQueryMessage::Row(_))))
}
