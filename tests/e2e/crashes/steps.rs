//! The proxy dies at a chosen step of a commit, and the next one finishes the job.

use tiergate_tests::{Cluster, eventually};

use super::bank::{
    Bank, EAST, EVERYWHERE, NORTH, SOUTH, Style, WEST, count_entry, in_doubt, teller,
};
use crate::TIERGATE;

/// Each step, and whether a transfer that reaches it must commit.
const STEPS: [(&str, bool); 6] = [
    ("before-prepare", false),
    ("after-first-prepare", false),
    ("before-decision", false),
    ("after-decision", true),
    ("after-first-commit", true),
    ("after-commit", true),
];

async fn crash_at_each_step(bank: &Bank, sites: &[usize], style: Style) {
    let mut proxy = bank.serve();
    // Early prepare has no step of its own to stop at. `midway` kills the proxy during one.
    let first = if matches!(style, Style::Whole) { 2 } else { 0 };
    for &(step, commits) in &STEPS[first..] {
        let id = bank.crash(&mut proxy, step, sites, style).await;
        proxy.restart();
        // The first answer from each site already shows the outcome.
        let reader = teller(&proxy).await;
        for &site in sites {
            let sql = count_entry(site, id);
            eventually("an answer", async || {
                let Ok(rows) = reader.try_rows(&sql).await else { return false };
                assert_eq!(rows == ["1"], commits, "{step}: {sql}");
                true
            })
            .await;
        }
        bank.assert_sound(&proxy).await;
    }
    bank.assert_works(&proxy).await;
}

#[tokio::test]
async fn two_servers_and_two_files() {
    let bank = Bank::on_two_servers().await;
    for style in [Style::Interactive, Style::Whole] {
        crash_at_each_step(&bank, EVERYWHERE, style).await;
    }
}

#[tokio::test]
async fn two_databases_of_one_server() {
    crash_at_each_step(&Bank::on_one_server().await, &[NORTH, SOUTH], Style::Interactive).await;
}

#[tokio::test]
async fn two_files_alone() {
    crash_at_each_step(&Bank::on_one_server().await, &[EAST, WEST], Style::Interactive).await;
}

#[tokio::test]
async fn a_crash_during_recovery() {
    let bank = Bank::on_one_server().await;
    let mut proxy = bank.serve();
    for (step, commits) in [("before-decision", false), ("after-decision", true)] {
        let id = bank.crash(&mut proxy, step, EVERYWHERE, Style::Interactive).await;
        assert_eq!(bank.books().await[NORTH].prepared.len(), 1);
        let ended = proxy.restart_to_end(&[("TIERGATE_CRASH_AT", "during-recovery")]);
        assert_ne!(ended.code, Some(0));
        proxy.restart();
        bank.assert_works(&proxy).await;
        assert_eq!(bank.has(WEST, id).await, commits, "{step}");
    }
}

#[tokio::test]
async fn a_site_that_is_down_at_the_restart_is_recovered_when_it_returns() {
    let bank = Bank::on_two_servers().await;
    let mut proxy = bank.serve();
    for (step, commits) in [("before-decision", false), ("after-decision", true)] {
        let id = bank.crash(&mut proxy, step, EVERYWHERE, Style::Interactive).await;
        let name = bank.databases[SOUTH].prepared().await.remove(0);
        bank.servers[SOUTH].kill_outright();
        // The decision must outlast more work, and another restart, while the site is away.
        for _ in 0..2 {
            proxy.restart();
            let client = teller(&proxy).await;
            let others = [NORTH, EAST, WEST];
            let works = async || bank.transfer(&client, &others, Style::Whole).await.1 == "ok";
            eventually("the other sites to serve", works).await;
            client.fails("08006", &count_entry(SOUTH, id)).await;
        }
        if commits {
            // The log does not keep the label.
            assert_eq!(in_doubt(&proxy).await, [format!("{name}|south|NULL|commit")]);
            teller(&proxy).await.fails("42501", "SHOW tiergate.in_doubt").await;
        }
        bank.servers[SOUTH].start();
        let settled = async || bank.databases[SOUTH].prepared().await.is_empty();
        eventually("recovery, with no client to prompt it", settled).await;
        assert_eq!(bank.has(SOUTH, id).await, commits, "{step}");
        bank.assert_works(&proxy).await;
    }
}

#[tokio::test]
async fn a_server_that_cannot_prepare_is_reported_and_changes_nothing() {
    let as_shipped = Cluster::private(&["max_prepared_transactions=0"]);
    let bank = Bank::on([Cluster::shared().clone(), as_shipped]).await;
    let report = TIERGATE.run_with(&["check"], bank.config().to_string()).await.success();
    let advice: Vec<_> = report.lines().filter(|line| line.contains("max_prepared")).collect();
    assert!(matches!(advice[..], [it] if it.contains("south") && it.contains("= 16 ")), "{report}");

    let proxy = bank.serve();
    let client = teller(&proxy).await;
    for style in [Style::Interactive, Style::Whole] {
        assert_eq!(bank.transfer(&client, EVERYWHERE, style).await.1, "55000");
        assert_eq!(bank.transfer(&client, &[SOUTH], style).await.1, "ok");
    }
    bank.assert_sound(&proxy).await;
}
