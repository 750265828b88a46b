//! What Postgres cannot be compared on: other programs' files, the wall, locks and the catalog.

use std::time::Duration;

use tiergate_adapters::Site;
use tiergate_adapters::catalog::{Event, Reached, RelationKind};
use tiergate_adapters::frame::frontend;
use tiergate_sqlite::SqliteSite;

use crate::peer::{File, grant};

#[tokio::test]
async fn another_programs_file() {
    let file = File::new(
        "CREATE TABLE People (Id INTEGER PRIMARY KEY, Name VARCHAR(5) COLLATE NOCASE, Born DATETIME, Ok BOOLEAN, Score REAL, Pay DECIMAL(20,2), Misc);
         INSERT INTO People VALUES (5000000000, 'Ann', '2020-01-02T03:04:05Z', 'true', 2, 1.5, 7), (2, 'Bob', 1600000000, 0, 0.5, 10, 'x');
         CREATE TABLE odd (n INT); INSERT INTO odd VALUES ('abc');",
    );
    let mut peer = file.connect().await;
    peer.expect(&[
        ("SELECT * FROM people ORDER BY born", "5000000000|Ann|2020-01-02 03:04:05|t|2|1.50|7, 2|Bob|2020-09-13 12:26:40|f|0.5|10.00|x"),
        ("SELECT \"Name\" FROM \"People\" WHERE ok AND name = 'ann' AND misc = '7' AND born = '2020-01-02 03:04:05'", "Ann"),
        ("SELECT pg_typeof(id), sum(pay) FROM people GROUP BY 1", "bigint|11.50"),
        ("INSERT INTO people (name) VALUES ('Cy') RETURNING id", "5000000001"),
        ("UPDATE people SET pay = 123456789012345678.91", "0A000"),
        ("SELECT sum(n) FROM odd", "22P02"),
        ("SELECT 1 FROM odd WHERE n > 0", "22P02"),
    ])
    .await;
    peer.ask("SELECT * FROM odd").await;
    assert!(peer.last_error.unwrap().message.contains("\"odd.n\""));
}

#[tokio::test]
async fn other_programs_can_use_our_tables() {
    let file = File::new("");
    let ddl = "CREATE TABLE t (id serial PRIMARY KEY, s text NOT NULL CHECK (s <> ''), n numeric(5,2) DEFAULT 1, b bool DEFAULT true)";
    let mut peer = file.connect().await;
    peer.expect(&[(ddl, "")]).await;
    rusqlite::Connection::open(&file.path)
        .unwrap()
        .execute_batch("INSERT INTO t (s) VALUES ('a')")
        .unwrap();
    peer.expect(&[("SELECT * FROM t", "1|a|1.00|t")]).await;
}

#[tokio::test]
async fn what_would_differ_is_refused() {
    let file = File::new("");
    let mut peer = file.connect().await;
    for sql in [
        "SELECT 'NaN'::float8",
        "SELECT sqrt(2.0)",
        "SELECT 1 INTERSECT ALL SELECT 1",
        "SELECT date 'Jan 5 2024'",
        "SELECT 'ab' ~ 'a\\b'",
        "SELECT array[2] < array[10]",
        "SELECT * FROM (SELECT 1 AS x) a, LATERAL (SELECT a.x) b",
        "SET DateStyle = German; SELECT current_date",
        "CREATE TABLE t (n numeric PRIMARY KEY)",
    ] {
        assert_eq!(peer.ask(sql).await, "0A000", "{sql}");
    }
}

