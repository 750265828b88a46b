//! What a client does with advisory locks and its own name leaves the lease alone.

use tiergate_tests::{Config, Kind, eventually, state};

use crate::TIERGATE;

const LEASES: &str = "FROM pg_stat_activity \
    WHERE datname = current_database() AND starts_with(query, 'TABLE pg_catalog.pg_locks')";

#[tokio::test]
async fn a_client_cannot_pass_for_a_proxy() {
    let database = Kind::Postgres.database("CREATE TABLE t (id integer)").await;
    let config = Config::new("levels = ['low']").user("low", "low");
    let keys = "min = 'low'\nmax = 'low'\ntables = { '*' = 'low' }";
    let proxy = TIERGATE.serve(config.site("main", &database, keys));
    let client = proxy.connect("low", "main").await;
    let locks = "SELECT bool_and(pg_try_advisory_lock(class, 0)) \
                 FROM generate_series(1952936961, 1952936964) class";
    assert_eq!(client.one(locks).await, "t");
    // It sheds its mark, takes the name of a lease, and stays in its transaction.
    client.run("SET application_name = 'tiergate lease'; BEGIN; INSERT INTO t VALUES (1)").await;
    client.run(&format!("SELECT pg_advisory_unlock_all(); {locks}")).await;
    let named = "SELECT count(*) FROM pg_stat_activity \
                 WHERE datname = current_database() AND application_name = 'tiergate lease'";
    assert_eq!(database.one(named).await, "2");
    let other = proxy.connect("low", "main").await;
    other.fails("42501", "TABLE pg_catalog.pg_locks LIMIT 0; SELECT 1").await;
    assert_eq!(state(other.prepare("TABLE pg_catalog.pg_locks LIMIT 0;").await), "42501");

    let old = database.one(&format!("SELECT pid {LEASES}")).await;
    database.run(&format!("SELECT pg_terminate_backend({old})")).await;
    eventually("the lease to be taken again", async || {
        database.one(&format!("SELECT count(*) {LEASES} AND pid <> {old}")).await == "1"
            && database.one(named).await == "1"
            && other.outcome("INSERT INTO t VALUES (2)").await == "ok"
    })
    .await;
    assert_ne!(client.outcome("COMMIT").await, "ok");
    assert_eq!(database.rows("TABLE t").await, ["2"]);
}
