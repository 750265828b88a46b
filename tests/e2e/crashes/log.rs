//! A decision log that cannot be written, or that was damaged while the proxy was down.

use std::fs;
use std::path::PathBuf;

use tiergate_tests::Proxy;

use super::bank::{Bank, EVERYWHERE, NORTH, Style, teller};

fn log_file(proxy: &Proxy) -> PathBuf {
    proxy.folder().join("state/decisions.log")
}

/// Makes a transfer while `switch` is on, and gives its outcome.
async fn with_failing_log(switch: &str, restart: bool) -> String {
    let bank = Bank::on_one_server().await;
    let mut proxy = bank.serve();
    bank.assert_works(&proxy).await;
    let switch = proxy.folder().join("state").join(switch);
    fs::write(&switch, "").unwrap();
    let client = teller(&proxy).await;
    let (_, outcome) = bank.transfer(&client, EVERYWHERE, Style::Interactive).await;
    if restart {
        proxy.kill();
    }
    fs::remove_file(switch).unwrap();
    if !restart {
        bank.assert_works(&proxy).await;
    }
    proxy.restart();
    bank.assert_works(&proxy).await;
    outcome
}

#[tokio::test]
async fn a_failed_write_refuses_the_commit() {
    for restart in [false, true] {
        assert_eq!(with_failing_log("fail-log-write", restart).await, "58030");
    }
}

#[tokio::test]
async fn a_failed_sync_is_never_acknowledged() {
    for restart in [false, true] {
        let outcome = with_failing_log("fail-log-sync", restart).await;
        assert!(["58030", "08007"].contains(&outcome.as_str()), "{outcome}");
    }
}

#[tokio::test]
async fn one_site_commits_without_the_log() {
    let bank = Bank::on_one_server().await;
    let proxy = bank.serve();
    bank.assert_works(&proxy).await;
    fs::write(proxy.folder().join("state/fail-log-write"), "").unwrap();
    let client = teller(&proxy).await;
    for &site in EVERYWHERE {
        assert_eq!(bank.transfer(&client, &[site], Style::Whole).await.1, "ok");
    }
    bank.assert_sound(&proxy).await;
}

#[tokio::test]
async fn a_torn_last_record_is_no_decision() {
    let bank = Bank::on_one_server().await;
    let mut proxy = bank.serve();
    let id = bank.crash(&mut proxy, "after-decision", EVERYWHERE, Style::Interactive).await;
    let log = fs::read(log_file(&proxy)).unwrap();
    let end = log.iter().rposition(|&byte| byte != 0).unwrap();
    fs::write(log_file(&proxy), &log[..end - 20]).unwrap();
    proxy.restart();
    bank.assert_works(&proxy).await;
    assert!(!bank.has(NORTH, id).await);

    let id = bank.crash(&mut proxy, "after-decision", EVERYWHERE, Style::Interactive).await;
    proxy.restart();
    bank.assert_works(&proxy).await;
    assert!(bank.has(NORTH, id).await);
}

#[tokio::test]
async fn damage_elsewhere_stops_start_up() {
    let bank = Bank::on_one_server().await;
    let mut proxy = bank.serve();
    for _ in 0..3 {
        bank.assert_works(&proxy).await;
    }
    proxy.kill();
    let log = fs::read(log_file(&proxy)).unwrap();
    let end = log.iter().rposition(|&byte| byte != 0).unwrap();
    for at in [0, end / 4, end / 2] {
        let mut damaged = log.clone();
        damaged[at] ^= 0x55;
        fs::write(log_file(&proxy), &damaged).unwrap();
        let ended = proxy.restart_to_end(&[]);
        assert_eq!(ended.code, Some(1), "byte {at}: {}", ended.text());
        assert!(ended.stderr.contains("decisions.log"), "it names the file: {}", ended.stderr);
        assert!(!ended.stdout.contains("listening"));
        assert_eq!(fs::read(log_file(&proxy)).unwrap(), damaged);
    }
    fs::write(log_file(&proxy), log).unwrap();
    proxy.restart();
    bank.assert_works(&proxy).await;
}
