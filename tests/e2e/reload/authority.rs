//! What a reload takes away, it takes from sessions that are open.

use std::time::Duration;

use tiergate_tests::{Kind, Wire, eventually, on_both_kinds, state, within};

use super::{FIRST, Policy};
use crate::is_asleep;

const ONLY_WARDS: Policy = Policy { rights: "wards = ['select']", ..FIRST };

on_both_kinds!(
    a_revoked_right_stops_statements_that_are_prepared,
    a_revoked_right_stops_open_cursors_and_portals,
    a_table_takes_its_new_label,
    work_under_a_table_s_old_label_cannot_commit,
);

async fn a_revoked_right_stops_statements_that_are_prepared(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    let (ana, in_block) = (it.connect("ana").await, it.connect("ana").await);
    let by_key = "SELECT name FROM rota WHERE id = 1";
    let prepared = within("Parse", ana.prepare(by_key)).await.unwrap();
    ana.run(&format!("PREPARE rota AS {by_key}")).await;
    for _ in 0..10 {
        assert_eq!(ana.one(by_key).await, "nights");
        assert_eq!(state(ana.query(&prepared, &[]).await), "ok");
    }
    in_block.run(&format!("BEGIN; {by_key}")).await;

    it.reload(ONLY_WARDS);
    assert_eq!(state(ana.query(&prepared, &[]).await), "42501");
    ana.fails("42501", by_key).await;
    ana.fails("42501", "EXECUTE rota").await;
    in_block.fails("42501", by_key).await;
    assert_eq!(ana.one("SELECT name FROM wards").await, "north");

    it.reload(FIRST);
    assert_eq!(state(ana.query(&prepared, &[]).await), "ok");
}

async fn a_revoked_right_stops_open_cursors_and_portals(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    it.database
        .run("INSERT INTO rota VALUES (2, 'days'); INSERT INTO wards VALUES (2, 'south')")
        .await;
    let ana = it.connect("ana").await;
    ana.run("BEGIN; DECLARE lost CURSOR FOR SELECT * FROM rota").await;
    ana.run("DECLARE kept CURSOR FOR SELECT name FROM wards ORDER BY id; FETCH lost; FETCH kept")
        .await;
    let mut wire = it.proxy.login("ana", "main").wire().await;
    wire.query("BEGIN").ready().await;
    for (name, table) in [("lost", "rota"), ("kept", "wards")] {
        let sql = format!("SELECT name FROM {table} ORDER BY id");
        wire.parse(name, &sql, &[]).bind(name, name, &[]).execute(name, 1).sync().ready().await;
    }

    it.reload(ONLY_WARDS);
    assert_eq!(ana.one("FETCH kept").await, "south");
    ana.fails("42501", "FETCH lost").await;
    assert_eq!(wire.execute("kept", 1).sync().ready().await.gists('D'), ["south"]);
    wire.query("SAVEPOINT again").ready().await;
    for _ in 0..2 {
        let replies = wire.execute("lost", 1).sync().ready().await;
        assert_eq!((replies.tags(), replies.gists('E')), ("EZ".into(), vec!["42501".into()]));
        wire.query("ROLLBACK TO again").ready().await;
    }
}

#[tokio::test]
async fn a_revoked_right_stops_a_held_cursor() {
    let mut it = FIRST.serve(Kind::Postgres).await;
    let ana = it.connect("ana").await;
    ana.run("DECLARE held CURSOR WITH HOLD FOR SELECT * FROM rota").await;
    it.reload(ONLY_WARDS);
    ana.fails("42501", "FETCH held").await;
    ana.run("CLOSE held").await;
}

