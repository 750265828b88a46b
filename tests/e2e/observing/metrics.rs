//! The metrics and the list of sessions, and what a low admin sees of them.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tiergate_tests::{Cluster, Kind, PASSWORD, eventually, on_both_kinds, run};

use super::{Stage, has};

on_both_kinds!(a_low_admin_sees_not_one_byte_of_high_activity);

/// The samples that Prometheus's own parser finds. `trusted` is a certificate, for HTTPS.
pub async fn scrape(stage: &Stage, trusted: Option<&Path>) -> Vec<Value> {
    let clients = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/clients");
    let python = clients.join(".installed/python/bin/python");
    assert!(python.exists(), "{} is missing: run `make clients`", python.display());
    let scheme = if trusted.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://127.0.0.1:{}/metrics", stage.proxy.http_port());
    let mut command = Command::new(python);
    command.arg(clients.join("scrape.py")).args([&url, "root", PASSWORD]).args(trusted);
    let output = run(&mut command, "").await.success();
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn prometheus_reads_what_happened() {
    let stage = Stage::with(Kind::Postgres, |config| {
        let config = config.section(r#"roles.'a"b\c'"#, "rights = { wards = ['select'] }");
        config.user_with("odd", "low", r#"roles = ['a"b\c', 'clerk']"#)
    })
    .await;
    let (odd, holder) = (stage.connect("odd").await, stage.connect("low").await);
    odd.run("TABLE wards").await;
    odd.run("BEGIN; SELECT pg_sleep(0.06) FROM wards; COMMIT; BEGIN; TABLE wards; ROLLBACK").await;
    odd.run("SET tiergate.roles = 'clerk'").await;
    odd.run("TABLE wards").await;
    holder.run("BEGIN; UPDATE wards SET name = 'a'").await;
    let mut waiter = stage.queue("clerk", "BEGIN; TABLE wards").await;

    let samples = scrape(&stage, None).await;
    let value = |name: &str, mut tags: Value| {
        tags["name"] = format!("tiergate_{name}").into();
        let found: Vec<_> = samples.iter().filter(|it| has(it, &tags)).collect();
        assert_eq!(found.len(), 1, "{tags}: {found:?}");
        found[0]["value"].as_f64().unwrap()
    };
    let (low, odd_role) = (json!({"label": "low"}), json!({"role": r#"a"b\c"#}));
    for (name, tags, expected) in [
        ("site_up", json!({"site": "main"}), 1.0),
        ("clients", low.clone(), 3.0),
        ("pool_size", low.clone(), 16.0),
        ("pool_in_use", low.clone(), 1.0),
        ("pool_waiting", low.clone(), 1.0),
        ("in_doubt", low.clone(), 0.0),
        ("rollbacks_total", low.clone(), 1.0),
        ("waiting", json!({"role": "clerk"}), 1.0),
        ("transaction_seconds_count", odd_role.clone(), 3.0),
        ("transaction_seconds_count", json!({"role": "clerk"}), 4.0),
        ("transaction_seconds_bucket", json!({"role": "clerk", "le": "+Inf"}), 4.0),
    ] {
        assert_eq!(value(name, tags), expected, "{name}");
    }
    assert!(value("transaction_seconds_sum", odd_role) >= 0.06);
    assert!(value("transaction_seconds_bucket", json!({"role": "clerk", "le": "0.05"})) < 4.0);

    holder.run("COMMIT").await;
    waiter.ready().await;
    assert_eq!(stage.metric("waiting{label='low',role='clerk'}").await, 0.0);
    assert_eq!(stage.metric("wait_seconds_count{label='low',role='clerk'}").await, 1.0);
    drop((odd, holder, waiter));
    eventually("clients to go", async || stage.metric("clients{label='low'}").await == 0.0).await;
}

#[tokio::test]
async fn a_deadlock_and_a_site_that_is_down_are_counted() {
    let absent = "url = 'sqlite:absent/folder.db'";
    let stage = Stage::with(Kind::Postgres, |config| config.section("sites.gone", absent)).await;
    let (first, second) = (stage.connect("low").await, stage.connect("low").await);
    for client in [&first, &second] {
        client.run("BEGIN; TABLE wards").await;
    }
    tokio::join!(first.outcome("DELETE FROM wards"), second.outcome("DELETE FROM wards"));
    assert_eq!(stage.metric("deadlocks_total{label='low'}").await, 1.0);
    assert_eq!(stage.metric("site_up{site='gone'}").await, 0.0);
    assert!(stage.get("root", "/").await.contains("<b>gone</b> cannot serve"));
}

#[tokio::test]
async fn a_commit_in_doubt_is_shown_at_its_label_and_named_only_at_the_top() {
    let server = Cluster::private(&[]);
    let database =
        server.database("CREATE TABLE late (id integer UNIQUE INITIALLY DEFERRED)").await;
    let stage = Stage::with(Kind::Sqlite, |config| {
        let config = config.user_with("deputy", "mid", "admin = true");
        config.site("far", &database, "tables.late = 'mid'")
    })
    .await;
    let (owner, mid) = (database.owner().connect().await, stage.connect("mid").await);
    owner.run("BEGIN; INSERT INTO late VALUES (1)").await;
    mid.run("BEGIN; INSERT INTO late VALUES (1)").await;
    tokio::join!(mid.fails("08007", "COMMIT"), async {
        let blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted";
        eventually("the commit to wait", async || owner.one(blocked).await == "1").await;
        server.kill_outright();
    });

    assert_eq!(stage.metric("in_doubt{label='mid',site='far'}").await, 1.0);
    let unknown = "commits_total{label='mid',protocol='asep',outcome='unknown'}";
    assert_eq!(stage.metric(unknown).await, 1.0);
    let listed = async |admin| stage.connect(admin).await.rows("SHOW tiergate.in_doubt").await;
    assert!(listed("root").await[0].starts_with("backend "));
    assert_eq!(listed("deputy").await, ["NULL|far|mid|unknown"]);
    assert!(listed("junior").await.is_empty());
    assert!(stage.get("deputy", "/").await.contains(">unknown<"));
    assert!(stage.get("junior", "/").await.contains("Every transaction is settled"));
}

#[tokio::test]
async fn every_session_is_listed_with_its_state() {
    let stage = Stage::new(Kind::Sqlite).await;
    let root = stage.connect("root").await;
    let rising = stage.proxy.login("high", "main").label("low").connect().await;
    let (holder, open) = (stage.connect("low").await, stage.connect("mid").await);
    holder.run("BEGIN; UPDATE wards SET name = 'a'").await;
    open.run("BEGIN").await;
    rising.run("SET tiergate.label = 'mid'; SET tiergate.roles = ''").await;
    let _waiter = stage.queue("clerk", "BEGIN; TABLE wards").await;
    let expected = [
        "clerk|low|clerk|waiting",
        "low|low|everything|idle in transaction",
        "high|mid||idle",
        "mid|mid|everything|idle in transaction",
        "root|high||running",
    ];
    let listed = async || {
        let rows = root.rows("SHOW tiergate.sessions").await;
        rows.iter().map(|row| row.split('|').map(str::to_owned).collect()).collect::<Vec<Vec<_>>>()
    };
    eventually("the list", async || {
        listed().await.iter().map(|row| row[1..5].join("|")).eq(expected)
    })
    .await;
    let rows = listed().await;
    assert_eq!((&rows[0][5], &*rows[2][0]), (&rows[1][0], "NULL"));
    stage.recorded(json!({"event": "login", "session": rows[0][6], "peer": rows[0][7]})).await;
    assert!(root.rows("SHOW tiergate.feeds").await.is_empty());
}

async fn a_low_admin_sees_not_one_byte_of_high_activity(kind: Kind) {
    let stage = Stage::new(kind).await;
    let (low, junior) = (stage.connect("low").await, stage.connect("junior").await);
    low.run("UPDATE wards SET name = 'south'").await;
    low.fails("42501", "DELETE FROM rota").await;
    let views = ["sessions", "locks", "pools", "in_doubt", "scheduler", "feeds"];
    let views = views.map(|view| format!("SHOW tiergate.{view};")).concat();
    let seen_by = async |admin| [stage.get(admin, "/").await, stage.get(admin, "/metrics").await];
    let (before, rows) = (seen_by("junior").await, junior.rows(&views).await);
    let above = seen_by("root").await;
    assert!(before[0].contains("rota") && !before.concat().contains("mid\""));

    let high = stage.connect("high").await;
    high.run("TABLE wards; TABLE census; UPDATE patients SET name = 'a'").await;
    for table in ["wards", "rota", "census", "doubled"].iter().cycle().take(100) {
        high.fails("42501", &format!("DELETE FROM {table}")).await;
    }
    stage.proxy.login("high", "main").password("wrong").refused().await;
    stage.proxy.login("high", "main").label("low").set("role", "x").refused().await;
    high.run("BEGIN; TABLE wards; UPDATE patients SET name = 'b'").await;
    let _waiter = stage.queue("high", "BEGIN; DELETE FROM patients").await;

    assert_eq!(seen_by("junior").await, before);
    assert_eq!(junior.rows(&views).await, rows);
    assert!(seen_by("root").await.iter().zip(&above).all(|(now, then)| now != then));
}
