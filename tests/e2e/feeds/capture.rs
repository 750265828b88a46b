//! What a publisher captures: what the database did, and only what it committed.

use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::on_both_kinds;

use super::{ALL_ITEMS, Chain, EVERYTHING, ITEMS, database, entries};

on_both_kinds!(
    only_committed_changes_are_published,
    postgres_storage_is_seen_through,
    upkeep_that_changes_no_row_leaves_the_feed_running
);

async fn only_committed_changes_are_published(kind: Kind) {
    let chain = Chain::new();
    let tables = "CREATE TABLE low_trail (id serial PRIMARY KEY, luck double precision);
        CREATE TABLE low_parts (item integer REFERENCES low_items ON DELETE CASCADE);
        INSERT INTO low_parts VALUES (1), (1); CREATE TABLE low_private (secret text);";
    let source = database(kind, &format!("{ITEMS}{tables}")).await;
    let trigger = match kind {
        Sqlite => "CREATE TRIGGER note AFTER INSERT ON low_items
                   BEGIN INSERT INTO low_trail (luck) VALUES (random() / 7.0); END",
        Postgres => "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
                     'BEGIN INSERT INTO low_trail (luck) VALUES (random()); RETURN NULL; END';
                     CREATE TRIGGER note AFTER INSERT ON low_items FOR EACH ROW EXECUTE FUNCTION note()",
    };
    source.run(trigger).await;
    let published = Some("tables = ['low_items', 'low_trail', 'low_parts']");
    let config = chain.config("low", &source, published)
        + "[sites.main.functions]\nnote = { writes = ['low_trail'] }";
    let low = super::Node::start("low", config, source).await;
    let mid = chain.start("mid", database(Sqlite, "").await, None).await;
    mid.reaches("low", "streaming", "").await;

    low.client.run("BEGIN; INSERT INTO low_items VALUES (2, 'rolled back'); ROLLBACK").await;
    low.client.fails("23505", "INSERT INTO low_items VALUES (3, 'failed'), (1, 'failed')").await;
    low.client.run("INSERT INTO low_private VALUES ('unpublished')").await;
    low.client
        .run("SELECT * FROM low_items; UPDATE low_items SET name = 'none' WHERE id = 9")
        .await;
    let nested = "BEGIN; INSERT INTO low_items VALUES (4, md5(random()::text)); SAVEPOINT s;
        INSERT INTO low_items VALUES (5, 'undone'); ROLLBACK TO s; CREATE TABLE low_new (n integer);
        INSERT INTO low_new VALUES (1); INSERT INTO low_private VALUES ('unpublished'); COMMIT";
    low.client.run(nested).await;
    low.client.execute("DELETE FROM low_items WHERE id = $1", &[&1]).await.unwrap();

    mid.matches(&low, ALL_ITEMS).await;
    mid.matches(&low, "SELECT * FROM low_trail").await;
    assert_eq!(mid.client.one("SELECT count(*) FROM low_trail").await, "1");
    assert_eq!(mid.client.one("SELECT count(*) FROM low_parts").await, "0");
    mid.client.fails("42P01", "SELECT * FROM low_private").await;
    assert_eq!(entries(&chain.dir("low")).len(), 2);
    for file in std::fs::read_dir(chain.dir("low")).unwrap() {
        let text =
            String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned();
        for word in ["rolled back", "failed", "undone", "unpublished"] {
            assert!(!text.contains(word), "{word:?} was published");
        }
    }
}

async fn postgres_storage_is_seen_through(to: Kind) {
    let setup = "CREATE TYPE mood AS ENUM ('calm', 'cross'); CREATE DOMAIN score AS numeric(4, 1);
        CREATE TABLE low_large (id integer PRIMARY KEY, gone text, body text, n integer);
        ALTER TABLE low_large DROP gone, ALTER body SET STORAGE EXTERNAL;
        CREATE TABLE low_loose (body text, n integer);
        ALTER TABLE low_loose ALTER body SET STORAGE EXTERNAL;
        CREATE TABLE low_odd (id numeric PRIMARY KEY, mood mood, moods mood[], score score,
            address inet, bits bit(3), spot point, twice numeric GENERATED ALWAYS AS (id * 2) STORED);
        CREATE TABLE low_years (year integer PRIMARY KEY, note text) PARTITION BY RANGE (year);
        CREATE TABLE low_early PARTITION OF low_years FOR VALUES FROM (0) TO (2000);
        CREATE TABLE low_late (note text, year integer NOT NULL);
        ALTER TABLE low_years ATTACH PARTITION low_late FOR VALUES FROM (2000) TO (3000);
        INSERT INTO low_years VALUES (1990, 'early'), (2020, 'late');";
    let chain = Chain::new();
    let (low, mid) = chain.pair([Postgres, to], setup).await;
    let queries = [
        "SELECT id, md5(body), n FROM low_large ORDER BY id",
        "SELECT md5(body), n FROM low_loose",
        "SELECT id, mood, moods, score, address, bits, spot FROM low_odd",
        "SELECT * FROM low_years ORDER BY year",
    ];
    let changes = [
        "INSERT INTO low_large VALUES (1, repeat('a', 9000), 0), (2, repeat('b', 9000), 0);
         INSERT INTO low_loose VALUES (repeat('c', 9000), 0);
         INSERT INTO low_odd VALUES (1.0, 'calm', '{calm,cross}', 2.5, '10.0.0.1', '101', '(1,2)')",
        "UPDATE low_large SET n = 1; UPDATE low_loose SET n = 1; UPDATE low_odd SET id = 1.00",
        "UPDATE low_large SET n = 2 WHERE id = 1; UPDATE low_large SET id = 3 WHERE id = 1;
         UPDATE low_large SET id = 1 WHERE id = 2; UPDATE low_large SET n = n + 1",
        "UPDATE low_years SET year = 2001 WHERE year = 1990; INSERT INTO low_early VALUES (5, 'x')",
        "SET synchronous_commit = off; UPDATE low_late SET note = 'direct'; DELETE FROM low_odd",
        "TRUNCATE low_years; INSERT INTO low_years VALUES (2500, 'after')",
    ];
    for change in changes {
        low.client.run(change).await;
        for query in queries {
            mid.matches(&low, query).await;
        }
    }
    low.client.fails("42501", "TRUNCATE low_late").await.mentions(&["part of", "low_years"]);
    low.client.fails("42501", "DROP TABLE low_late").await.mentions(&["published"]);
    low.database.run("TRUNCATE low_late").await;
    mid.reaches("low", "stopped", "only some partitions").await;
    assert_eq!(mid.client.rows(queries[3]).await, ["2500|after"]);
}

