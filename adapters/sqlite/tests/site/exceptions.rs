//! The grant's exceptions hold at the site alone, with no analysis in front of it.

use std::sync::Arc;

use tiergate_adapters::{Exception, Grant, Reach};

use crate::peer::{File, grant};

const TABLES: &str = "
    CREATE TABLE parents (id integer PRIMARY KEY);
    CREATE TABLE notes (id integer PRIMARY KEY ON CONFLICT REPLACE, body text, marking text,
        parent integer REFERENCES parents ON DELETE CASCADE);
    INSERT INTO parents VALUES (1);
    INSERT INTO notes VALUES (1, '1', 'mid', 1), (2, 'canary', 'high', 1);
    CREATE TABLE high_log (id integer PRIMARY KEY ON CONFLICT REPLACE, word text);
    CREATE TABLE high_words (word text PRIMARY KEY);
    INSERT INTO high_log VALUES (1, 'canary');
    INSERT INTO high_words VALUES ('canary');
    CREATE VIEW shown AS SELECT count(*) AS total FROM high_words;
    CREATE VIEW matched AS SELECT 1 FROM (SELECT 'canary' AS word) JOIN high_words USING (word);
    CREATE VIEW logged AS SELECT * FROM high_log;
    CREATE TABLE probes (word text REFERENCES high_words);
    CREATE TABLE bell (word text);
    CREATE TRIGGER ring AFTER INSERT ON bell BEGIN
        UPDATE bell SET word = (SELECT word FROM high_words UNION SELECT body FROM notes); END;
    CREATE VIRTUAL TABLE search USING fts5(body, content = notes);
    CREATE VIRTUAL TABLE words USING fts5(word, content = high_words);";

fn exception(_: &str, table: &str) -> Option<Exception> {
    let reach = Arc::new(|label: &str| if label == "mid" { Reach::Write } else { Reach::None });
    match table {
        "notes" => Some(Exception::Rows { column: "marking".into(), reach }),
        "high_log" => Some(Exception::AppendUp),
        "shown" => Some(Exception::Declassifies),
        _ => None,
    }
}

#[tokio::test]
async fn an_exception_opens_no_other_route() {
    let file = File::new(TABLES);
    let mut peer = file.connect_as(Grant { exception: Arc::new(exception), ..grant() }).await;
    peer.expect(&[
        ("SELECT body, total FROM notes, shown", "1|1"),
        ("INSERT INTO high_log (word) SELECT body FROM notes", ""),
        ("INSERT INTO notes (id) VALUES (2)", "23505"),
        ("UPDATE notes SET id = 2", "23505"),
        ("INSERT INTO high_log VALUES (1, '')", "23505"),
    ])
    .await;
    for sql in [
        "INSERT INTO notes (id) VALUES (2) ON CONFLICT (id) DO UPDATE SET body = '' WHERE notes.body::int = 1",
        "DELETE FROM parents",
        "TRUNCATE parents CASCADE",
        "DROP TABLE notes",
        "ALTER TABLE notes ALTER body SET NOT NULL",
        "SELECT * FROM search",
        "SELECT * FROM search_data",
        "SELECT * FROM shown, high_words",
        "SELECT * FROM shown, matched",
        "SELECT * FROM shown, words",
        "INSERT INTO probes SELECT 'canary' FROM shown",
        "INSERT INTO bell SELECT body FROM shown, notes",
        "CREATE OR REPLACE VIEW shown AS SELECT body AS total FROM notes",
        "INSERT INTO high_log (word) VALUES ('') RETURNING id",
        "INSERT INTO high_log VALUES (1, '') ON CONFLICT DO NOTHING",
        "INSERT INTO high_log (word) SELECT word FROM logged",
        "DELETE FROM high_log",
    ] {
        peer.expect(&[(sql, "42501")]).await;
    }
}
