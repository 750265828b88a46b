//! What sessions may not do at a site with feeds.

use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{Signal, on_both_kinds};

use super::{ALL_ITEMS, Chain, EVERYTHING, ITEMS, Node, database, entries};

on_both_kinds!(
    nobody_writes_a_copy_and_only_the_own_label_writes_at_all,
    a_copy_that_is_relabelled_stays_read_only,
    a_published_table_keeps_its_schema,
    a_table_that_is_relabelled_is_published_no_more,
);

async fn nobody_writes_a_copy_and_only_the_own_label_writes_at_all(kind: Kind) {
    let chain = Chain::new();
    let (_low, mid) = chain.pair([Sqlite, kind], ITEMS).await;
    let writes = [
        "INSERT INTO low_items VALUES (2, 'forged')",
        "UPDATE low_items SET name = 'forged'",
        "DELETE FROM low_items",
        "TRUNCATE low_items",
        "DROP TABLE low_items",
        "ALTER TABLE low_items ADD extra text",
        "CREATE INDEX ON low_items (name)",
        "CREATE TABLE low_more (id integer)",
        "CREATE TABLE high_more (id integer)",
        "CREATE TABLE mid_child (item integer REFERENCES low_items)",
    ];
    for user in ["low", "mid", "high"] {
        let client = mid.proxy.connect(user, "main").await;
        for write in writes {
            client.fails("42501", write).await;
        }
        assert_eq!(client.rows(ALL_ITEMS).await, ["1|one"]);
    }
    let visitor = mid.proxy.connect("low", "main").await;
    visitor.fails("42501", writes[0]).await.mentions(&["read-only here", "mid"]);
    mid.client.run("CREATE TABLE mid_own (id integer); INSERT INTO mid_own VALUES (1)").await;
    let notes = if kind == Sqlite { "tiergate_feeds_v1" } else { "tiergate.feeds_v1" };
    assert_eq!(mid.database.one(&format!("SELECT count(*) FROM {notes}")).await, "2");
    for verb in ["SELECT * FROM", "DELETE FROM", "DROP TABLE"] {
        mid.client.fails("42501", &format!("{verb} {notes}")).await;
    }
}

async fn a_copy_that_is_relabelled_stays_read_only(kind: Kind) {
    let chain = Chain::new();
    let (_low, mut mid) = chain.pair([Sqlite, kind], ITEMS).await;
    mid.edit("'low_*' = 'low'", "'low_*' = 'mid'");
    let config = std::fs::read_to_string(mid.proxy.config_file()).unwrap();
    mid.proxy.reload(config).unwrap();
    for _ in 0..2 {
        for write in ["UPDATE low_items SET name = 'forged'", "DROP TABLE low_items"] {
            mid.client.fails("42501", write).await.mentions(&["low_items", "copy"]);
        }
        mid.restart().await;
    }
}

async fn a_published_table_keeps_its_schema(kind: Kind) {
    let chain = Chain::new();
    let (mut low, mid) = chain.pair([kind, Sqlite], ITEMS).await;
    low.restart().await;
    for change in [
        "ALTER TABLE low_items ADD extra text",
        "ALTER TABLE low_items RENAME TO low_b",
        "DROP TABLE low_items",
    ] {
        low.client.fails("42501", change).await.mentions(&["low_items", "published", "generation"]);
    }
    low.client.run("CREATE VIEW low_names AS SELECT name FROM low_items; ANALYZE low_items").await;
    low.client
        .run("CREATE TABLE low_later (id integer); INSERT INTO low_items VALUES (2, 'two')")
        .await;
    low.reaches("low", "streaming", "\"low_later\" joins the feed at its next generation").await;
    mid.matches(&low, ALL_ITEMS).await;
}

async fn a_table_that_is_relabelled_is_published_no_more(kind: Kind) {
    let chain = Chain::new();
    let (mut low, _mid) = chain.pair([kind, Sqlite], ITEMS).await;
    low.edit("'low_*' = 'low'", "'low_*' = 'high'");
    low.proxy.signal(Signal::Hangup);
    low.reaches("low", "stopped", "\"low_items\" is labelled \"high\" here").await;
    low.database.run("INSERT INTO low_items VALUES (2, 'secret')").await;
    low.restart().await;
    low.reaches("low", "stopped", "is labelled").await;
    assert!(entries(&chain.dir("low")).is_empty());
}

