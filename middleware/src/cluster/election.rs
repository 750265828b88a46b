//! Begins a term, if no proxy stands in the way.

use postgres_protocol::escape::escape_literal;
use tiergate_adapters::Seat;
use tiergate_config::Cluster;
use tiergate_postgres::PLACE;

use super::database::{Database, Failure};
use crate::recovery::new_database_identity;

const VERSION: u32 = 1;

/// Whether a row of `terms` has lapsed, by the database's clock. Nobody could beat while the server
/// was down, so that time is not counted.
pub const LAPSED: &str = "now() > greatest(heartbeat, pg_postmaster_start_time()) + timeout";

pub enum Outcome {
    Won(Seat),
    /// The proxy with this name serves.
    Lost(String),
    /// Trying again cannot help.
    Unusable(String),
}

/// Creates the tables if there are none, and gives their version.
async fn version(database: &Database) -> Result<Option<u32>, Failure> {
    if database.run("SELECT WHERE to_regclass('tiergate_log.header') IS NOT NULL").await?.is_empty()
    {
        let (schema, identity) = (include_str!("schema.sql"), new_database_identity());
        let create = format!(
            "{schema} INSERT INTO tiergate_log.header (version, identity, epoch) \
             VALUES ({VERSION}, '{identity:016x}', 0) ON CONFLICT DO NOTHING"
        );
        database.run(&create).await?;
    }
    stored_version(database).await
}

async fn stored_version(database: &Database) -> Result<Option<u32>, Failure> {
    let header = database.run("SELECT version FROM tiergate_log.header").await?;
    header.first().map(|row| row.get(0)).transpose()
}

/// Why a log with this version cannot be used.
fn unusable(version: Option<u32>) -> Option<String> {
    match version {
        Some(VERSION) => None,
        Some(other) => {
            Some(format!("it has format version {other}, and this Tiergate reads {VERSION}"))
        }
        None => Some("it is damaged: its header is empty".into()),
    }
}

/// Checks, without writing, that a proxy could stand here. Gives the database's [`PLACE`].
pub async fn inspect(database: &Database) -> Result<String, Failure> {
    let facts = format!(
        "SELECT ({PLACE}), current_setting('transaction_read_only')::bool, \
         to_regclass('tiergate_log.header') IS NOT NULL, \
         has_database_privilege(current_database(), 'CREATE')"
    );
    let facts = database.run(&facts).await?.pop().ok_or(Failure::certain("it gave no answer"))?;
    let [read_only, exists, may_create] = [1, 2, 3].map(|column| facts.text(column) == Some("t"));
    let fault = if read_only {
        Some("the database is read-only, or a replica; name one that can be written".into())
    } else if exists {
        unusable(stored_version(database).await?)
    } else {
        (!may_create)
            .then(|| "its login may not create the tables; make it the database's owner".into())
    };
    fault.map_or_else(|| facts.get(0), |why| Err(Failure::certain(why)))
}

/// Unless it may `depose`, it takes no term for lapsed.
pub async fn stand(
    database: &Database,
    cluster: &Cluster,
    depose: bool,
) -> Result<Outcome, Failure> {
    if let Some(why) = unusable(version(database).await?) {
        return Ok(Outcome::Unusable(why));
    }
    let shared = cluster.is_shared();
    let rivals = format!("tiergate_log.terms WHERE NOT (shared AND {shared})");
    // Looking first spares the database a write at each poll.
    let live = format!("SELECT name FROM {rivals} AND NOT ({depose} AND {LAPSED})");
    if let Some(rival) = database.run(&live).await?.first() {
        return Ok(Outcome::Lost(rival.get(0)?));
    }
    let (name, timeout) = (escape_literal(&name(cluster)), cluster.lease_timeout.as_millis());
    let begin = format!(
        "UPDATE tiergate_log.header SET epoch = epoch; \
         DELETE FROM {rivals} AND {depose} AND {LAPSED}; \
         WITH next AS ( \
           UPDATE tiergate_log.header SET epoch = epoch + 1 \
           WHERE NOT EXISTS (SELECT FROM {rivals}) RETURNING identity, epoch \
         ) INSERT INTO tiergate_log.terms (identity, epoch, name, shared, timeout) \
           SELECT identity, epoch, {name}, {shared}, '{timeout} ms' FROM next \
           RETURNING identity, epoch"
    );
    let Some(term) = database.run(&begin).await?.pop() else {
        let rival = database.run(&format!("SELECT name FROM {rivals}")).await?.pop();
        return Ok(Outcome::Lost(rival.map_or(Ok(String::new()), |row| row.get(0))?));
    };
    Ok(match u64::from_str_radix(&term.get::<String>(0)?, 16) {
        Ok(identity) => Outcome::Won(Seat { identity, epoch: term.get(1)?, shared }),
        Err(_) => Outcome::Unusable("it is damaged: its identity is no number".into()),
    })
}

fn name(cluster: &Cluster) -> String {
    cluster.name.clone().unwrap_or_else(|| {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        format!("{}:{}", host.trim(), std::process::id())
    })
}
