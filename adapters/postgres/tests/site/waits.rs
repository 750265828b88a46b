//! Who waits for whom inside Postgres, as a login that is no superuser sees it.

use tiergate_adapters::Site;
use tiergate_postgres::PostgresSite;
use tiergate_tests::{Database, Wire, eventually};

use crate::site_with;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY)";

/// A backend that has run `sql`, and its process id.
async fn backend(database: &Database, sql: &str) -> (Wire, i32) {
    let mut wire = database.owner().wire().await;
    let process = wire.key.0;
    let replies = wire.query(&sql.replace("PID", &process.to_string())).ready().await;
    assert!(replies.gists('E').is_empty(), "{replies:?}");
    (wire, process)
}

async fn first_waits(site: &PostgresSite) -> Vec<(i32, i32)> {
    eventually("a wait", async || !site.lock_waits().await.unwrap().is_empty()).await;
    site.lock_waits().await.unwrap()
}

#[tokio::test]
async fn a_wait_is_seen_in_its_own_database_while_it_lasts() {
    let ((database, site), (_other, elsewhere)) = (site_with(TABLE).await, site_with("").await);
    let (mut holder, blocker) = backend(&database, "BEGIN; INSERT INTO t VALUES (1)").await;
    let (mut waiter, process) = backend(&database, "").await;
    waiter.query("INSERT INTO t VALUES (1)").send().await;
    assert_eq!(first_waits(&site).await, [(process, blocker)]);
    assert_eq!(elsewhere.lock_waits().await.unwrap(), []);
    holder.query("ROLLBACK").ready().await;
    waiter.ready().await;
    assert_eq!(site.lock_waits().await.unwrap(), []);
}

#[tokio::test]
async fn a_prepared_transaction_blocks_as_the_backend_in_its_name() {
    let (database, site) = site_with(TABLE).await;
    let prepare = |sql, name| format!("BEGIN; {sql}; PREPARE TRANSACTION '{name}_PID'");
    let (_, writer) = backend(&database, &prepare("INSERT INTO t VALUES (1)", "tiergate_a")).await;
    let (_, reader) = backend(&database, &prepare("TABLE t", "tiergate_b")).await;
    let (_, stranger) = backend(&database, &prepare("INSERT INTO t VALUES (2)", "other")).await;
    for (sql, mut blockers) in [
        ("INSERT INTO t VALUES (1)", vec![writer]),
        ("CREATE INDEX ON t (id)", vec![writer]),
        ("TRUNCATE t", vec![writer, reader]),
    ] {
        let (mut waiter, process) = backend(&database, "").await;
        waiter.query(sql).send().await;
        let mut waits = first_waits(&site).await;
        waits.sort_unstable();
        blockers.sort_unstable();
        assert_eq!(waits, blockers.iter().map(|&it| (process, it)).collect::<Vec<_>>(), "{sql}");
        waiter.cancel().await;
        waiter.ready().await;
    }
    for name in [("tiergate_a", writer), ("tiergate_b", reader), ("other", stranger)] {
        database.run(&format!("ROLLBACK PREPARED '{}_{}'", name.0, name.1)).await;
    }
}
