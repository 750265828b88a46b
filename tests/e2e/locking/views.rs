//! The admin views.

use tiergate_tests::Kind;

use super::stage::{Layout, Stage, all, read, view, write};

const VIEWS: [&str; 3] = ["sessions", "locks", "pools"];

#[tokio::test]
async fn they_show_who_waits_for_whom() {
    let stage = Stage::new(Layout::Across).await;
    let [mut clerk, mut manager] = stage.actors(["clerk", "manager"]).await;
    clerk.runs(&all(&["BEGIN", &write("a", 1, 0), &write("a", 2, 0)])).await;
    manager.queues("UPDATE a SET v = 1").await;

    let locks = stage.view("locks", &["user", "label", "site", "granted"]).await;
    assert_eq!(locks, ["clerk|low|main|t", "manager|low|main|f"]);
    let keys = stage.view("locks", &["user", "table", "keys"]).await;
    assert!(keys[0].ends_with("a|2"), "{keys:?}");
    let holder =
        stage.view("locks", &["user", "transaction"]).await.remove(0).replace("clerk|", "");
    let sessions = stage.view("sessions", &["user", "label", "roles", "waits_for"]).await;
    for row in ["clerk|low|clerk|".into(), format!("manager|low|manager|{holder}")] {
        assert!(sessions.contains(&row), "{row} is missing from {sessions:?}");
    }
    let pools = stage.view("pools", &["site", "label", "size", "in_use"]).await;
    assert!(pools.contains(&"main|low|16|1".into()), "{pools:?}");
}

#[tokio::test]
async fn they_are_refused_to_others() {
    let stage = Stage::new(Layout::One(Kind::Sqlite)).await;
    let high = stage.proxy.connect("high", "main").await;
    for name in VIEWS.into_iter().chain(["scheduler"]) {
        high.fails("42501", &format!("SHOW tiergate.{name}")).await.mentions(&["admin"]);
    }
}

#[tokio::test]
async fn they_show_no_trace_of_what_is_above_the_admin() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut ann, mut holder, mut waiter] = stage.actors(["ann", "high", "high"]).await;
    let admin = stage.proxy.login("admin", "main").label("mid").connect().await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
    let everything = async || {
        let mut rows = admin.rows("SHOW tiergate.locks; SHOW tiergate.pools").await;
        rows.extend(view(&admin, "sessions", &["user", "label", "state", "waits_for"]).await);
        rows
    };
    let before = everything().await;
    holder.gets(&all(&["BEGIN", &read("a", 1), &write("high_a", 1, 0)]), "10").await;
    waiter.queues(&write("high_a", 1, 1)).await;
    assert_eq!(everything().await, before);
    for name in VIEWS {
        let labels = view(&admin, name, &["label"]).await;
        assert!(labels.contains(&"low".into()) && !labels.contains(&"high".into()), "{labels:?}");
        assert!(stage.view(name, &["label"]).await.contains(&"high".into()), "{name}");
    }
}
