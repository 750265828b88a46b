//! The proxy on a provisioned site.

use tiergate_tests::{Config, eventually};

use super::{assert_settled, database, direct, provision, role};
use crate::{TABLE_LABELS, TABLES, TIERGATE, is_asleep};

#[tokio::test]
async fn pools_change_to_their_roles_and_keep_the_logins_defaults() {
    let database = database(
        "CREATE SCHEMA AUTHORIZATION CURRENT_USER;
         CREATE TABLE wards AS SELECT 'own' AS name;
         CREATE TABLE public.wards AS SELECT 'public' AS name;
         ALTER ROLE CURRENT_USER SET DateStyle = 'German, DMY';",
    )
    .await;
    let config = Config::three_levels().site("main", &database, "tables = { '*' = 'low' }");
    let proxy = TIERGATE.serve(&config);
    let low = proxy.connect("low", "main").await;
    let look = "SELECT name || ' ' || date '2020-01-02' FROM wards";
    assert_eq!(low.one(look).await, "own 02.01.2020");
    provision(&config).await;
    let name = role(&database, "low").user;
    let pooled = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE usename = '{name}' AND query ~ 'wards'"
    );
    eventually("the role", async || {
        low.outcome(look).await == "ok" && database.one(&pooled).await != "0"
    })
    .await;
    assert_eq!(low.one(look).await, "own 02.01.2020");
    low.run("BEGIN; CREATE TABLE made (id serial); INSERT INTO made DEFAULT VALUES; COMMIT").await;
    low.run("ALTER TABLE wards ADD beds int").await;
    assert_eq!(proxy.connect("high", "main").await.one("TABLE made").await, "1");
    let delete = format!("DELETE FROM {}.made", database.owner().user);
    direct(&database, "high").await.fails("42501", &delete).await;
}

#[tokio::test]
async fn a_uniform_site_still_runs_migrations() {
    let database = database(
        "CREATE TYPE mood AS ENUM ('calm'); CREATE SCHEMA old; CREATE TABLE old.t (id serial);
         CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'SELECT 1';",
    )
    .await;
    let keys = "min = 'low'\nmax = 'low'\ntables = { '*' = 'low' }";
    let config = Config::three_levels().site("main", &database, keys);
    provision(&config).await;
    let migration = "ALTER TYPE mood ADD VALUE 'glad'; DROP FUNCTION one(); \
                     DROP SCHEMA old CASCADE; CREATE SCHEMA new; CREATE TABLE new.t (id int)";
    direct(&database, "low").await.run(migration).await;
    assert_settled(&config).await;
}

#[tokio::test]
async fn a_label_with_no_role_is_refused() {
    let database = database(TABLES).await;
    let keys = "max = 'mid'\ntables = { wards = 'low' }";
    provision(&Config::three_levels().site("main", &database, keys)).await;
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, TABLE_LABELS));
    let high = proxy.connect("high", "main").await;
    high.fails("08006", "TABLE wards").await.mentions(&["tiergate provision", "high"]);
}

#[tokio::test]
async fn recovery_settles_what_a_role_prepared() {
    let east = database("CREATE TABLE east (id int)").await;
    let west = database("CREATE TABLE west (id int)").await;
    let config = Config::three_levels().site("east", &east, "tables = { east = 'mid' }");
    let config = config.site("west", &west, "tables = { west = 'mid' }");
    provision(&config).await;
    let mut proxy = TIERGATE.serve(config);
    for (step, count) in [("before-decision", "0"), ("after-decision", "1")] {
        proxy.restart_with(&[("TIERGATE_CRASH_AT", step)]);
        let mid = proxy.connect("mid", "east").await;
        mid.run("BEGIN; INSERT INTO east VALUES (1); INSERT INTO west VALUES (1)").await;
        assert_ne!(mid.outcome("COMMIT").await, "ok");
        proxy.wait();
        let owner = "SELECT owner FROM pg_prepared_xacts WHERE database = current_database()";
        assert_eq!(east.one(owner).await, role(&east, "mid").user);
        proxy.restart();
        for (database, table) in [(&east, "east"), (&west, "west")] {
            eventually("recovery", async || database.prepared().await.is_empty()).await;
            assert_eq!(database.one(&format!("SELECT count(*) FROM {table}")).await, count);
        }
    }
}

#[tokio::test]
async fn a_roles_backend_is_cancelled_and_fenced() {
    let database = database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    provision(&config).await;
    let mut proxy = TIERGATE.serve(config);
    let mid = proxy.connect("mid", "main").await;
    let asleep = async || eventually("the sleep", async || is_asleep(&database).await).await;
    let sleep = "SELECT pg_sleep(600) FROM rota";
    let (outcome, ()) = tokio::join!(mid.outcome(sleep), async {
        asleep().await;
        mid.cancel().await;
    });
    assert_eq!(outcome, "57014");
    tokio::join!(mid.outcome(sleep), async {
        asleep().await;
        proxy.restart();
    });
    proxy.connect("mid", "main").await.run("TABLE rota").await;
    assert!(!is_asleep(&database).await);
}
