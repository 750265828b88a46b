//! State that cannot move keeps its connection for as long as it exists, and no longer.

use tiergate_tests::{Client, Config, Kind, Proxy, eventually};

use crate::{TIERGATE, one_site};

/// A pool of one, and one pin.
const SMALL: &str = "pool_size = 1\nmax_pinned = 1";

/// Whether the one pin is free, found by taking it for a moment.
async fn pin_is_free(other: &Client) -> bool {
    other.outcome("SELECT pg_advisory_lock(99), pg_advisory_unlock(99)").await == "ok"
}

async fn two_clients(proxy: &Proxy) -> (Client, Client) {
    (proxy.connect("low", "main").await, proxy.connect("low", "main").await)
}

#[tokio::test]
async fn each_kind_of_state_lasts_until_it_is_dropped() {
    let (_database, proxy) = one_site(Kind::Postgres, SMALL).await;
    let (client, other) = two_clients(&proxy).await;
    let temporary = "CREATE TEMP TABLE t AS SELECT name FROM wards";
    for (make, look, seen, drop) in [
        (temporary, "SELECT * FROM t", "north", "DROP TABLE t"),
        (temporary, "TABLE pg_temp.t", "north", "DISCARD TEMP"),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT name FROM wards", "FETCH c", "north", "CLOSE c"),
        ("LISTEN news", "SELECT pg_listening_channels()", "news", "UNLISTEN *"),
        ("LISTEN news", "SELECT pg_listening_channels()", "news", "DISCARD ALL"),
        ("SELECT pg_advisory_lock(1)", "SELECT 1", "1", "SELECT pg_advisory_unlock(1)"),
        ("SELECT pg_advisory_lock(1)", "SELECT 1", "1", "SELECT pg_advisory_unlock_all()"),
    ] {
        client.run(make).await;
        assert_eq!(other.one("SELECT count(*) FROM wards").await, "1", "the pool still serves");
        assert!(
            look == "SELECT 1" || other.try_rows(look).await.unwrap_or_default().is_empty(),
            "{look}"
        );
        other.fails("53300", "LISTEN more").await;
        client.run("BEGIN; SELECT * FROM wards; ROLLBACK").await;
        assert_eq!(client.one(look).await, seen);
        client.run(drop).await;
        assert!(pin_is_free(&other).await, "after {drop}");
    }
}

#[tokio::test]
async fn state_that_does_not_outlast_its_transaction_keeps_nothing() {
    let (_database, proxy) = one_site(Kind::Postgres, SMALL).await;
    let (client, other) = two_clients(&proxy).await;
    for sql in [
        "BEGIN; CREATE TEMP TABLE t (v int); INSERT INTO t VALUES (1); ROLLBACK",
        "BEGIN; CREATE TEMP TABLE t (v int) ON COMMIT DROP; TABLE t; COMMIT",
        "BEGIN; LISTEN news; ROLLBACK",
        "SELECT pg_advisory_xact_lock(1)",
    ] {
        client.run(sql).await;
        assert!(pin_is_free(&other).await, "after {sql}");
    }
    client.fails("42P01", "TABLE t").await;
}

#[tokio::test]
async fn an_advisory_lock_excludes_others_and_ends_with_its_session() {
    let (_database, proxy) = one_site(Kind::Postgres, "pool_size = 1").await;
    let (client, other) = two_clients(&proxy).await;
    client.run("SELECT pg_advisory_lock(7)").await;
    assert_eq!(other.one("SELECT pg_try_advisory_lock(7)").await, "f");
    drop(client);
    eventually("the lock", async || other.one("SELECT pg_try_advisory_lock(7)").await == "t").await;
}

#[tokio::test]
async fn a_notification_reaches_an_idle_listener_and_waits_for_a_busy_one() {
    let (_database, proxy) = one_site(Kind::Postgres, SMALL).await;
    let mut listener = proxy.login("low", "main").wire().await;
    let sender = proxy.connect("low", "main").await;
    listener.query("LISTEN news").ready().await;
    sender.run("NOTIFY news, 'one'").await;
    assert_eq!(listener.until("A").await.tags(), "A");
    listener.query("BEGIN; SELECT * FROM wards").ready().await;
    sender.run("SELECT pg_notify('news', 'two')").await;
    assert_eq!(listener.query("SELECT 1").ready().await.tags(), "TDCZ");
    assert_eq!(listener.query("COMMIT").until("A").await.tags().replace('Z', ""), "CA");
}

