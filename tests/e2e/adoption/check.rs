use tiergate_tests::{Config, Kind, on_both_kinds};

use super::{assert_findings, findings};
use crate::TIERGATE;

on_both_kinds!(a_clean_site_has_no_finding, each_fault_of_a_schema_is_reported);

const SCHEMA: &str = "
    CREATE TABLE wards (id integer PRIMARY KEY);
    CREATE TABLE patients (id integer PRIMARY KEY, ward integer REFERENCES wards (id));
    CREATE TABLE notes (id integer, marking text, code text, PRIMARY KEY (id, marking));
    CREATE UNIQUE INDEX by_code ON notes (code);
    CREATE TABLE incidents (id integer PRIMARY KEY);
    CREATE TABLE plain (n integer);
    CREATE TABLE unmarked (n integer);
    CREATE TABLE forgotten (n integer);
    CREATE VIEW census AS SELECT count(*) AS n FROM patients;
    CREATE VIEW marked AS SELECT marking FROM notes;
    CREATE VIEW trusted AS SELECT count(*) AS n FROM patients;";

async fn a_clean_site_has_no_finding(kind: Kind) {
    let database = kind.database(SCHEMA).await;
    let config = Config::three_levels().site("main", &database, "tables = { '*' = 'mid' }");
    assert_findings(&findings(config).await, &[]);
}

async fn each_fault_of_a_schema_is_reported(kind: Kind) {
    let database = kind.database(SCHEMA).await;
    let entries = "tables.wards = 'low'
        tables.patients = 'high'
        tables.patient = 'high'
        tables.notes = { label = 'low', row_label = 'marking' }
        tables.incidents = { label = 'high', append_up = true }
        tables.plain = { label = 'low', declassifies = true }
        tables.unmarked = { label = 'low', row_label = 'marking' }
        tables.census = 'low'
        tables.marked = { label = 'low', row_label = 'marking' }
        tables.trusted = { label = 'low', declassifies = true }";
    let of_kind = match kind {
        Kind::Postgres => "run `tiergate provision",
        Kind::Sqlite => "one file for each label",
    };
    assert_findings(
        &findings(Config::three_levels().site("main", &database, entries)).await,
        &[
            ("errors sites.main.tables.plain.declassifies", "not a view"),
            ("errors sites.main.tables.marked.row_label", "not a table"),
            ("errors sites.main.tables.unmarked.row_label", "no column \"marking\""),
            ("warnings sites.main.tables:", "closed to everyone: \"forgotten\""),
            ("warnings sites.main.tables:", of_kind),
            ("warnings sites.main.tables.patient:", "matches no table"),
            ("warnings sites.main.tables.patients:", "crosses labels, to \"wards (low)\""),
            ("warnings sites.main.tables.notes:", "keys \"by_code\" omit the row label"),
            ("warnings sites.main.tables.incidents:", "on an append_up table"),
            ("warnings sites.main.tables.census:", "below its sources, \"patients (high)\""),
        ],
    );
}

#[tokio::test]
async fn triggers_partitions_and_pools_are_checked() {
    let setup = "
        CREATE TABLE wards (id integer PRIMARY KEY);
        CREATE TABLE log (ward integer REFERENCES wards) PARTITION BY LIST (ward);
        CREATE TABLE log_1 PARTITION OF log FOR VALUES IN (1);
        CREATE TABLE log_2 PARTITION OF log FOR VALUES IN (2);
        CREATE TABLE drops (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY);
        CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
        CREATE TRIGGER watch AFTER INSERT ON log FOR EACH ROW EXECUTE FUNCTION audit();";
    let database = Kind::Postgres.database(setup).await;
    let keys = "pool_size = 5000
        tables = { wards = 'low', 'log*' = 'mid', log_2 = 'high' , drops.label = 'high', drops.append_up = true }";
    assert_findings(
        &findings(Config::three_levels().site("main", &database, keys)).await,
        &[
            ("warnings sites.main.functions", "\"audit\" is not declared"),
            ("warnings sites.main.pool_size", "15003 connections"),
            ("warnings sites.main.tables.log:", "foreign key"),
            ("warnings sites.main.tables.log_2:", "log (mid)"),
        ],
    );
}

