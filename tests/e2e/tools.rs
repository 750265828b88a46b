//! Unmodified psql and pgbench.

use tiergate_tests::{Config, Kind, on_both_kinds};

use crate::{TIERGATE, one_site};

on_both_kinds!(psql_queries_copies_and_is_refused);

async fn psql_queries_copies_and_is_refused(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let script = "\
INSERT INTO wards VALUES (2, 'south');
\\copy wards FROM stdin WITH (FORMAT csv)
3,\"east, upper\"
\\.
SELECT * FROM patients;
SET tiergate.label = 'high';
SELECT wards.name, patients.name FROM wards LEFT JOIN patients USING (id) ORDER BY id;
";
    let output = proxy.login("high", "main").label("low").psql(script).await;
    assert!(
        output.stderr.contains("ERROR:  42501") && output.stderr.contains("HINT:"),
        "{output:?}"
    );
    assert_eq!(
        output.success(),
        "INSERT 0 1\nCOPY 1\nSET\nnorth|confidential\nsouth|\neast, upper|\n"
    );
}

#[tokio::test]
async fn psql_describes_tables_as_it_does_on_postgres() {
    let (database, proxy) = one_site(Kind::Postgres, "").await;
    let script = "\\dt\n\\d wards\n\\di\n";
    let output = proxy.login("low", "main").psql(script).await;
    assert_eq!(output.stderr, "");
    assert_eq!(output.success(), database.owner().psql(script).await.success());
}

#[tokio::test]
async fn pgbench_runs_in_every_mode_with_32_clients_over_a_pool_of_8() {
    let database = Kind::Postgres.database("").await;
    let keys = "pool_size = 8\ntables = { 'pgbench_*' = 'low' }";
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, keys));
    let login = proxy.login("low", "main");
    let output = login.pgbench(&["-i"]).await;
    assert!(!output.stderr.to_lowercase().contains("error"), "{output:?}");
    output.success();
    assert_eq!(database.one("SELECT count(*) FROM pgbench_accounts").await, "100000");

    for (round, mode) in ["simple", "extended", "prepared"].into_iter().enumerate() {
        let report = login.pgbench(&["-n", "-c32", "-j2", "-t10", "-M", mode]).await.success();
        assert!(report.contains("actually processed: 320/320"), "{report}");
        let history = database.one("SELECT count(*), sum(delta) FROM pgbench_history").await;
        let (count, total) = history.split_once('|').unwrap();
        assert_eq!(count, (320 * (round + 1)).to_string());
        let totals = "SELECT sum(abalance) FROM pgbench_accounts;
                      SELECT sum(tbalance) FROM pgbench_tellers;
                      SELECT sum(bbalance) FROM pgbench_branches";
        assert_eq!(database.rows(totals).await, [total; 3], "{mode}");
    }
    let connections = "SELECT count(*) FROM pg_stat_activity
                       WHERE datname = current_database() AND application_name <> ''";
    let connections: u32 = database.one(connections).await.parse().unwrap();
    assert!(connections <= 8 + 3, "the pool and three control connections, but {connections}");
}