#[tokio::test]
async fn a_temporary_table_has_its_sessions_label_and_hides_a_table_of_its_name() {
    let (database, proxy) = one_site(Kind::Postgres, "").await;
    let mid = proxy.login("high", "main").label("mid").connect().await;
    mid.run("CREATE TEMP TABLE wards AS SELECT * FROM rota; UPDATE wards SET name = name || '!'")
        .await;
    assert_eq!(mid.one("SELECT name FROM wards").await, "nights!");
    mid.fails("42501", "INSERT INTO wards SELECT * FROM patients").await;
    mid.fails("55000", "SET tiergate.label = 'high'").await;
    mid.run("SET search_path = public, pg_temp").await;
    mid.fails("42501", "UPDATE wards SET name = 'leak'").await;
    mid.run("DISCARD ALL").await;
    mid.fails("42501", "UPDATE wards SET name = 'leak'").await;
    assert_eq!(database.one("SELECT name FROM wards").await, "north");
    for sql in ["LISTEN news", "NOTIFY news", "SELECT pg_try_advisory_lock(1)"] {
        mid.fails("42501", sql).await;
    }
    mid.run("SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL").await;
}

#[tokio::test]
async fn losing_a_pinned_connection_ends_the_session() {
    let (database, proxy) = one_site(Kind::Postgres, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let replies = wire.query("SELECT pg_advisory_lock(1)").ready().await;
    assert_eq!(replies.tags(), "TDCZ");
    let holder =
        "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory' AND objid = 1
                  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    assert_eq!(database.one(holder).await, "t");
    assert_eq!(wire.rest().await.trace(), "E(08006)");
}

#[tokio::test]
async fn discard_temp_uncovers_a_hidden_table_with_its_own_label() {
    let (database, proxy) = one_site(Kind::Postgres, "").await;
    let mid = proxy.connect("mid", "main").await;
    let hide = "CREATE TEMP TABLE patients (name text); CREATE TEMP TABLE wards (name text)";
    for uncovered in ["TABLE patients", "UPDATE wards SET name = 'leak'"] {
        mid.fails("42501", &format!("{hide}; {uncovered}; DISCARD TEMP; {uncovered}")).await;
        mid.run(hide).await;
        mid.run(&format!("BEGIN; {uncovered}; SAVEPOINT s; DISCARD TEMP")).await;
        mid.fails("42501", uncovered).await;
        mid.run(&format!("ROLLBACK TO s; {uncovered}; DISCARD TEMP; COMMIT")).await;
        mid.fails("42501", uncovered).await;
    }
    assert_eq!(database.one("SELECT name FROM wards").await, "north");
}

#[tokio::test]
async fn a_lock_lost_in_the_transaction_that_took_it_ends_the_session() {
    let (database, proxy) = one_site(Kind::Postgres, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let replies = wire.query("BEGIN; SELECT pg_backend_pid(), pg_advisory_lock(1)").ready().await;
    let row = &replies.gists('D')[0];
    let end = format!("SELECT pg_terminate_backend({}, 60000)", row.trim_end_matches('|'));
    assert_eq!(database.one(&end).await, "t");
    assert_eq!(wire.query("ROLLBACK").rest().await.trace(), "C(ROLLBACK) E(08006)");
}

#[tokio::test]
async fn state_that_finds_no_pin_is_not_dropped_in_silence() {
    let database = Kind::Postgres.database("").await;
    let keys = format!("{SMALL}\nmin = 'low'\nmax = 'low'\ntables = {{ '*' = 'low' }}");
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, &keys));
    let holder = proxy.connect("low", "main").await;
    holder.run("LISTEN news").await;
    let mut wire = proxy.login("low", "main").wire().await;
    assert_eq!(wire.query("DO 'BEGIN END'").ready().await.trace(), "C(DO) Z(I)");
    let replies = wire.query("DO 'BEGIN CREATE TEMP TABLE t (); END'").ready().await;
    assert_eq!(replies.trace(), "N(53300) C(DO) Z(I)");
    assert_eq!(wire.query("TABLE t").ready().await.trace(), "E(42P01) Z(I)");
    let replies = wire.query("DO 'BEGIN PERFORM pg_advisory_lock(1); END'").rest().await;
    assert_eq!(replies.trace(), "N(53300) C(DO) E(08006)");
}

#[tokio::test]
async fn one_statement_cannot_set_a_value_for_now_and_another_for_good() {
    let (_database, proxy) = one_site(Kind::Postgres, "").await;
    let both = "SELECT set_config('app.a', 'lasting', false), set_config('app.a', 'brief', true)";
    proxy.connect("low", "main").await.fails("0A000", both).await;
}

#[tokio::test]
async fn nowait_and_skip_locked_do_not_wait_in_the_proxy() {
    let (_database, proxy) = one_site(Kind::Postgres, "").await;
    let (client, other) = two_clients(&proxy).await;
    client.run("INSERT INTO wards VALUES (2, 'south')").await;
    client.run("BEGIN; SELECT * FROM wards WHERE id = 1 FOR UPDATE").await;
    other.fails("55P03", "SELECT * FROM wards WHERE id = 1 FOR UPDATE NOWAIT").await;
    assert_eq!(other.one("SELECT name FROM wards WHERE id = 2 FOR UPDATE NOWAIT").await, "south");
    other.run("BEGIN ISOLATION LEVEL READ COMMITTED").await;
    assert_eq!(
        other.one("SELECT id FROM wards ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED").await,
        "2"
    );
    other.run("UPDATE wards SET name = 'taken' WHERE id = 2; COMMIT").await;
}
