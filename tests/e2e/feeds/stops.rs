//! What makes a feed wait or stop, and what makes it go on.

use std::fs;

use base64::Engine;
use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{PASSWORD, eventually, free_port, on_both_kinds};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::copier::Copier;
use super::{ALL_ITEMS, Chain, EVERYTHING, ITEMS, Node, database, files};

on_both_kinds!(
    a_changed_schema_ends_the_feed_until_the_next_generation,
    a_copy_that_was_tampered_with_stops_the_feed
);

async fn metrics(port: u16) -> String {
    let login = base64::engine::general_purpose::STANDARD.encode(format!("mid:{PASSWORD}"));
    let request = format!(
        "GET /metrics HTTP/1.1\r\nHost: x\r\nConnection: close\r\nAuthorization: Basic {login}\r\n\r\n"
    );
    let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).await.unwrap();
    answer
}

#[tokio::test]
async fn partial_files_are_waited_for_and_bad_ones_stop_the_feed_until_mended() {
    let (near, far, port) = (Chain::new(), Chain::new(), free_port());
    let keys = Some("tables = ['*']\nsegment_size = '1kB'");
    let low = near.start("low", database(Sqlite, ITEMS).await, keys).await;
    let (dir, site) = (far.dir("low"), database(Sqlite, ITEMS.split(';').next().unwrap()).await);
    let config = far.config("mid", &site, None);
    let config = config.replace("[server]", &format!("[server]\nhttp = '127.0.0.1:{port}'"));
    let mid = Node::start("mid", config, site).await;
    let mut copier = Copier::new(&near.dir("low"), &dir, 0);

    eventually("a snapshot", async || !files(&near.dir("low"), "snapshot").is_empty()).await;
    copier.carry(|_, new| new.checked_sub(1));
    mid.reaches("low", "waiting", "no whole snapshot").await;
    mid.client.fails("55000", ALL_ITEMS).await.mentions(&["low_items", "not loaded"]);
    copier.catch_up();
    mid.shows(ALL_ITEMS, &["1|one"]).await;

    // Each of these fills a segment.
    for id in 2..=5 {
        low.client.run(&format!("INSERT INTO low_items VALUES ({id}, repeat('x', 1100))")).await;
    }
    eventually("the files", async || files(&near.dir("low"), "segment").len() == 5).await;
    drop(copier);
    let segments = files(&near.dir("low"), "segment");
    let deliver = |at: usize, change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(&segments[at]).unwrap();
        change(&mut bytes);
        fs::write(dir.join("part"), bytes).unwrap();
        fs::rename(dir.join("part"), dir.join(segments[at].file_name().unwrap())).unwrap();
    };
    let count = async || mid.client.one("SELECT count(*) FROM low_items").await;
    [0, 2, 3, 4].into_iter().for_each(|at| deliver(at, |_| ()));
    mid.reaches("low", "stopped", "there is a gap").await;
    mid.shows("SELECT count(*) FROM low_items", &["2"]).await;
    deliver(1, |bytes| bytes[600] ^= 1);
    mid.reaches("low", "stopped", "000002.segment is damaged").await;
    deliver(1, |bytes| bytes.truncate(900));
    mid.reaches("low", "streaming", "").await;
    eventually("the lag", async || mid.status("low").await.lag == 3).await;
    deliver(1, |bytes| bytes[700] ^= 1);
    let status = mid.reaches("low", "stopped", "damaged").await;
    assert_eq!((status.position, count().await.as_str()), (1, "2"));
    let text = metrics(port).await;
    for (name, value) in [("up", 0), ("position", 1), ("lag_transactions", 3)] {
        let line =
            format!("tiergate_feed_{name}{{label=\"low\",direction=\"subscribe\"}} {value}\n");
        assert!(text.contains(&line), "{line} is missing from {text}");
    }
    deliver(1, |_| ());
    mid.matches(&low, ALL_ITEMS).await;
    eventually("no lag", async || {
        let status = mid.status("low").await;
        (status.state.as_str(), status.position, status.lag, status.lag_ms)
            == ("streaming", 4, 0, 0)
    })
    .await;
    assert!(mid.proxy.log().contains("the feed of \"low\" has stopped: there is a gap"));
}