#[tokio::test]
async fn a_cursor_or_portal_is_judged_by_the_table_that_it_reads() {
    let site = "tables = { wards = 'low', rota = 'mid', 'other.*' = 'mid' }";
    let mut it = Policy { site, ..FIRST }.serve(Kind::Postgres).await;
    it.database.run("CREATE SCHEMA other; CREATE TABLE other.rota (name text)").await;
    let mut wire = it.proxy.login("ana", "main").wire().await;
    wire.query("TABLE other.rota; BEGIN").ready().await;
    for table in ["rota", "wards"] {
        let sql = format!("SELECT name FROM {table}, (VALUES (1), (2)) twice");
        wire.query(&format!("DECLARE {table}_cursor CURSOR FOR {sql}")).ready().await;
        wire.parse(table, &sql, &[]).bind(table, table, &[]).execute(table, 1).sync().ready().await;
    }
    wire.query("SET search_path = other; SAVEPOINT again").ready().await;

    it.reload(Policy { site, rights: "wards = ['select'], 'other.*' = ['select']", ..FIRST });
    assert_eq!(wire.query("FETCH wards_cursor").ready().await.gists('D'), ["north"]);
    assert_eq!(wire.execute("wards", 1).sync().ready().await.gists('D'), ["north"]);
    assert_eq!(wire.query("FETCH rota_cursor").ready().await.gists('E'), ["42501"]);
    wire.query("ROLLBACK TO again").ready().await;
    assert_eq!(wire.execute("rota", 1).sync().ready().await.gists('E'), ["42501"]);
}

#[tokio::test]
async fn a_session_that_chose_a_revoked_role_does_not_gain_the_others() {
    let both = Policy { ana: Some(("mid", "roles = ['nurse', 'everything']")), ..ONLY_WARDS };
    let mut it = both.serve(Kind::Sqlite).await;
    let ana = it.connect("ana").await;
    ana.run("SET tiergate.roles = 'nurse'").await;
    it.reload(Policy { ana: Some(("mid", "roles = ['everything']")), ..both });
    ana.fails("42501", "SELECT * FROM wards").await;
    ana.fails("42501", "SELECT * FROM rota").await;
    ana.run("RESET tiergate.roles; SELECT * FROM rota").await;
}

#[tokio::test]
async fn a_lowered_clearance_ends_the_sessions_above_it() {
    let mut it = FIRST.serve(Kind::Postgres).await;
    let login = it.proxy.login("ana", "main");
    let (mut idle, mut busy) = (login.wire().await, login.wire().await);
    let below = login.clone().label("low").connect().await;
    busy.query("BEGIN; UPDATE rota SET name = 'days'; SELECT pg_sleep(600)").send().await;
    eventually("the sleep", async || is_asleep(&it.database).await).await;

    it.reload(Policy { ana: Some(("low", "roles = ['nurse']")), ..FIRST });
    assert_eq!(idle.rest().await.gists('E'), ["28000"]);
    assert_eq!(busy.rest().await.gists('E'), ["28000"]);
    assert_eq!(it.connect("mid").await.one("SELECT name FROM rota FOR UPDATE").await, "nights");
    assert_eq!(below.one("SELECT name FROM wards").await, "north");
    below.fails("28000", "SET tiergate.label = 'mid'").await;
}

#[tokio::test]
async fn a_removed_user_is_disconnected_and_can_be_added_again() {
    let mut it = FIRST.serve(Kind::Sqlite).await;
    let login = it.proxy.login("ana", "main");
    let mut open = login.wire().await;
    open.query("BEGIN; UPDATE rota SET name = 'days'").ready().await;
    it.reload(Policy { ana: None, ..FIRST });
    assert_eq!(open.rest().await.gists('E'), ["28000"]);
    assert_eq!(login.refused().await.state, "28P01");

    it.reload(Policy { ana: Some(("mid", "roles = ['nurse']\nadmin = true")), ..FIRST });
    let ana = login.connect().await;
    assert_eq!(ana.one("SELECT name FROM rota").await, "nights");
    ana.run("SHOW tiergate.pools").await;
    it.reload(FIRST);
    ana.fails("42501", "SHOW tiergate.pools").await;
}

