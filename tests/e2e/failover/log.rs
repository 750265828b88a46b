//! The decision log in a database: its failures, and changing to it and from it.

use futures_util::future::join;
use tiergate_tests::{Config, Database, Kind, PASSWORD, eventually};

use super::rig::{Node, PATIENT, QUICK, Rig};
use crate::crashes::bank::{
    Bank, EAST, EVERYWHERE, NORTH, SOUTH, Style, WEST, count_entry, in_doubt, teller,
};

const CRASH: &str = "TIERGATE_CRASH_AT";

fn logging_to(config: Config, url: &str) -> Config {
    config.section("cluster", &format!("log = '{url}'\n{QUICK}"))
}

async fn bank_with_files() -> (Bank, Database, Config) {
    let (bank, log) = (Bank::on_one_server().await, Kind::Postgres.database("").await);
    let config = logging_to(bank.config(), &log.url());
    (bank, log, config)
}

async fn crash(bank: &Bank, node: &mut Node, sites: &[usize]) -> i64 {
    let (id, _) = bank.transfer(&teller(node).await, sites, Style::Interactive).await;
    assert_eq!(node.ended().await.code, None);
    id
}

async fn restart(node: &mut Node, config: &Config) {
    node.rewrite(config);
    node.restart(&[]);
}

#[tokio::test]
async fn redo_records_are_recovered_and_never_left_behind() {
    let (bank, _log, config) = bank_with_files().await;
    let mut node = Node::serving(&config, &[(CRASH, "after-decision")]).await;
    let id = crash(&bank, &mut node, &[EAST, WEST]).await;
    let other_log = Kind::Postgres.database("").await;
    for other in [bank.config(), logging_to(bank.config(), &other_log.url())] {
        restart(&mut node, &other).await;
        node.assert_fails("Put cluster.log back").await;
    }
    restart(&mut node, &config).await;
    node.until_serving().await;
    bank.assert_works(&node).await;
    assert!(bank.has(WEST, id).await);

    node.stop().await;
    restart(&mut node, &bank.config()).await;
    node.until_serving().await;
    bank.assert_works(&node).await;
}

#[tokio::test]
async fn a_file_with_unsettled_commits_is_not_left() {
    let (bank, _log, config) = bank_with_files().await;
    let mut node = Node::serving(&bank.config(), &[(CRASH, "after-decision")]).await;
    let id = crash(&bank, &mut node, EVERYWHERE).await;
    restart(&mut node, &config).await;
    node.assert_fails("decisions.log holds unsettled commits").await;
    restart(&mut node, &bank.config()).await;
    node.until_serving().await;
    node.stop().await;
    restart(&mut node, &config).await;
    node.until_serving().await;
    bank.assert_works(&node).await;
    assert!(bank.has(WEST, id).await);
}

#[tokio::test]
async fn a_site_does_not_show_half_of_another_logs_commit() {
    let rig = Rig::on_one_server().await;
    let (file, database) = (rig.bank.config(), rig.config("single", QUICK));
    for (first, second) in [(&file, &database), (&database, &file)] {
        let mut node = Node::serving(first, &[(CRASH, "after-decision")]).await;
        let id = crash(&rig.bank, &mut node, &[NORTH, SOUTH]).await;
        // On another machine, whose folder tells it nothing.
        let mut other = Node::serving(second, &[]).await;
        other.until_logged("belongs to another decision log").await;
        teller(&other).await.fails("08006", &count_entry(SOUTH, id)).await;
        other.stop().await;
        node.restart(&[]);
        node.until_serving().await;
        rig.bank.assert_works(&node).await;
        assert!(rig.bank.has(SOUTH, id).await);
        node.stop().await;
    }
}

#[tokio::test]
async fn a_write_that_lands_late_is_undone() {
    let rig = Rig::on_one_server().await;
    let mut node = Node::serving(&rig.config("single", QUICK), &[]).await;
    let (client, rival) = (teller(&node).await, rig.log.owner().connect().await);
    rival.run("BEGIN; LOCK tiergate_log.decisions").await;
    let (id, outcome) = rig.bank.transfer(&client, EVERYWHERE, Style::Interactive).await;
    assert_eq!(outcome, "08007");
    assert!(in_doubt(&node).await.iter().all(|row| row.ends_with("|unknown")));
    assert_eq!(rig.bank.databases[NORTH].prepared().await.len(), 1);
    rival.run("ROLLBACK").await;
    rig.bank.assert_works(&node).await;
    rig.until_trimmed().await;
    assert!(!rig.bank.has(NORTH, id).await);

    // One that the database refuses is known not to have happened.
    rival.run("ALTER TABLE tiergate_log.decisions ADD CONSTRAINT full_up CHECK (false)").await;
    assert_eq!(rig.bank.transfer(&client, EVERYWHERE, Style::Whole).await.1, "58030");
    rival.run("ALTER TABLE tiergate_log.decisions DROP CONSTRAINT full_up").await;
    rig.bank.assert_works(&node).await;
    node.stop().await;
}

#[tokio::test]
async fn a_decision_is_fenced_by_its_own_write() {
    let rig = Rig::on_one_server().await;
    // No heartbeat is due, so only the write can find that the term is over.
    let mut node = Node::serving(&rig.config("single", PATIENT), &[]).await;
    rig.bank.assert_works(&node).await;
    rig.until_trimmed().await;
    let (client, rival) = (teller(&node).await, rig.log.owner().connect().await);
    rival.run("BEGIN; DELETE FROM tiergate_log.terms").await;
    let transfer = rig.bank.transfer(&client, EVERYWHERE, Style::Interactive);
    let ((id, outcome), ()) = join(transfer, async {
        let waiting = "SELECT count(*) FROM pg_stat_activity \
                       WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually("the write", async || rig.log.one(waiting).await == "1").await;
        rival.run("COMMIT").await;
    })
    .await;
    assert_ne!(outcome, "ok");
    node.assert_fails("has taken this one's place").await;
    assert_eq!(rig.log.one("SELECT count(*) FROM tiergate_log.decisions").await, "0");
    node.restart(&[]);
    node.until_serving().await;
    rig.bank.assert_works(&node).await;
    assert!(!rig.bank.has(NORTH, id).await);
}

#[tokio::test]
async fn a_log_that_cannot_be_used_stops_start_up() {
    let rig = Rig::on_one_server().await;
    let config = rig.config("single", QUICK);
    let mut first = Node::serving(&config, &[]).await;
    rig.hold_terms().await;
    Node::start(&config, &[]).assert_fails("holds the lease on the decision log").await;
    let heartbeat = async || rig.log.one("SELECT heartbeat FROM tiergate_log.terms").await;
    let last = heartbeat().await;
    eventually("the first to renew its lease", async || heartbeat().await != last).await;
    first.stop().await;

    // Under a name that the configuration cannot tell from another server's.
    let alias = rig.bank.databases[NORTH].url().replace("127.0.0.1", "127.1");
    let mut node = Node::start(&logging_to(rig.bank.config(), &alias), &[]);
    node.assert_fails("holds the decision log").await;

    let wrong = rig.log.url().replace(PASSWORD, &format!("{PASSWORD}-not"));
    Node::start(&logging_to(rig.bank.config(), &wrong), &[]).assert_fails("password").await;

    rig.log.run("UPDATE tiergate_log.header SET version = 2").await;
    Node::start(&rig.config("failover", ""), &[]).assert_fails("format version 2").await;
}
