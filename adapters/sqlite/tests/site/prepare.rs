//! A prepared transaction that is redone leaves the file as a plain commit would have.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_adapters::frame::frontend;
use tiergate_adapters::{Site, SqlError, Verdict};

use crate::peer::{File, Peer, gist};

const SETUP: &str = "
    CREATE TABLE plain (k INTEGER PRIMARY KEY, v INT UNIQUE, r REAL, b BLOB, s TEXT);
    CREATE TABLE heap (k INT, v INT);
    CREATE TABLE nulls (k INT, v INT, PRIMARY KEY (k, v));
    CREATE TABLE serial (k INTEGER PRIMARY KEY AUTOINCREMENT, v INT);
    CREATE TABLE audit (n INTEGER PRIMARY KEY AUTOINCREMENT, noise);
    CREATE TABLE replacing (k INT PRIMARY KEY ON CONFLICT REPLACE, v INT UNIQUE ON CONFLICT REPLACE);
    CREATE TABLE clustered (g AS (v + 1), v INT, h AS (v * 2) STORED, k INT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE words (s TEXT, r REAL, v INT, PRIMARY KEY (r, s COLLATE NOCASE)) WITHOUT ROWID;
    CREATE TABLE derived (g AS (v + 1), k INT, rowid TEXT, h AS (v * 2) STORED, v INT);
    CREATE TABLE child (k INT REFERENCES plain ON DELETE CASCADE ON UPDATE CASCADE, v INT);
    CREATE TABLE late (k INT REFERENCES serial DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE masked (rowid INT, _rowid_ INT, oid INT);
    CREATE VIRTUAL TABLE search USING fts5 (s);
    CREATE TRIGGER noted AFTER INSERT ON heap BEGIN INSERT INTO audit (noise) VALUES (new.v); END;
    CREATE TRIGGER gone AFTER DELETE ON child BEGIN INSERT INTO audit (noise) VALUES (old.k); END;
    INSERT INTO plain VALUES (1, 1, 1, x'', CAST(x'ff00fe' AS TEXT)), (2, 2, 0.1, x'00', ''), (3, 3, NULL, NULL, NULL);
    INSERT INTO heap VALUES (1, 1), (1, 1), (2, 2); INSERT INTO nulls VALUES (NULL, 1), (NULL, 1);
    INSERT INTO replacing VALUES (1, 1), (2, 2); INSERT INTO clustered VALUES (1, 1), (2, 2);
    INSERT INTO words VALUES ('a', 1, 1), ('b', 2, 2); INSERT INTO derived VALUES (1, 'x', 1);
    INSERT INTO child VALUES (1, 1), (2, 2); ALTER TABLE heap ADD COLUMN added INT DEFAULT 7;";

fn outside(file: &File) -> rusqlite::Connection {
    rusqlite::Connection::open(&file.path).unwrap()
}

/// Every row with its row id and exact types.
fn dump(file: &File) -> Vec<String> {
    let connection = outside(file);
    let list = "SELECT name, wr FROM pragma_table_list WHERE type IN ('table', 'shadow') AND name NOT GLOB 'tiergate_*' AND name NOT GLOB '*_schema' ORDER BY 1";
    let (mut tables, mut lines) = (connection.prepare(list).unwrap(), Vec::new());
    for table in tables.query_map([], |row| Ok((row.get::<_, String>(0)?, row.get(1)?))).unwrap() {
        let (name, clustered) = table.unwrap();
        let id = if clustered { "0" } else { "_rowid_" };
        let mut select = connection.prepare(&format!("SELECT {id}, * FROM {name}")).unwrap();
        let rows = select.query_map([], |row| {
            let values: Vec<_> = (0..).map_while(|index| row.get_ref(index).ok()).collect();
            Ok(format!("{name} {values:?}"))
        });
        lines.extend(rows.unwrap().map(Result::unwrap));
    }
    lines
}

async fn talk(peer: &mut Peer, sql: &str) -> String {
    peer.send(|out| frontend::query(out, sql)).await;
    let replies = peer.replies().await;
    let gists =
        replies.iter().map(|(tag, body)| if *tag == b'D' { "D".into() } else { gist(*tag, body) });
    gists.collect::<Vec<_>>().join(", ")
}

async fn prepare(peer: &mut Peer, name: &str) -> Vec<u8> {
    let hex = peer.ask(&format!("PREPARE TRANSACTION '{name}'")).await;
    assert_eq!(peer.last_error, None);
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

async fn settle(file: &File, name: &str, record: &[u8]) -> Result<(), SqlError> {
    file.site.settle(name, Verdict::Commit { redo: Some(record) }).await
}

/// Runs each transaction three ways, on three files. Gives the errors of its statements.
async fn three_ways(transactions: &[Vec<String>]) -> Vec<String> {
    let files = [(); 3].map(|()| File::new(&format!("PRAGMA synchronous = OFF; {SETUP}")));
    let [plain, live, redone] = &files;
    let (mut plain_peer, mut live_peer) = (plain.connect().await, live.connect().await);
    let mut errors = Vec::new();
    for (index, work) in transactions.iter().enumerate() {
        let (name, before, mut lost) = (format!("t{index}"), dump(redone), redone.connect().await);
        for sql in std::iter::once("BEGIN").chain(work.iter().map(String::as_str)) {
            let outcome = plain_peer.ask(sql).await;
            assert_eq!([live_peer.ask(sql).await, lost.ask(sql).await], [outcome.as_str(); 2]);
            errors.extend(plain_peer.last_error.iter().map(|_| outcome.clone()));
        }
        assert_eq!(talk(&mut plain_peer, "COMMIT").await, "C COMMIT, Z I", "{work:?}");
        let record = prepare(&mut live_peer, &name).await;
        live_peer.expect(&[(&format!("COMMIT PREPARED '{name}'"), "")]).await;
        settle(live, &name, &record).await.unwrap();
        assert_eq!(dump(live), dump(plain), "{work:?}");

        let record = prepare(&mut lost, &name).await;
        drop(lost);
        redone.site.settle(&name, Verdict::Abort).await.unwrap();
        assert_eq!(dump(redone), before);
        for _ in 0..2 {
            settle(redone, &name, &record)
                .await
                .unwrap_or_else(|error| panic!("{work:?}: {error:?}"));
            assert_eq!(dump(redone), dump(plain), "{work:?}");
        }
    }
    errors
}

#[tokio::test]
async fn each_kind_of_change_is_redone() {
    let cases = [
        "SELECT 1",
        "UPDATE plain SET v = 9 WHERE k = 1; UPDATE plain SET v = 1 WHERE k = 2; UPDATE plain SET v = 2 WHERE k = 1",
        "UPDATE plain SET k = k + 10; DELETE FROM plain WHERE k = 12",
        "INSERT INTO heap VALUES (1, 1); UPDATE heap SET v = 5 WHERE k = 1; DELETE FROM heap WHERE k = 2",
        "INSERT INTO nulls VALUES (NULL, NULL); UPDATE nulls SET v = 2 WHERE v = 1",
        "INSERT INTO serial (v) VALUES (1), (2); DELETE FROM serial",
        "INSERT INTO serial (v) VALUES (3); UPDATE serial SET k = 50",
        "INSERT INTO replacing VALUES (1, 2); INSERT INTO replacing VALUES (3, 1)",
        "UPDATE clustered SET k = k + 5, v = 0; INSERT INTO clustered (k, v) VALUES (1, 8); DELETE FROM clustered WHERE k = 7",
        "UPDATE words SET s = upper(s); INSERT INTO words VALUES ('', 3, 3); UPDATE words SET r = 2.5 WHERE v = 2",
        "UPDATE derived SET v = 4; INSERT INTO derived (k, v) VALUES (2, 2)",
        "SAVEPOINT a; DELETE FROM heap; ROLLBACK TO a; DELETE FROM nulls; SAVEPOINT b; INSERT INTO plain (k) VALUES (70), (11); ROLLBACK TO b",
        "DELETE FROM derived; SAVEPOINT a; CREATE TABLE x AS SELECT 1 AS n; DROP TABLE words; ROLLBACK TO a; UPDATE words SET v = 0",
        "INSERT INTO late VALUES (99); INSERT INTO serial VALUES (99, 0)",
        "TRUNCATE heap, clustered, audit RESTART IDENTITY; INSERT INTO heap VALUES (4, 4)",
        "DELETE FROM plain; TRUNCATE serial RESTART IDENTITY CASCADE",
    ];
    let cases = cases.map(|case| case.split("; ").map(str::to_owned).collect());
    assert_eq!(three_ways(&cases).await, ["23505"]);
}

#[tokio::test]
async fn random_work_is_redone() {
    const TABLES: [&str; 8] =
        ["plain", "heap", "nulls", "serial", "replacing", "clustered", "derived", "child"];
    for seed in 0..3 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut step = || {
            let table = TABLES[random.random_range(0..TABLES.len())];
            let [k, v] = [(); 2].map(|()| random.random_range(1..7));
            let sql = match random.random_range(0..12) {
                0..5 => format!("INSERT INTO {table} (k, v) VALUES ({k}, {v}), ({v} + 3, {k} + 3)"),
                5..7 => format!("UPDATE {table} SET v = ({v} + v) % 9 WHERE k >= {k}"),
                7..9 => format!("UPDATE {table} SET k = {k} WHERE v = {v}"),
                9..11 => format!("DELETE FROM {table} WHERE k = {k} OR v = {v}"),
                _ if ["plain", "child"].contains(&table) => format!("DELETE FROM {table}"),
                _ => format!("TRUNCATE {table} RESTART IDENTITY CASCADE"),
            };
            // A statement that fails skips the second savepoint, and so is rolled back.
            let keep = if random.random_bool(0.8) { "; SAVEPOINT s" } else { "" };
            ["SAVEPOINT s".to_owned(), sql + keep, "ROLLBACK TO s".to_owned()]
        };
        let work: Vec<_> = (0..12).map(|_| (0..10).flat_map(|_| step()).collect()).collect();
        let errors = three_ways(&work).await;
        assert!(
            errors.len() < 60 && errors.iter().all(|state| state.starts_with("23")),
            "{errors:?}"
        );
    }
}

#[tokio::test]
async fn what_cannot_be_redone_is_refused_and_rolled_back() {
    let file = File::new(SETUP);
    let (before, mut peer) = (dump(&file), file.connect().await);
    let large = "INSERT INTO plain (s) SELECT repeat('x', 1000000) FROM generate_series(1, 34)";
    for (work, answer) in [
        ("INSERT INTO late VALUES (5)", "E 23503"),
        ("CREATE TABLE t (n int)", "E 0A000"),
        ("ALTER TABLE nulls RENAME TO other", "E 0A000"),
        ("INSERT INTO masked VALUES (1, 1, 1)", "E 0A000"),
        ("INSERT INTO search VALUES ('word')", "E 0A000"),
        (large, "E 54000"),
        ("SELECT 1 / 0", "C ROLLBACK"),
    ] {
        peer.ask(&format!("BEGIN; DELETE FROM heap; {work}")).await;
        assert_eq!(
            talk(&mut peer, "PREPARE TRANSACTION 'p'").await,
            format!("{answer}, Z I"),
            "{work}: {:?}",
            peer.last_error
        );
        peer.expect(&[("SELECT count(*) FROM heap", "3"), ("COMMIT PREPARED 'p'", "42704")]).await;
        assert_eq!(dump(&file), before);
    }
}

#[tokio::test]
async fn a_huge_change_stops_only_a_prepare() {
    let file = File::new("CREATE TABLE t (k TEXT PRIMARY KEY) WITHOUT ROWID");
    let mut peer = file.connect().await;
    let huge = "INSERT INTO t SELECT n || repeat('x', 1000000) FROM generate_series(1, 18) n; DELETE FROM t WHERE length(k) > 1";
    peer.expect(&[
        (&format!("BEGIN; {huge}; PREPARE TRANSACTION 'p'"), "54000"),
        (&format!("BEGIN; {huge}; INSERT INTO t VALUES ('a'); COMMIT"), ""),
        (&format!("BEGIN; INSERT INTO t VALUES ('b'); SAVEPOINT s; {huge}; ROLLBACK TO s"), ""),
    ])
    .await;
    let record = prepare(&mut peer, "p").await;
    drop(peer);
    settle(&file, "p", &record).await.unwrap();
    file.connect().await.expect(&[("SELECT k FROM t ORDER BY k", "a, b")]).await;
}

#[tokio::test]
async fn a_record_that_does_not_fit_changes_nothing() {
    for meddling in [
        "UPDATE plain SET r = 5 WHERE k = 3",
        "DELETE FROM plain WHERE k = 3",
        "INSERT INTO replacing (rowid, k, v) VALUES (40, 8, 9)",
        "INSERT INTO serial VALUES (7, 7)",
        "ALTER TABLE replacing ADD COLUMN more",
        "DROP TABLE replacing",
    ] {
        let file = File::new(SETUP);
        let mut peer = file.connect().await;
        peer.expect(&[("BEGIN; DELETE FROM heap; UPDATE plain SET v = 8 WHERE k = 3; INSERT INTO replacing VALUES (9, 9); INSERT INTO serial VALUES (1, 1)", "")]).await;
        let record = prepare(&mut peer, "p").await;
        peer.connection.backend.end().await.unwrap();
        let mut flipped = record.clone();
        flipped[record.len() / 2] ^= 1;
        for (name, bad) in [("p", &flipped[..]), ("p", &record[1..]), ("p", &[]), ("q", &record)] {
            assert_eq!(settle(&file, name, bad).await.unwrap_err().state.as_str(), "XX001");
        }
        outside(&file).execute_batch(meddling).unwrap();
        let before = dump(&file);
        for _ in 0..2 {
            assert_eq!(
                settle(&file, "p", &record).await.unwrap_err().state.as_str(),
                "XX001",
                "{meddling}"
            );
        }
        assert_eq!(dump(&file), before);
    }
}

#[tokio::test]
async fn a_prepared_connection_takes_only_its_verdict() {
    let file = File::new("CREATE TABLE t (n INT)");
    let (stamp, mut peer) = (file.site.catalog_stamp().await, file.connect().await);
    for (name, verdict, count) in
        [("a", "ROLLBACK", "0"), ("b", "COMMIT", "1"), ("c", "ROLLBACK", "1"), ("d", "COMMIT", "2")]
    {
        peer.ask("BEGIN").await;
        // Parse, Bind and Execute, with no Sync.
        peer.send(|out| {
            for (tag, body) in
                [(b'P', &b"\0INSERT INTO t VALUES (1)\0\0\0"[..]), (b'B', &[0; 8]), (b'E', &[0; 5])]
            {
                tiergate_adapters::frame::write(out, tag, |out| out.extend_from_slice(body));
            }
        })
        .await;
        let answer = talk(&mut peer, &format!("PREPARE TRANSACTION '{name}'")).await;
        assert_eq!(answer, "1 , 2 , C INSERT 0 1, D, C PREPARE TRANSACTION, Z I");
        for sql in [
            "SELECT 1",
            "INSERT INTO t VALUES (2)",
            "COMMIT",
            "ROLLBACK",
            "BEGIN",
            "PREPARE TRANSACTION 'x'",
        ] {
            assert_eq!(talk(&mut peer, sql).await, "E 55000, Z I");
        }
        peer.expect(&[("COMMIT PREPARED 'x'", "42704")]).await;
        let answer = talk(&mut peer, &format!("{verdict} PREPARED '{name}'")).await;
        assert_eq!(answer, format!("C {verdict} PREPARED, Z I"));
        peer.expect(&[("SELECT count(*) FROM t", count)]).await;
        if name == "b" {
            peer.expect(&[("BEGIN; DELETE FROM t; PREPARE TRANSACTION 'b'", "42710")]).await;
            file.site.forget(&["b".to_owned()]);
        }
    }
    let markers = "SELECT group_concat(name) FROM tiergate_commits_v1";
    assert_eq!(outside(&file).query_row(markers, [], |row| row.get::<_, String>(0)).unwrap(), "d");
    assert_eq!(file.site.catalog_stamp().await, stamp);
}

#[tokio::test]
async fn blank_text_is_an_empty_query() {
    let file = File::new("");
    let mut peer = file.connect().await;
    for blank in ["", " ", " \t\r\n\x0c\x0b    ", "-- select 1", "/* select */", ";"] {
        assert_eq!(talk(&mut peer, blank).await, "I , Z I");
    }
}
