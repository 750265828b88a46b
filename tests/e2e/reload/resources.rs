//! Pools, schedulers, handlers and limits, changed while they are in use.

use tiergate_tests::{Client, Kind, eventually};

use super::{FIRST, Policy, Running};
use crate::TABLE_LABELS;
use crate::locking::stage::view;

async fn until_waiting(admin: &Client, count: usize) {
    let waiting = async || {
        view(admin, "sessions", &["state"]).await.iter().filter(|it| *it == "waiting").count()
    };
    eventually("waiters", async || waiting().await == count).await;
}

fn resize(it: &mut Running, size: usize) {
    it.reload(Policy { site: &format!("{TABLE_LABELS}\npool_size = {size}"), ..FIRST });
}

#[tokio::test]
async fn a_pool_grows_for_those_waiting_and_shrinks_as_connections_return() {
    const READ: &str = "BEGIN; SELECT * FROM wards";
    let mut it = FIRST.serve(Kind::Postgres).await;
    resize(&mut it, 1);
    let (admin, first) = (it.connect("admin").await, it.connect("low").await);
    let login = it.proxy.login("low", "main");
    let (mut second, mut third) = (login.wire().await, login.wire().await);
    first.run(READ).await;
    second.query(READ).send().await;
    until_waiting(&admin, 1).await;
    resize(&mut it, 2);
    assert_eq!(second.ready().await.gists('D'), ["1|north"]);
    let backend = "SELECT pg_backend_pid()";
    let backends =
        [first.one(backend).await, second.query(backend).ready().await.gists('D').remove(0)];

    resize(&mut it, 1);
    third.query(READ).send().await;
    until_waiting(&admin, 1).await;
    first.run("COMMIT").await;
    assert!(
        view(&admin, "pools", &["label", "size", "in_use", "waiting"])
            .await
            .contains(&"low|1|1|1".into())
    );
    second.query("COMMIT").ready().await;
    assert_eq!(third.ready().await.gists('D'), ["1|north"]);
    let open =
        format!("SELECT count(*) FROM pg_stat_activity WHERE pid IN ({})", backends.join(","));
    eventually("a connection to close", async || it.database.one(&open).await == "1").await;
}

#[tokio::test]
async fn a_new_scheduler_orders_those_who_are_already_waiting() {
    let vip = "[roles.vip]\npriority = 1000\ninherits = ['everything']";
    let ana = Some(("mid", "roles = ['vip']"));
    let mut it = Policy { ana, more: &format!("{vip}\n[scheduler]\nname = 'fifo'"), ..FIRST }
        .serve(Kind::Postgres)
        .await;
    let (admin, holder) = (it.connect("admin").await, it.connect("mid").await);
    holder.run("BEGIN; UPDATE rota SET name = 'order:' WHERE id = 1").await;
    let mut waiters = Vec::new();
    for user in ["mid", "ana"] {
        let mut wire = it.proxy.login(user, "main").wire().await;
        wire.query(&format!("UPDATE rota SET name = name || ' {user}' WHERE id = 1")).send().await;
        waiters.push(wire);
        until_waiting(&admin, waiters.len()).await;
    }
    it.reload(Policy { ana, more: &format!("{vip}\n[scheduler]\nname = 'priority'"), ..FIRST });
    holder.run("COMMIT").await;
    for wire in &mut waiters {
        assert_eq!(wire.ready().await.tags(), "CZ");
    }
    assert_eq!(holder.one("SELECT name FROM rota").await, "order: ana mid");
    assert!(view(&admin, "scheduler", &["scheduler"]).await.iter().all(|name| name == "priority"));
}

#[tokio::test]
async fn a_handler_changes_for_the_sessions_that_named_it() {
    let handler = |action| format!("[handlers.mine]\nrules = [{{ action = '{action}' }}]");
    let mut it = Policy { more: &handler("abort"), ..FIRST }.serve(Kind::Postgres).await;
    let (ana, low) = (it.connect("ana").await, it.connect("low").await);
    ana.run("SET tiergate.handler = 'mine'").await;
    let signalled = async || {
        ana.run("BEGIN; SELECT * FROM wards; UPDATE rota SET name = 'days'").await;
        low.run("UPDATE wards SET name = name || '!'").await;
        ana.outcome("COMMIT").await
    };
    assert_eq!(signalled().await, "40001");
    it.reload(Policy { more: &handler("ignore"), ..FIRST });
    assert_eq!(signalled().await, "ok");
    // With its handler gone, it replays, and finds that the row has changed.
    it.reload(FIRST);
    assert_eq!(signalled().await, "40001");
}

#[tokio::test]
async fn limits_and_defaults_change_for_open_sessions() {
    let mut it = FIRST.serve(Kind::Sqlite).await;
    let ana = it.connect("ana").await;
    let more = "[limits]\nprepared_statements = 1\nclients = 1\n[transactions]\nisolation = 'read committed'";
    it.reload(Policy { more, ..FIRST });
    assert_eq!(ana.one("SHOW transaction_isolation").await, "read committed");
    ana.run("PREPARE one AS SELECT 1").await;
    ana.fails("54000", "PREPARE two AS SELECT 2").await;
    assert_eq!(it.proxy.login("mid", "main").refused().await.state, "53300");
}