#[tokio::test]
async fn a_sqlite_file_made_by_another_program_is_published() {
    let setup =
        "CREATE TABLE low_swap (code TEXT PRIMARY KEY, seen DATETIME, half AS (code || '!'));
        CREATE TABLE low_bare (a INTEGER, b TEXT, PRIMARY KEY (b, a)) WITHOUT ROWID;
        CREATE TABLE low_last (id INTEGER PRIMARY KEY, slot TEXT UNIQUE ON CONFLICT REPLACE);
        INSERT INTO low_swap VALUES ('a', 2451545.0), ('b', '2020-01-01T00:00:00');
        INSERT INTO low_bare VALUES (1, 'x'); INSERT INTO low_last VALUES (1, 'only');";
    let chain = Chain::new();
    let low = chain.start("low", Sqlite.database(setup).await, EVERYTHING).await;
    let mid = chain.start("mid", database(Postgres, "").await, None).await;
    mid.reaches("low", "streaming", "").await;
    let swap = "UPDATE low_swap SET code = 'c' WHERE code = 'a';
        UPDATE low_swap SET code = 'a' WHERE code = 'b'; UPDATE low_swap SET code = 'b' WHERE code = 'c';
        UPDATE low_bare SET a = 2; INSERT INTO low_last VALUES (2, 'only')";
    low.client.run(swap).await;
    low.client.fails("23502", "INSERT INTO low_swap (code) VALUES (NULL)").await;
    let swapped = ["a|2020-01-01 00:00:00", "b|2000-01-01 12:00:00"];
    mid.shows("SELECT * FROM low_swap ORDER BY code", &swapped).await;
    assert_eq!(mid.client.one("SELECT * FROM low_bare, low_last").await, "2|x|2|only");
    let outbox = "SELECT count(*) FROM tiergate_outbox_v1";
    tiergate_tests::eventually("a trimmed outbox", async || low.database.one(outbox).await == "1")
        .await;
}

#[tokio::test]
async fn rows_that_no_feed_can_carry_can_be_mended() {
    let setup = "CREATE TABLE low_codes (code TEXT PRIMARY KEY, n INTEGER);
        CREATE TABLE low_bag (n INTEGER); INSERT INTO low_bag VALUES ('many'), (1);
        INSERT INTO low_codes VALUES ('a', 'many'), (NULL, 2), (NULL, 3);";
    let chain = Chain::new();
    let low = chain.start("low", Sqlite.database(setup).await, EVERYTHING).await;
    let mid = chain.start("mid", database(Sqlite, "").await, None).await;
    low.reaches("low", "streaming", "its snapshot failed").await;
    let mend = "UPDATE low_codes SET n = 1 WHERE code = 'a'; UPDATE low_bag SET n = 1;
        DELETE FROM low_codes WHERE n = 3; UPDATE low_codes SET code = 'b' WHERE code IS NULL";
    low.client.run(mend).await;
    mid.shows("SELECT * FROM low_codes ORDER BY code", &["a|1", "b|2"]).await;
    assert_eq!(mid.client.rows("SELECT * FROM low_bag").await, ["1", "1"]);
}

async fn upkeep_that_changes_no_row_leaves_the_feed_running(kind: Kind) {
    let setup = "CREATE TABLE low_kinds (id integer PRIMARY KEY);
        CREATE TABLE low_items (id integer PRIMARY KEY, kind integer REFERENCES low_kinds (id));
        INSERT INTO low_items VALUES (1); ALTER TABLE low_items ADD late integer DEFAULT 5";
    let chain = Chain::new();
    let low = chain.start("low", database(kind, setup).await, Some("tables = ['low_items']")).await;
    let mid = chain.start("mid", database(Sqlite, "").await, None).await;
    mid.reaches("low", "streaming", "").await;
    low.client.run("VACUUM FULL low_items").await;
    low.client.run("ALTER TABLE low_kinds RENAME id TO code").await;
    low.client.run("ALTER TABLE low_kinds RENAME TO low_sorts").await;
    low.client.run("INSERT INTO low_items VALUES (2)").await;
    mid.shows("SELECT id, late FROM low_items ORDER BY id", &["1|5", "2|5"]).await;
    let change = match kind {
        Postgres => "ALTER TABLE low_items ALTER late TYPE integer USING 6",
        Sqlite => "ALTER TABLE low_items RENAME late TO later",
    };
    low.database.run(change).await;
    mid.reaches("low", "stopped", "the schema or the capture").await;
}
