//! Tables whose rows have labels of their own.

use tiergate_tests::{Config, Kind};

use super::{CANARY, Stage, copy_in, expect};

/// Only row 1 is Low's. Every other has a body that is no number, or an amount that is none.
const NOTES: &str = "
    CREATE TABLE notes (id integer PRIMARY KEY, body text, amount integer, marking text);
    CREATE INDEX by_body ON notes (body);
    INSERT INTO notes VALUES (1, '10', 1, 'low'), (2, 'canary', 2, 'high'),
        (3, 'canary', 'canary', NULL), (4, 'canary', 'canary', 'bogus');
    CREATE TABLE wards (id integer PRIMARY KEY, name text);
    INSERT INTO wards VALUES (1, 'north'), (2, 'south');";
const LABELS: &str = "tables.notes = { label = 'low', row_label = 'marking' }";

async fn stage(setup: &str) -> Stage {
    Stage::new(&format!("{NOTES}{setup}"), LABELS).await
}

#[tokio::test]
async fn a_session_sees_the_rows_that_it_dominates() {
    let stage = stage("").await;
    assert!(stage.direct("SELECT * FROM notes").contains(CANARY));
    expect(&stage.high, &[("SELECT id FROM notes ORDER BY id", "1,2")]).await;
    expect(&stage.low, &[
        ("SELECT * FROM notes", "1|10|1|low"),
        ("SELECT count(*), max(id), max(body) FROM notes", "1|1|10"),
        ("SELECT w.id, n.id FROM wards w LEFT JOIN notes n USING (id) ORDER BY 1", "1|1,2|NULL"),
        ("SELECT w.id FROM wards w LEFT JOIN notes n ON n.id = w.id WHERE n.id IS NULL", "2"),
        ("SELECT w.id, n.id FROM notes n FULL JOIN wards w ON n.id = w.id ORDER BY 1", "1|1,2|NULL"),
        ("SELECT w.id FROM wards w LEFT JOIN (notes n JOIN wards v ON v.id = n.id) ON n.id = w.id WHERE v.id IS NULL", "2"),
        ("SELECT id FROM wards WHERE id NOT IN (SELECT id FROM notes)", "2"),
        ("SELECT id FROM notes UNION SELECT 7 ORDER BY 1", "1,7"),
        ("SELECT DISTINCT marking FROM notes LIMIT 5", "low"),
        ("WITH RECURSIVE r(i) AS (SELECT 0::int8 UNION ALL SELECT id FROM r JOIN notes ON id > i) SELECT * FROM r", "0,1"),
        ("PREPARE one(int) AS SELECT body FROM notes WHERE id = $1; EXECUTE one(2)", ""),
        ("CREATE TABLE kept AS SELECT id FROM notes; SELECT * FROM kept", "1"),
    ]).await;
    let mut wire = stage.proxy.login("low", "main").wire().await;
    assert_eq!(wire.query("COPY notes TO STDOUT").ready().await.tags(), "HdcCZ");
}

#[tokio::test]
async fn no_expression_fails_on_a_hidden_row() {
    let stage = stage("CREATE VIEW plain AS SELECT id, body FROM notes").await;
    // The same plan in SQLite's grammar: a filter alone does not keep an error from a hidden row.
    let naive = "SELECT id FROM (SELECT * FROM notes WHERE marking = 'low')
                 WHERE body > '' AND json_extract('1', iif(body = '10', '$', body))";
    assert!(stage.direct(naive).contains(CANARY));
    expect(&stage.low, &[
        ("SELECT id FROM notes WHERE body > '' AND body::int = 10", "1"),
        ("SELECT id FROM notes WHERE id = 2 AND body::int = 10", ""),
        ("SELECT id FROM notes WHERE 'low' = marking AND body > '' AND body::int = 10", "1"),
        ("SELECT id FROM notes WHERE body = 'canary' AND 1 / (random() * 0)::int = 1", ""),
        ("SELECT id FROM notes WHERE id = 2 AND body::int = 1 OR id = 3 AND body::int = 2", ""),
        ("SELECT sum(amount) FROM notes WHERE amount + 1 > 0", "1"),
        ("SELECT id FROM notes ORDER BY body::int, amount", "1"),
        ("SELECT body FROM notes WHERE body > '' GROUP BY body HAVING body::int > 0", "10"),
        ("SELECT sum(body::int) OVER () FROM notes", "10"),
        ("SELECT n.id FROM wards w JOIN notes n ON n.body > '' AND n.body::int = w.id * 10", "1"),
        ("SELECT count(n.id) FROM notes n RIGHT JOIN wards w ON n.body::int = w.id * 10", "1"),
        ("SELECT count(u) FROM notes n CROSS JOIN unnest(ARRAY[n.body::int]) u RIGHT JOIN wards ON true", "2"),
        ("SELECT id FROM (SELECT * FROM notes) n WHERE body > '' AND body::int = 10", "1"),
        ("SELECT id FROM (SELECT * FROM notes UNION ALL SELECT * FROM notes) n WHERE body > '' AND body::int = 10", "1,1"),
        ("WITH n AS (SELECT * FROM notes) SELECT id FROM n WHERE body > '' AND body::int = 10", "1"),
        ("SELECT id FROM wards w WHERE EXISTS (SELECT FROM notes WHERE body > '' AND body::int = w.id * 10)", "1"),
        ("SELECT id FROM plain WHERE body > '' AND body::int = 10", "1"),
        ("UPDATE notes SET amount = body::int WHERE body > '' AND body::int = 10 RETURNING id", "1"),
        ("UPDATE wards SET name = body FROM notes WHERE body > '' AND body::int = wards.id * 10 RETURNING name", "10"),
        ("DELETE FROM wards USING notes WHERE body > '' AND body::int = wards.id * 5 RETURNING wards.id", "2"),
        ("DELETE FROM notes USING wards WHERE body::int = 0", ""),
        ("DELETE FROM notes WHERE body > '' AND body::int = 10 RETURNING id", "1"),
    ]).await;
}

