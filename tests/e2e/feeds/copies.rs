//! What arrives, from either kind of site at either kind.

use tiergate_tests::Kind::{self, Postgres, Sqlite};

use super::{ALL_ITEMS, Chain, EVERYTHING, ITEMS, database};

const TYPES: &str = r#"
    CREATE TABLE low_types (id integer PRIMARY KEY, flag boolean, small smallint, big bigint,
        single real, wide double precision, exact numeric, money numeric(12, 2), words text,
        short varchar(8), padded char(4), bytes bytea, day date, moment timestamp,
        zoned timestamptz, clock time, span interval, token uuid, document json, tree jsonb,
        numbers integer[], names text[]);
    CREATE TABLE low_bag (n numeric, note text, document json);
    CREATE TABLE low_pairs ("Left" text, "say ""so""" integer, "end" text,
        PRIMARY KEY ("say ""so""", "Left"));"#;

const VALUES: &str = r#"true, -32768, 9223372036854775807, 0.1, 1e-300, 1.500, 12.30,
    E'it''s \\ "q" {a,b}\t\n é 😀', 'NULL', 'ab', '\x00ff', '2024-02-29',
    '2024-02-29 12:34:56.789012', '2024-02-29 12:00:00+05:30', '23:59:59.5',
    '1 year -2 days 03:04:05', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{"b":  1, "a": [2]}',
    '{"b": 1.0, "a": null}', '{1,NULL,3}', '{"a b","","NULL"}'"#;

const QUERIES: [&str; 3] = [
    "SELECT * FROM low_types ORDER BY id",
    "SELECT * FROM low_bag ORDER BY note, n::text",
    "SELECT * FROM low_pairs ORDER BY 2, 1",
];

/// The same rows reach `high` through a snapshot, a snapshot of copies, and the log.
async fn carries_every_type(from: Kind, to: Kind) {
    let chain = Chain::new();
    let rows = format!(
        "INSERT INTO low_types VALUES (1, {VALUES}); INSERT INTO low_types (id) VALUES (2);
         INSERT INTO low_bag VALUES (1.0, 'a', '[]'), (1.0, 'a', '[]'), (1.00, 'b', NULL);
         INSERT INTO low_pairs VALUES ('x', 1, 'first'), ('', 1, '');"
    );
    let low = chain.start("low", database(from, &format!("{TYPES}{rows}")).await, EVERYTHING).await;
    let mid = chain.start("mid", database(to, "").await, Some("tables = []")).await;
    let high = chain.start("high", database(from, "").await, None).await;
    let changes = [
        String::new(),
        format!(
            "SET TimeZone = 'Asia/Tokyo'; INSERT INTO low_types VALUES (3, {VALUES}); RESET TimeZone"
        ),
        "UPDATE low_types SET flag = false, words = NULL, day = 'infinity' WHERE id = 1".into(),
        "UPDATE low_types SET id = id + 10; DELETE FROM low_types WHERE id = 12".into(),
        "UPDATE low_bag SET n = 2 WHERE note = 'a'; INSERT INTO low_bag VALUES (NULL, 'c', NULL)"
            .into(),
        "DELETE FROM low_bag WHERE note <> 'a'; INSERT INTO low_bag VALUES (2, 'a', '[]')".into(),
        r#"UPDATE low_pairs SET "Left" = 'y' WHERE "Left" = 'x'; UPDATE low_pairs SET "end" = 'z'"#
            .into(),
        "TRUNCATE low_bag, low_pairs; INSERT INTO low_pairs VALUES ('y', 1, 'again')".into(),
    ];
    for change in changes {
        low.client.run(&change).await;
        for query in QUERIES {
            mid.matches(&low, query).await;
            high.matches(&low, query).await;
        }
    }
    let types = async |client: &tiergate_tests::Client| {
        let statement = client.prepare(QUERIES[0]).await.unwrap();
        statement.columns().iter().map(|column| column.type_().clone()).collect::<Vec<_>>()
    };
    assert_eq!(types(&mid.client).await, types(&low.client).await);
    assert_eq!(high.client.one("SELECT short FROM low_types WHERE id = 13").await, "NULL");
    assert_eq!(high.client.one("SELECT count(short) FROM low_types").await, "2");
}

