//! Between a client and the proxy.

use std::os::unix::net::{UnixListener, UnixStream};

use tiergate_tests::{
    Config, Database, Kind, Output, Process, Proxy, Signal, Wire, eventually, free_port, run,
    scratch,
};

use super::Certificates;
use crate::{TABLE_LABELS, TABLES, TIERGATE, is_asleep, one_site};

const TLS: &str = "tls = { cert = '$/server.crt', key = '$/server.key', require = true }";
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

async fn served(files: &Certificates, keys: &str) -> (Database, Proxy) {
    let database = Kind::Postgres.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    (database, TIERGATE.serve(config.server(&files.place(keys))))
}

async fn psql(proxy: &Proxy, options: &str, sql: &str) -> Output {
    run(proxy.login("low", "main").command("psql").args(["-XAtw", "-d", options]), sql).await
}

#[tokio::test]
async fn psql_verifies_the_proxy_and_binds_its_login() {
    let files = Certificates::new();
    let (_database, proxy) = served(&files, &format!("{TLS}\nsocket_dir = '$'")).await;
    for (options, expected) in [
        ("sslmode=verify-full sslrootcert=$/ca.crt channel_binding=require", "north"),
        ("sslmode=require channel_binding=disable", "north"),
        ("sslmode=require ssl_max_protocol_version=TLSv1.2", "north"),
        ("sslmode=allow", "north"),
        ("host=$", "north"),
        ("host=$ password=wrong", "password authentication failed"),
        ("sslmode=require password=wrong", "password authentication failed"),
        ("sslmode=disable", "only connections that use TLS"),
        ("sslmode=verify-ca sslrootcert=$/stranger.crt", "certificate verify failed"),
    ] {
        let output = psql(&proxy, &files.place(options), "SELECT name FROM wards").await.text();
        assert!(output.contains(expected), "{options}: {output}");
    }
    proxy.login("low", "main").refused().await.mentions(&["TLS"]);
    let large = format!("SELECT '{}'", "x".repeat(3_000_000));
    assert_eq!(psql(&proxy, "sslmode=require", &large).await.success().trim().len(), 3_000_000);
}

#[tokio::test]
async fn a_reload_renews_the_certificate() {
    let (files, renewed, http) = (Certificates::new(), Certificates::new(), free_port());
    let (_database, mut proxy) = served(&files, &format!("{TLS}\nhttp = '127.0.0.1:{http}'")).await;
    let config = std::fs::read_to_string(proxy.config_file()).unwrap();
    let trusts = async |proxy: &Proxy, files: &Certificates| {
        let options = "sslmode=verify-full sslrootcert=$/ca.crt channel_binding=require";
        let rows = psql(proxy, &files.place(options), "SELECT name FROM wards").await.stdout;
        let arguments =
            format!("s_client -verify_return_error -CAfile $/ca.crt -connect 127.0.0.1:{http}");
        let mut openssl = std::process::Command::new("openssl");
        let page = run(openssl.args(files.place(&arguments).split_whitespace()), "").await;
        (rows.contains("north"), page.code == Some(0))
    };
    let replace =
        |name: &str| std::fs::write(files.place(&format!("$/{name}")), renewed.read(name));

    replace("server.crt").unwrap();
    assert!(proxy.reload(&config).unwrap_err().contains("not the key"));
    assert_eq!(trusts(&proxy, &files).await, (true, true));
    replace("server.key").unwrap();
    proxy.reload(&config).unwrap();
    assert_eq!(trusts(&proxy, &renewed).await, (true, true));
    assert_eq!(trusts(&proxy, &files).await, (false, false));
}

#[tokio::test]
async fn bytes_sent_before_the_handshake_are_refused() {
    let (_database, proxy) = served(&Certificates::new(), TLS).await;
    let mut wire = Wire::open(proxy.port()).await;
    wire.raw(&TLS_REQUEST).startup(&proxy.login("low", "main"), &[]).send().await;
    assert_eq!(wire.rest().await.gists('E'), ["08P01"]);
}

#[tokio::test]
async fn a_statement_over_tls_is_cancelled() {
    let (database, proxy) = served(&Certificates::new(), TLS).await;
    let mut psql = proxy.login("low", "main").command("psql");
    let mut psql = Process::start(psql.args(["-Xw", "-c", "SELECT pg_sleep(600)"]), "");
    eventually("the statement runs", async || is_asleep(&database).await).await;
    psql.signal(Signal::Interrupt);
    let output = psql.wait().text();
    assert!(output.contains("canceling statement") && !output.contains("Could not"), "{output}");
}

#[tokio::test]
async fn a_direct_handshake_must_name_the_protocol() {
    let (_database, proxy) = served(&Certificates::new(), TLS).await;
    for (alpn, answered) in [("-alpn postgresql", true), ("", false)] {
        let arguments = format!("s_client -quiet -connect 127.0.0.1:{} {alpn}", proxy.port());
        let mut openssl = std::process::Command::new("openssl");
        let output = run(openssl.args(arguments.split_whitespace()), "\0\0\0\x08\0\x02\0\0").await;
        assert_eq!(output.stdout.contains("unsupported frontend protocol"), answered, "{alpn}");
    }
}

#[tokio::test]
async fn bad_files_stop_the_proxy_and_check() {
    let files = Certificates::new();
    let database = Kind::Sqlite.database(TABLES).await;
    for (keys, cause) in [
        ("cert = '$/missing.crt', key = '$/server.key'", "cannot read"),
        ("cert = '$/server.key', key = '$/server.key'", "no certificate"),
        ("cert = '$/server.crt', key = '$/server.crt'", "no unencrypted private key"),
        ("cert = '$/server.crt', key = '$/client.key'", "not the key"),
        ("require = true", "server.tls.cert"),
    ] {
        let config = Config::three_levels().site("main", &database, TABLE_LABELS);
        let config = config.server(&format!("tls = {{ {} }}", files.place(keys))).to_string();
        for command in ["serve", "check"] {
            let output = TIERGATE.run_with(&[command], &config).await;
            assert!(output.code != Some(0) && output.text().contains(cause), "{}", output.text());
        }
    }
}

#[tokio::test]
async fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let (folder, port) = (scratch(), free_port());
    let database = Kind::Sqlite.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    let config = config.server(&format!("socket_dir = '{}'", folder.path().display()));
    let config = config.to_string().replace("127.0.0.1:0", &format!("127.0.0.1:{port}"));
    let socket = folder.path().join(format!(".s.PGSQL.{port}"));
    let live = UnixListener::bind(&socket).unwrap();
    let output = TIERGATE.run_with(&["serve"], &config).await.text();
    assert!(output.contains("another server is using it"), "{output}");
    drop(live);
    // A child that another test is starting shares the listener until it runs its program.
    eventually("a stale socket", async || UnixStream::connect(&socket).is_err()).await;
    let proxy = TIERGATE.serve(config);
    let host = format!("host={}", folder.path().display());
    assert_eq!(psql(&proxy, &host, "SELECT name FROM wards").await.success().trim(), "north");
}

#[tokio::test]
async fn other_client_encodings_are_refused_by_name() {
    let (_database, proxy) = one_site(Kind::Postgres, "").await;
    let output = psql(&proxy, "client_encoding=LATIN1", "").await.text();
    assert!(output.contains("\"LATIN1\" is not supported"), "{output}");
    let client = proxy.connect("low", "main").await;
    for sql in ["SET client_encoding = 'SJIS'", "SET NAMES 'SJIS'"] {
        client.fails("0A000", sql).await.mentions(&["SJIS"]);
    }
    assert_eq!(client.one("SHOW client_encoding").await, "UTF8");
}
