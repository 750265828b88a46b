//! pg_dump and pg_restore.

use tiergate_tests::{Login, run, scratch};

use super::Site;

const SCHEMA: &str = "
    CREATE SCHEMA billing;
    CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TABLE wards (id serial PRIMARY KEY, name text NOT NULL UNIQUE, mood mood DEFAULT 'low');
    CREATE TABLE billing.bills (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ward integer REFERENCES wards,
        total numeric(8, 2) CHECK (total > 0), sent timestamptz, scan bytea, tags text[]);
    CREATE INDEX by_name ON wards (lower(name));
    CREATE VIEW totals AS SELECT ward, sum(total) FROM billing.bills GROUP BY ward;
    COMMENT ON TABLE wards IS 'it''s a ward';
    INSERT INTO wards (name) VALUES ('north'), (E'tab\\there ☕');
    INSERT INTO billing.bills (ward, total, sent, scan, tags)
        SELECT 1, n, '2024-02-29 12:30+01', '\\x00ff', '{a,NULL}' FROM generate_series(1, 500) n;";

/// Owners differ from one test database to the next.
const NO_OWNER: &str = "--no-owner";

/// A plain dump, less the lines that hold a random key.
async fn dump(login: &Login) -> String {
    let text = run(login.command("pg_dump").arg(NO_OWNER), "").await.success();
    let random = |line: &&str| line.starts_with("\\restrict") || line.starts_with("\\unrestrict");
    text.lines().filter(|line| !random(line)).collect::<Vec<_>>().join("\n")
}

async fn round_trip(site: Site) {
    let (source, from) = site.serve(SCHEMA).await;
    let expected = dump(&source.owner()).await;
    assert!(expected.contains("tab\\there ☕") && expected.contains("CREATE VIEW"), "{expected}");
    let from = from.login("low", "main");
    assert_eq!(dump(&from).await, expected);

    let folder = scratch();
    let archive = folder.path().join("archive");
    run(from.command("pg_dump").args(["-Fc", "-f"]).arg(&archive), "").await.success();
    let (target, to) = site.serve("").await;
    let mut restore = to.login("low", "main").command("pg_restore");
    run(restore.args([NO_OWNER, "-d", "main"]).arg(&archive), "").await.success();
    assert_eq!(dump(&target.owner()).await, expected);
}

#[tokio::test]
async fn a_round_trip_on_a_uniform_site_equals_a_direct_dump() {
    round_trip(Site::Uniform).await;
}

#[tokio::test]
async fn a_round_trip_on_a_mixed_site_equals_a_direct_dump() {
    round_trip(Site::Mixed).await;
}
