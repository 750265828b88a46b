//! What the audit log records.

use serde_json::json;
use tiergate_tests::{Kind, PASSWORD, Signal, eventually, on_both_kinds, scratch};

use super::Stage;
use crate::plugins::build;

on_both_kinds!(refusals_say_who_what_and_why, every_use_of_a_declassifying_view_is_recorded);

#[tokio::test]
async fn logins_and_label_changes_name_the_user_the_label_and_the_peer() {
    let stage = Stage::new(Kind::Sqlite).await;
    let login = |user| stage.proxy.login(user, "main");
    let client = login("high").label("low").connect().await;
    client.run("SET tiergate.label = 'mid'; SET tiergate.label = 'high'").await;
    let first = stage.recorded(json!({"event": "login", "user": "high", "label": "low"})).await;
    assert!(first["peer"].as_str().unwrap().starts_with("127.0.0.1:"), "{first}");
    assert_eq!(first["version"], 1);
    first["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    for (from, to) in [("low", "mid"), ("mid", "high")] {
        let session = &first["session"];
        let change =
            json!({"event": "label_change", "from": from, "label": to, "session": session});
        stage.recorded(change).await;
    }

    login("mid").password("wrong").refused().await;
    login("nobody").refused().await;
    login("mid").label("high").refused().await;
    stage.proxy.login("mid", "elsewhere").refused().await;
    for (user, password) in [("root", "wrong"), ("nobody", PASSWORD), ("mid", PASSWORD)] {
        stage.get_as(user, password, "/").await;
    }
    for (via, reason, user, label) in [
        ("postgres", "wrong_password", Some("mid"), None),
        ("postgres", "unknown_user", None, None),
        ("postgres", "label", Some("mid"), Some("mid")),
        ("postgres", "unknown_site", Some("mid"), Some("mid")),
        ("http", "wrong_password", Some("root"), None),
        ("http", "unknown_user", None, None),
        ("http", "not_admin", Some("mid"), Some("mid")),
    ] {
        let fields = json!({"via": via, "reason": reason, "user": user, "label": label});
        let record = stage.recorded(fields).await;
        assert!(record["event"] == "login_failed" && record["peer"].is_string(), "{record}");
    }
    assert_eq!(stage.metric("failed_logins_total").await, 4.0);
    stage.recorded(json!({"event": "login", "via": "http", "user": "root", "label": "high"})).await;
}

async fn refusals_say_who_what_and_why(kind: Kind) {
    let stage = Stage::new(kind).await;
    let deep = format!("SELECT {}1{}", "abs(".repeat(2000), ")".repeat(2000));
    for (user, sql, reason, rule, object) in [
        ("low", "TABLE patients", "label", "reading", Some("patients")),
        ("high", "DELETE FROM wards", "label", "writing", Some("wards")),
        ("mid", "SET tiergate.label = 'high'", "label", "taking a label", Some("high")),
        ("mid", "SET tiergate.label = 'low'", "label", "lowering", None),
        ("clerk", "DELETE FROM wards", "right", "delete", Some("wards")),
        ("clerk", "SET tiergate.roles = 'everything'", "right", "role", None),
        ("clerk", "SHOW tiergate.feeds", "right", "admin", None),
        ("low", "COPY wards TO PROGRAM 'true'", "guard", "reaching past", None),
        ("low", "SET session_replication_role = replica", "guard", "setting", None),
        ("low", &deep, "limit", "depth", None),
    ] {
        let client = stage.connect(user).await;
        let state = client.outcome(sql).await;
        let fields = json!({"user": user, "reason": reason, "sqlstate": state, "object": object});
        eventually(&format!("{fields} for {rule}"), async || {
            let fits = |it: &&_| super::has(it, &fields) && it["event"] == "refusal";
            stage.records().iter().filter(fits).any(|it| it["rule"].to_string().contains(rule))
        })
        .await;
    }
    assert_eq!(stage.metric("refusals_total{label='low',reason='right'}").await, 3.0);
}

#[tokio::test]
async fn a_sites_own_refusal_is_recorded() {
    let stage = Stage::new(Kind::Postgres).await;
    stage.database.run("REVOKE SELECT ON wards FROM current_user").await;
    stage.connect("low").await.fails("42501", "TABLE wards").await;
    stage.recorded(json!({"event": "refusal", "reason": "site", "object": "wards"})).await;
}

async fn every_use_of_a_declassifying_view_is_recorded(kind: Kind) {
    let mut stage = Stage::new(kind).await;
    let (low, mid) = (stage.connect("low").await, stage.connect("mid").await);
    let prepared = low.prepare("SELECT n FROM census").await.unwrap();
    low.run("PREPARE p AS SELECT n FROM census; TABLE wards").await;
    let mut uses = 0;
    for _ in 0..3 {
        low.query(&prepared, &[]).await.unwrap();
        uses += 1;
        for sql in [
            "SELECT n FROM census LIMIT 5",
            "SELECT n FROM doubled",
            "EXECUTE p",
            "COPY (SELECT n FROM census) TO STDOUT",
            "BEGIN; DECLARE c CURSOR FOR SELECT n FROM census; FETCH c; COMMIT",
            "BEGIN; UPDATE wards SET name = (SELECT n::text FROM census); COMMIT",
        ] {
            let mut wire = stage.proxy.login("low", "main").wire().await;
            let replies = match sql.starts_with("COPY") {
                true => wire.query(sql).ready().await.gists('E'),
                false => low.try_rows(sql).await.err().iter().map(|it| format!("{it:?}")).collect(),
            };
            assert!(replies.is_empty(), "{sql}: {replies:?}");
            uses += 1;
        }
    }
    let handler = r#"{"rules": [{"action": "rollback", "run": ["SELECT n FROM census"]}]}"#;
    mid.run(&format!("BEGIN; SET LOCAL tiergate.handler = '{handler}'")).await;
    mid.run("SELECT id, n FROM wards, census").await;
    low.run("UPDATE wards SET name = 'south'").await;
    mid.run("COMMIT").await;

    // A stop flushes the log, so the counts are final.
    stage.proxy.signal(Signal::Terminate);
    stage.proxy.wait();
    let by =
        |user| json!({"event": "declassification", "view": "census", "site": "main", "user": user});
    assert_eq!(stage.count(&by("low")), uses);
    assert_eq!(stage.count(&by("mid")), 3, "the statement, the handler's, and the replay");
}

