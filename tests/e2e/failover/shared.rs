//! Proxies that serve the same sites at once, at READ COMMITTED.

use std::cell::Cell;

use futures_util::future::{join, join_all};
use tiergate_tests::{Config, Kind, Signal, eventually};

use super::rig::{Node, PATIENT, QUICK, Rig};
use crate::crashes::bank::{Door, EVERYWHERE, NORTH, SOUTH, Style, teller};

const READ_COMMITTED: &str = "[transactions]\nisolation = 'read committed'";

fn shared(rig: &Rig, lease: &str, transactions: &str) -> Config {
    rig.config("shared", &format!("{lease}\n{READ_COMMITTED}\n{transactions}"))
}

#[tokio::test]
async fn higher_levels_are_refused_however_they_are_asked_for() {
    let rig = Rig::on_one_server().await;
    let node = Node::serving(&shared(&rig, PATIENT, ""), &[]).await;
    let client = teller(&node).await;
    for level in ["serializable", "repeatable read"] {
        for sql in [
            format!("BEGIN ISOLATION LEVEL {level}"),
            format!("START TRANSACTION READ ONLY, ISOLATION LEVEL {level}; SELECT 1; COMMIT"),
            format!("BEGIN; SET TRANSACTION ISOLATION LEVEL {level}"),
            format!("BEGIN; SET LOCAL transaction_isolation = '{level}'"),
            format!("SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL {level}"),
            format!("SET default_transaction_isolation = '{}'", level.to_uppercase()),
            format!("SELECT set_config('default_transaction_isolation', '{level}', false)"),
        ] {
            client.fails("0A000", &sql).await.mentions(&["several proxies"]);
            client.run("ROLLBACK").await;
        }
        let login = node.login("teller", "north").set("default_transaction_isolation", level);
        assert_eq!(login.refused().await.state, "0A000");
    }
    client.run("BEGIN ISOLATION LEVEL READ COMMITTED").await;
    assert_eq!(client.one("SHOW transaction_isolation").await, "read committed");
}

#[tokio::test]
async fn definitions_change_only_where_there_is_one_label() {
    let (rig, plain) = (Rig::on_one_server().await, Kind::Postgres.database("").await);
    let keys = "min = 'low'\nmax = 'low'\ntables = { '*' = 'low' }";
    let config = shared(&rig, PATIENT, "").site("plain", &plain, keys);
    let (first, second) = (Node::serving(&config, &[]).await, Node::serving(&config, &[]).await);
    let client = teller(&first).await;
    for sql in [
        "CREATE VIEW east_view AS SELECT 1",
        "ALTER TABLE east_entries RENAME TO east_old",
        "DROP TABLE east_entries",
        "CREATE INDEX ON east_entries (amount)",
        "TRUNCATE east_entries",
        "BEGIN; LOCK east_entries",
    ] {
        client.fails("0A000", sql).await.mentions(&["several proxies"]);
        client.run("ROLLBACK").await;
    }
    client.run("CREATE TEMP TABLE mine AS TABLE east_accounts").await;
    client.run("DROP TABLE mine").await;
    client.run("VACUUM east_entries").await;

    first.login("teller", "plain").connect().await.run("CREATE TABLE fresh AS SELECT 1").await;
    assert_eq!(second.login("teller", "plain").connect().await.one("TABLE fresh").await, "1");
}

#[tokio::test]
async fn transfers_stay_whole_while_one_proxy_comes_and_goes() {
    let rig = Rig::on_two_servers().await;
    // Only its heartbeats keep each from being ended by the other, so they get the default time.
    let config = shared(&rig, "", "");
    let (steady, mut other) =
        (Node::serving(&config, &[]).await, Node::serving(&config, &[]).await);
    let bystander = teller(&steady).await;
    bystander.run("BEGIN; INSERT INTO north_entries VALUES (-1, 0)").await;
    let (ports, stop) = ([[steady.port], [other.port]], Cell::new(false));
    let tellers = join_all((0..4).map(|seed| rig.work(&ports[seed % 2], &stop, seed as u64)));
    let operator = async {
        for signal in [Signal::Kill, Signal::Terminate, Signal::Stop] {
            rig.until_commits(20).await;
            other.signal(signal);
            if signal == Signal::Stop {
                let terms = "SELECT count(*) FROM tiergate_log.terms";
                eventually("one term", async || rig.log.one(terms).await == "1").await;
                rig.until_commits(10).await;
                other.thaw().await;
            }
            other.ended().await;
            other.restart(&[]);
            other.until_serving().await;
        }
        rig.until_commits(20).await;
        stop.set(true);
    };
    join(tellers, operator).await;
    bystander.run("DELETE FROM north_entries WHERE transfer = -1; COMMIT").await;
    rig.bank.assert_works(&other).await;
    rig.bank.assert_works(&steady).await;
    rig.until_trimmed().await;
}

