//! pg_dump and pg_restore.

use std::fs;
use std::path::Path;
use std::process::Command;

use tiergate_tests::{Database, Login, Output, Proxy, run, scratch};

use super::{Site, UNLABELLED};

const TABLES: &str = "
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

/// A filled site, its direct dump, and an equal dump through the proxy.
async fn dumped(site: Site) -> (Database, Proxy, String) {
    let (source, proxy) = site.serve(&format!("{UNLABELLED}{TABLES}")).await;
    let expected = dump(&source.owner()).await;
    assert!(expected.contains("tab\\there ☕") && expected.contains("CREATE VIEW"), "{expected}");
    assert_eq!(dump(&proxy.login("low", "main")).await, expected);
    (source, proxy, expected)
}

async fn archive(login: &Login, file: &Path) -> Output {
    run(login.command("pg_dump").args(["-Fc", "-f"]).arg(file), "").await
}

fn restore(proxy: &Proxy, file: &Path) -> Command {
    let mut command = proxy.login("low", "main").command("pg_restore");
    command.arg(NO_OWNER).arg(file);
    command
}

#[tokio::test]
async fn a_round_trip_on_a_uniform_site_equals_a_direct_dump() {
    let (_source, from, expected) = dumped(Site::Uniform).await;
    let folder = scratch();
    let file = folder.path().join("archive");
    archive(&from.login("low", "main"), &file).await.success();
    let (target, to) = Site::Uniform.serve("").await;
    run(restore(&to, &file).args(["-d", "main"]), "").await.success();
    assert_eq!(dump(&target.owner()).await, expected);
}

#[tokio::test]
async fn a_mixed_site_gives_a_plain_dump_and_restores_what_has_a_label() {
    let (source, from, expected) = dumped(Site::Mixed).await;
    let folder = scratch();
    let (file, list) = (folder.path().join("archive"), folder.path().join("list"));
    let refused = archive(&from.login("low", "main"), &file).await;
    assert!(refused.stderr.contains("pg_db_role_setting"), "{refused:?}");

    archive(&source.owner(), &file).await.success();
    let (target, to) = Site::Mixed.serve(UNLABELLED).await;
    let entries = run(restore(&to, &file).arg("-l"), "").await.success();
    let labelled = entries.lines().filter(|it| !it.contains(" TYPE ") && !it.contains(" SCHEMA "));
    fs::write(&list, labelled.collect::<Vec<_>>().join("\n")).unwrap();
    run(restore(&to, &file).args(["-d", "main", "-L"]).arg(&list), "").await.success();
    assert_eq!(dump(&target.owner()).await, expected);
}
