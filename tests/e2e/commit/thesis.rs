//! The two worked examples of advanced ASEP, figures 11 and 12 of the thesis on multilevel commit.
//!
//! Its sites A and B are `one` and `two`. Its low items s, y and q are `x`, `x2` and `x3`; n and m
//! are `y` and `y2`; and its high items are rows of `h1` and `h2`.

use super::stage::{ONE, Stage, postgres, postgres_sqlite, report};

/// A rolls back once, and after that accepts what it has, so the transaction always commits.
#[tokio::test]
async fn figure_11() {
    let handler = "[handlers.once]\nmax_rounds = 2
        rules = [{ action = 'rollback', max_rollbacks = 1 }, { action = 'ignore' }]";
    let stage = Stage::with(postgres_sqlite(), handler).await;
    let transaction = async || {
        stage.reset().await;
        stage.begin_with("once").await;
        let at_a = "INSERT INTO h1 SELECT v FROM x; SELECT count(*) FROM h1;
            SAVEPOINT sl2; INSERT INTO h1 VALUES (0); INSERT INTO h1 SELECT v FROM x2;
            SAVEPOINT sl3; INSERT INTO h1 SELECT v FROM x3";
        stage.high.run(at_a).await;
        stage.high.run("SELECT v FROM h2; INSERT INTO h2 VALUES (2)").await;
    };
    for (table, covering, stored) in [
        ("x", "start", "0 11 100 1000 / 2"),
        ("x2", "sl2", "0 10 101 1000 / 2"),
        ("x3", "sl3", "0 10 100 1001 / 2"),
    ] {
        transaction().await;
        stage.bump(&[table]).await;
        assert_eq!(
            stage.high.one("SHOW tiergate.signals").await,
            format!("one|{table}|{covering}")
        );
        stage.commits(&report("asep", [2, 1], 2, 1, true)).await;
        assert_eq!(stage.stored().await, stored);
    }

    transaction().await;
    stage.bump(&["x3"]).await;
    let again = stage.obstruct(ONE, 1001).await.holds_for(stage.bump(&["x3"]));
    let expected = report("asep", [2, 1], 2, 1, false);
    tokio::join!(stage.commits(&expected), again);
    assert_eq!(stage.stored().await, "0 10 100 1001 / 2");
}

/// A always returns to `sl2`. B repairs its first read forwards, and ignores its second.
#[tokio::test]
async fn figure_12() {
    let handler = "[handlers.both]\nmax_rounds = 6
        rules = [
            { site = 'one', to = 'sl2' },
            { site = 'two', savepoint = 'start', to = 'sl2', run = ['UPDATE h2 SET v = (SELECT v FROM y)'] },
            { site = 'two', action = 'ignore' },
        ]";
    let stage = Stage::with(postgres(), handler).await;
    let transaction = async || {
        stage.reset().await;
        stage.begin_with("both").await;
        let statements = "INSERT INTO h1 SELECT v FROM x; SELECT count(*) FROM h1;
            INSERT INTO h2 SELECT v FROM y;
            SAVEPOINT sl2;
            INSERT INTO h1 VALUES (0); INSERT INTO h1 SELECT v FROM x2; INSERT INTO h1 SELECT v FROM x3;
            INSERT INTO h2 SELECT v FROM y2";
        stage.high.run(statements).await;
    };
    for (tables, rounds, rollbacks, stored) in [
        (&["x"][..], 2, 1, "0 10 100 1000 / 20 200"),
        (&["y"], 2, 1, "0 10 100 1000 / 21 200"),
        (&["y2"], 1, 0, "0 10 100 1000 / 20 200"),
        (&["x2", "y", "y2"], 2, 2, "0 10 101 1000 / 21 201"),
    ] {
        transaction().await;
        stage.bump(tables).await;
        stage.commits(&report("asep", [2, 2], rounds, rollbacks, false)).await;
        assert_eq!(stage.stored().await, stored, "{tables:?}");
    }

    // A is signalled in two rounds, and the third is clean.
    transaction().await;
    stage.bump(&["x2"]).await;
    let again = stage.obstruct(ONE, 101).await.holds_for(stage.bump(&["x2"]));
    let expected = report("asep", [2, 2], 3, 2, true);
    tokio::join!(stage.commits(&expected), again);
    assert_eq!(stage.stored().await, "0 10 102 1000 / 20 200");
}
