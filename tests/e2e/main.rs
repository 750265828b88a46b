//! End-to-end tests: the real binary, real databases and real clients.

mod adoption;
mod clients;
mod commands;
mod commit;
mod convoys;
mod crashes;
mod crowns;
mod differential;
mod failover;
mod feeds;
mod fuzz;
mod garbage;
mod guard;
mod harness;
mod histories;
mod labels;
mod locking;
mod login;
mod lookups;
mod names;
mod observing;
mod outage;
mod pinning;
mod plugins;
mod pooling;
mod protocol;
mod provision;
mod reload;
mod roles;
mod routing;
mod sameness;
mod seats;
mod shutdown;
mod sqlite_catalogs;
mod sqlite_guard;
mod tools;
mod transport;

use tiergate_tests::{Binary, Config, Database, Kind, Proxy};

const TIERGATE: Binary = Binary(env!("CARGO_BIN_EXE_tiergate"));

/// The tables of [`one_site`], each with one row.
const TABLES: &str = "
    CREATE TABLE wards (id integer PRIMARY KEY, name text);
    CREATE TABLE rota (id integer PRIMARY KEY, name text);
    CREATE TABLE patients (id integer PRIMARY KEY, name text);
    INSERT INTO wards VALUES (1, 'north');
    INSERT INTO rota VALUES (1, 'nights');
    INSERT INTO patients VALUES (1, 'confidential');";

const TABLE_LABELS: &str = "tables = { wards = 'low', rota = 'mid', patients = 'high' }";

/// A proxy with the users `low`, `mid` and `high`, and the site `main`, which has a table at each
/// of those labels and these further `keys`.
async fn one_site(kind: Kind, keys: &str) -> (Database, Proxy) {
    let database = kind.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, &format!("{TABLE_LABELS}\n{keys}"));
    let proxy = TIERGATE.serve(config);
    (database, proxy)
}

/// Whether the database is running a statement that sleeps.
async fn is_asleep(database: &Database) -> bool {
    let sleepers = "SELECT count(*) FROM pg_stat_activity
                    WHERE datname = current_database() AND wait_event = 'PgSleep'";
    database.one(sleepers).await == "1"
}
