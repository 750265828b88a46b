//! Views that declassify, and tables that take appends from below.

use super::{Stage, copy_in, expect};

#[tokio::test]
async fn a_declassifying_view_gives_its_rows_and_no_more() {
    let setup = "
        CREATE TABLE patients (id integer PRIMARY KEY, name text UNIQUE, open integer);
        INSERT INTO patients VALUES (1, '10', 1), (2, 'canary', 0);
        CREATE VIEW shown AS SELECT id, name FROM patients WHERE open;
        CREATE VIEW above AS SELECT id FROM shown WHERE name > '' AND json_extract('1', iif(name = '10', '$', name));
        CREATE VIEW beside AS SELECT patients.name FROM shown, patients;
        CREATE VIEW bare AS SELECT name FROM patients;
        CREATE TABLE visits (name text REFERENCES patients (name));
        CREATE TABLE bell (word text);
        CREATE TRIGGER ring AFTER INSERT ON bell BEGIN UPDATE bell SET word = (SELECT max(name) FROM patients); END;";
    let keys = "tables.patients = 'high'\ntables.shown = { label = 'low', declassifies = true }";
    let stage = Stage::new(setup, keys).await;
    stage
        .assert_refused(&[
            "SELECT patients.name FROM shown, patients",
            "SELECT bare.name FROM shown, bare",
            "SELECT * FROM beside",
            "INSERT INTO visits SELECT 'canary' FROM shown RETURNING name",
            "INSERT INTO bell SELECT name FROM shown; SELECT * FROM bell",
        ])
        .await;
    expect(
        &stage.low,
        &[
            ("SELECT * FROM shown", "1|10"),
            ("SELECT id FROM shown WHERE name > '' AND name::int = 10", "1"),
            ("CREATE OR REPLACE VIEW shown AS SELECT id, name FROM patients", "42501"),
        ],
    )
    .await;
    let through = stage.low.try_rows("SELECT * FROM above").await;
    assert!(stage.direct("SELECT * FROM above").contains(super::CANARY));
    assert_eq!(through.map_err(|error| format!("{error:?}")), Ok(vec!["1".to_owned()]));
}

#[tokio::test]
async fn an_append_upward_is_blind() {
    let setup = "
        CREATE TABLE incidents (id integer PRIMARY KEY, word text);
        INSERT INTO incidents VALUES (4711, 'canary');";
    let stage = Stage::new(setup, "tables.incidents = { label = 'high', append_up = true }").await;
    stage.assert_refused(&[
        "SELECT * FROM incidents",
        "UPDATE incidents SET id = id RETURNING word",
        "DELETE FROM incidents RETURNING word",
        "INSERT INTO incidents VALUES (4711, '') ON CONFLICT (id) DO UPDATE SET id = 1 RETURNING word",
    ]).await;
    stage
        .assert_closed("INSERT INTO incidents (word) VALUES ('') RETURNING id", "4712", &["42501"])
        .await;
    expect(
        &stage.low,
        &[
            ("INSERT INTO incidents SELECT id + 1, word FROM incidents", "42501"),
            ("INSERT INTO incidents VALUES (1, '') ON CONFLICT DO NOTHING", "42501"),
            ("INSERT INTO incidents (word) VALUES ('fire')", ""),
        ],
    )
    .await;
    assert_ne!(stage.low.outcome("SELECT lastval()").await, "ok");
    assert_ne!(stage.low.outcome("INSERT INTO incidents VALUES (4711, 'gone')").await, "ok");
    assert_eq!(copy_in(&stage, "COPY incidents (word) FROM STDIN", "flood\n").await, "GCZ");
    expect(&stage.high, &[("SELECT word FROM incidents ORDER BY id", "canary,fire,flood")]).await;
}