#[tokio::test]
async fn a_peer_settles_for_a_frozen_proxy() {
    let settle = async |(step, commits): (&str, bool)| {
        let rig = Rig::on_one_server().await;
        let config = shared(&rig, QUICK, "");
        let peer = Node::serving(&config, &[]).await;
        rig.hold_terms().await;
        let mut frozen = Node::serving(&config, &[("TIERGATE_FREEZE_AT", step)]).await;
        let client = teller(&frozen).await;
        let transfer = rig.bank.transfer(&client, EVERYWHERE, Style::Interactive);
        join(transfer, async {
            frozen.until_frozen().await;
            rig.release_terms().await;
            rig.bank.assert_works(&peer).await;
            frozen.thaw().await;
        })
        .await;
        rig.bank.assert_works(&peer).await;
        assert_eq!(rig.bank.has(SOUTH, 0).await, commits, "{step}");
        rig.until_trimmed().await;
    };
    join_all([("before-decision", false), ("after-decision", true)].map(settle)).await;
}

#[tokio::test]
async fn a_proxy_that_starts_leaves_a_live_peers_prepared_work_alone() {
    let rig = Rig::on_one_server().await;
    let config = shared(&rig, PATIENT, "");
    let mut slow = Node::serving(&config, &[("TIERGATE_FREEZE_AT", "before-decision")]).await;
    let client = teller(&slow).await;
    let transfer = rig.bank.transfer(&client, EVERYWHERE, Style::Interactive);
    let ((_, outcome), ()) = join(transfer, async {
        slow.until_frozen().await;
        Node::serving(&config, &[]).await.stop().await;
        assert_eq!(rig.bank.databases[NORTH].prepared().await.len(), 1);
        slow.signal(Signal::Continue);
    })
    .await;
    assert_eq!(outcome, "ok");
    rig.bank.assert_works(&slow).await;
}

#[tokio::test]
async fn a_deadlock_across_proxies_and_sites_ends() {
    let rig = Rig::on_one_server().await;
    let config = shared(&rig, PATIENT, "lock_timeout = '1s'");
    let (first, second) = (Node::serving(&config, &[]).await, Node::serving(&config, &[]).await);
    let (one, other) = (teller(&first).await, teller(&second).await);
    let touch = |site| format!("UPDATE {site}_accounts SET balance = balance WHERE id = 0");
    let (north, south) = (touch("north"), touch("south"));
    one.run(&format!("SET lock_timeout = 0; BEGIN; {north}")).await;
    other.run(&format!("BEGIN; {south}; SET LOCAL lock_timeout = '1h'")).await;
    one.fails("0A000", "SAVEPOINT a; SELECT set_config('lock_timeout', '0', true)").await;
    one.run("ROLLBACK TO a").await;
    let (left, right) = join(one.outcome(&south), other.outcome(&north)).await;
    let outcomes = [left.as_str(), right.as_str()];
    assert!(outcomes.contains(&"55P03"), "{outcomes:?}");
}

#[tokio::test]
async fn a_proxy_that_joins_ends_no_transaction_of_its_peers() {
    let rig = Rig::on_one_server().await;
    let config = shared(&rig, PATIENT, "");
    let mut peers = Vec::new();
    for id in 0..3 {
        let node = Node::serving(&config, &[]).await;
        let client = teller(&node).await;
        // Under a savepoint, its backend has two marks.
        let touch = format!("UPDATE north_accounts SET balance = balance WHERE id = {id}");
        client.run(&format!("BEGIN; SAVEPOINT a; {touch}")).await;
        peers.push((node, client));
    }
    for (_node, client) in &peers {
        client.run("COMMIT").await;
    }
}

#[tokio::test]
async fn shared_and_exclusive_proxies_exclude_each_other() {
    let (rig, other_log) = (Rig::on_one_server().await, Kind::Postgres.database("").await);
    let (together, alone) = (shared(&rig, PATIENT, ""), rig.bank.config());
    let mut node = Node::serving(&alone, &[]).await;
    Node::start(&together, &[]).assert_fails("another proxy holds the lease on site").await;
    node.stop().await;

    let mut node = Node::serving(&together, &[]).await;
    Node::start(&alone, &[]).assert_fails("another proxy holds the lease on site").await;
    let log = [("TIERGATE__CLUSTER__LOG", &*other_log.url())];
    Node::start(&together, &log).assert_fails("another proxy holds the lease on site").await;
    let mut standby = Node::standing_by(&rig.config("failover", PATIENT)).await;
    rig.bank.assert_works(&node).await;
    node.stop().await;
    standby.until_serving().await;
    Node::start(&shared(&rig, QUICK, ""), &[]).assert_fails("cannot serve beside it").await;
    rig.bank.assert_works(&standby).await;
}
