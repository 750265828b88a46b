//! DDL needs its right and its label, and the next statement sees it.

use super::{Stage, expect};

#[tokio::test]
async fn ddl_is_checked_and_then_seen_at_once() {
    let setup = "CREATE TABLE wards (id integer PRIMARY KEY)";
    let stage = Stage::new(setup, "tables.secrets = 'high'").await;
    let reader = stage.proxy.connect("reader", "main").await;
    expect(&reader, &[("CREATE TABLE rota (id int)", "42501"), ("DROP TABLE wards", "42501")])
        .await;
    expect(
        &stage.high,
        &[
            ("ALTER TABLE wards ADD name text", "42501"),
            ("CREATE TABLE secrets (word text)", ""),
            ("INSERT INTO secrets VALUES ('canary') RETURNING word", "canary"),
            ("ALTER TABLE secrets RENAME TO loot", "42501"),
        ],
    )
    .await;
    stage.assert_refused(&["SELECT * FROM secrets"]).await;
    expect(
        &stage.low,
        &[
            ("DROP TABLE secrets", "42501"),
            ("ALTER TABLE wards ADD name text", ""),
            ("INSERT INTO wards VALUES (1, 'north') RETURNING name", "north"),
            (
                "BEGIN; CREATE VIEW names AS SELECT name FROM wards; SELECT * FROM names; COMMIT",
                "north",
            ),
        ],
    )
    .await;
    expect(&reader, &[("SELECT * FROM names", "north")]).await;
    stage.low.run("DROP VIEW names").await;
    expect(&reader, &[("SELECT * FROM names", "42P01")]).await;
}