#[tokio::test]
async fn the_owner_of_a_uniform_site_cannot_forge_or_consume_the_feed() {
    let (chain, source) = (Chain::new(), database(Postgres, ITEMS).await);
    let config = chain.config("low", &source, EVERYTHING);
    let config = config.replace("pool_size = 6", "min = 'low'\nmax = 'low'");
    let config =
        config.replace("'low_*' = 'low'\n'mid_*' = 'mid'\n'high_*' = 'high'", "'*' = 'low'");
    let low = Node::start("low", config, source).await;
    low.reaches("low", "streaming", "").await;
    for statement in [
        "SELECT pg_logical_emit_message(true, 'tiergate_feed_v1', 'x')",
        "SELECT pg_drop_replication_slot('x')",
        "SELECT pg_replication_slot_advance('x', '0/0')",
        "SELECT * FROM pg_logical_slot_get_binary_changes('x', NULL, NULL)",
        "DROP PUBLICATION tiergate_feed",
        "ALTER PUBLICATION tiergate_feed DROP TABLE low_items",
        "ALTER TABLE low_items REPLICA IDENTITY NOTHING",
        "DO 'BEGIN DROP PUBLICATION tiergate_feed; END'",
        "DROP SCHEMA tiergate CASCADE",
        "DROP SCHEMA public CASCADE",
        "UPDATE tiergate.feeds_v1 SET note = ''",
        "SELECT query_to_xml('SELECT 1', true, true, '')",
    ] {
        low.client.fails("42501", statement).await;
    }
    assert_eq!(low.status("low").await.state, "streaming");
}

#[tokio::test]
async fn a_pattern_publishes_only_the_own_label() {
    let chain = Chain::new();
    let setup =
        format!("{ITEMS} CREATE TABLE high_plans (plan text); INSERT INTO high_plans VALUES ('x')");
    let (_low, mid) = chain.pair([Sqlite, Sqlite], &setup).await;
    let tables =
        "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'tiergate*'";
    assert_eq!(mid.database.rows(tables).await, ["low_items"]);
}

#[tokio::test]
async fn only_an_admin_at_the_own_label_or_above_sees_the_feeds() {
    let chain = Chain::new();
    let (_low, mid) = chain.pair([Sqlite, Sqlite], ITEMS).await;
    for (admin, count) in [("low", 0), ("mid", 1), ("high", 1)] {
        let client = mid.proxy.connect(admin, "main").await;
        assert_eq!(client.rows("SHOW tiergate.feeds").await.len(), count, "{admin}");
    }
}

#[tokio::test]
async fn a_refused_row_is_quoted_nowhere() {
    let chain = Chain::new();
    let (low, mid) = chain.pair([Sqlite, Postgres], ITEMS).await;
    let traps = "CREATE FUNCTION shout(name text) RETURNS boolean LANGUAGE plpgsql AS
            'BEGIN RAISE EXCEPTION USING ERRCODE = 55000, MESSAGE = name, CONSTRAINT = name; END';
        ALTER TABLE low_items ADD CONSTRAINT a CHECK (name::integer > 0) NOT VALID,
            ADD CONSTRAINT b CHECK (shout(name)) NOT VALID, ADD CONSTRAINT c CHECK (false) NOT VALID";
    mid.database.run(traps).await;
    low.client.run("INSERT INTO low_items VALUES (2, 'canary')").await;
    for (trap, words) in [("a", "22P02"), ("b", "55000"), ("c", "23514 at constraint \"c\"")] {
        let detail = mid.reaches("low", "stopped", words).await.detail;
        assert!(detail.contains("low_items") && !detail.contains("canary"), "{detail}");
        mid.database.run(&format!("ALTER TABLE low_items DROP CONSTRAINT {trap}")).await;
    }
    mid.matches(&low, ALL_ITEMS).await;
    assert!(!mid.proxy.log().contains("canary"), "{}", mid.proxy.log());
}
