//! What happens past each key of `[limits]`. The test of `replay_memory` is with the other replays.

use tiergate_tests::{Config, Database, Kind, Proxy, Wire};

use crate::{TABLE_LABELS, TABLES, TIERGATE};

async fn with_limit(kind: Kind, limit: &str) -> (Database, Proxy) {
    let database = kind.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    let proxy = TIERGATE.serve(config.section("limits", limit));
    (database, proxy)
}

#[tokio::test]
async fn login_timeout_ends_a_login_at_any_step() {
    let (_database, proxy) = with_limit(Kind::Sqlite, "login_timeout = '200ms'").await;
    let [mut silent, mut partial, mut unproven] = [
        Wire::open(proxy.port()).await,
        Wire::open(proxy.port()).await,
        Wire::open(proxy.port()).await,
    ];
    partial.raw(b"\0\0\0\x20\0\x03").send().await;
    unproven.startup(&proxy.login("low", "main"), &[]).send().await;
    for wire in [&mut silent, &mut partial, &mut unproven] {
        let replies = wire.rest().await;
        assert!(["", "E", "R", "RE"].contains(&&*replies.tags()), "{replies:?}");
    }
}

#[tokio::test]
async fn message_size_is_refused_before_the_message_arrives() {
    let (_database, proxy) = with_limit(Kind::Sqlite, "message_size = '1kB'").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let fits = format!("{:1018}", "SELECT 7");
    assert_eq!(wire.query(&fits).ready().await.gists('D'), ["7"]);
    let replies = wire.raw(b"Q\0\0\x04\0").rest().await;
    assert_eq!(replies.trace(), "E(54000)");
    assert!(String::from_utf8_lossy(&replies.0[0].body).contains("limits.message_size"));
}

#[tokio::test]
async fn statement_depth_refuses_one_statement() {
    let (_database, proxy) = with_limit(Kind::Sqlite, "statement_depth = 30").await;
    let client = proxy.connect("low", "main").await;
    let sum = |terms| format!("SELECT 0{}", " + 1".repeat(terms));
    client.fails("54000", &sum(40)).await.mentions(&["nested too deeply", "30"]);
    assert_eq!(client.one(&sum(5)).await, "5");
}

#[tokio::test]
async fn prepared_statements_bounds_statements_portals_and_savepoints() {
    let (_database, proxy) = with_limit(Kind::Sqlite, "prepared_statements = 2").await;
    let client = proxy.connect("low", "main").await;
    client.run("PREPARE a AS SELECT 1; PREPARE b AS SELECT 2").await;
    client.fails("54000", "PREPARE c AS SELECT 3").await.mentions(&["limits.prepared_statements"]);
    client.run("DEALLOCATE a; PREPARE c AS SELECT 3").await;
    client.run("BEGIN; SAVEPOINT a; SAVEPOINT b").await;
    client.fails("54000", "SAVEPOINT c").await.mentions(&["limits.prepared_statements"]);

    let mut wire = proxy.login("low", "main").wire().await;
    wire.parse("", "SELECT 1", &[]).bind("a", "", &[]).bind("b", "", &[]).bind("c", "", &[]);
    assert_eq!(wire.sync().ready().await.trace(), "1 2 2 E(54000) Z(I)");
}

#[tokio::test]
async fn prepared_memory_is_given_back() {
    let (_database, proxy) = with_limit(Kind::Sqlite, "prepared_memory = '100kB'").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let large = format!("SELECT '{}'", "x".repeat(60_000));
    wire.parse("a", &large, &[]).parse("b", &large, &[]).sync();
    assert_eq!(wire.ready().await.trace(), "1 E(54000) Z(I)");
    wire.query("DEALLOCATE a").ready().await;
    assert_eq!(wire.parse("b", &large, &[]).sync().ready().await.trace(), "1 Z(I)");
}

#[tokio::test]
async fn past_row_locks_a_transaction_takes_the_table() {
    let (_database, proxy) = with_limit(Kind::Postgres, "row_locks = 2").await;
    let (holder, other) = (proxy.connect("low", "main").await, proxy.connect("low", "main").await);
    let update = |id| format!("UPDATE wards SET name = 'x' WHERE id = {id};");
    let probe = "SELECT * FROM wards WHERE id = 9 FOR UPDATE NOWAIT";
    holder.run(&format!("BEGIN; {}{}", update(1), update(2))).await;
    other.run(probe).await;
    holder.run(&update(3)).await;
    other.fails("55P03", probe).await;
    holder.run("COMMIT").await;
    other.run(probe).await;
}