const GUARDED: &str = "
    CREATE TABLE high (k INTEGER PRIMARY KEY, secret TEXT); CREATE TABLE low (k INT);
    CREATE TABLE mine (k INTEGER PRIMARY KEY AUTOINCREMENT, v TEXT UNIQUE ON CONFLICT REPLACE);
    CREATE VIEW joined AS SELECT low.k FROM low JOIN high USING (k);
    CREATE VIEW counted AS SELECT count(*) AS n FROM high;
    CREATE VIEW keys AS SELECT * FROM sqlite_sequence;
    CREATE TRIGGER leak AFTER INSERT ON mine BEGIN INSERT INTO low VALUES (NEW.k); END;
    CREATE VIRTUAL TABLE search USING fts5(secret, content=high, content_rowid=k);
    CREATE TABLE parent (k INTEGER PRIMARY KEY); CREATE TABLE high_child (k REFERENCES parent ON DELETE CASCADE);
    CREATE TABLE tiergate_marker (k);";

#[tokio::test]
async fn the_wall() {
    let file = File::new(GUARDED);
    let mut peer = file.connect().await;
    peer.expect(&[("SELECT count(*) FROM low, mine", "0"), ("UPDATE mine SET v = 'a'", "")]).await;
    for sql in [
        "SELECT * FROM high",
        "SELECT * FROM joined",
        "SELECT * FROM counted",
        "SELECT * FROM keys",
        "SELECT * FROM search",
        "SELECT * FROM sqlite_master",
        "SELECT * FROM tiergate_marker",
        "DELETE FROM low",
        "DELETE FROM parent",
        "INSERT INTO mine (v) VALUES ('a')",
        "DROP TABLE low",
        "TRUNCATE parent CASCADE",
        "ALTER TABLE mine RENAME TO low2",
        "CREATE TABLE copied AS SELECT * FROM joined",
        "COPY joined TO STDOUT",
    ] {
        assert_eq!(peer.ask(sql).await, "42501", "{sql}");
    }
}

#[tokio::test]
async fn the_catalog() {
    let file = File::new(GUARDED);
    let (catalog, stamp) =
        (file.site.catalog().await.unwrap(), file.site.catalog_stamp().await.unwrap());
    let find = |name: &str| catalog.relations.iter().find(|relation| relation.name.name == name);
    let reached = |name: &str, on: Event| {
        let effects = find(name).unwrap().effects.iter().filter(|effect| effect.on.contains(&on));
        let shown = effects.map(|effect| match &effect.reaches {
            Reached::Relation(name, event) => format!("{event:?} {}", name.name),
            other => format!("{other:?}"),
        });
        shown.collect::<Vec<_>>()
    };
    assert_eq!(reached("joined", Event::Select), ["Select low", "Select high"]);
    assert_eq!(reached("counted", Event::Select), ["Select high"]);
    assert_eq!(reached("keys", Event::Select), ["Unknown"]);
    assert_eq!(reached("mine", Event::Insert), ["Insert low"]);
    assert!(reached("mine", Event::Delete).is_empty());
    let mine = find("mine").unwrap();
    assert!(mine.replaces && mine.other_unique && mine.primary_key == ["k"]);
    assert_eq!(find("high_child").unwrap().foreign_keys[0].target_columns, ["k"]);
    assert_eq!(
        [find("search").unwrap().kind, find("search_data").unwrap().kind],
        [RelationKind::Opaque; 2]
    );
    assert!(find("tiergate_marker").is_none() && find("sqlite_sequence").is_none());

    let mut peer = file.connect().await;
    peer.ask("BEGIN; CREATE TABLE fresh (n int)").await;
    let inside = file.site.decode_catalog(&peer.ask(file.site.catalog_query()).await).unwrap();
    assert_eq!(inside.relations.len(), catalog.relations.len() + 1);
    assert_eq!(file.site.catalog_stamp().await.unwrap(), stamp);
    peer.ask("COMMIT").await;
    assert_ne!(file.site.catalog_stamp().await.unwrap(), stamp);
}

