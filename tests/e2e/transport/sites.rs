//! Between the proxy and Postgres.

use std::fs;

use tiergate_tests::{Cluster, Config, Kind, PASSWORD, eventually, postgres_program, run, state};

use super::Certificates;
use crate::{TABLE_LABELS, TABLES, TIERGATE, is_asleep};

const ONLY_TLS: &str = "hostssl all all 127.0.0.1/32 scram-sha-256";

fn config(url: &str) -> Config {
    Config::three_levels().section("sites.main", &format!("url = '{url}'\n{TABLE_LABELS}"))
}

fn cluster(files: &Certificates, name: &str, rule: &str) -> Cluster {
    let files = [
        ("server.crt", &*files.read(&format!("{name}.crt"))),
        ("server.key", &files.read(&format!("{name}.key"))),
        ("ca.crt", &files.read("ca.crt")),
        ("pg_hba.conf", &format!("host all postgres 127.0.0.1/32 trust\n{rule}\n")),
    ];
    Cluster::with_files(&["ssl=on", "ssl_ca_file=ca.crt"], &files)
}

/// For each URL's options, `check` and libpq must both succeed, or both fail.
async fn agree(files: &Certificates, cluster: &Cluster, cases: &[(&str, Result<(), &str>)]) {
    let database = cluster.database("").await;
    database.superuser().connect().await.run(TABLES).await;
    for (options, expected) in cases {
        let url = format!("{}?{}", database.url(), files.place(options));
        let url =
            if options.contains("hostaddr") { url.replacen("127.0.0.1", "other", 1) } else { url };
        let libpq = run(postgres_program("psql").args(["-Xw", &url]), "").await;
        assert_eq!(libpq.code == Some(0), expected.is_ok(), "{options}: {}", libpq.text());
        let ours = TIERGATE.run_with(&["check"], config(&url).to_string()).await;
        assert_eq!(ours.code == Some(0), expected.is_ok(), "{options}: {}", ours.text());
        assert!(ours.text().contains(expected.err().unwrap_or("")), "{options}: {}", ours.text());
    }
}

#[tokio::test]
async fn each_mode_checks_what_libpq_checks() {
    let files = Certificates::new();
    let cases = [
        ("sslmode=disable", Err("pg_hba.conf")),
        ("sslmode=allow", Ok(())),
        ("sslmode=prefer", Ok(())),
        ("sslmode=require&channel_binding=require", Ok(())),
        ("sslmode=require&sslrootcert=$/stranger.crt", Err("UnknownIssuer")),
        ("sslmode=verify-ca&sslrootcert=$/stranger.crt", Err("UnknownIssuer")),
        ("sslmode=verify-ca&sslrootcert=$/ca.crt&hostaddr=127.0.0.1", Ok(())),
        ("sslmode=verify-full&sslrootcert=$/ca.crt&hostaddr=127.0.0.1", Err("NotValidForName")),
        ("sslmode=verify-full&sslrootcert=$/ca.crt", Ok(())),
        ("sslmode=verify-full&sslrootcert=$/missing.crt", Err("cannot read")),
        ("sslmode=verify-full", Err("add sslrootcert")),
    ];
    agree(&files, &cluster(&files, "server", ONLY_TLS), &cases).await;
}

