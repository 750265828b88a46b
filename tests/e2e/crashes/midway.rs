//! A client, a site or the proxy goes away while some sites have voted and one has not.
//!
//! A deferred constraint holds the commit still: south's PREPARE waits for a rival's insert.

use futures_util::future::{Either, join, select};
use tiergate_tests::{Client, Cluster, Proxy, eventually};

use super::bank::{Bank, EVERYWHERE, NORTH, SOUTH, count_entry, in_doubt, teller};

async fn serve_with_gate(bank: &Bank) -> Proxy {
    let gate = "CREATE TABLE south_gate (id integer UNIQUE DEFERRABLE INITIALLY DEFERRED)";
    bank.databases[SOUTH].run(gate).await;
    let proxy = bank.serve();
    bank.assert_works(&proxy).await;
    proxy
}

/// Closes the gate, and gives the opening of a transaction that will wait at it.
async fn rival(bank: &Bank, id: i64) -> (Client, String) {
    let begin = format!("BEGIN; INSERT INTO south_gate VALUES ({id})");
    let rival = bank.databases[SOUTH].owner().connect().await;
    rival.run(&begin).await;
    (rival, begin)
}

/// Runs a transfer up to its COMMIT, and gives its id and the rival that will hold that up.
async fn begin(bank: &Bank, client: &Client) -> (i64, Client) {
    let (id, statements) = bank.draft(EVERYWHERE);
    let (rival, begin) = rival(bank, id).await;
    client.run(&format!("{begin}; {}", statements.join("; "))).await;
    (id, rival)
}

const BACKENDS: &str = "FROM pg_stat_activity WHERE datname = current_database()";
const HAS_VOTED: &str = "query LIKE 'PREPARE TRANSACTION%' AND wait_event = 'ClientRead'";

async fn count(bank: &Bank, site: usize, condition: &str) -> String {
    bank.databases[site].one(&format!("SELECT count(*) {BACKENDS} AND {condition}")).await
}

async fn until_only_south_has_not_voted(bank: &Bank) {
    eventually("north's vote", async || count(bank, NORTH, HAS_VOTED).await == "1").await;
    let waits = async || count(bank, SOUTH, "wait_event_type = 'Lock'").await == "1";
    eventually("south's wait", waits).await;
}

#[tokio::test]
async fn a_client_that_vanishes_leaves_nothing_behind() {
    let bank = Bank::on_one_server().await;
    let proxy = serve_with_gate(&bank).await;
    let client = teller(&proxy).await;
    let (id, rival) = begin(&bank, &client).await;
    let held = Box::pin(until_only_south_has_not_voted(&bank));
    if let Either::Left((outcome, _)) = select(Box::pin(client.outcome("COMMIT")), held).await {
        panic!("the commit did not wait: {outcome}");
    }
    drop(client);

    // The rival is still there, so nothing but the proxy can have ended south's wait.
    bank.assert_works(&proxy).await;
    drop(rival);
    assert!(!bank.has(NORTH, id).await);
    let admin = proxy.connect("admin", "east").await;
    eventually("no lock", async || admin.rows("SHOW tiergate.locks").await.is_empty()).await;
    for site in [NORTH, SOUTH] {
        let busy =
            "pid <> pg_backend_pid() AND backend_type = 'client backend' AND state <> 'idle'";
        eventually("no busy connection", async || count(&bank, site, busy).await == "0").await;
    }
    bank.assert_sound(&proxy).await;
}

#[tokio::test]
async fn a_dead_proxy_cannot_finish_an_early_prepare_after_recovery() {
    let bank = Bank::on_one_server().await;
    let mut proxy = serve_with_gate(&bank).await;
    let (id, statements) = bank.draft(EVERYWHERE);
    let (rival, begin) = rival(&bank, id).await;
    let mut wire = proxy.login("teller", "east").wire().await;
    wire.query(&format!("{begin}; {}; COMMIT", statements.join("; "))).send().await;
    until_only_south_has_not_voted(&bank).await;
    proxy.restart();
    bank.assert_works(&proxy).await;
    assert_eq!(count(&bank, SOUTH, "wait_event_type = 'Lock'").await, "0");
    rival.run("ROLLBACK").await;
    bank.assert_sound(&proxy).await;
    assert!(!bank.has(NORTH, id).await);
}

/// Commits a transfer whose north suffers `failure` after voting yes, and gives its id.
async fn commit_despite(bank: &Bank, client: &Client, failure: impl Future) -> i64 {
    let (id, rival) = begin(bank, client).await;
    let (outcome, ()) = join(client.outcome("COMMIT"), async {
        until_only_south_has_not_voted(bank).await;
        failure.await;
        rival.run("ROLLBACK").await;
    })
    .await;
    assert_eq!(outcome, "ok");
    bank.told(id, &outcome);
    id
}

/// Reads at north until it answers, which must be with the new value.
async fn assert_never_stale(reader: &Client, begin: &str, id: i64) {
    eventually("north's answer", async || {
        let answer = reader.try_rows(&format!("{begin}{}", count_entry(NORTH, id))).await;
        reader.run("ROLLBACK").await;
        answer.map(|rows| assert_eq!(rows, ["1"], "{begin}")).is_ok()
    })
    .await;
}

const READS: [&str; 3] = ["", "BEGIN; ", "BEGIN ISOLATION LEVEL READ COMMITTED; "];

#[tokio::test]
async fn nobody_reads_the_old_value_at_a_site_that_lost_its_connection() {
    let bank = Bank::on_one_server().await;
    let proxy = serve_with_gate(&bank).await;
    let (client, reader) = (teller(&proxy).await, teller(&proxy).await);
    for begin in READS {
        let end = format!("SELECT pg_terminate_backend(pid) {BACKENDS} AND {HAS_VOTED}");
        let id = commit_despite(&bank, &client, bank.databases[NORTH].one(&end)).await;
        assert_never_stale(&reader, begin, id).await;
        bank.assert_works(&proxy).await;
    }
}

#[tokio::test]
async fn nobody_reads_the_old_value_at_a_site_that_crashed() {
    let bank = Bank::on([Cluster::private(&[]), Cluster::shared().clone()]).await;
    let proxy = serve_with_gate(&bank).await;
    let (client, server) = (teller(&proxy).await, &bank.servers[NORTH]);
    let id = commit_despite(&bank, &client, async { server.kill_outright() }).await;
    let warnings = client.take_notices();
    assert!(warnings.iter().any(|it| it.message().contains("\"north\"")), "{warnings:?}");
    let doubts = in_doubt(&proxy).await;
    assert!(matches!(&doubts[..], [row] if row.ends_with("|north|low|commit")), "{doubts:?}");

    let readers =
        READS.map(async |begin| assert_never_stale(&teller(&proxy).await, begin, id).await);
    let server = server.clone();
    let restart = tokio::task::spawn_blocking(move || server.start());
    join(futures_util::future::join_all(readers), restart).await.1.unwrap();
    bank.assert_works(&proxy).await;
}
