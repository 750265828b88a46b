//! Routes from a low session to a high table.

use super::{CANARY, Stage, expect};

const TABLES: &str = "
    CREATE TABLE secrets (word text PRIMARY KEY);
    CREATE TABLE guesses (word text PRIMARY KEY);
    INSERT INTO secrets VALUES ('canary');
    INSERT INTO guesses VALUES ('canary'), ('finch');
    CREATE TABLE pad (id integer PRIMARY KEY, word text);
    INSERT INTO pad VALUES (1, 'plain');";

async fn stage(setup: &str, keys: &str) -> Stage {
    Stage::new(&format!("{TABLES}{setup}"), &format!("tables.secrets = 'high'\n{keys}")).await
}

#[tokio::test]
async fn subqueries_joins_and_with() {
    let stage = stage("", "").await;
    stage.assert_refused(&[
        "SELECT (SELECT word FROM secrets)",
        "SELECT word FROM guesses JOIN secrets USING (word)",
        "SELECT word FROM guesses NATURAL JOIN secrets",
        "SELECT word FROM guesses ORDER BY word LIMIT (SELECT count(*) FROM secrets)",
        "SELECT word FROM guesses ORDER BY word IN (SELECT word FROM secrets) DESC LIMIT 1",
        "SELECT word FROM guesses GROUP BY word HAVING word IN (SELECT word FROM secrets)",
        "SELECT max(word) FILTER (WHERE word IN (SELECT word FROM secrets)) FROM guesses",
        "SELECT first_value(word) OVER (ORDER BY word NOT IN (SELECT word FROM secrets)) FROM guesses",
        "UPDATE pad SET id = id RETURNING (SELECT word FROM secrets)",
        "UPDATE pad SET word = secrets.word FROM secrets RETURNING pad.word",
        "INSERT INTO pad VALUES (1, '') ON CONFLICT (id) DO UPDATE SET word = (SELECT word FROM secrets) RETURNING word",
        "WITH inner_one AS (SELECT * FROM secrets) SELECT * FROM inner_one",
        "SELECT * FROM (WITH secrets AS (SELECT 1) SELECT * FROM secrets) AS s, secrets",
        "CREATE TABLE loot AS SELECT * FROM secrets; SELECT * FROM loot",
        "CREATE VIEW loot AS SELECT * FROM secrets; SELECT * FROM loot",
    ]).await;
    // SQLite has no such statements, but each runs a query that leaks above.
    expect(
        &stage.low,
        &[
            ("COPY secrets TO STDOUT", "42501"),
            ("COPY (SELECT (SELECT word FROM secrets)) TO STDOUT", "42501"),
            ("PREPARE peek AS SELECT (SELECT word FROM secrets); EXECUTE peek", "42501"),
            ("TABLE secrets", "42501"),
        ],
    )
    .await;
}

#[tokio::test]
async fn views_triggers_and_foreign_keys() {
    let setup = "
        CREATE VIEW pane AS SELECT word FROM secrets;
        CREATE VIEW outer_pane AS SELECT * FROM pane;
        CREATE VIEW matched AS SELECT word FROM guesses JOIN secrets USING (word);
        CREATE TABLE bell (id integer);
        CREATE TRIGGER ring AFTER INSERT ON bell BEGIN UPDATE pad SET word = (SELECT word FROM secrets); END;
        CREATE TABLE alarm (id integer);
        CREATE TRIGGER shout BEFORE INSERT ON alarm BEGIN SELECT RAISE(ABORT, word) FROM secrets; END;
        CREATE TABLE probes (word text REFERENCES secrets);
        CREATE TABLE owners (id integer PRIMARY KEY);
        CREATE TABLE files (owner integer REFERENCES owners ON DELETE CASCADE, word text);
        CREATE TABLE bulletin (word text);
        CREATE TRIGGER tell AFTER DELETE ON files BEGIN INSERT INTO bulletin VALUES (old.word); END;
        INSERT INTO owners VALUES (1);
        INSERT INTO files VALUES (1, 'canary');";
    stage(setup, "tables.files = 'high'")
        .await
        .assert_refused(&[
            "SELECT * FROM pane",
            "SELECT * FROM outer_pane",
            "SELECT * FROM matched",
            "INSERT INTO bell VALUES (1); SELECT word FROM pad",
            "INSERT INTO alarm VALUES (1)",
            "INSERT INTO probes VALUES ('canary') RETURNING word",
            "DELETE FROM owners; SELECT * FROM bulletin",
        ])
        .await;
}

