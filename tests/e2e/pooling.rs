//! Clients share a pool of one connection, and nothing else.

use tiergate_tests::{Config, Database, Kind, Proxy, Target, eventually, on_both_kinds};

use crate::{TIERGATE, one_site};

const POOL_OF_ONE: &str = "pool_size = 1";

on_both_kinds!(
    prepared_statements_belong_to_their_client,
    a_transaction_keeps_its_connection_and_others_queue,
    a_vanished_client_is_rolled_back,
    each_label_has_its_own_pool,
);

async fn prepared_statements_belong_to_their_client(kind: Kind) {
    let (_database, proxy) = one_site(kind, POOL_OF_ONE).await;
    let login = proxy.login("low", "main");
    let (mut first, mut second) = (login.wire().await, login.wire().await);
    for name in ["named", ""] {
        for (wire, column) in [(&mut first, "name"), (&mut second, "id")] {
            let sql = format!("SELECT {column} FROM wards WHERE id = $1");
            assert_eq!(wire.parse(name, &sql, &[]).sync().ready().await.tags(), "1Z");
        }
        for (wire, value) in [(&mut first, "north"), (&mut second, "1")] {
            let replies = wire.bind("", name, &[Some("1")]).execute("", 0).sync().ready().await;
            assert_eq!(replies.trace(), format!("2 D({value}) C(SELECT 1) Z(I)"));
        }
        let mut third = login.wire().await;
        let replies = third.bind("", name, &[Some("1")]).sync().ready().await;
        assert_eq!(replies.trace(), "E(26000) Z(I)");
    }
    assert_eq!(first.close(Target::Statement, "named").sync().ready().await.tags(), "3Z");
    assert_eq!(first.bind("", "named", &[Some("1")]).sync().ready().await.gists('E'), ["26000"]);
    let replies = second.bind("", "named", &[Some("1")]).execute("", 0).sync().ready().await;
    assert_eq!(replies.gists('D'), ["1"]);
}

#[tokio::test]
async fn a_prepared_statement_follows_its_client_to_another_connection() {
    let (_database, proxy) = one_site(Kind::Postgres, "pool_size = 2").await;
    let mut wire = proxy.login("low", "main").wire().await;
    wire.parse("s", "SELECT pg_backend_pid()", &[]);
    let before = wire.bind("", "s", &[]).execute("", 0).sync().ready().await.gists('D');
    let (mut holder, mut other) = (proxy.connect("low", "main").await, None);
    let hold = "BEGIN; SELECT pg_backend_pid() FROM wards FOR SHARE";
    if holder.rows(hold).await != before {
        // It took the other connection. Take the right one too, and give that one back.
        other = Some(std::mem::replace(&mut holder, proxy.connect("low", "main").await));
        assert_eq!(holder.rows(hold).await, before);
    }
    drop(other);
    let after = wire.bind("", "s", &[]).execute("", 0).sync().ready().await;
    assert_eq!(after.tags(), "2DCZ", "{after:?}");
    assert_ne!(after.gists('D'), before);
}

#[tokio::test]
async fn settings_follow_their_client_and_reach_no_other() {
    let (_database, proxy) = one_site(Kind::Postgres, POOL_OF_ONE).await;
    let plain = proxy.connect("low", "main").await;
    let tokyo = proxy.connect("low", "main").await;
    let lima = proxy.login("low", "main").set("TimeZone", "America/Lima").connect().await;
    let epoch = "SELECT to_char(to_timestamp(0), 'HH24')";
    tokyo.run("SET TimeZone = 'Asia/Tokyo'").await;
    tokyo.run("BEGIN; SET TimeZone = 'Europe/Paris'; SELECT 1; ROLLBACK").await;
    plain.run("BEGIN; SET LOCAL TimeZone = 'Europe/Paris'; SELECT 1; COMMIT").await;
    for _ in 0..2 {
        for (client, hour) in [(&tokyo, "09"), (&plain, "00"), (&lima, "19")] {
            assert_eq!(client.one(epoch).await, hour);
        }
    }
    tokyo.run("RESET ALL").await;
    lima.run("RESET ALL").await;
    assert_eq!([tokyo.one(epoch).await, lima.one(epoch).await], ["00", "19"]);
}

async fn a_transaction_keeps_its_connection_and_others_queue(kind: Kind) {
    let (_database, proxy) = one_site(kind, POOL_OF_ONE).await;
    let holder = proxy.connect("low", "main").await;
    let mut waiter = proxy.login("low", "main").wire().await;
    holder.run("BEGIN; UPDATE wards SET name = 'uncommitted'").await;
    waiter.query("SELECT name FROM wards").send().await;
    assert_eq!(holder.one("SELECT name FROM wards").await, "uncommitted");
    holder.run("ROLLBACK").await;
    assert_eq!(waiter.ready().await.gists('D'), ["north"]);
}

async fn a_vanished_client_is_rolled_back(kind: Kind) {
    let (_database, proxy) = one_site(kind, POOL_OF_ONE).await;
    for _ in 0..3 {
        let client = proxy.connect("low", "main").await;
        assert_eq!(client.one("SELECT count(*) FROM wards").await, "1");
        client.run("BEGIN; DELETE FROM wards").await;
    }
}

async fn each_label_has_its_own_pool(kind: Kind) {
    let (_database, proxy) = one_site(kind, POOL_OF_ONE).await;
    let high = proxy.connect("high", "main").await;
    high.run("BEGIN; DELETE FROM patients").await;
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "north");
    high.run("COMMIT").await;
}

