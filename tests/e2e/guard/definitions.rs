//! DDL: through the proxy, behind its back, and as a migration on a uniform site.

use tiergate_tests::{Config, Kind, eventually};

use super::{CANARY, PLAIN, site};
use crate::TIERGATE;

#[tokio::test]
async fn ddl_obeys_rights_and_labels_and_the_next_statement_sees_it() {
    let (database, proxy) = site("CREATE VIEW shown AS SELECT v FROM low_data", "", "").await;
    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    let reader = proxy.connect("reader", "main").await;
    for sql in ["CREATE TABLE made (v text)", "ALTER TABLE low_data ADD x text", "DROP VIEW shown"]
    {
        reader.fails("42501", sql).await.mentions(&["right"]);
        high.fails("42501", sql).await.mentions(&["label"]);
    }
    low.fails("42501", "DROP TABLE high_data").await;
    high.fails("42501", "CREATE TABLE high_heir () INHERITS (low_data)").await;

    low.run("CREATE TABLE made AS SELECT v FROM low_data").await;
    assert_eq!(reader.one("TABLE made").await, PLAIN);
    low.run("BEGIN; ALTER TABLE made RENAME TO moved; CREATE VIEW made AS TABLE moved").await;
    assert_eq!(low.one("TABLE made").await, PLAIN);
    low.run("ROLLBACK").await;
    low.fails("42P01", "TABLE moved").await;

    // The view that is new in this transaction is followed like any other.
    high.run("BEGIN; CREATE VIEW high_door AS TABLE low_data").await;
    assert_eq!(high.one("SELECT v FROM high_door").await, PLAIN);
    high.fails("42501", "UPDATE high_door SET v = (SELECT v FROM high_data)").await;
    high.run("ROLLBACK").await;

    let prepared = low.prepare("TABLE shown").await.unwrap();
    low.run("PREPARE named AS TABLE shown").await;
    assert_eq!(low.query_one(&prepared, &[]).await.unwrap().get::<_, &str>(0), PLAIN);
    database.run("CREATE OR REPLACE VIEW shown AS SELECT v FROM high_data").await;
    assert_eq!(database.one("TABLE shown").await, CANARY);
    eventually("the change to be noticed", async || low.outcome("TABLE shown").await == "42501")
        .await;
    assert_eq!(tiergate_tests::state(low.query(&prepared, &[]).await), "42501");
    low.fails("42501", "EXECUTE named").await;

    // A statement prepared at one label is checked again at the next.
    let rising = proxy.login("high", "main").label("low").connect().await;
    rising.run("PREPARE put (text) AS UPDATE low_data SET v = $1").await;
    rising.run("SET tiergate.label = 'high'").await;
    rising.fails("42501", "EXECUTE put ('down')").await;
    assert_eq!(database.one("SELECT v FROM low_data").await, PLAIN);
}

const MIGRATION: &str = "
    CREATE SCHEMA shop;
    CREATE TYPE shop.state AS ENUM ('new', 'paid');
    CREATE TABLE shop.orders (id serial PRIMARY KEY, state shop.state NOT NULL DEFAULT 'new');
    CREATE TABLE shop.log (id integer REFERENCES shop.orders);
    CREATE FUNCTION shop.note() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN INSERT INTO shop.log VALUES (NEW.id); RETURN NULL; END$$;
    CREATE TRIGGER note AFTER INSERT ON shop.orders FOR EACH ROW EXECUTE FUNCTION shop.note();
    DO $$BEGIN INSERT INTO shop.orders DEFAULT VALUES; END$$;
    INSERT INTO shop.orders DEFAULT VALUES;
    GRANT SELECT ON shop.orders TO PUBLIC;";

#[tokio::test]
async fn a_uniform_site_runs_any_migration_for_a_session_with_every_right() {
    let database = Kind::Postgres.database("").await;
    let config = Config::three_levels()
        .section("roles.writer", "rights = { '*' = ['select', 'insert', 'create'] }")
        .user_with("writer", "low", "roles = ['writer']")
        .site("main", &database, "min = 'low'\nmax = 'low'\ntables = { '*' = 'low' }");
    let proxy = TIERGATE.serve(config);
    let (owner, writer) =
        (proxy.connect("low", "main").await, proxy.connect("writer", "main").await);
    writer.fails("42501", MIGRATION).await;
    owner.run(&format!("BEGIN; {MIGRATION} COMMIT")).await;
    owner.run("CREATE INDEX CONCURRENTLY ON shop.log (id)").await;
    assert_eq!(writer.rows("SELECT id FROM shop.log ORDER BY id").await, ["1", "2"]);
    writer.fails("42501", "INSERT INTO shop.orders DEFAULT VALUES").await.mentions(&["shop.note"]);
    for sql in ["TABLE pg_stat_activity", "SELECT pg_ls_dir('.')", "COMMIT PREPARED 'x'"] {
        owner.fails("42501", sql).await;
    }
}