const SWAPPED: Policy =
    Policy { site: "tables = { wards = 'low', rota = 'high', patients = 'mid' }", ..FIRST };

async fn a_table_takes_its_new_label(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    let ana = it.connect("ana").await;
    ana.run("SELECT * FROM rota").await;
    ana.fails("42501", "SELECT * FROM patients").await;
    it.reload(SWAPPED);
    ana.fails("42501", "SELECT * FROM rota").await;
    assert_eq!(ana.one("UPDATE patients SET name = 'seen' RETURNING name").await, "seen");
}

async fn work_under_a_table_s_old_label_cannot_commit(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    let (writer, bystander) = (it.connect("ana").await, it.connect("low").await);
    writer.run("BEGIN; UPDATE rota SET name = 'days'").await;
    bystander.run("BEGIN; SELECT * FROM wards").await;
    it.reload(SWAPPED);
    writer.fails("40001", "COMMIT").await.mentions(&["reload"]);
    bystander.run("COMMIT").await;
    assert_eq!(it.database.one("SELECT name FROM rota").await, "nights");
}

#[tokio::test]
async fn row_labels_added_to_a_sqlite_table_hide_rows_from_an_open_transaction() {
    let mut it = FIRST.serve(Kind::Sqlite).await;
    it.database.run("INSERT INTO rota VALUES (2, 'high'), (3, 'mid')").await;
    let ana = it.connect("ana").await;
    ana.run("BEGIN; SELECT * FROM wards").await;
    let site = "tables = { wards = 'low', rota = { label = 'low', row_label = 'name' } }";
    it.reload(Policy { site, ..FIRST });
    ana.fails("40001", "SELECT * FROM rota").await;
    assert_eq!(ana.rows("ROLLBACK; SELECT * FROM rota").await, ["3|mid"]);
}

#[tokio::test]
async fn a_login_under_way_cannot_use_a_password_that_a_reload_has_replaced() {
    let old = "[users.bo]\npassword = 'old'\nclearance = 'low'\n\
               [users.cy]\npassword = 'kept'\nclearance = 'low'";
    let mut it = Policy { more: old, ..FIRST }.serve(Kind::Sqlite).await;
    let (mut changed, mut same) =
        (Wire::open(it.proxy.port()).await, Wire::open(it.proxy.port()).await);
    changed.startup(&it.proxy.login("bo", "main"), &[]).send().await;
    same.startup(&it.proxy.login("cy", "main"), &[]).send().await;
    // Clients are accepted in order.
    it.connect("low").await;
    it.reload(Policy { more: &old.replace("old", "new"), ..FIRST });
    assert_eq!(changed.authenticate("old").await.gists('E'), ["28P01"]);
    assert!(same.authenticate("kept").await.tags().ends_with('Z'));
}

#[tokio::test]
async fn a_listener_that_does_not_read_is_still_ended() {
    let mut it = FIRST.serve(Kind::Postgres).await;
    let mut deaf = it.proxy.login("ana", "main").label("low").wire().await;
    deaf.query("LISTEN news").ready().await;
    let flood =
        "SELECT count(pg_notify('news', repeat('x', 7000) || n)) FROM generate_series(1, 4000) n";
    let stuck = "SELECT count(*) FROM pg_stat_activity \
                 WHERE datname = current_database() AND wait_event = 'ClientWrite'";
    eventually("the backlog", async || {
        // The kernel's buffers may grow to hold a whole flood.
        if it.database.one(stuck).await == "0" {
            it.database.run(flood).await;
        }
        let before = it.database.one(stuck).await;
        tokio::time::sleep(Duration::from_millis(300)).await;
        before == "1" && it.database.one(stuck).await == "1"
    })
    .await;
    it.reload(Policy { ana: None, ..FIRST });
    let admin = it.connect("admin").await;
    eventually("the session to end", async || {
        !admin.rows("SHOW tiergate.sessions").await.iter().any(|row| row.contains("|ana|"))
    })
    .await;
}