#[tokio::test]
async fn a_session_writes_only_at_its_own_label() {
    let stage = stage("").await;
    assert_eq!(copy_in(&stage, "COPY notes (id) FROM STDIN", "10\n").await, "GCZ");
    assert_eq!(copy_in(&stage, "COPY notes (id, marking) FROM STDIN", "11\t\\N\n").await, "GCZ");
    assert!(
        copy_in(&stage, "COPY notes (id, marking) FROM STDIN", "12\thigh\n").await.ends_with("EZ")
    );
    let upsert = "INSERT INTO notes (id) VALUES (2) ON CONFLICT (id) DO UPDATE SET amount = 0 RETURNING body";
    stage.assert_refused(&[upsert]).await;
    expect(&stage.low, &[
        ("SELECT marking FROM notes WHERE id >= 10", "low,low"),
        ("INSERT INTO notes DEFAULT VALUES RETURNING marking", "low"),
        ("INSERT INTO notes (id, marking) VALUES (20, NULL), (21, DEFAULT), (22, 'low') RETURNING marking", "low,low,low"),
        ("INSERT INTO notes SELECT 23, 'x' RETURNING marking", "low"),
        ("INSERT INTO notes (id, marking) VALUES (24, 'high')", "42501"),
        ("INSERT INTO notes (id, marking) SELECT 24, name FROM wards", "42501"),
        ("UPDATE notes SET marking = 'high'", "42501"),
        ("UPDATE notes SET marking = NULL", "42501"),
        ("INSERT INTO notes (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET marking = 'high'", "42501"),
        ("INSERT INTO notes (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET amount = 5 RETURNING amount", "5"),
        ("INSERT INTO notes (id) VALUES (2) ON CONFLICT DO NOTHING RETURNING body", ""),
        ("DELETE FROM notes WHERE id > 1; SELECT id FROM notes", "1"),
    ]).await;
    expect(&stage.high, &[("UPDATE notes SET amount = 9 RETURNING id", "2")]).await;
    let rows = stage.database.rows("SELECT id, body FROM notes").await;
    assert_eq!(rows, ["1|10", "2|canary", "3|canary", "4|canary"]);
    expect(&stage.high, &[("DELETE FROM notes RETURNING id", "2")]).await;
}

#[tokio::test]
async fn views_are_filtered_and_other_routes_refused() {
    let stage = stage("
        CREATE VIEW \"a as\" /* as */ AS SELECT id, body FROM [Notes] -- all
        ;
        CREATE VIEW tally AS SELECT count(*) AS total FROM \"a as\";
        CREATE VIEW qualified AS SELECT body FROM main.notes;
        CREATE VIRTUAL TABLE search USING fts5(body, content = notes);
        CREATE TABLE bell (word text);
        CREATE TRIGGER ring AFTER INSERT ON bell BEGIN UPDATE bell SET word = (SELECT max(body) FROM notes); END;
        ALTER TABLE notes ADD ward integer REFERENCES wards ON DELETE CASCADE;
        UPDATE notes SET ward = 2;").await;
    stage
        .assert_refused(&[
            "SELECT * FROM qualified",
            "SELECT body FROM search",
            "INSERT INTO bell VALUES (''); SELECT * FROM bell",
            "ALTER TABLE notes RENAME TO loot; SELECT * FROM loot",
        ])
        .await;
    stage.assert_closed("CREATE UNIQUE INDEX probe ON notes (body)", "UNIQUE", &["42501"]).await;
    expect(
        &stage.low,
        &[
            (r#"SELECT * FROM "a as""#, "1|10"),
            ("SELECT * FROM tally", "1"),
            ("CREATE VIEW mine AS SELECT id FROM notes WHERE body <> ''", ""),
            ("SELECT * FROM mine", "1"),
            ("DELETE FROM wards", "42501"),
            ("TRUNCATE notes", "42501"),
            ("DROP TABLE notes CASCADE", "42501"),
            ("ALTER TABLE notes ADD CHECK (body <> 'canary')", "42501"),
            ("ALTER TABLE notes RENAME marking TO other", "42501"),
            ("CREATE INDEX probe ON notes ((body::int))", "42501"),
        ],
    )
    .await;
    expect(&stage.high, &[("SELECT * FROM mine ORDER BY 1", "1,2")]).await;
    assert_eq!(stage.database.one("SELECT count(*) FROM notes").await, "4");
}

#[tokio::test]
async fn stamped_rows_commit_across_sites() {
    let (first, second) = (Kind::Sqlite.database(NOTES).await, Kind::Sqlite.database(NOTES).await);
    let config = Config::three_levels().site("one", &first, LABELS).site("two", &second, LABELS);
    let proxy = crate::TIERGATE.serve(config);
    let script = "BEGIN; INSERT INTO notes (id) VALUES (5); SET LOCAL tiergate.site = 'two'; UPDATE notes SET amount = 7; COMMIT";
    let client = proxy.connect("low", "one").await;
    client.run(script).await;
    assert_ne!(client.outcome("DELETE FROM two.public.notes").await, "ok");
    assert_eq!(first.one("SELECT marking FROM notes WHERE id = 5").await, "low");
    assert_eq!(second.one("SELECT id FROM notes WHERE amount = 7").await, "1");
}
