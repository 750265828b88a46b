//! Which savepoint covers a signal, and how far a site is rolled back.
//!
//! A result with `random()` in it cannot be replayed, so it shows whether a replay reached it.

use super::stage::{Kinds, Stage, report};

on_sites!([postgres, sqlite, postgres_sqlite]:
    only_the_signalled_site_goes_back_and_only_to_the_covering_savepoint,
    release_hands_a_read_to_the_savepoint_before,
    a_handler_may_choose_another_savepoint,
    a_watch_survives_rollback_to,
    a_client_that_has_been_shown_a_signal_clears_it_by_rollback_to,
);

const SIGNALS: &str = "SHOW tiergate.signals";
const DIFFERS: &str = "would now differ";

async fn only_the_signalled_site_goes_back_and_only_to_the_covering_savepoint(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    stage.high.run("BEGIN; SELECT random() FROM x; SAVEPOINT a; SELECT id FROM x2").await;
    stage.high.run("SAVEPOINT b; SELECT id FROM x3; SELECT random() FROM y").await;
    assert!(stage.high.rows(SIGNALS).await.is_empty());
    stage.bump(&["x3"]).await;
    assert_eq!(stage.high.rows(SIGNALS).await, ["one|x3|b"]);
    stage.bump(&["x2"]).await;
    let mut signals = stage.high.rows(SIGNALS).await;
    signals.sort();
    assert_eq!(signals, ["one|x2|a", "one|x3|b"]);
    stage.high.run("INSERT INTO h1 SELECT v FROM x2; INSERT INTO h2 VALUES (2)").await;
    stage.commits(&report("asep", [2, 2], 2, 1, true)).await;
    assert_eq!(stage.stored().await, "101 / 2");
}

async fn release_hands_a_read_to_the_savepoint_before(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for column in ["random()", "id"] {
        stage.high.run(&format!("BEGIN; SAVEPOINT a; SELECT {column} FROM x")).await;
        stage.high.run("SAVEPOINT b; SELECT id FROM x2; RELEASE b").await;
        stage.bump(&["x2"]).await;
        assert_eq!(stage.high.rows(SIGNALS).await, ["one|x2|a"]);
        stage.high.run("RELEASE a; INSERT INTO h1 VALUES (1)").await;
        assert_eq!(stage.high.rows(SIGNALS).await, ["one|x2|start"]);
        if column != "id" {
            stage.aborts(&[DIFFERS]).await;
        }
    }
    stage.commits(&report("asep", [1, 1], 2, 1, true)).await;
    assert_eq!(stage.stored().await, "1 /");
}

async fn a_handler_may_choose_another_savepoint(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let history = async |to: &str| {
        stage.begin_with(&format!(r#"{{"rules": [{{"to": "{to}"}}]}}"#)).await;
        stage.high.run("SELECT random() FROM x; SAVEPOINT a; SAVEPOINT b; SELECT id FROM x2").await;
        stage.high.run("SAVEPOINT c; SELECT id FROM x3").await;
        stage.bump(&["x2"]).await;
    };
    for (to, serializable) in [("a", true), ("b", true), ("c", false)] {
        history(to).await;
        stage.commits(&report("asep", [1, 1], 2, 1, serializable)).await;
    }
    history("start").await;
    stage.aborts(&[DIFFERS]).await;
    history("absent").await;
    stage.aborts(&["\"absent\"", "does not exist"]).await;
}

async fn a_watch_survives_rollback_to(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for protocol in ["sep", "asep"] {
        let read =
            format!("BEGIN; SET LOCAL tiergate.commit = {protocol}; SAVEPOINT a; SELECT v FROM x");
        stage.high.run(&read).await;
        stage.bump(&["x"]).await;
        stage.high.run("ROLLBACK TO a; INSERT INTO h2 VALUES (2)").await;
        stage.aborts(&["\"x\""]).await;

        // There was no signal yet to be shown.
        stage.high.run(&read).await;
        stage.high.run(&format!("{SIGNALS}; ROLLBACK TO a; INSERT INTO h2 VALUES (2)")).await;
        stage.bump(&["x"]).await;
        stage.aborts(&["\"x\""]).await;
    }
}

async fn a_client_that_has_been_shown_a_signal_clears_it_by_rollback_to(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for protocol in ["sep", "asep"] {
        for savepoint in ["b", "a"] {
            stage.reset().await;
            stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = {protocol}")).await;
            stage.high.run("SAVEPOINT a; SELECT v FROM x; SAVEPOINT b").await;
            stage.bump(&["x"]).await;
            assert_eq!(stage.high.rows(SIGNALS).await, ["one|x|a"]);
            stage
                .high
                .run(&format!("ROLLBACK TO {savepoint}; INSERT INTO h1 SELECT v FROM x"))
                .await;
            // `b` comes after the read.
            if savepoint == "b" {
                stage.aborts(&["\"x\""]).await;
            }
        }
        assert!(stage.high.rows(SIGNALS).await.is_empty());
        stage.commits(&report(protocol, [1, 1], 1, 0, true)).await;
        assert_eq!(stage.stored().await, "11 /");
    }
}
