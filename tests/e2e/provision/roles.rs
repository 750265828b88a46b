//! What Postgres itself lets each label's role do.

use tiergate_tests::{Config, Kind};

use super::{assert_settled, database, direct, provision, role};
use crate::{TABLE_LABELS, TABLES, TIERGATE};

const LEVELS: [&str; 3] = ["low", "mid", "high"];

#[tokio::test]
async fn each_role_reads_down_and_writes_at_its_own_label() {
    let database = database(&format!(
        r#"{TABLES}
        CREATE TABLE unlabelled (id int);
        CREATE SCHEMA "Odd ""one";
        CREATE TABLE "Odd ""one"."it's" (id serial, what text);
        CREATE VIEW census AS SELECT count(*) FROM patients;
        CREATE VIEW leak AS SELECT * FROM patients;
        CREATE FUNCTION peek() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'SELECT name FROM patients';
        GRANT ALL ON patients, unlabelled TO PUBLIC;
        GRANT SELECT (name) ON rota TO PUBLIC;"#
    ))
    .await;
    let keys = r#"functions = { peek = { reads = ['patients'] } }
        [sites.main.tables]
        wards = 'low'
        rota = 'mid'
        patients = 'high'
        leak = 'low'
        census = { label = 'low', declassifies = true }
        'Odd "one.*' = { label = 'mid', append_up = true }"#;
    provision(&Config::three_levels().site("main", &database, keys)).await;
    let verdict = |allowed| if allowed { "ok" } else { "42501" };
    for (rank, label) in LEVELS.into_iter().enumerate() {
        let client = direct(&database, label).await;
        for (level, table) in ["wards", "rota", "patients"].into_iter().enumerate() {
            let read = client.outcome(&format!("SELECT name FROM {table}")).await;
            assert_eq!(read, verdict(rank >= level), "{label} reads {table}");
            for write in [
                "INSERT INTO @ VALUES (2, 'x')",
                "UPDATE @ SET name = 'y' WHERE id = 2",
                "DELETE FROM @ WHERE id = 2",
                "SELECT FROM @ FOR SHARE",
                "ALTER TABLE @ ADD note text",
            ] {
                let outcome = client.outcome(&write.replace('@', table)).await;
                assert_eq!(outcome, verdict(rank == level), "{label}, {table}: {write}");
            }
        }
        for (sql, allowed) in [
            ("TABLE unlabelled", false),
            ("TABLE leak", false),
            ("TABLE census", true),
            ("SELECT peek()", rank == 2),
            (r#"INSERT INTO "Odd ""one"."it's" (what) VALUES ('x')"#, rank <= 1),
            (r#"TABLE "Odd ""one"."it's""#, rank >= 1),
            (&format!("SET ROLE {}", database.owner().user), false),
        ] {
            assert_eq!(client.outcome(sql).await, verdict(allowed), "{label}: {sql}");
        }
    }
    let options = database.one("SELECT reloptions FROM pg_class WHERE relname = 'census'").await;
    assert_eq!(options, "{security_barrier=true}");
    database.run("UPDATE wards SET id = id; UPDATE patients SET id = id").await;
}

#[tokio::test]
async fn relabelling_takes_away_what_is_no_longer_due() {
    let database = database(TABLES).await;
    provision(&Config::three_levels().site("main", &database, TABLE_LABELS)).await;
    let low = direct(&database, "low").await;
    low.run("TABLE wards").await;
    let two = Config::new("levels = ['low', 'high']").user("high", "high");
    provision(&two.site("main", &database, "tables = { wards = 'high', rota = 'low' }")).await;
    low.fails("42501", "TABLE wards").await;
    low.run("DELETE FROM rota").await;
    direct(&database, "high").await.fails("42501", "TABLE patients").await;
    role(&database, "mid").refused().await;
}

#[tokio::test]
async fn a_superuser_runs_the_script_for_a_login_that_may_not_create_roles() {
    let database = Kind::Postgres.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    let refused = TIERGATE.run_with(&["provision", "--apply"], config.to_string()).await;
    assert_eq!(refused.code, Some(1));
    assert!(refused.stderr.contains("may not create roles"), "{}", refused.stderr);
    let script = TIERGATE.run_with(&["provision"], config.to_string()).await.success();
    assert!(!script.contains(&role(&database, "low").password));
    for _ in 0..2 {
        let output = database.superuser().psql(&script).await;
        assert!(!output.stderr.contains("ERROR"), "{}", output.stderr);
        assert_settled(&config).await;
    }
    direct(&database, "low").await.fails("42501", "TABLE patients").await;
    let proxy = TIERGATE.serve(config);
    assert_eq!(proxy.connect("high", "main").await.one("SELECT name FROM wards").await, "north");
}