#[tokio::test]
async fn a_new_default_search_path_reaches_pooled_connections() {
    let setup = "CREATE SCHEMA other; CREATE TABLE t AS SELECT 'public' AS v;
                 CREATE TABLE other.t AS SELECT 'other' AS v";
    let database = Kind::Postgres.database(setup).await;
    let config = Config::three_levels().site("main", &database, "tables.'*' = 'low'");
    let proxy = TIERGATE.serve(config);
    let client = proxy.connect("low", "main").await;
    assert_eq!(client.one("SELECT v FROM t").await, "public");
    let name = database.one("SELECT current_database()").await;
    database.run(&format!("ALTER DATABASE {name} SET search_path = other")).await;
    eventually("the new path", async || client.one("SELECT v FROM t").await == "other").await;
}

/// `public.t` is low and `hidden.t` is high, so a changed search path changes what `t` is.
async fn two_tables_named_t() -> (Database, Proxy) {
    let setup = "CREATE SCHEMA hidden; CREATE TABLE t (v text); INSERT INTO t VALUES ('open');
                 CREATE TABLE hidden.t AS SELECT 'canary' AS v";
    let database = Kind::Postgres.database(setup).await;
    let keys = "pool_size = 1\ntables = { t = 'low', 'hidden.*' = 'high' }";
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, keys));
    (database, proxy)
}

#[tokio::test]
async fn set_config_cannot_run_unseen_in_a_cursor_or_a_fetched_portal() {
    let (_database, proxy) = two_tables_named_t().await;
    let mut wire = proxy.login("low", "main").wire().await;
    let hide = "SELECT set_config('search_path', 'hidden', false)";
    wire.query(&format!("BEGIN; DECLARE c CURSOR FOR {hide}"));
    assert_eq!(wire.ready().await.trace(), "C(BEGIN) E(42501) Z(E)");
    wire.query("ROLLBACK; BEGIN").ready().await;
    wire.parse("", hide, &[]).bind("c", "", &[]).sync().ready().await;
    assert_eq!(wire.query("FETCH c").ready().await.trace(), "E(0A000) Z(E)");
    wire.query("COMMIT").ready().await;
    assert_eq!(proxy.connect("low", "main").await.one("SELECT v FROM t").await, "open");
}

#[tokio::test]
async fn a_portal_is_checked_again_if_anything_comes_between_bind_and_execute() {
    let (database, proxy) = two_tables_named_t().await;
    let mut wire = proxy.login("low", "main").wire().await;
    wire.query("PREPARE p AS SELECT v FROM t").ready().await;
    let hide = "SET LOCAL search_path = hidden";
    let swap = "DEALLOCATE p; PREPARE p AS INSERT INTO t VALUES ('new') RETURNING v";
    for (bound, between, wanted) in [
        ("COPY t TO STDOUT", hide, "E(42501) Z(E)"),
        ("EXECUTE p", hide, "E(42501) Z(E)"),
        ("TRUNCATE t", hide, "E(42501) Z(E)"),
        ("DELETE FROM t", "SET TRANSACTION READ ONLY", "E(25006) Z(E)"),
        ("EXECUTE p", swap, "D(new) C(INSERT 0 1) Z(T)"),
    ] {
        wire.query("BEGIN").ready().await;
        wire.parse("", bound, &[]).bind("c", "", &[]).sync().ready().await;
        wire.query(between).ready().await;
        assert_eq!(wire.execute("c", 0).sync().ready().await.trace(), wanted, "{bound}");
        wire.query("COMMIT").ready().await;
    }
    assert_eq!(database.rows("SELECT v FROM t ORDER BY v").await, ["new", "open"]);
}

#[tokio::test]
async fn execute_cannot_plant_a_statement_on_the_connection() {
    let (_database, proxy) = two_tables_named_t().await;
    let mut wire = proxy.login("low", "main").wire().await;
    wire.parse("a", "PREPARE tiergate_1 AS SELECT 1", &[]).sync().ready().await;
    assert_eq!(wire.query("EXECUTE a").ready().await.trace(), "E(0A000) Z(I)");
}

#[tokio::test]
async fn portals_count_against_the_memory_for_prepared_statements() {
    let database = Kind::Postgres.database("").await;
    let config = Config::three_levels().section("limits", "prepared_memory = '1MB'");
    let proxy = TIERGATE.serve(config.site("main", &database, ""));
    let mut wire = proxy.login("low", "main").wire().await;
    wire.query("BEGIN").ready().await;
    let text = format!("SELECT '{}'", "x".repeat(400_000));
    for portal in ["a", "b", "c"] {
        wire.parse("", &text, &[]).bind(portal, "", &[]);
    }
    assert_eq!(wire.sync().ready().await.trace(), "1 2 1 2 1 E(54000) Z(E)");
}

#[tokio::test]
async fn a_commit_that_waits_on_a_deferred_constraint_can_be_cancelled() {
    let database = Kind::Postgres
        .database("CREATE TABLE t (v int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
        .await;
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, "tables.t = 'low'"));
    let outsider = database.owner().connect().await;
    outsider.run("BEGIN; INSERT INTO t VALUES (1)").await;
    let mut wire = proxy.login("low", "main").wire().await;
    wire.query("BEGIN; INSERT INTO t VALUES (1)").ready().await;
    wire.query("COMMIT").send().await;
    let blocked = "SELECT count(*) FROM pg_stat_activity
                   WHERE wait_event_type = 'Lock' AND datname = current_database()";
    eventually("the commit to wait", async || database.one(blocked).await == "1").await;
    wire.cancel().await;
    assert_eq!(wire.ready().await.trace(), "E(57014) Z(I)");
    outsider.run("ROLLBACK").await;
    assert_eq!(database.one("SELECT count(*) FROM t").await, "0");
}