/// Not compared with libpq, which learnt some of these only in versions 16 and 17.
#[tokio::test]
async fn options_that_conflict_are_refused() {
    for (options, cause) in [
        ("sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
        ("sslnegotiation=direct", "needs sslmode=require"),
        ("sslcert=client.crt", "give both"),
        ("sslmode=verify", "must be one of"),
    ] {
        let config = config(&format!("postgres://app@127.0.0.1/app?{options}")).to_string();
        let output = TIERGATE.run_with(&["check", "--offline"], config).await.text();
        assert!(output.contains(cause), "{options}: {output}");
    }
}

#[tokio::test]
async fn a_self_signed_certificate_is_its_own_root() {
    let files = Certificates::new();
    let cases = [
        ("sslmode=require", Ok(())),
        ("sslmode=verify-full&sslrootcert=$/stranger.crt", Ok(())),
        ("sslmode=verify-ca&sslrootcert=$/ca.crt", Err("TLS failed")),
        ("sslmode=prefer&sslrootcert=$/ca.crt", Ok(())),
    ];
    let rule = "host all all 127.0.0.1/32 scram-sha-256";
    agree(&files, &cluster(&files, "stranger", rule), &cases).await;
}

#[tokio::test]
async fn a_server_without_tls_fails_the_modes_that_need_it() {
    let cases = [
        ("sslmode=prefer", Ok(())),
        ("sslmode=require", Err("does not offer TLS")),
        ("sslmode=verify-full&sslrootcert=$/ca.crt", Err("does not offer TLS")),
        ("channel_binding=require", Err("channel binding")),
    ];
    agree(&Certificates::new(), Cluster::shared(), &cases).await;
}

#[tokio::test]
async fn every_connection_uses_tls_and_the_client_certificate() {
    let files = Certificates::new();
    let cluster = cluster(&files, "server", &format!("{ONLY_TLS} clientcert=verify-ca"));
    let database = cluster.database("").await;
    let base = database.url();
    let url = format!("{base}?sslrootcert=system&sslcert=client.crt&sslkey=client.key");
    let admin = database.superuser().connect().await;
    admin.run(&format!("SET ROLE {}; {TABLES}; RESET ROLE", database.owner().user)).await;
    let bare = TIERGATE.run_with(&["check"], config(&base).to_string()).await.text();
    assert!(bare.contains("client certificate"), "{bare}");

    // The paths are relative to the file, which is not where these commands run.
    let (file, roots) = (files.place("$/tiergate.toml"), files.place("$/ca.crt"));
    fs::write(&file, config(&url).to_string()).unwrap();
    let url = url.replace("=client", &files.place("=$/client")) + "&channel_binding=require";
    let elsewhere = tiergate_tests::scratch();
    for arguments in
        [&["check", "--config", &file][..], &["provision", "--config", &file], &["init", &url]]
    {
        let mut command = TIERGATE.command(elsewhere.path());
        run(command.args(arguments).env("SSL_CERT_FILE", &roots), "").await.success();
    }

    let proxy = TIERGATE.serve_with(config(&url), &[("SSL_CERT_FILE", &roots)]);
    let client = proxy.connect("low", "main").await;
    let backend = client.one("SELECT pg_backend_pid() FROM wards").await;
    let backends = "SELECT string_agg(pid::text, ',' ORDER BY pid) FROM pg_stat_activity
                    WHERE query LIKE '%wards%' AND pid <> pg_backend_pid()";
    let before = admin.one(backends).await;
    assert_eq!(client.one("SELECT pg_backend_pid() FROM wards").await, backend);
    assert_eq!(admin.one(backends).await, before, "the idle connection is used again");
    let large = format!("SELECT '{}'", "x".repeat(3_000_000));
    assert_eq!(client.one(&large).await.len(), 3_000_000);
    let cancel = async {
        let asleep = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the statement runs", async || admin.one(asleep).await == "1").await;
        client.cancel().await;
    };
    assert_eq!(state(tokio::join!(client.try_rows("SELECT pg_sleep(600)"), cancel).0), "57014");
}

#[tokio::test]
async fn each_login_method_and_a_unix_socket_reach_the_site() {
    for method in ["scram", "md5", "password", "socket"] {
        let database = Kind::Postgres.database(TABLES).await;
        let (owner, admin) = (database.owner(), database.superuser().connect().await);
        let (user, port) = (&owner.user, owner.port);
        let mut url = database.url();
        if method == "socket" {
            let folder = Cluster::shared().socket_folder().display();
            url =
                format!("postgres:///{user}?user={user}&host={folder}&port={port}&sslmode=require");
        } else if method != "scram" {
            let store =
                format!("SET password_encryption = md5; ALTER ROLE {user} PASSWORD '{PASSWORD}'");
            admin.run(&format!("{store}; GRANT by_{method} TO {user}")).await;
        }
        let proxy = TIERGATE.serve(config(&url));
        let client = proxy.connect("low", "main").await;
        assert_eq!(client.one("SELECT name FROM wards").await, "north", "{method}");
        let cancel = async {
            eventually("the statement runs", async || is_asleep(&database).await).await;
            client.cancel().await;
        };
        assert_eq!(state(tokio::join!(client.try_rows("SELECT pg_sleep(600)"), cancel).0), "57014");
    }
}

#[tokio::test]
async fn a_database_in_another_encoding_is_refused_by_name() {
    let mut login = Cluster::shared().superuser();
    login.connect().await.run("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0").await;
    login.database = "latin".into();
    let output = TIERGATE.run_with(&["check"], config(&login.url()).to_string()).await.text();
    assert!(output.contains("encoding LATIN1 is not supported"), "{output}");
    let proxy = TIERGATE.serve(config(&login.url()));
    let output = proxy.login("low", "main").psql("SELECT now()").await.text();
    assert!(output.contains("LATIN1") || proxy.log().contains("LATIN1"), "{output}");
    assert!(output.contains("ERROR") || output.contains("FATAL"), "{output}");
}