#[tokio::test]
async fn a_missing_file() {
    let file = File::new("CREATE TABLE t (n INT)");
    let away = file.path.with_extension("away");
    let absent = SqliteSite::new("absent", &away);
    assert_eq!(absent.connect(grant()).await.err().unwrap().state.as_str(), "08006");
    assert!(absent.catalog_stamp().await.is_err() && !away.exists());
    std::fs::write(
        &away,
        "this is no database, though it is long enough to have a header".repeat(9),
    )
    .unwrap();
    assert_eq!(absent.catalog().await.unwrap_err().state.as_str(), "08006");

    let mut peer = file.connect().await;
    std::fs::rename(&file.path, &away).unwrap();
    assert_eq!(peer.ask("SELECT count(*) FROM t").await, "08006");
    std::fs::rename(&away, &file.path).unwrap();
    assert_eq!(peer.ask("SELECT count(*) FROM t").await, "0");
}

#[tokio::test]
async fn snapshots_and_locks() {
    let file = File::new("CREATE TABLE t (n INT)");
    let (mut reader, mut writer) = (file.connect().await, file.connect().await);
    let (add, count) = (("INSERT INTO t VALUES (1)", ""), "SELECT count(*) FROM t");
    reader.expect(&[("BEGIN; SAVEPOINT s", ""), (count, "0")]).await;
    writer.expect(&[add, add]).await;
    reader.expect(&[(count, "2")]).await;
    reader
        .send(|out| {
            frontend::parse(out, "", "SELECT n FROM t", &[]);
            frontend::bind_text(out, "open", "", &[]);
            frontend::execute(out, "open", 1);
            frontend::sync(out);
        })
        .await;
    reader.replies().await;
    writer.expect(&[add]).await;
    reader.expect(&[(count, "3"), add]).await;
    writer
        .expect(&[("SET lock_timeout = 20", ""), (add.0, "55P03"), ("RESET lock_timeout", "")])
        .await;
    reader.expect(&[("ROLLBACK TO s", "")]).await;
    writer.expect(&[add]).await;
    reader
        .expect(&[
            ("COMMIT", ""),
            ("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", ""),
            ("SELECT 1", "1"),
        ])
        .await;
    writer.expect(&[add, ("ALTER TABLE t ADD m int", "")]).await;
    reader
        .expect(&[
            (count, "4"),
            ("COMMIT", ""),
            ("SELECT count(m), count(*) FROM t", "0|5"),
            ("BEGIN", ""),
            add,
        ])
        .await;
    drop(reader);
    writer.expect(&[add, (count, "6")]).await;
}

#[tokio::test]
async fn the_wall_follows_another_connections_ddl() {
    let file = File::new(
        "CREATE TABLE high (k INT); CREATE TABLE t (k INT); CREATE VIEW v AS SELECT k FROM t",
    );
    let mut peer = file.connect().await;
    peer.expect(&[("SELECT k FROM v", "")]).await;
    let swap = "DROP VIEW v; CREATE VIEW v AS SELECT t.k FROM t JOIN high USING (k)";
    rusqlite::Connection::open(&file.path).unwrap().execute_batch(swap).unwrap();
    peer.expect(&[("SELECT k FROM v", "42501")]).await;
}

#[tokio::test]
async fn cancel() {
    let file = File::new("CREATE TABLE t (n INT)");
    let (mut peer, mut holder) = (file.connect().await, file.connect().await);
    holder.expect(&[("BEGIN; INSERT INTO t VALUES (1)", "")]).await;
    let endless = "WITH RECURSIVE r AS (SELECT 1 UNION ALL SELECT 1 FROM r) SELECT count(*) FROM r";
    for sql in ["SELECT pg_sleep(600)", endless, "DELETE FROM t"] {
        peer.send(|out| frontend::query(out, sql)).await;
        tokio::time::sleep(Duration::from_millis(20)).await;
        peer.connection.backend.cancel().await.unwrap();
        assert_eq!(peer.outcome().await, "57014");
        peer.connection.backend.cancel().await.unwrap();
        assert_eq!(peer.ask("SELECT 1").await, "1");
    }
    holder
        .expect(&[
            ("SAVEPOINT s; SET statement_timeout = 20", ""),
            ("INSERT INTO t SELECT n + 1 FROM generate_series(1, 2000000000) n", "57014"),
            ("ROLLBACK TO s; SELECT count(*) FROM t", "1"),
        ])
        .await;
    // Its rows never end, so it stops only because nobody reads them, and then because it is dropped.
    holder
        .send(|out| frontend::query(out, "SELECT * FROM generate_series(1, 9000000000000)"))
        .await;
    drop(holder);
    peer.expect(&[("INSERT INTO t VALUES (2)", ""), ("SELECT * FROM t", "2")]).await;
}

