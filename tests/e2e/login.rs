//! Connecting: passwords, sites and starting labels.

use tiergate_tests::{Config, Kind, PASSWORD, Wire};

use crate::{TABLE_LABELS, TABLES, TIERGATE, one_site};

#[tokio::test]
async fn a_wrong_password_and_an_unknown_user_get_the_same_answer() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let mut answers = Vec::new();
    for user in ["low", "nobody"] {
        let login = proxy.login(user, "main").password("hunter2");
        let refusal = login.refused().await;
        assert_eq!(refusal.state, "28P01");
        let replies = Wire::open(proxy.port()).await.log_in(&login, &[]).await;
        answers.push((replies.trace(), refusal.text().replace(&format!("\"{user}\""), "USER")));
    }
    assert_eq!(answers[0].0, "R R E(28P01)", "the whole SCRAM exchange runs");
    assert_eq!(answers[0], answers[1]);
    assert!(!proxy.log().contains("hunter2"));
}

#[tokio::test]
async fn an_unknown_site_is_3d000_but_only_after_the_password() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let login = proxy.login("low", "elsewhere");
    assert_eq!(login.refused().await.mentions(&["elsewhere"]).state, "3D000");
    assert_eq!(login.password("wrong").refused().await.state, "28P01");
}

#[tokio::test]
async fn a_session_starts_at_a_label_between_floor_and_clearance() {
    let database = Kind::Sqlite.database(TABLES).await;
    let config = Config::three_levels()
        .site("main", &database, TABLE_LABELS)
        .user_with("floored", "high", "floor = 'mid'")
        .user_with("modest", "high", "label = 'low'");
    let proxy = TIERGATE.serve(config);
    for (user, label) in [("mid", "mid"), ("floored", "high"), ("modest", "low")] {
        assert_eq!(proxy.connect(user, "main").await.one("SHOW tiergate.label").await, label);
    }
    for (user, asked, label) in [("high", "low", "low"), ("floored", " MID ", "mid")] {
        let client = proxy.login(user, "main").label(asked).connect().await;
        assert_eq!(client.one("SHOW tiergate.label").await, label);
    }
    for (user, label) in [("mid", "high"), ("floored", "low"), ("high", "cosmic")] {
        let refusal = proxy.login(user, "main").label(label).refused().await;
        assert_eq!(refusal.mentions(&[label]).state, "28000");
    }
}

#[tokio::test]
async fn user_names_keep_their_case_and_dots_and_a_plain_password_serves() {
    let database = Kind::Sqlite.database(TABLES).await;
    let keys = format!("password = '{PASSWORD}'\nclearance = 'low'\nroles = ['everything']");
    let config = Config::three_levels()
        .site("main", &database, TABLE_LABELS)
        .section("users.'Ana.B'", &keys);
    let proxy = TIERGATE.serve(config);
    assert_eq!(proxy.connect("Ana.B", "main").await.one("SELECT name FROM wards").await, "north");
    assert_eq!(proxy.login("ana.b", "main").refused().await.state, "28P01");
}

#[tokio::test]
async fn startup_declines_encryption_and_reports_what_drivers_need() {
    let (_database, proxy) = one_site(Kind::Postgres, "").await;
    let mut wire = Wire::open(proxy.port()).await;
    for request in [80_877_104_u32, 80_877_103] {
        let answer = wire.raw(&8_u32.to_be_bytes()).raw(&request.to_be_bytes()).byte().await;
        assert_eq!(answer, Some(b'N'));
    }
    let replies = wire.log_in(&proxy.login("low", "main"), &[("application_name", "mine")]).await;
    assert!(replies.trace().ends_with("K Z(I)"), "{replies:?}");
    let settings = replies.gists('S');
    for wanted in [
        "application_name=mine",
        "client_encoding=UTF8",
        "integer_datetimes=on",
        "standard_conforming_strings=on",
        "DateStyle=ISO",
        "server_version=",
    ] {
        assert!(settings.iter().any(|it| it.starts_with(wanted)), "{wanted}: {settings:?}");
    }
}
