//! DDL on what other programs made, and what is refused where Postgres would go on.

use crate::peer::File;

fn assert_sound(file: &File) {
    let own = rusqlite::Connection::open(&file.path).unwrap();
    let report: String = own.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
    assert_eq!(report, "ok");
}

#[tokio::test]
async fn odd_definitions_are_edited_in_the_right_place() {
    let file = File::new(
        "CREATE TABLE p (k INTEGER PRIMARY KEY); INSERT INTO p VALUES (1), (2);
         CREATE TABLE \"(\" ([a, b] INT DEFAULT -1 NOT NULL, `c` TEXT DEFAULT 'x'', y)' COLLATE NOCASE,
             'd' INT REFERENCES p ON DELETE SET DEFAULT /* DEFAULT, */, [unique] INT, -- e, (
             e INT CONSTRAINT five DEFAULT 5 CHECK (e > 0) NOT NULL, g INT AS (e + 1), h INT DEFAULT 1,
             PRIMARY KEY (e), UNIQUE (c) CONSTRAINT small CHECK (h < 9) CHECK (h <> 3)) WITHOUT ROWID;
         INSERT INTO \"(\" DEFAULT VALUES;",
    );
    let (mut peer, mut other) = (file.connect().await, file.connect().await);
    other.expect(&[("SELECT * FROM \"(\"", "-1|x', y)|∅|∅|5|6|1")]).await;
    peer.expect(&[
        (
            "ALTER TABLE \"(\" ALTER \"a, b\" SET DEFAULT 7, ALTER c DROP DEFAULT, \
             ALTER d SET DEFAULT 2, ALTER \"unique\" SET DEFAULT 8, ALTER e SET DEFAULT 6, \
             ALTER h SET DEFAULT 9, DROP CONSTRAINT small",
            "",
        ),
        ("ALTER TABLE \"(\" DROP CONSTRAINT IF EXISTS unknown", "0A000"),
        ("ALTER TABLE \"(\" ADD CHECK (h > 5) NOT VALID", "0A000"),
    ])
    .await;
    other
        .expect(&[
            ("INSERT INTO \"(\" DEFAULT VALUES RETURNING *", "7|∅|2|8|6|7|9"),
            ("UPDATE \"(\" SET h = 3", "23514"),
            ("UPDATE \"(\" SET \"a, b\" = NULL", "23502"),
            ("UPDATE \"(\" SET d = 3", "23503"),
            ("ALTER TABLE \"(\" DROP CONSTRAINT \"(_d_fkey\", DROP h", ""),
        ])
        .await;
    peer.expect(&[("UPDATE \"(\" SET d = 3 WHERE c = 'X'', Y)' RETURNING *", "-1|x', y)|3|∅|5|6")])
        .await;
    assert_sound(&file);
}

#[tokio::test]
async fn views_and_triggers_keep_their_meaning() {
    let file = File::new(
        "CREATE TABLE t (a INT, b INT); INSERT INTO t VALUES (1, 2); CREATE TABLE log (a INT);
         CREATE VIEW every AS SELECT * FROM t; CREATE VIEW pair (x, y) AS SELECT * FROM t;
         CREATE VIEW counted AS SELECT count(*) FROM every;
         CREATE TRIGGER gone AFTER DELETE ON t BEGIN INSERT INTO log VALUES (old.a); END;
         CREATE TRIGGER kept AFTER INSERT ON log BEGIN DELETE FROM t WHERE 0; END;",
    );
    let mut peer = file.connect().await;
    peer.expect(&[
        ("TRUNCATE t", "0A000"),
        ("TRUNCATE log", ""),
        ("ALTER TABLE t RENAME a TO z", "0A000"),
        ("ALTER TABLE t ADD c int", "0A000"),
        ("DROP VIEW every CASCADE", ""),
        ("SELECT * FROM counted", "42P01"),
        ("ALTER TABLE t ADD c int", "0A000"),
        ("ALTER TABLE t RENAME a TO z; ALTER TABLE t RENAME TO u", ""),
        ("SELECT * FROM pair", "1|2"),
    ])
    .await;
    assert_sound(&file);
}

#[tokio::test]
async fn a_name_that_postgres_may_have_chosen_is_not_skipped() {
    let (file, long) = (File::new(""), "c".repeat(60));
    let mut peer = file.connect().await;
    peer.expect(&[
        (&format!("CREATE TABLE t ({long} int UNIQUE); CREATE TABLE u (a int CHECK (a > 0))"), ""),
        (&format!("ALTER TABLE t DROP CONSTRAINT IF EXISTS t_{}_key", &long[..57]), "0A000"),
        ("ALTER TABLE u DROP CONSTRAINT IF EXISTS u_a_check1", "0A000"),
    ])
    .await;
}

#[tokio::test]
async fn a_deferred_violation_outlives_ddl() {
    let file = File::new(
        "CREATE TABLE p (k INTEGER PRIMARY KEY, up INT REFERENCES p);
         CREATE TABLE q (k INTEGER PRIMARY KEY);
         CREATE TABLE c (k INT REFERENCES q DEFERRABLE INITIALLY DEFERRED);",
    );
    let mut peer = file.connect().await;
    peer.expect(&[
        ("INSERT INTO c VALUES (1); TRUNCATE p", "0A000"),
        ("INSERT INTO c VALUES (1); ALTER TABLE c DROP CONSTRAINT c_k_fkey", "0A000"),
        ("TRUNCATE p; INSERT INTO c VALUES (1)", "23503"),
    ])
    .await;
}

#[tokio::test]
async fn a_number_that_a_view_computes_is_never_used_as_text() {
    let file = File::new(
        "CREATE TABLE t (a INT, s TEXT, b BLOB, u); INSERT INTO t VALUES (9, 'x', x'01', 'p'), (10, 'y', x'02', 'q');
         CREATE VIEW v AS SELECT a, a + 0 AS n, CAST(a AS NUMERIC) AS m, s || '!' AS w, b, u FROM t;
         CREATE VIEW mixed AS SELECT s FROM t WHERE a = 9 UNION ALL SELECT 5;",
    );
    let mut peer = file.connect().await;
    peer.expect(&[
        ("SELECT * FROM v ORDER BY a", "9|9|9|x!|\\x01|p, 10|10|10|y!|\\x02|q"),
        ("SELECT * FROM mixed", "x, 5"),
        ("SELECT n FROM v ORDER BY n", "0A000"),
        ("SELECT max(m) FROM v", "0A000"),
        ("SELECT a FROM (SELECT * FROM v) s WHERE n > '5'", "0A000"),
        ("SELECT a FROM v WHERE n = '010'", "0A000"),
        ("SELECT n FROM v WHERE n IS NOT NULL ORDER BY n::int", "9, 10"),
        ("SELECT max(m::numeric), max(n::text), max(w) FROM v WHERE u >= 'p'", "10|9|y!"),
    ])
    .await;
}