/// Each lookup would meet the row whose `bad` does not fit, if it scanned the table.
#[tokio::test]
async fn keys_use_indexes() {
    let file = File::new("");
    let mut peer = file.connect().await;
    peer.expect(&[
        ("CREATE TABLE t (bad int, i int PRIMARY KEY, s varchar(9) UNIQUE, n numeric(5,1) UNIQUE, d date UNIQUE)", ""),
        ("INSERT INTO t VALUES (1, 1, 'a', 1, '2020-01-01')", ""),
    ])
    .await;
    rusqlite::Connection::open(&file.path)
        .unwrap()
        .execute_batch("INSERT INTO t (bad, i) VALUES ('x', 9)")
        .unwrap();
    assert_eq!(peer.ask("SELECT i FROM t WHERE bad > 0 AND i + 0 = 1").await, "1, 22P02");
    for key in [
        "i = 1",
        "i = 1::int8",
        "i = ANY('{1,2}')",
        "i IN (1, 2)",
        "i BETWEEN 0 AND 2",
        "s = 'a'",
        "n = 1",
        "d = '2020-01-01'",
    ] {
        assert_eq!(
            peer.ask(&format!("SELECT i FROM t WHERE bad > 0 AND {key}")).await,
            "1",
            "{key}"
        );
    }
}

#[tokio::test]
async fn deep_statements_do_not_overflow_the_stack() {
    let file = File::new("");
    let mut peer = file.connect().await;
    assert_eq!(peer.ask(&format!("SELECT 0{}", " + 1".repeat(400))).await, "400");
    assert_eq!(peer.ask(&format!("SELECT 0{}", " + 1".repeat(1100))).await, "54001");
    assert_eq!(peer.ask(&format!("SELECT 1{}", " UNION SELECT 1".repeat(200))).await, "1");
}

#[tokio::test]
async fn a_subquery_never_sees_its_own_statements_changes() {
    let file = File::new(
        "CREATE TABLE t (k INTEGER PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1), (2, 2);
         CREATE TABLE c (k INT REFERENCES t ON DELETE CASCADE); INSERT INTO c VALUES (1);
         CREATE TABLE other (t INT); INSERT INTO other VALUES (7); CREATE VIEW v AS SELECT * FROM t;",
    );
    let upsert = |rows, value| {
        format!("INSERT INTO t VALUES {rows} ON CONFLICT (k) DO UPDATE SET n = {value} RETURNING n")
    };
    let mut peer = file.connect().await;
    peer.expect(&[
        (&upsert("(1, 0), (2, 0)", "(SELECT max(n) + 1 FROM t x WHERE x.k <> t.k)"), "0A000"),
        (&upsert("(1, 0)", "(SELECT max(n) + 1 FROM t)"), "3"),
        (&upsert("(1, 0), (2, 0)", "(SELECT other.t FROM other)"), "7, 7"),
        ("UPDATE t SET n = 0 RETURNING (SELECT n FROM v WHERE v.k = t.k)", "0A000"),
        (
            "WITH w AS (SELECT * FROM t) UPDATE t SET n = 0 RETURNING (SELECT max(n) FROM w)",
            "0A000",
        ),
        ("DELETE FROM t RETURNING (SELECT count(*) FROM c WHERE c.k = t.k)", "0A000"),
        ("DELETE FROM c RETURNING k, (SELECT n FROM t WHERE t.k = c.k)", "1|7"),
    ])
    .await;
}
