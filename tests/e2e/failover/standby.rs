//! A standby takes the place of a proxy that dies, freezes or stops.

use std::cell::Cell;
use std::io::{Write, read_to_string};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use tiergate_tests::{Cluster, Signal, eventually, free_port, run};
use tokio::task::spawn_blocking;

use super::rig::{Node, PATIENT, QUICK, Rig};
use crate::crashes::bank::{Door, EVERYWHERE, NORTH, Style, count_entry, teller};

/// By the default settings.
const PROMISED: Duration = Duration::from_secs(10);

/// Real psql, with both proxies in its connection string.
async fn psql(first: &Node, second: &Node, sql: &str) -> String {
    let hosts = format!("host=127.0.0.1,127.0.0.1 port={},{}", first.port, second.port);
    let mut psql = first.login("teller", "north").command("psql");
    run(psql.args(["-XAtw", "-c", sql, &format!("{hosts} connect_timeout=4")]), "").await.success()
}

async fn replace_under_load(signal: Signal) {
    let rig = Rig::on_two_servers().await;
    let config = rig.config("failover", "");
    let mut active = Node::serving(&config, &[]).await;
    let mut standby = Node::standing_by(&config).await;
    let count = "SELECT count(*) FROM north_accounts";
    assert_eq!(psql(&standby, &active, count).await, "4\n");

    let (ports, stop) = ([active.port, standby.port], Cell::new(false));
    let tellers = join_all((0..4).map(|seed| rig.work(&ports, &stop, seed)));
    let operator = async {
        rig.until_commits(20).await;
        assert!(!standby.listens());
        active.signal(signal);
        let start = Instant::now();
        standby.until_serving().await;
        let client = teller(&standby).await;
        let works = async || rig.bank.transfer(&client, EVERYWHERE, Style::Whole).await.1 == "ok";
        eventually("a commit", works).await;
        let time = start.elapsed();
        println!("{signal:?}: the standby committed after {time:.2?}");
        assert!(time < PROMISED, "{time:?}");

        assert_eq!(psql(&active, &standby, count).await, "4\n");
        if signal == Signal::Stop {
            active.thaw().await;
        }
        rig.until_commits(20).await;
        active.restart(&[]);
        active.until_logged("holds the lease").await;
        assert!(!active.listens());
        stop.set(true);
    };
    join(tellers, operator).await;
    rig.bank.assert_works(&standby).await;
    rig.until_trimmed().await;
}

#[tokio::test]
async fn a_killed_proxy_is_replaced_under_load() {
    replace_under_load(Signal::Kill).await;
}

#[tokio::test]
async fn a_frozen_proxy_is_replaced_under_load_and_stops_when_it_thaws() {
    replace_under_load(Signal::Stop).await;
}

/// The proxy dies or freezes at `step` of one transfer.
async fn replace_at(fault: &str, step: &str, commits: bool) {
    let rig = Rig::on_one_server().await;
    let config = rig.config("failover", QUICK);
    let mut active = Node::serving(&config, &[(fault, step)]).await;
    rig.hold_terms().await;
    let mut standby = Node::standing_by(&config).await;
    let client = teller(&active).await;
    let transfer = rig.bank.transfer(&client, EVERYWHERE, Style::Interactive);
    let freezes = fault == "TIERGATE_FREEZE_AT";
    let operator = async {
        if freezes {
            active.until_frozen().await;
        } else {
            active.ended().await;
        }
        rig.release_terms().await;
        standby.until_serving().await;
        // The first answer from each site already shows the outcome.
        let reader = teller(&standby).await;
        for &site in EVERYWHERE {
            eventually("an answer", async || {
                let rows = reader.try_rows(&count_entry(site, 0)).await;
                rows.map(|rows| assert_eq!(rows == ["1"], commits, "{step}")).is_ok()
            })
            .await;
        }
        if freezes {
            active.thaw().await;
        }
    };
    join(transfer, operator).await;
    rig.bank.assert_works(&standby).await;
    assert_eq!(rig.bank.has(NORTH, 0).await, commits, "{step}");
    rig.until_trimmed().await;
}

#[tokio::test]
async fn a_crash_on_either_side_of_the_decision() {
    let steps = [
        ("after-first-prepare", false),
        ("before-decision", false),
        ("after-decision", true),
        ("after-first-commit", true),
    ];
    join_all(steps.map(|(step, commits)| replace_at("TIERGATE_CRASH_AT", step, commits))).await;
}

#[tokio::test]
async fn a_freeze_on_either_side_of_the_decision() {
    let steps = [("before-prepare", false), ("before-decision", false), ("after-decision", true)];
    join_all(steps.map(|(step, commits)| replace_at("TIERGATE_FREEZE_AT", step, commits))).await;
}

