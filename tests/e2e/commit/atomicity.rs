//! Everywhere or nowhere, when a site refuses.

use tiergate_tests::{Cluster, Kind};

use super::stage::{Kinds, ONE, Stage, TWO, postgres, send_whole, sqlite_postgres, tables};

on_sites!([postgres, sqlite, postgres_sqlite, sqlite_postgres]:
    a_deferred_constraint_that_fails_at_one_site_commits_nothing,
    an_error_after_an_early_prepare_commits_nothing,
    ddl_commits_at_both_sites_or_at_neither,
);

const BOTH: &str = "INSERT INTO h1 VALUES (1); INSERT INTO h2 VALUES (2)";

async fn a_deferred_constraint_that_fails_at_one_site_commits_nothing(kinds: Kinds) {
    let child =
        "CREATE TABLE h_child (v integer PRIMARY KEY REFERENCES h2 DEFERRABLE INITIALLY DEFERRED)";
    let two = kinds[TWO].database(&(tables(TWO) + child)).await;
    let stage = Stage::over([kinds[ONE].database(&tables(ONE)).await, two], "").await;
    let work = format!("INSERT INTO h_child VALUES (3); {BOTH}");
    stage.high.run(&format!("BEGIN; {work}")).await;
    stage.high.fails("23503", "COMMIT").await;
    stage.is_untouched().await;
    for whole in [
        format!("BEGIN; {work}; COMMIT"),
        "INSERT INTO h_child VALUES (3); INSERT INTO h1 VALUES (1)".into(),
    ] {
        stage.high.fails("23503", &whole).await;
        stage.high.run("ROLLBACK").await;
        stage.is_untouched().await;
    }
    stage.high.run(&format!("{work}; INSERT INTO h2 VALUES (3)")).await;
    assert_eq!(stage.stored().await, "1 / 2 3");
}

async fn an_error_after_an_early_prepare_commits_nothing(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    stage.high.fails("23505", &format!("BEGIN; {BOTH}, (2); COMMIT")).await;
    stage.high.run("ROLLBACK").await;
    stage.is_untouched().await;
    stage.high.run(BOTH).await;
    assert_eq!(stage.stored().await, "1 / 2");
}

async fn ddl_commits_at_both_sites_or_at_neither(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let work = format!(
        "BEGIN; {BOTH}; ALTER TABLE h1 ADD w integer DEFAULT 7;
         SET LOCAL tiergate.site = two; ALTER TABLE h2 ADD w integer DEFAULT 8"
    );
    stage.high.run(&format!("{work}; ROLLBACK")).await;
    stage.high.fails("42703", "SELECT w FROM h2").await;
    stage.is_untouched().await;
    stage.high.run(&work).await;
    if kinds.contains(&Kind::Sqlite) {
        stage.high.fails("0A000", "COMMIT").await.mentions(&["schema of SQLite site"]);
        stage.high.fails("42703", "SELECT w FROM h1").await;
        stage.high.fails("42703", "SELECT w FROM h2").await;
        return stage.is_untouched().await;
    }
    stage.high.run("COMMIT").await;
    let other = stage.proxy.connect("high", "two").await;
    assert_eq!(other.rows("SELECT * FROM h1; SELECT * FROM h2").await, ["1|7", "2|8"]);
}

#[tokio::test]
async fn only_a_commit_with_several_writers_needs_prepared_transactions() {
    let cluster = Cluster::private(&["max_prepared_transactions=0"]);
    let databases =
        [cluster.database(&tables(ONE)).await, Kind::Sqlite.database(&tables(TWO)).await];
    let stage = Stage::over(databases, "").await;
    stage.high.run(&format!("BEGIN; {BOTH}")).await;
    stage.high.fails("55000", "COMMIT").await.mentions(&["max_prepared_transactions"]);
    stage.is_untouched().await;
    stage.high.fails("55000", BOTH).await;
    stage.is_untouched().await;
    stage.high.run("BEGIN; SELECT v FROM y; INSERT INTO h1 SELECT v FROM x; COMMIT").await;
    stage.high.run("BEGIN; SELECT v FROM h1; INSERT INTO h2 VALUES (2); COMMIT").await;
    assert_eq!(stage.stored().await, "10 / 2");
}

#[tokio::test]
async fn a_lower_session_evicts_a_higher_one_that_is_prepared_but_undecided() {
    for (kinds, lower) in [
        (postgres(), "ALTER TABLE x ADD w integer"),
        (sqlite_postgres(), "ALTER TABLE x ADD w integer"),
        (sqlite_postgres(), "UPDATE x2 SET v = 0"),
    ] {
        let stage = Stage::new(kinds).await;
        let mut wire = stage.proxy.login("high", "one").set("tiergate.commit", "sep").wire().await;
        let obstacle = stage.obstruct(TWO, 2).await;
        send_whole(
            &mut wire,
            false,
            &["INSERT INTO h1 SELECT v FROM x", "INSERT INTO h2 VALUES (2)"],
        )
        .await;
        let evict = async {
            assert_eq!(stage.prepared(ONE).await, usize::from(kinds[ONE] == Kind::Postgres));
            stage.low.run(lower).await;
        };
        obstacle.holds_for(evict).await;
        assert_eq!(wire.ready().await.gists('E'), ["40001"], "{lower}");
        stage.is_untouched().await;
    }
}
