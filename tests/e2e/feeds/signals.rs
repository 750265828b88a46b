//! The applier is a lower writer like any other, and the feed's order is the serial one.

use std::time::Duration;

use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{eventually, on_both_kinds};

use super::{ALL_ITEMS, Chain, EVERYTHING, ITEMS, Node, database, entries};

const NOTES: &str = "CREATE TABLE mid_notes (note text);";

on_both_kinds!(readers_of_the_changed_rows_alone_are_signalled);

async fn readers_of_the_changed_rows_alone_are_signalled(kind: Kind) {
    let chain = Chain::new();
    let (low, mid) = chain
        .pair([Sqlite, kind], &format!("{ITEMS} INSERT INTO low_items VALUES (2, 'two')"))
        .await;
    mid.client.run(NOTES).await;
    let mut readers = Vec::new();
    for (filter, outcome) in
        [("id = 1", "40001"), ("id = 2", "ok"), ("id = 3", "40001"), ("true", "40001")]
    {
        let reader = mid.proxy.connect("mid", "main").await;
        reader.run("BEGIN").await;
        reader.run(&format!("SELECT * FROM low_items WHERE {filter}")).await;
        readers.push((reader, filter, outcome));
    }
    low.client
        .run("UPDATE low_items SET name = 'new' WHERE id = 1; INSERT INTO low_items VALUES (3, '')")
        .await;
    mid.matches(&low, ALL_ITEMS).await;
    for (reader, filter, outcome) in readers {
        let signals = reader.rows("SHOW tiergate.signals").await;
        assert_eq!(signals.len(), usize::from(outcome != "ok"), "{filter}: {signals:?}");
        reader.run("INSERT INTO mid_notes VALUES ('seen')").await;
        assert_eq!(reader.outcome("COMMIT").await, outcome, "{filter}");
    }
}

#[tokio::test]
async fn a_sqlite_writer_is_waited_for_and_not_evicted() {
    let chain = Chain::new();
    let (low, mid) = chain.pair([Sqlite, Sqlite], ITEMS).await;
    mid.client.run(NOTES).await;
    let writer = mid.proxy.connect("mid", "main").await;
    writer.run("BEGIN").await;
    writer.run("INSERT INTO mid_notes SELECT name FROM low_items").await;
    low.client.run("UPDATE low_items SET name = 'new'").await;
    eventually("the lag to show", async || {
        let status = mid.status("low").await;
        (status.position, status.lag) == (0, 1) && status.lag_ms >= 300
    })
    .await;
    writer.run("COMMIT").await;
    mid.matches(&low, ALL_ITEMS).await;
    assert_eq!(mid.client.rows("SELECT * FROM mid_notes").await, ["one"]);
}

#[tokio::test]
async fn an_overtaken_writer_reaches_the_feed_first() {
    let slow =
        "CREATE FUNCTION pause() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_xact_lock(7)'";
    let chain = Chain::new();
    let low = chain.start("low", database(Sqlite, ITEMS).await, EVERYTHING).await;
    let site = database(Postgres, &format!("{NOTES}{slow}")).await;
    let config = chain.config("mid", &site, EVERYTHING) + "[sites.main.functions]\npause = {}";
    let mid = Node::start("mid", config, site).await;
    eventually("a snapshot", async || !super::files(&chain.dir("mid"), "snapshot").is_empty())
        .await;

    let (gate, writer) =
        (mid.database.owner().connect().await, mid.proxy.connect("mid", "main").await);
    gate.run("SELECT pg_advisory_lock(7)").await;
    // The site runs a held cursor in its COMMIT, after the last round of signals.
    writer.run("BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT pause()").await;
    writer.run("INSERT INTO mid_notes SELECT name FROM low_items").await;
    let write = writer.run("COMMIT");
    let overtake = async {
        let waiting = "SELECT count(*) FROM pg_stat_activity
                       WHERE datname = current_database() AND wait_event = 'advisory'";
        eventually("the commit to begin", async || gate.one(waiting).await == "1").await;
        low.client.run("UPDATE low_items SET name = 'new'").await;
        eventually("the applier to decide", async || {
            let applied = gate.one("SELECT name FROM low_items").await == "new";
            let locks = mid.client.rows("SHOW tiergate.locks").await;
            applied || locks.iter().any(|lock| lock.contains("low_items") && lock.contains("write"))
        })
        .await;
        // Time for an applier that did not wait to commit.
        tokio::time::sleep(Duration::from_millis(200)).await;
        gate.run("SELECT pg_advisory_unlock(7)").await;
    };
    tokio::join!(write, overtake);
    assert_eq!(mid.client.rows("SELECT * FROM mid_notes").await, ["one"]);
    eventually("both to be published", async || mid.status("mid").await.position == 2).await;
    assert_eq!(entries(&chain.dir("mid"))[1].origin, entries(&chain.dir("low"))[0].origin);
}