#[tokio::test]
async fn postgres_feeds_postgres() {
    carries_every_type(Postgres, Postgres).await;
}

#[tokio::test]
async fn postgres_feeds_sqlite() {
    carries_every_type(Postgres, Sqlite).await;
}

#[tokio::test]
async fn sqlite_feeds_postgres() {
    carries_every_type(Sqlite, Postgres).await;
}

#[tokio::test]
async fn sqlite_feeds_sqlite() {
    carries_every_type(Sqlite, Sqlite).await;
}

tiergate_tests::on_both_kinds!(
    copies_join_local_tables_and_keep_their_label,
    a_large_transaction_arrives_whole,
    of_equal_rows_the_very_one_is_deleted
);

async fn copies_join_local_tables_and_keep_their_label(kind: Kind) {
    let chain = Chain::new();
    let (low, mid) = chain.pair([Sqlite, kind], ITEMS).await;
    mid.client.run("CREATE TABLE mid_notes (item integer, note text)").await;
    mid.client.run("INSERT INTO mid_notes VALUES (1, 'old'), (2, 'new')").await;
    low.client.run("INSERT INTO low_items VALUES (2, 'two')").await;
    let join = "SELECT name, note FROM low_items JOIN mid_notes ON item = id ORDER BY id";
    mid.shows(join, &["one|old", "two|new"]).await;
    let visitor = mid.proxy.connect("low", "main").await;
    assert_eq!(visitor.rows(ALL_ITEMS).await, ["1|one", "2|two"]);
    visitor.fails("42501", join).await;
    assert!(mid.proxy.log().contains("is loading: 100% of a snapshot"), "{}", mid.proxy.log());
}

async fn a_large_transaction_arrives_whole(kind: Kind) {
    let chain = Chain::new();
    let low = chain.start("low", database(kind, ITEMS).await, EVERYTHING).await;
    let mid = chain.start("mid", database(kind, "").await, Some("tables = []")).await;
    let high = chain.start("high", database(Postgres, "").await, None).await;
    high.reaches("mid", "streaming", "").await;
    let insert =
        "INSERT INTO low_items SELECT n, repeat('x', 1000) FROM generate_series(2, 3000) n";
    low.client.run(insert).await;
    for node in [&mid, &high] {
        tiergate_tests::eventually("the rows", async || {
            let count = node.client.one("SELECT count(*) FROM low_items").await;
            assert!(count == "1" || count == "3000", "{count} rows are a torn transaction");
            count == "3000"
        })
        .await;
    }
    assert_eq!(high.client.one("SELECT sum(length(name)) FROM low_items").await, "2999003");
}

async fn of_equal_rows_the_very_one_is_deleted(kind: Kind) {
    let setup = "CREATE TABLE low_bag (c bpchar, f float8, n numeric, i interval);
        INSERT INTO low_bag VALUES ('a', 0, 1.0, '1 day'), ('a ', 0, 1.0, '1 day'),
            ('a', '-0', 1.0, '1 day'), ('a', 0, 1.00, '1 day'), ('a', 0, 1.0, '24 hours'),
            (NULL, NULL, NULL, NULL)";
    let chain = Chain::new();
    let (low, mid) = chain.pair([Postgres, kind], setup).await;
    for which in ["octet_length(c) = 2", "f::text = '-0'", "scale(n) = 2", "i::text <> '1 day'"] {
        low.client.run(&format!("DELETE FROM low_bag WHERE {which}")).await;
    }
    low.client.run("DELETE FROM low_bag WHERE c IS NULL").await;
    mid.shows("SELECT * FROM low_bag", &["a|0|1.0|1 day"]).await;
}