#[tokio::test]
async fn a_thawed_proxy_neither_reads_nor_commits() {
    let rig = Rig::on_one_server().await;
    let config = rig.config("failover", QUICK);
    let mut active = Node::serving(&config, &[]).await;
    rig.hold_terms().await;
    let mut standby = Node::standing_by(&config).await;
    // Each holds a row's lock, and has let go of the advisory locks by which it could be found.
    let north = active.login("teller", "north");
    let (plain, nested, reader) =
        (north.connect().await, north.connect().await, north.connect().await);
    let spoil = |id| format!("BEGIN; UPDATE north_accounts SET balance = 1000 WHERE id = {id}");
    plain.run(&format!("{}; SELECT pg_advisory_unlock_all()", spoil(0))).await;
    nested.run(&format!("{}; SAVEPOINT a", spoil(1))).await;
    nested
        .fails("22012", "SELECT pg_advisory_unlock_all(), 1 / n FROM generate_series(0, 0) n")
        .await;
    nested.run("ROLLBACK TO a").await;
    let failed = north.connect().await;
    failed.run(&format!("{}; SAVEPOINT a", spoil(2))).await;
    failed
        .fails("22012", "SELECT pg_advisory_unlock_all(), 1 / n FROM generate_series(0, 0) n")
        .await;
    reader.run("TABLE south_accounts").await;
    active.signal(Signal::Stop);
    rig.release_terms().await;
    standby.until_serving().await;
    let teller = standby.login("teller", "north").connect().await;
    teller.run("SELECT FROM north_accounts WHERE id < 3 FOR UPDATE NOWAIT").await;
    rig.bank.assert_works(&standby).await;

    let late = [(&plain, "COMMIT"), (&nested, "COMMIT"), (&reader, "TABLE south_accounts")];
    let late = join_all(late.map(|(client, sql)| client.outcome(sql)));
    let (outcomes, ()) = join(late, async {
        tokio::task::yield_now().await;
        active.thaw().await;
    })
    .await;
    assert!(!outcomes.contains(&"ok".into()), "{outcomes:?}");
    rig.bank.assert_works(&standby).await;
    assert!(!standby.log().contains("was lost"), "{}", standby.log());
}

#[tokio::test]
async fn a_clean_stop_hands_over_at_once_to_the_file_as_it_is() {
    let rig = Rig::on_one_server().await;
    let config = rig.config("failover", PATIENT);
    let mut active = Node::serving(&config, &[]).await;
    let (mut standby, mut spare) =
        (Node::standing_by(&config).await, Node::standing_by(&config).await);
    spare.stop().await;
    standby.rewrite("[nonsense");
    standby.signal(Signal::Hangup);
    standby.until_logged("the reload was refused").await;
    standby.rewrite(config.clone().user("newcomer", "low"));
    rig.bank.assert_works(&active).await;

    active.stop().await;
    standby.until_serving().await;
    rig.bank.assert_works(&standby).await;
    standby.login("newcomer", "north").connect().await.run("TABLE north_accounts").await;
}

#[tokio::test]
async fn a_standby_keeps_to_a_file_that_it_could_serve() {
    let rig = Rig::on_one_server().await;
    let config = rig.config("failover", PATIENT);
    let mut active = Node::serving(&config, &[]).await;
    let mut standby = Node::standing_by(&config).await;
    for section in ["handlers.h", "scheduler"] {
        let broken = config.clone().section(section, "library = 'gone.so'");
        Node::start(&broken, &[]).assert_fails("gone.so").await;
        standby.rewrite(broken);
    }
    active.stop().await;
    standby.until_serving().await;
    assert!(standby.log().contains("the reload was refused"), "{}", standby.log());
    rig.bank.assert_works(&standby).await;
}

fn health(port: u16) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.write_all(b"GET /health HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").unwrap();
    read_to_string(socket).unwrap().split(' ').nth(1).unwrap().to_owned()
}

#[tokio::test]
async fn a_standby_is_healthy_only_once_it_serves() {
    let (rig, port) = (Rig::on_one_server().await, free_port());
    let config = rig.config("failover", PATIENT);
    let mut active = Node::serving(&config, &[]).await;
    let mut standby =
        Node::standing_by(&config.server(&format!("http = '127.0.0.1:{port}'"))).await;
    assert_eq!(health(port), "503");
    active.stop().await;
    standby.until_serving().await;
    assert_eq!(health(port), "200");
}

#[tokio::test]
async fn a_restart_of_the_log_leaves_one_proxy_serving() {
    let (sites, server) = (Cluster::shared(), Cluster::private(&[]));
    let rig = Rig::on([sites.clone(), sites.clone()], &server).await;
    let config = rig.config("failover", "lease_timeout = '3s'");
    let mut active = Node::serving(&config, &[]).await;
    let mut standby = Node::standing_by(&config).await;
    let (ports, stop) = ([active.port, standby.port], Cell::new(false));
    let tellers = join_all((0..2).map(|seed| rig.work(&ports, &stop, seed)));
    let in_background = async |action: fn(&Cluster)| {
        let server = server.clone();
        spawn_blocking(move || action(&server)).await.unwrap();
    };
    let operator = async {
        rig.until_commits(10).await;
        in_background(Cluster::kill_outright).await;
        // For longer than the lease, during which work at one site goes on.
        tokio::time::sleep(Duration::from_secs(4)).await;
        teller(&active).await.run("CREATE TABLE east_notes (id integer)").await;
        in_background(Cluster::start).await;
        rig.until_commits(10).await;
        stop.set(true);
    };
    join(tellers, operator).await;
    assert!(active.serves() && !standby.listens());
    rig.bank.assert_works(&active).await;

    // The standby has come through it too.
    active.stop().await;
    standby.until_serving().await;
    rig.bank.assert_works(&standby).await;
}
