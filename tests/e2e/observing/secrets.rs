//! Passwords and literals reach no log, no page and no file of the proxy's.

use std::fs;

use serde_json::json;
use tiergate_tests::{Kind, PASSWORD, Signal, on_both_kinds};

use super::Stage;

on_both_kinds!(no_canary_is_kept);

/// Each fails with an error that quotes the canary, unless it starts with `?`.
const STATEMENTS: &str = r#"
    SELECT 1 'canary' 'canary'
    SELECT 'canary
    SELECT 'canary'::integer
    SELECT "canary" FROM wards
    SELECT canary(1)
    SET tiergate.label = 'canary'
    SET tiergate.label = 'x" canary "high'
    SET tiergate.roles = 'canary'
    SET tiergate.site = 'canary'
    SET tiergate.commit = 'canary'
    SET tiergate.handler = 'canary'
    SET tiergate.handler = '{"rules": [{"action": "canary"}]}'
    SET statement_timeout = 'canary'
    SET canary = 1
    SELECT set_config('canary', 'canary', false)
    ?SELECT nextval('canary')
    ?SELECT 'canary'::regclass
    ?SET application_name = 'canary'
    ?SET role = 'canary'
    ?ALTER USER low PASSWORD 'canary'
    ?COPY wards TO '/canary'
    ?DO 'BEGIN RAISE ''canary''; END'
    ?SELECT pg_read_file('canary')
    ?SELECT * FROM patients WHERE name = 'canary'
    ?SELECT n, 'canary' FROM census
    ?INSERT INTO wards VALUES (1, 'canary')"#;

const RAISING: &str = "
    CREATE FUNCTION deny() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        RAISE 'permission denied for table %', NEW.name USING ERRCODE = NEW.id::text;
    END$$;
    CREATE TRIGGER deny BEFORE INSERT ON rota FOR EACH ROW EXECUTE FUNCTION deny();";

async fn no_canary_is_kept(kind: Kind) {
    let mut stage = Stage::with(kind, |it| it.section("sites.main.functions", "deny = {}")).await;
    let (low, mid) = (stage.connect("low").await, stage.connect("mid").await);
    for sql in STATEMENTS.lines().map(str::trim).skip(1) {
        let outcome = low.try_rows(sql.trim_start_matches('?')).await;
        assert!(
            sql.starts_with('?') || format!("{outcome:?}").contains("canary"),
            "{sql}: {outcome:?}"
        );
        let _ = low.query(sql.trim_start_matches('?'), &[]).await;
    }
    low.query("SELECT $1::text FROM patients", &[&"canary"]).await.unwrap_err();
    if kind == Kind::Postgres {
        stage.database.run(RAISING).await;
        for state in ["42501", "28000", "54000"] {
            let sql = format!("INSERT INTO rota VALUES ({state}, 'canary')");
            mid.fails(state, &sql).await.mentions(&["canary"]);
        }
    }
    let handler = r#"{"rules": [{"action": "continue", "run": ["SELECT ''canary''"]}]}"#;
    mid.run(&format!("BEGIN; SET LOCAL tiergate.handler = '{handler}'; TABLE wards")).await;
    low.run("UPDATE wards SET name = 'canary'").await;
    mid.run("COMMIT").await;

    let login = |user, site| stage.proxy.login(user, site);
    login("canary", "main").refused().await;
    login("low", "canary").refused().await;
    login("low", "main").password("canary").refused().await;
    for name in ["tiergate.label", "tiergate.roles", "tiergate.handler", "DateStyle", "canary"] {
        login("low", "main").set(name, "canary").refused().await;
    }
    stage.get_as("canary", "canary", "/?canary").await;
    stage.get_as("root", "canary", "/metrics").await;
    stage.get_as("root", PASSWORD, "/canary").await;
    let shown = stage.get("root", "/").await + &stage.get("root", "/metrics").await;

    for user in [
        "password = canary",
        "password = 'canary",
        "password = \"canary\\q\"",
        "password = 'canary' 'canary'",
        "password = '''\ncanary\ncanary",
        "password = ['canary']",
        "password = 'canary'\npassword = 'canary'",
        "password = 'SCRAM-SHA-256$canary'",
        "password = 47114711471147114711471147114711",
        "password = 0x47114711471147114711",
        "pasword = 'canary'",
        "password = 'canary'\n[sites.other]\nurl = 'postgres://app:canary@127.0.0.1:x/db'",
        "password = 'canary'\n[sites.other]\nurl = 'host=127.0.0.1 password=canary'",
        "password = 'canary'\n[cluster]\nmode = 'postgres://app:canary@127.0.0.1/db'",
        "password = 'canary'\nroles = 'postgres://app:canary@127.0.0.1/db'",
        "password = 'canary'\n[limits]\nlogin_timeout = 'postgres://app:canary@127.0.0.1/db'",
    ] {
        let config =
            stage.config.clone().section("users.eva", &format!("clearance = 'low'\n{user}"));
        stage.proxy.reload(config).unwrap_err();
    }
    stage.proxy.signal(Signal::Terminate);
    let output = stage.proxy.wait().text();

    assert!(stage.count(&json!({"event": "refusal"})) > 20);
    assert_eq!(stage.count(&json!({"event": "reload_failed"})), 16);
    assert_eq!(stage.count(&json!({"event": "not_serializable", "handler": null})), 1);
    let all = [shown, output, fs::read_to_string(stage.audit_file()).unwrap()].join("\n");
    let secrets = ["canary", "47114711", PASSWORD];
    let leaks =
        all.lines().filter(|line| secrets.iter().any(|it| line.to_lowercase().contains(it)));
    assert_eq!(leaks.collect::<Vec<_>>(), [""; 0]);
}