#[tokio::test]
async fn logins_and_ranges_are_checked() {
    let (one, two) = (Kind::Postgres.database("").await, Kind::Postgres.database("").await);
    let site = |login: tiergate_tests::Login, range: &str| {
        format!("url = '{}'\npool_size = 1\n{range}", login.url())
    };
    let config = Config::three_levels()
        .section("sites.one", &site(one.superuser(), "min = 'low'\nmax = 'low'"))
        .section("sites.two", &site(two.superuser(), ""))
        .section("users.first", "password = 'a'\nclearance = 'low'")
        .section("users.second", "password = 'b'\nclearance = 'low'");
    assert_findings(
        &findings(config).await,
        &[
            ("warnings users.first.password", "users.second.password"),
            ("warnings sites.one.url", "at this uniform site can reach the whole server"),
            ("warnings sites.one.url", "shares its login with \"two\""),
            ("warnings sites.one.max", "served at \"two\""),
            ("warnings sites.two.url", "is a superuser"),
        ],
    );
}

#[tokio::test]
async fn row_labels_are_clean_once_provisioned_and_until_the_entry_changes() {
    let setup = "CREATE TABLE notes (id integer, marking text, PRIMARY KEY (id, marking))";
    let database = Kind::Postgres.database(setup).await;
    let promote = format!("ALTER ROLE {} CREATEROLE", database.owner().user);
    database.superuser().connect().await.run(&promote).await;
    let config = |floor: &str| {
        let entry = format!("tables.notes = {{ label = '{floor}', row_label = 'marking' }}");
        Config::three_levels().site("main", &database, &entry).to_string()
    };
    TIERGATE.run_with(&["provision", "--apply"], config("low")).await.success();
    assert_findings(&findings(config("low")).await, &[]);
    let stale = ("warnings sites.main.tables", "not provisioned for this file");
    assert_findings(&findings(config("mid")).await, &[stale]);
}

#[tokio::test]
async fn pinned_connections_that_may_not_fit_draw_only_a_note() {
    let database = Kind::Postgres.database("").await;
    for (keys, noted) in [("max_pinned = 1000", true), ("", false)] {
        let config = Config::three_levels().site("main", &database, keys).to_string();
        let report = TIERGATE.run_with(&["check"], config).await.success();
        assert_eq!(report.contains("max_pinned allows 3000 more"), noted, "{report}");
        assert!(report.contains("0 errors, 0 warnings"), "{report}");
    }
}

#[tokio::test]
async fn the_decision_log_s_database_is_checked_and_left_as_it_is() {
    let (site, log) = (Kind::Postgres.database("").await, Kind::Postgres.database("").await);
    let config = |url: &str| {
        Config::three_levels().site("main", &site, "").section("cluster", &format!("log = '{url}'"))
    };
    let refused = async |url: &str, words| {
        assert_findings(&findings(config(url)).await, &[("errors cluster.log", words)]);
    };
    assert_findings(&findings(config(&log.url())).await, &[]);
    assert_eq!(log.one("SELECT to_regnamespace('tiergate_log') IS NULL").await, "t");
    refused(&format!("{}_missing", log.url()), "does not exist").await;
    // Another spelling of 127.0.0.1.
    refused(&site.url().replace("127.0.0.1", "127.1"), "the database of site \"main\"").await;

    drop(TIERGATE.serve(config(&log.url())));
    assert_findings(&findings(config(&log.url())).await, &[]);
    log.run("UPDATE tiergate_log.header SET version = 2").await;
    refused(&log.url(), "format version 2").await;
    log.run("ALTER ROLE CURRENT_USER SET default_transaction_read_only = on").await;
    refused(&log.url(), "read-only").await;
    TIERGATE.run_with(&["check", "--offline"], config(&log.url()).to_string()).await.success();
}

#[tokio::test]
async fn several_active_proxies_draw_warnings_of_their_own() {
    let setup = "CREATE TABLE drops (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY)";
    let (main, other) = (Kind::Postgres.database(setup).await, Kind::Postgres.database("").await);
    let log = Kind::Postgres.database("").await;
    let config = |mode: &str| {
        Config::three_levels()
            .site(
                "main",
                &main,
                "pool_size = 1\ntables.drops = { label = 'high', append_up = true }",
            )
            .site("other", &other, "pool_size = 1")
            .section("transactions", "isolation = 'read committed'")
            .section("cluster", &format!("mode = '{mode}'\nlog = '{}'", log.url()))
    };
    assert_findings(&findings(config("failover")).await, &[]);
    assert_findings(
        &findings(config("shared")).await,
        &[
            ("warnings cluster.mode", "at one site before the next"),
            ("warnings cluster.mode", "appends of \"drops (high)\""),
        ],
    );
}
