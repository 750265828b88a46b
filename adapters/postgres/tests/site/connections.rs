//! URLs, logins, cancelling and outages.

use tiergate_adapters::{Site, SqlState};
use tiergate_postgres::PostgresSite;
use tiergate_tests::{Cluster, Login, PASSWORD, eventually, within};
use tokio::net::TcpListener;

use crate::{ask, connect, site_with};

#[tokio::test]
async fn every_password_method_logs_in() {
    let (database, site) = site_with("").await;
    let owner = database.owner();
    let mut connection = connect(&site).await.unwrap();
    assert_eq!(ask(&mut connection, "SELECT user").await, [owner.user.as_str()]);
    let process = connection.backend.id().to_string();
    assert_eq!(ask(&mut connection, "SELECT pg_backend_pid()").await, [process]);

    let admin = database.superuser().connect().await;
    admin.run("SET password_encryption = md5").await;
    for method in ["trust", "password", "md5"] {
        let user = format!("{}_{method}", owner.user);
        let create = format!("CREATE ROLE {user} LOGIN PASSWORD '{PASSWORD}' IN ROLE by_{method}");
        admin.run(&create).await;
        let login = Login { user: user.clone(), ..owner.clone() };
        let site = PostgresSite::new("main", &login.url()).unwrap();
        assert_eq!(ask(&mut connect(&site).await.unwrap(), "SELECT user").await, [user.as_str()]);
        assert_eq!(site.catalog().await.unwrap().login, user);
        let wrong = PostgresSite::new("main", &login.password("wrong").url()).unwrap();
        assert_eq!(connect(&wrong).await.is_ok(), method == "trust");
    }
}

#[tokio::test]
async fn a_unix_socket_serves() {
    let (database, _) = site_with("").await;
    let Login { user, port, .. } = database.owner();
    let folder = Cluster::shared().socket_folder().display();
    let url = format!("postgres://{user}@/{user}?host={folder}&port={port}");
    let site = PostgresSite::new("main", &url).unwrap();
    let mut connection = connect(&site).await.unwrap();
    assert_eq!(ask(&mut connection, "SELECT inet_client_addr() IS NULL").await, ["t"]);
    connection.backend.cancel().await.unwrap();
    assert_eq!(site.catalog().await.unwrap().login, user);
}

#[tokio::test]
async fn pinned_settings_beat_the_url_and_the_database() {
    let (database, _) = site_with(
        "ALTER ROLE CURRENT_USER SET standard_conforming_strings = off;
         ALTER ROLE CURRENT_USER SET client_encoding = LATIN1",
    )
    .await;
    let url = database.url()
        + "?application_name=other&options=-c%20default_transaction_isolation%3Dserializable\
           %20-c%20standard_conforming_strings%3Doff%20-c%20TimeZone%3DAsia/Tokyo";
    let site = PostgresSite::new("main", &url).unwrap();
    let show = "RESET ALL; SHOW standard_conforming_strings; SHOW client_encoding;
                SHOW transaction_isolation; SHOW application_name; SHOW TimeZone";
    assert_eq!(
        ask(&mut connect(&site).await.unwrap(), show).await,
        ["on", "UTF8", "read committed", "tiergate", "Asia/Tokyo"]
    );
    let settings = site.catalog().await.unwrap().settings;
    assert_eq!(settings["standard_conforming_strings"], "on");
    assert_eq!(settings["client_encoding"], "UTF8");
    assert_eq!(settings["TimeZone"], "Asia/Tokyo");
}

#[test]
fn bad_urls_are_refused_without_their_password() {
    for (url, cause) in [
        ("postgres://app:hunter2@127.0.0.1/db?sslrootcert=missing.crt", "TLS"),
        ("postgres://app:hunter2@127.0.0.1/db?sslmode=verify-full", "bad option"),
        ("postgres://app:hunter2@127.0.0.1:port/db", "malformed"),
        ("postgres://app:x@y?hunter2=@127.0.0.1/db", "malformed"),
        ("postgres://app:hunter2@127.0.0.1,127.0.0.2/db", "several hosts"),
        ("postgres://app:hunter2@/db", "no host"),
        ("postgres://127.0.0.1/db", "no user"),
    ] {
        let error = PostgresSite::new("main", url).err().expect(url);
        assert!(error.message.contains(cause) && error.message.contains("main"), "{url}: {error}");
        assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    }
}

#[tokio::test]
async fn a_wrong_password_is_reported_but_not_shown() {
    let (database, _) = site_with("").await;
    let site = PostgresSite::new("main", &database.owner().password("hunter2").url()).unwrap();
    for error in [connect(&site).await.err().unwrap(), site.catalog().await.unwrap_err()] {
        assert_eq!(error.state, SqlState::CONNECTION_FAILURE);
        assert!(error.message.contains("password authentication failed"), "{error}");
        assert!(!format!("{error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn a_silent_server_is_given_up_on() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://app@{}/db?connect_timeout=1", silent.local_addr().unwrap());
    let site = PostgresSite::new("main", &url).unwrap();
    let both = async { tokio::join!(connect(&site), site.catalog_stamp()) };
    let (connection, stamp) = within("the site to give up", both).await;
    assert_eq!(connection.err().unwrap().state, SqlState::CONNECTION_FAILURE);
    assert_eq!(stamp.unwrap_err().state, SqlState::CONNECTION_FAILURE);
}

#[tokio::test]
async fn cancel_hits_the_running_statement_and_no_later_one() {
    let (database, site) = site_with("").await;
    let mut connection = connect(&site).await.unwrap();
    let backend = connection.backend.clone();
    let asleep = format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {}", backend.id());
    let (answer, ()) = tokio::join!(ask(&mut connection, "SELECT pg_sleep(600)"), async {
        eventually("the sleep", async || database.one(&asleep).await == "PgSleep").await;
        backend.cancel().await.unwrap();
    });
    assert_eq!(answer, ["57014"]);
    for _ in 0..10 {
        backend.cancel().await.unwrap();
        assert_eq!(ask(&mut connection, "SELECT 1 FROM pg_sleep(0.01)").await, ["1"]);
    }
}

#[tokio::test]
async fn a_site_serves_again_after_an_outage() {
    let cluster = Cluster::private(&[]);
    let database = cluster.database("CREATE TABLE t (id int)").await;
    let site = PostgresSite::new("main", &database.url()).unwrap();
    let before = site.catalog().await.unwrap();
    cluster.restart();
    assert_eq!(site.catalog().await.unwrap(), before, "a stale connection is replaced at once");
    cluster.kill();
    assert_eq!(connect(&site).await.err().unwrap().state, SqlState::CONNECTION_FAILURE);
    assert_eq!(site.catalog_stamp().await.unwrap_err().state, SqlState::CONNECTION_FAILURE);
    cluster.start();
    assert_eq!(site.catalog().await.unwrap(), before);
    assert_eq!(ask(&mut connect(&site).await.unwrap(), "SELECT count(*) FROM t").await, ["0"]);
}
