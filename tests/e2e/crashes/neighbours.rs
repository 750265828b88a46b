//! Other proxies, and other users of prepared transactions, at the same sites.

use std::fs;

use tiergate_tests::{Process, scratch};

use super::bank::{Bank, EVERYWHERE, NORTH, SITES, Style, teller};
use crate::TIERGATE;

#[tokio::test]
async fn a_second_proxy_is_kept_off_each_site() {
    let bank = Bank::on_one_server().await;
    let first = bank.serve();
    bank.assert_works(&first).await;
    for (name, database) in SITES.iter().zip(&bank.databases) {
        let config = tiergate_tests::Config::three_levels().site(name, database, "");
        let folder = scratch();
        fs::write(folder.path().join("second.toml"), config.to_string()).unwrap();
        let mut command = TIERGATE.command(folder.path());
        let ended = Process::start(command.args(["serve", "--config", "second.toml"]), "").wait();
        assert_eq!(ended.code, Some(1), "{}", ended.text());
        assert!(ended.stderr.contains("another proxy") && ended.stderr.contains(name), "{ended:?}");
    }
    bank.assert_works(&first).await;

    drop(first);
    bank.assert_works(&bank.serve()).await;
}

#[tokio::test]
async fn the_prepared_transactions_of_others_are_left_alone() {
    let bank = Bank::on_one_server().await;
    let north = &bank.databases[NORTH];
    // A proxy with another state_dir, and so another log, leaves one that looks much like ours.
    let mut stranger = bank.serve();
    bank.crash(&mut stranger, "before-decision", EVERYWHERE, Style::Interactive).await;
    let strangers = north.prepared().await.remove(0);
    stranger.restart();
    bank.assert_sound(&stranger).await;
    drop(stranger);
    let mut names = [strangers, format!("by hand in {}", north.owner().database)];
    for name in &names {
        north.run(&format!("BEGIN; PREPARE TRANSACTION '{name}'")).await;
    }

    let mut proxy = bank.serve();
    for _ in 0..2 {
        let client = teller(&proxy).await;
        let works = async || bank.transfer(&client, EVERYWHERE, Style::Whole).await.1 == "ok";
        tiergate_tests::eventually("a commit", works).await;
        proxy.restart();
    }
    let mut left = north.prepared().await;
    left.sort();
    names.sort();
    assert_eq!(left, names);
    for name in &names {
        north.run(&format!("ROLLBACK PREPARED '{name}'")).await;
    }
    bank.assert_works(&proxy).await;
}
