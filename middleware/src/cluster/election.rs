//! Begins a term, if no proxy stands in the way.

use postgres_protocol::escape::escape_literal;
use tiergate_adapters::Seat;
use tiergate_config::Cluster;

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
    let header = database.run("SELECT version FROM tiergate_log.header").await?;
    header.first().map(|row| row.get(0)).transpose()
}

/// Unless it may `depose`, it takes no term for lapsed.
pub async fn stand(
    database: &Database,
    cluster: &Cluster,
    depose: bool,
) -> Result<Outcome, Failure> {
    match version(database).await? {
        Some(VERSION) => {}
        Some(other) => {
            let why = format!("it has format version {other}, and this Tiergate reads {VERSION}");
            return Ok(Outcome::Unusable(why));
        }
        None => return Ok(Outcome::Unusable("it is damaged: its header is empty".into())),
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
