//! The system catalogs show definitions, and nothing else of the file.

use crate::peer::File;

const TABLES: &str = "
    CREATE TABLE high_words (id INTEGER PRIMARY KEY AUTOINCREMENT, word VARCHAR(9) DEFAULT 'it''s');
    INSERT INTO high_words (word) VALUES ('canary');
    CREATE TABLE tiergate_private (secret text);
    CREATE TABLE [odd ' name] (a int REFERENCES high_words ON DELETE CASCADE, -- a ) comment
        b int, CONSTRAINT small CHECK (b < 10));
    ANALYZE;";

#[tokio::test]
async fn definitions_are_shown_but_not_rows_or_reserved_tables() {
    let file = File::new(TABLES);
    let listed = "SELECT string_agg(relname, ',' ORDER BY relname) FROM pg_class WHERE relnamespace = 'public'::regnamespace";
    let columns = "SELECT data_type, character_maximum_length, column_default
                   FROM information_schema.columns WHERE column_name = 'word'";
    let rule = |kind| {
        format!(
            "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE contype = '{kind}'"
        )
    };
    file.connect()
        .await
        .expect(&[
            (listed, "high_words,high_words_pkey,odd ' name"),
            (columns, "character varying|9|'it''s'::character varying"),
            (&rule('c'), "small|CHECK (b < 10)"),
            (
                &rule('f'),
                "odd ' name_a_fkey|FOREIGN KEY (a) REFERENCES high_words(id) ON DELETE CASCADE",
            ),
            (
                "SELECT 'public.HIGH_WORDS'::regclass, 'int4'::regtype::oid, 1007::regtype",
                "high_words|23|integer[]",
            ),
            ("SELECT to_regclass('tiergate_private') IS NULL", "t"),
            ("SELECT 'sqlite_sequence'::regclass", "42P01"),
            ("SELECT word FROM pg_class, high_words", "42501"),
            ("SELECT reltuples FROM pg_class", "0A000"),
            ("SELECT * FROM pg_stats", "0A000"),
            ("DELETE FROM pg_catalog.pg_class", "0A000"),
            ("CREATE VIEW frozen AS SELECT relname FROM pg_class", "0A000"),
        ])
        .await;
}

#[tokio::test]
async fn an_oid_outlasts_other_changes_and_connections() {
    let file = File::new("CREATE TABLE kept (id int)");
    let (mut peer, oid) = (file.connect().await, "SELECT 'kept'::regclass::oid");
    let before = peer.ask(oid).await;
    assert!(before.parse::<u32>().unwrap() >= 16_384);
    let found = "SELECT count(*) FROM pg_class WHERE relname = 'added'";
    peer.expect(&[(found, "0"), ("CREATE TABLE added (id int)", ""), (found, "1")]).await;
    assert_eq!(file.connect().await.ask(oid).await, before);
}
