//! Rights: a label alone is not enough.

use tiergate_tests::{Config, Database, Kind, Proxy, on_both_kinds};

use crate::{TABLES, TIERGATE};

on_both_kinds!(
    each_method_needs_its_own_right,
    roles_inherit_match_patterns_and_add_up,
    a_session_chooses_among_its_roles,
    a_right_does_not_outrank_a_label,
);

async fn clinic(kind: Kind) -> (Database, Proxy) {
    let database = kind.database(TABLES).await;
    let config = Config::new("levels = ['low', 'high']")
        .site("main", &database, "tables = { '*' = 'low', patients = 'high' }")
        .section("roles.visitor", "rights = { wards = ['select'] }")
        .section("roles.nurse", "inherits = ['visitor']\nrights = { 'ro*' = ['select'] }")
        .section("roles.doctor", "inherits = ['nurse']\nrights = { patients = ['select'] }")
        .section("roles.planner", "rights = { rota = ['insert'] }")
        .user_with("guest", "low", "roles = ['visitor']")
        .user_with("idle", "high", "")
        .user_with("junior", "low", "roles = ['doctor', 'planner']")
        .user_with("senior", "high", "roles = ['doctor']");
    let proxy = TIERGATE.serve(config);
    (database, proxy)
}

async fn each_method_needs_its_own_right(kind: Kind) {
    let methods = [
        ("select", "SELECT * FROM wards"),
        ("insert", "INSERT INTO wards VALUES (2, 'south')"),
        ("update", "UPDATE wards SET name = 'east'"),
        ("delete", "DELETE FROM wards"),
        ("truncate", "TRUNCATE wards"),
        ("create", "CREATE TABLE annex (id integer)"),
        ("alter", "ALTER TABLE wards ADD beds integer"),
        ("drop", "DROP TABLE rota"),
    ];
    let database = kind.database(TABLES).await;
    let mut config = Config::new("levels = ['low']").site("main", &database, "tables.'*' = 'low'");
    for (method, _) in methods {
        config = config
            .section(&format!("roles.{method}"), &format!("rights = {{ '*' = ['{method}'] }}"))
            .user_with(method, "low", &format!("roles = ['{method}']"));
    }
    let proxy = TIERGATE.serve(config);
    for (held, allowed) in methods {
        let client = proxy.connect(held, "main").await;
        for (needed, sql) in methods.into_iter().filter(|(needed, _)| *needed != held) {
            // Once `annex` exists, creating it could fail for that reason instead.
            let refusal = client.fails("42501", &sql.replace("annex", "other")).await;
            assert!(refusal.text().to_lowercase().contains(needed), "{refusal:?}");
        }
        client.run(allowed).await;
    }
}

async fn roles_inherit_match_patterns_and_add_up(kind: Kind) {
    let (_database, proxy) = clinic(kind).await;
    let junior = proxy.connect("junior", "main").await;
    assert_eq!(junior.one("SELECT name FROM wards").await, "north");
    junior.run("INSERT INTO rota VALUES (2, 'days')").await;
    assert_eq!(junior.one("SELECT count(*) FROM rota").await, "2");
    junior.fails("42501", "INSERT INTO wards VALUES (2, 'south')").await;

    let guest = proxy.connect("guest", "main").await;
    let refusal = guest.fails("42501", "SELECT * FROM wards, rota").await;
    assert!(!refusal.mentions(&["rota", "select"]).hint.is_empty());
    let tables = guest.one("SHOW tiergate.tables").await;
    assert!(["wards", "main", "low", "select"].iter().all(|it| tables.contains(it)), "{tables}");
    proxy.connect("idle", "main").await.fails("42501", "SELECT * FROM wards").await;
}

async fn a_session_chooses_among_its_roles(kind: Kind) {
    let (_database, proxy) = clinic(kind).await;
    let junior = proxy.connect("junior", "main").await;
    junior.run("SELECT * FROM rota").await;
    junior.run("SET tiergate.roles = 'planner'").await;
    assert_eq!(junior.one("SHOW tiergate.roles").await, "planner");
    junior.fails("42501", "SELECT * FROM rota").await;
    junior.run("INSERT INTO rota VALUES (2, 'days')").await;
    assert_ne!(junior.outcome("SET tiergate.roles = 'everything'").await, "ok");
    assert_eq!(junior.one("SHOW tiergate.roles").await, "planner");

    junior.run("BEGIN; SET LOCAL tiergate.roles = 'doctor'; SELECT * FROM rota; COMMIT").await;
    junior.fails("42501", "SELECT * FROM rota").await;
    junior.run("RESET tiergate.roles").await;
    assert_eq!(junior.one("SELECT count(*) FROM rota").await, "2");

    let login = proxy.login("junior", "main");
    let reader = login.clone().set("tiergate.roles", "doctor").connect().await;
    reader.fails("42501", "INSERT INTO rota VALUES (3, 'late')").await;
    login.set("tiergate.roles", "everything").refused().await.mentions(&["everything"]);
}

async fn a_right_does_not_outrank_a_label(kind: Kind) {
    let (_database, proxy) = clinic(kind).await;
    proxy.connect("junior", "main").await.fails("42501", "SELECT * FROM patients").await;
    let senior = proxy.connect("senior", "main").await;
    assert_eq!(senior.one("SELECT name FROM patients").await, "confidential");
    senior.fails("42501", "DELETE FROM patients").await.mentions(&["patients", "delete"]);
}