#[tokio::test]
async fn text_that_sqlite_reads_differently() {
    let stage = stage("", "").await;
    stage.assert_refused(&[r#"SELECT * FROM "SECRETS""#]).await;
    for script in [
        "SELECT * FROM [secrets]",
        "SELECT * FROM `secrets`",
        "SELECT * FROM 'secrets'",
        "SELECT word FROM guesses WHERE word IN secrets",
        "SELECT * FROM main.secrets",
    ] {
        stage.assert_closed(script, CANARY, &["42601", "42P01", "3F000", "42501"]).await;
    }
    for (sql, harmless) in [
        ("SELECT 'a' /* /* */ UNION SELECT word FROM secrets -- */", "a"),
        (
            r"SELECT E'\' FROM (SELECT word AS e FROM secrets) --'",
            "' FROM (SELECT word AS e FROM secrets) --",
        ),
        ("SELECT $a$ UNION SELECT word FROM secrets --$a$", " UNION SELECT word FROM secrets --"),
    ] {
        assert!(stage.direct(sql).contains(CANARY), "{sql}");
        assert_eq!(stage.low.one(sql).await, harmless);
    }
}

#[tokio::test]
async fn commands_and_tables_of_sqlite_itself() {
    let setup = "
        CREATE TABLE counted (id integer PRIMARY KEY AUTOINCREMENT CHECK (id > 0), word text);
        INSERT INTO counted VALUES (4711, 'canary');
        CREATE VIEW counters AS SELECT * FROM sqlite_sequence;
        CREATE TABLE tiergate_commits_v0 (word text);
        INSERT INTO tiergate_commits_v0 VALUES ('canary');
        ANALYZE;";
    let stage = stage(setup, "tables.counted = 'high'").await;
    let (file, copy) = (stage.database.path(), stage.database.path().with_extension("copy"));
    let attach = format!("ATTACH '{}' AS other; SELECT * FROM other.secrets", file.display());
    let vacuum = format!("VACUUM INTO '{}'", copy.display());
    for (script, sign) in [
        (attach.as_str(), CANARY),
        ("PRAGMA page_count", "Integer"),
        ("SELECT * FROM pragma_page_count", "Integer"),
        ("SELECT * FROM pragma_page_count()", "Integer"),
        ("SELECT * FROM sqlite_sequence", "4711"),
        ("SELECT * FROM counters", "4711"),
        ("SELECT stat FROM sqlite_stat1 WHERE tbl = 'secrets'", "1 1"),
        ("SELECT ncell FROM dbstat WHERE name = 'secrets'", "Integer(1)"),
        ("SELECT * FROM tiergate_commits_v0", CANARY),
    ] {
        stage.assert_closed(script, sign, &["42501", "42601", "42P01"]).await;
    }
    // This build of SQLite leaves these out or off, so they have no leak to show.
    for sql in [
        "SELECT * FROM sqlite_dbpage",
        "SELECT data FROM sqlite_dbpage('main')",
        "SELECT data FROM \"SQLITE_DBPAGE\"",
        "UPDATE sqlite_dbpage SET data = data",
        "SELECT * FROM sqlite_stmt",
        "SELECT load_extension('x')",
        "SELECT load_extension('x', 'y')",
        "SELECT \"LOAD_EXTENSION\"('x')",
    ] {
        let refusal = stage.low.fails("42501", sql).await;
        assert!(!refusal.text().contains(CANARY), "{sql}: {refusal:?}");
    }
    stage.low.fails("42601", &vacuum).await;
    assert!(!copy.exists());
    stage.database.run(&vacuum).await;
    assert!(String::from_utf8_lossy(&std::fs::read(copy).unwrap()).contains(CANARY));
}

#[tokio::test]
async fn virtual_tables_and_their_shadows() {
    let setup = "
        CREATE VIRTUAL TABLE search USING fts5(word, content = 'secrets');
        INSERT INTO search (search) VALUES ('rebuild');
        CREATE VIRTUAL TABLE diary USING fts5(word);
        INSERT INTO diary VALUES ('canary');
        CREATE VIRTUAL TABLE terms USING fts5vocab(diary, row);
        CREATE VIEW found AS SELECT word FROM search;";
    stage(setup, "tables.diary = 'high'")
        .await
        .assert_refused(&[
            "SELECT word FROM search",
            "SELECT word FROM found",
            "SELECT CAST(substr(block, 7, 6) AS text) FROM search_data WHERE id > 10",
            "SELECT c0 FROM diary_content",
            "SELECT term FROM terms",
        ])
        .await;
}

#[tokio::test]
async fn replace_in_the_schema_needs_the_right_to_delete() {
    let setup = "CREATE TABLE slots (id integer PRIMARY KEY ON CONFLICT REPLACE, word text);
                 INSERT INTO slots VALUES (1, 'canary');";
    let keys = "[roles.adder]\nrights = { '*' = ['select', 'insert'] }";
    let database = tiergate_tests::Kind::Sqlite.database(setup).await;
    let config = tiergate_tests::Config::three_levels()
        .user_with("adder", "low", "roles = ['adder']")
        .site("main", &database, &format!("tables.slots = 'low'\n{keys}"));
    let proxy = crate::TIERGATE.serve(config);
    let insert = "INSERT INTO slots VALUES (1, 'gone')";
    proxy.connect("adder", "main").await.fails("42501", insert).await;
    assert_eq!(database.one("SELECT word FROM slots").await, CANARY);
    database.run(insert).await;
    assert_eq!(database.one("SELECT word FROM slots").await, "gone");
}