#[tokio::test]
async fn commits_that_give_up_serializability_are_recorded() {
    let careless = "rules = [{ action = 'ignore' }]";
    let stage = Stage::with(Kind::Sqlite, |it| it.section("handlers.careless", careless)).await;
    let (low, high) = (stage.connect("low").await, stage.connect("high").await);
    for (setting, outcome) in [
        ("handler = ''", "ok"),
        ("commit = 'sep'", "40001"),
        ("handler = 'careless'", "ok"),
        ("commit = 'ep'", "ok"),
    ] {
        high.run(&format!("BEGIN; SET LOCAL tiergate.{setting}; SELECT id FROM wards")).await;
        low.run("UPDATE wards SET name = 'south'").await;
        assert_eq!(high.outcome("COMMIT").await, outcome, "{setting}");
    }
    stage.recorded(json!({"protocol": "asep", "reason": "handler", "handler": "careless"})).await;
    stage.recorded(json!({"protocol": "ep", "reason": "missed_signal", "user": "high"})).await;
    assert_eq!(stage.count(&json!({"event": "not_serializable", "label": "high"})), 2);
    for (series, value) in [
        ("commits_total{label='high',protocol='asep',outcome='committed'}", 1.0),
        ("commits_total{label='high',protocol='asep',outcome='not_serializable'}", 1.0),
        ("commits_total{label='high',protocol='ep',outcome='not_serializable'}", 1.0),
        ("commits_total{label='high',protocol='sep',outcome='aborted'}", 1.0),
        ("commits_total{label='low',protocol='asep',outcome='committed'}", 4.0),
        ("signals_total{label='high',outcome='handled'}", 2.0),
        ("signals_total{label='high',outcome='aborted'}", 1.0),
    ] {
        assert_eq!(stage.metric(series).await, value, "{series}");
    }
}

#[tokio::test]
async fn reloads_are_recorded_good_or_bad() {
    let mut stage = Stage::new(Kind::Sqlite).await;
    stage.proxy.reload(stage.config.clone().section("scheduler", "name = 'fifo'")).unwrap();
    stage.recorded(json!({"event": "reload", "scheduler": "fifo", "user": null})).await;
    stage.proxy.reload(stage.config.clone().user("eva", "cosmic")).unwrap_err();
    let record = stage.recorded(json!({"event": "reload_failed"})).await;
    assert!(record["error"].as_str().unwrap().contains("users.eva.clearance"), "{record}");
}

const BROKEN_HANDLER: &str = r#"
struct Broken;

impl tiergate_sdk::Handler for Broken {
    const NAME: &std::ffi::CStr = c"broken";

    fn new(_: &mut tiergate_sdk::Options) -> Result<Self, String> {
        Ok(Self)
    }

    fn choose(&self, _: &tiergate_sdk::Situation) -> Result<tiergate_sdk::Choice, String> {
        Err("cannot run SELECT 'canary'".into())
    }
}
"#;

#[tokio::test]
async fn plugins_that_fail_are_recorded() {
    let folder = scratch();
    let scheduler = build::in_c(folder.path(), "INVALID").await;
    let add = |source: String| source.replace("export!(", "export!(handler = Broken, ");
    let handler = build::in_rust(folder.path(), |source| add(source) + BROKEN_HANDLER).await;
    let stage = Stage::with(Kind::Postgres, |config| {
        let config = config.section("scheduler", &format!("library = {scheduler:?}"));
        config.section("handlers.mine", &format!("library = {handler:?}"))
    })
    .await;
    let (low, high) = (stage.connect("low").await, stage.connect("high").await);
    high.run("BEGIN; SET LOCAL tiergate.handler = 'mine'; TABLE wards").await;
    low.run("BEGIN; UPDATE wards SET name = 'a'").await;
    let mut first = stage.queue("low", "UPDATE wards SET name = 'b'").await;
    let mut second = stage.queue("low", "UPDATE wards SET name = 'c'").await;
    low.run("COMMIT").await;
    tokio::join!(first.ready(), second.ready());
    high.fails("40001", "COMMIT").await.mentions(&["canary"]);

    let record = stage.recorded(json!({"event": "scheduler_fallback", "label": "low"})).await;
    assert!(record["error"].as_str().unwrap().contains("not waiting"), "{record}");
    let failure =
        json!({"event": "handler_failed", "handler": "mine", "site": "main", "user": "high"});
    assert!(!stage.recorded(failure).await.to_string().contains("canary"));
    assert_eq!(stage.metric("scheduler_fallback{label='low'}").await, 1.0);
    assert_eq!(stage.metric("handler_failures_total{label='high'}").await, 1.0);
    assert!(stage.get("junior", "/").await.contains("replaced by fifo"));
}