async fn a_changed_schema_ends_the_feed_until_the_next_generation(kind: Kind) {
    let chain = Chain::new();
    let mut low = chain.start("low", database(kind, ITEMS).await, EVERYTHING).await;
    let mut mid = chain.start("mid", database(kind, "").await, Some("tables = []")).await;
    let mut high = chain.start("high", database(Sqlite, "").await, None).await;
    high.reaches("mid", "streaming", "").await;
    // On Postgres this changes every row, and no column.
    let change = match kind {
        Postgres => "ALTER TABLE low_items ALTER name TYPE text USING upper(name)",
        Sqlite => "ALTER TABLE low_items ADD extra TEXT DEFAULT 'new'",
    };
    low.database.run(change).await;
    low.client.run("INSERT INTO low_items (id, name) VALUES (2, 'two')").await;
    low.reaches("low", "stopped", "raise feeds.generation").await;
    mid.reaches("low", "stopped", "the schema or the capture of table \"low_items\"").await;
    low.restart().await;
    low.reaches("low", "stopped", "it has ended").await;
    low.client.run("ALTER TABLE low_items ADD more integer").await;

    low.raise_generation().await;
    mid.reaches("low", "stopped", "has started a new feed").await;
    assert_eq!(mid.client.rows(ALL_ITEMS).await, ["1|one"]);
    mid.raise_generation().await;
    high.reaches("mid", "stopped", "has started a new feed").await;
    high.raise_generation().await;
    low.client.run("UPDATE low_items SET more = id").await;
    high.matches(&low, ALL_ITEMS).await;
    mid.edit("generation = 2", "generation = 1");
    mid.restart().await;
    mid.reaches("low", "stopped", "the site has reached 2").await;
}

async fn a_copy_that_was_tampered_with_stops_the_feed(kind: Kind) {
    let chain = Chain::new();
    let (low, mut mid) = chain.pair([Sqlite, kind], ITEMS).await;
    mid.database.run("ALTER TABLE low_items ADD extra text").await;
    mid.reaches("low", "stopped", "the copy of \"low_items\" has other columns").await;
    mid.database.run("ALTER TABLE low_items DROP extra; DELETE FROM low_items").await;
    mid.proxy.kill();
    low.client.run("INSERT INTO low_items VALUES (2, 'two')").await;
    low.client.run("INSERT INTO low_items VALUES (3, 'three'); UPDATE low_items SET name = 'new' WHERE id = 1").await;
    eventually("both", async || low.status("low").await.position == 2).await;
    mid.restart().await;
    mid.reaches("low", "stopped", "lacks a row").await;
    assert_eq!(mid.client.rows(ALL_ITEMS).await, ["2|two"]);
    mid.database.run("INSERT INTO low_items VALUES (1, 'one')").await;
    mid.matches(&low, ALL_ITEMS).await;
}

#[tokio::test]
async fn a_feed_that_does_not_belong_is_not_loaded() {
    let chain = Chain::new();
    let (low, _mid) = chain.pair([Sqlite, Sqlite], ITEMS).await;
    let refused = async |setup: &str, edit: (&str, &str), words: &str| {
        let site = database(Sqlite, setup).await;
        let before = site.rows("SELECT name FROM sqlite_schema").await;
        let config = chain.config("mid", &site, None).replace(edit.0, edit.1);
        let node = Node::start("mid", config, site).await;
        eventually(words, async || node.client.one("SHOW tiergate.feeds").await.contains(words))
            .await;
        assert!(node.client.one("SHOW tiergate.feeds").await.contains("|stopped|"));
        assert_eq!(node.database.rows("SELECT name FROM sqlite_schema").await, before);
    };
    refused("", ("'low_*' = 'low'", "'low_*' = 'mid'"), "is labelled \"mid\" here, not \"low\"")
        .await;
    refused("", ("'low_*' = 'low'", ""), "has no label").await;
    let marked = "'low_*' = { label = 'low', row_label = 'name' }";
    refused("", ("'low_*' = 'low'", marked), "row_label").await;
    refused(ITEMS, ("", ""), "would replace a table that has rows").await;

    // Here the label that wrote the feed is the highest.
    let site = database(Sqlite, "").await;
    let config = chain
        .config("mid", &site, None)
        .replace("['low', 'mid', 'high']", "['high', 'mid', 'low']");
    let node = Node::start("mid", config.replace("label = 'low'", "label = 'high'"), site).await;
    node.reaches("high", "stopped", "the feed of \"low\", which is not below \"mid\"").await;
    drop(low);
}

