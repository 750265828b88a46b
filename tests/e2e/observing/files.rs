//! The audit log's files, under rotation, crashes, floods and a failing disk.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use tiergate_tests::{Kind, Signal, eventually};

use super::Stage;

async fn stage(keys: &str) -> Stage {
    Stage::with(Kind::Sqlite, |config| config.section("audit", keys)).await
}

#[tokio::test]
async fn files_are_private_bounded_and_rotated_in_order() {
    let mut stage = stage("max_size = '1kB'\nkeep = 2").await;
    for _ in 0..30 {
        stage.connect("low").await;
    }
    stage.connect("mid").await;
    stage.proxy.signal(Signal::Terminate);
    stage.proxy.wait();
    let file = |suffix| stage.audit_file().with_added_extension(suffix);
    assert!(!file("3").exists());
    let mut records = Vec::<Value>::new();
    for path in [file("2"), file("1"), stage.audit_file()] {
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.len() <= 1024, "{text}");
        records.extend(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    }
    assert!(records.len() > 10 && records.is_sorted_by_key(|it| it["time"].to_string()));
    assert_eq!(records.last().unwrap()["user"], "mid");
}

#[tokio::test]
async fn a_torn_line_is_cut_off_and_reported() {
    let mut stage = stage("").await;
    stage.connect("low").await;
    stage.recorded(json!({"user": "low"})).await;
    stage.proxy.kill();
    let mut file = fs::File::options().append(true).open(stage.audit_file()).unwrap();
    write!(file, "{{\"version\":1,\"ti{}", "\0".repeat(5000)).unwrap();
    stage.proxy.restart();
    stage.connect("mid").await;
    stage.recorded(json!({"user": "mid"})).await;
    let events: Vec<_> = stage.records().iter().map(|it| it["event"].clone()).collect();
    assert_eq!(events, ["start", "login", "torn", "start", "login"]);
    stage.recorded(json!({"event": "torn", "bytes": 5016})).await;
}

#[tokio::test]
async fn a_flood_loses_only_its_own_records_and_each_loss_is_counted() {
    let mut stage = stage("rate = 1\nqueue = 4").await;
    let (low, high) = (stage.connect("low").await, stage.connect("high").await);
    let mut logins = 1;
    eventually("a declassification to find the queue full", async || {
        for _ in 0..10 {
            stage.connect("high").await;
            logins += 1;
        }
        let fresh = stage.connect("high").await;
        logins += 1;
        fresh.outcome("TABLE census").await == "42501"
    })
    .await;
    assert_eq!(high.one("SELECT count(*) FROM patients").await, "1");
    for _ in 0..200 {
        assert_eq!(low.one("TABLE census").await, "1");
    }
    let lost = stage.metric("audit_lost_total{label='high'}").await;
    assert!(lost > 0.0 && stage.get("root", "/").await.contains("Audit records lost"));
    assert!(!stage.get("junior", "/").await.contains("Audit records lost"));
    stage.proxy.signal(Signal::Terminate);
    stage.proxy.wait();

    assert_eq!(stage.count(&json!({"event": "declassification", "label": "low"})), 200);
    assert_eq!(stage.count(&json!({"event": "lost", "label": "low"})), 0);
    let losses = stage.records().into_iter().filter(|it| it["event"] == "lost");
    let lost: u64 = losses.map(|it| it["records"].as_u64().unwrap()).sum();
    let written =
        ["login", "refusal"].map(|it| stage.count(&json!({"event": it, "label": "high"})));
    // Beside the logins, one refusal and the high admin's two requests.
    assert_eq!(written[0] + written[1] + lost, logins + 3);
}

#[tokio::test]
async fn while_the_file_cannot_be_written_only_declassification_is_refused() {
    let stage = stage("").await;
    stage.recorded(json!({"event": "start"})).await;
    fs::remove_file(stage.audit_file()).unwrap();
    fs::create_dir(stage.audit_file()).unwrap();
    let low = stage.connect("low").await;
    eventually("the failure", async || stage.metric("audit_up").await == 0.0).await;
    low.fails("42501", "TABLE census").await.mentions(&["census", "audit"]);
    low.run("UPDATE wards SET name = 'south'").await;

    fs::remove_dir(stage.audit_file()).unwrap();
    stage.recorded(json!({"event": "refusal", "reason": "audit", "object": "census"})).await;
    assert_eq!(stage.count(&json!({"event": "login", "user": "low"})), 1);
    eventually("the view to serve", async || low.outcome("TABLE census").await == "ok").await;
    assert_eq!(stage.proxy.log().matches("cannot write the audit log").count(), 1);
}

#[tokio::test]
async fn a_log_that_cannot_be_opened_stops_the_start() {
    let mut stage = stage("").await;
    stage.proxy.kill();
    fs::remove_file(stage.audit_file()).unwrap();
    fs::create_dir(stage.audit_file()).unwrap();
    let output = stage.proxy.restart_to_end(&[]);
    assert!(output.code == Some(1) && output.text().contains("audit log"), "{}", output.text());
}
