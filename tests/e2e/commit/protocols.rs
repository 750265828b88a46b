//! What tells EP, SEP and ASEP apart.

use super::stage::{Kinds, ONE, Stage, TWO, postgres, report, send_whole, sqlite_postgres};

on_sites!([postgres, postgres_sqlite]: high_sees_the_old_x_and_the_new_y);
on_sites!([postgres, sqlite, postgres_sqlite, sqlite_postgres]:
    a_statement_after_the_signal,
    a_stale_value_that_the_client_has_seen,
    messages_follow_the_formula,
);

async fn high_sees_the_old_x_and_the_new_y(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let history = async |protocol: &str| {
        stage.reset().await;
        stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = {protocol}")).await;
        stage.high.run("INSERT INTO h1 SELECT v FROM x").await;
        stage.bump(&["x", "y"]).await;
        stage.high.run("INSERT INTO h2 SELECT v FROM y").await;
    };
    history("ep").await;
    stage.commits("ep|2|2|0|0|8|f").await;
    assert_eq!(stage.stored().await, "10 / 21");
    history("sep").await;
    stage.aborts(&["\"x\" at site \"one\""]).await;
    history("asep").await;
    stage.commits("asep|2|2|2|1|16|t").await;
    assert_eq!(stage.stored().await, "11 / 21");
}

async fn a_statement_after_the_signal(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for protocol in ["ep", "sep", "asep"] {
        stage.reset().await;
        stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = {protocol}")).await;
        assert_eq!(stage.high.one("SELECT v > 0 FROM x").await, "t");
        stage.bump(&["x", "y"]).await;
        stage.high.run("INSERT INTO h2 SELECT v FROM y; INSERT INTO h1 SELECT v FROM x").await;
        if protocol != "asep" {
            stage.aborts(&["\"x\""]).await;
        }
    }
    stage.commits(&report("asep", [2, 2], 2, 1, true)).await;
    assert_eq!(stage.stored().await, "11 / 21");
}

async fn a_stale_value_that_the_client_has_seen(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for protocol in ["asep", "sep", "ep"] {
        stage.reset().await;
        stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = {protocol}")).await;
        let x = stage.high.one("SELECT v FROM x").await;
        stage.bump(&["x", "y"]).await;
        stage.high.run(&format!("INSERT INTO h2 SELECT v + {x} FROM y")).await;
        if protocol != "ep" {
            stage.aborts(&["\"x\""]).await;
        }
    }
    stage.commits(&report("ep", [2, 2], 0, 0, false)).await;
    assert_eq!(stage.stored().await, "/ 31");
}

async fn messages_follow_the_formula(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    assert!(stage.high.rows("SHOW tiergate.last_commit").await.is_empty());
    for protocol in ["ep", "sep", "asep"] {
        stage.high.run(&format!("SET tiergate.commit = {protocol}")).await;
        for (work, sites, low) in [
            ("INSERT INTO h1 VALUES (1)", 1, 0),
            ("INSERT INTO h1 SELECT v FROM x", 1, 1),
            ("INSERT INTO h1 VALUES (1); INSERT INTO h2 VALUES (2)", 2, 0),
            ("SELECT v FROM x; INSERT INTO h2 VALUES (2)", 2, 1),
            ("INSERT INTO h1 SELECT v FROM x; INSERT INTO h2 VALUES (2)", 2, 1),
            ("INSERT INTO h1 SELECT v FROM x; INSERT INTO h2 SELECT v FROM y", 2, 2),
        ] {
            let expected =
                report(protocol, [sites, low], (protocol != "ep" && low > 0).into(), 0, true);
            stage.reset().await;
            stage.high.run(&format!("BEGIN; {work}")).await;
            stage.commits(&expected).await;
            let stepwise = stage.stored().await;
            stage.reset().await;
            stage.high.run(&format!("BEGIN; {work}; COMMIT")).await;
            stage.has_committed(&expected).await;
            assert_eq!(stage.stored().await, stepwise);
        }
    }
}

#[tokio::test]
async fn the_protocol_is_configured_or_set_for_one_transaction() {
    let stage = Stage::with(sqlite_postgres(), "[transactions]\ncommit = 'sep'").await;
    assert_eq!(stage.high.one("SHOW tiergate.commit").await, "sep");
    stage.high.run("BEGIN; SET LOCAL tiergate.commit = 'EP'; SELECT v FROM x").await;
    stage.commits(&report("ep", [1, 1], 0, 0, true)).await;
    stage.high.run("BEGIN; SELECT v FROM x").await;
    stage.commits(&report("sep", [1, 1], 1, 0, true)).await;
    stage.high.fails("22023", "SET tiergate.commit = '3pc'").await;
}

#[tokio::test]
async fn a_transaction_sent_whole_prepares_early_except_at_a_low_reader_under_asep() {
    let stage = Stage::new(postgres()).await;
    for extended in [false, true] {
        for (protocol, source, prepared) in [
            ("ep", "SELECT v FROM x", 1),
            ("sep", "SELECT v FROM x", 1),
            ("asep", "VALUES (10)", 1),
            ("asep", "SELECT v FROM x", 0),
        ] {
            stage.reset().await;
            let login = stage.proxy.login("high", "one").set("tiergate.commit", protocol);
            let (mut wire, obstacle) = (login.wire().await, stage.obstruct(TWO, 2).await);
            let first = format!("INSERT INTO h1 {source}");
            send_whole(&mut wire, extended, &[&first, "INSERT INTO h2 VALUES (2)"]).await;
            let check = async {
                assert_eq!(stage.prepared(ONE).await, prepared, "{protocol}, {source}, {extended}")
            };
            obstacle.holds_for(check).await;
            assert_eq!(
                wire.ready().await.gists('C'),
                ["BEGIN", "INSERT 0 1", "INSERT 0 1", "COMMIT"]
            );
            assert_eq!(stage.stored().await, "10 / 2");
        }
    }
}