#[tokio::test]
async fn lost_capture_ends_the_feed() {
    for (sabotage, words) in [
        ("ALTER PUBLICATION tiergate_feed DROP TABLE low_items", "capture of table"),
        (
            "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
          WHERE database = current_database() AND NOT temporary",
            "slot was dropped",
        ),
    ] {
        let chain = Chain::new();
        let (mut low, mid) = chain.pair([Postgres, Sqlite], ITEMS).await;
        low.proxy.kill();
        let owner = low.database.owner().connect().await;
        eventually("the slot to be free", async || owner.outcome(sabotage).await == "ok").await;
        owner.run("UPDATE low_items SET name = 'missed'").await;
        low.restart().await;
        mid.reaches("low", "stopped", words).await;
    }
}

#[tokio::test]
async fn a_publisher_whose_files_are_gone_does_not_start_over() {
    let chain = Chain::new();
    let (mut low, mid) = chain.pair([Sqlite, Sqlite], ITEMS).await;
    low.proxy.kill();
    fs::rename(chain.dir("low"), chain.dir("away")).unwrap();
    low.restart().await;
    low.client.run("UPDATE low_items SET name = 'kept'").await;
    low.reaches("low", "stopped", "lacks the files").await;
    fs::rename(chain.dir("away"), chain.dir("low")).unwrap();
    mid.shows(ALL_ITEMS, &["1|kept"]).await;
}

#[tokio::test]
async fn a_value_that_sqlite_cannot_hold_needs_a_text_column() {
    let chain = Chain::new();
    let (low, mid) = chain.pair([Postgres, Sqlite], "CREATE TABLE low_sums (n float8)").await;
    low.client.run("INSERT INTO low_sums VALUES ('NaN')").await;
    mid.reaches("low", "stopped", "\"low_sums.n\" has a value").await;
    let other =
        chain.start("mid", database(Sqlite, "CREATE TABLE low_sums (n text)").await, None).await;
    other.shows("SELECT * FROM low_sums", &["NaN"]).await;
}

#[tokio::test]
async fn a_copy_that_is_rebuilt_keeps_its_text_columns() {
    let chain = Chain::new();
    let setup = "CREATE TABLE low_sums (id integer PRIMARY KEY, n float8)";
    let (low, mut mid) = chain.pair([Postgres, Sqlite], setup).await;
    low.client.run("INSERT INTO low_sums VALUES (1, 'NaN')").await;
    mid.reaches("low", "stopped", "\"low_sums.n\" has a value").await;
    mid.proxy.kill();
    // SQLite's own `integer` is not the feed's.
    mid.database.run(&format!("DROP TABLE low_sums; {}", setup.replace("float8", "text"))).await;
    mid.raise_generation().await;
    mid.shows("SELECT * FROM low_sums", &["1|NaN"]).await;
}

#[tokio::test]
async fn a_publisher_adds_nothing_to_files_that_are_out_of_date() {
    let chain = Chain::new();
    let (mut low, mid) = chain.pair([Sqlite, Sqlite], ITEMS).await;
    low.restart().await;
    low.reaches("low", "streaming", "").await;
    low.client.run("INSERT INTO low_items VALUES (2, 'two')").await;
    let trimmed = "SELECT min(id) FROM tiergate_outbox_v1";
    eventually("a trimmed outbox", async || low.database.one(trimmed).await == "2").await;
    low.proxy.kill();
    let mut segments = files(&chain.dir("low"), "segment");
    let latest = segments.pop().unwrap();
    fs::rename(&latest, chain.dir("away")).unwrap();
    low.restart().await;
    low.client.run("INSERT INTO low_items VALUES (3, 'three')").await;
    low.reaches("low", "stopped", "put back its latest files").await;
    assert_eq!(files(&chain.dir("low"), "segment"), segments);
    fs::rename(chain.dir("away"), latest).unwrap();
    mid.matches(&low, ALL_ITEMS).await;
}
