//! The lease, the ending of backends, and the settling of prepared transactions.

use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use tiergate_adapters::{Seat, Site, SqlError, SqlState, Term, Verdict};
use tiergate_postgres::PostgresSite;
use tiergate_tests::{Cluster, Database, eventually, within};

use crate::{ask, connect, site_with};

async fn is_running(database: &Database, backend: i32) -> bool {
    database.one(&format!("SELECT count(*) FROM pg_locks WHERE pid = {backend}")).await != "0"
}

#[tokio::test]
async fn a_lease_has_one_holder_and_outlives_the_connections_of_the_last() {
    let (database, first) = site_with("").await;
    let second = PostgresSite::new("main", &database.url()).unwrap();
    let (_elsewhere, neighbour) = site_with("").await;
    let lease = first.lease().await.unwrap();
    let _other_lease = neighbour.lease().await.unwrap();
    let mut bystander = connect(&neighbour).await.unwrap();
    let mut old = connect(&first).await.unwrap();
    assert_eq!(second.lease().await.err().unwrap().state.as_str(), "55006");
    second.catalog().await.unwrap();
    let disguise = "SET application_name = other; RESET ALL; BEGIN; SELECT 1";
    assert_eq!(ask(&mut old, disguise).await, ["1"]);

    drop(lease);
    let _lease = second.lease().await.unwrap();
    assert!(!is_running(&database, old.backend.id()).await);
    let fenced = connect(&first).await.err().unwrap();
    assert!(fenced.message.contains("lost its lease"), "{fenced}");
    assert_eq!(ask(&mut connect(&second).await.unwrap(), "SELECT 1").await, ["1"]);
    assert_eq!(ask(&mut bystander, "SELECT 1").await, ["1"]);
}

struct Epoch {
    epoch: u64,
    over: AtomicBool,
}

#[async_trait]
impl Term for Epoch {
    fn seat(&self) -> Seat {
        Seat { identity: 7, epoch: self.epoch, shared: false }
    }

    async fn confirm(&self) -> Result<String, SqlError> {
        match self.over.load(Ordering::Relaxed) {
            true => Err(SqlError::unsupported("it is over")),
            false => Ok("elsewhere".into()),
        }
    }

    fn superseded(&self) {
        self.over.store(true, Ordering::Relaxed);
    }
}

#[tokio::test]
async fn a_later_term_takes_the_lease_for_good() {
    let (database, first) = site_with("").await;
    let second = PostgresSite::new("main", &database.url()).unwrap();
    let [earlier, later] = [1, 2].map(|epoch| Epoch { epoch, over: AtomicBool::new(false) });
    let displaced = first.lease_in(&earlier).await.unwrap();
    let old = connect(&first).await.unwrap();
    let lease = second.lease_in(&later).await.unwrap();
    within("the lease to be lost", displaced.lost()).await;
    assert!(!is_running(&database, old.backend.id()).await);

    let mut new = connect(&second).await.unwrap();
    assert_eq!(first.lease_in(&earlier).await.err().unwrap().state.as_str(), "55006");
    assert!(earlier.over.load(Ordering::Relaxed));
    // Nor does it come back while the site is free.
    drop(lease);
    let refused = async || first.lease_in(&earlier).await.err().unwrap().message == "it is over";
    eventually("the log's refusal", refused).await;
    assert_eq!(ask(&mut new, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn ending_a_backend_spares_the_others() {
    let (database, site) = site_with("").await;
    let (mut doomed, mut spared) = (connect(&site).await.unwrap(), connect(&site).await.unwrap());
    ask(&mut doomed, "BEGIN; SELECT pg_advisory_unlock_all()").await;
    assert!(is_running(&database, doomed.backend.id()).await);
    for _ in 0..2 {
        doomed.backend.end().await.unwrap();
        assert!(!is_running(&database, doomed.backend.id()).await);
    }
    assert_eq!(ask(&mut spared, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn prepared_transactions_are_settled_once_across_a_crash() {
    let cluster = Cluster::private(&["max_prepared_transactions=7"]);
    let database = cluster.database("CREATE TABLE t (id int)").await;
    let site = PostgresSite::new("main", &database.url()).unwrap();
    let neighbour = cluster.database("").await;
    let neighbour = PostgresSite::new("other", &neighbour.url()).unwrap();
    assert_eq!(site.catalog().await.unwrap().settings["max_prepared_transactions"], "7");
    let lease = site.lease().await.unwrap();
    let mut connection = connect(&site).await.unwrap();
    for (id, name) in [(1, "kept"), (2, "it''s dropped")] {
        let work = format!("BEGIN; INSERT INTO t VALUES ({id}); PREPARE TRANSACTION '{name}'");
        assert!(ask(&mut connection, &work).await.is_empty());
    }

    cluster.kill();
    within("the lease to be lost", lease.lost()).await;
    assert_eq!(connection.backend.end().await.unwrap_err().state, SqlState::CONNECTION_FAILURE);
    cluster.start();
    connection.backend.end().await.unwrap();
    assert_eq!(site.prepared().await.unwrap(), ["kept", "it's dropped"]);
    assert!(neighbour.prepared().await.unwrap().is_empty());
    for _ in 0..2 {
        site.settle("kept", Verdict::Commit { redo: None }).await.unwrap();
        site.settle("it's dropped", Verdict::Abort).await.unwrap();
    }
    assert!(site.prepared().await.unwrap().is_empty());
    assert_eq!(database.rows("SELECT id FROM t").await, ["1"]);
}
