//! Who may read the page and the metrics, and what the HTTP server puts up with.

use std::process::Command;

use tiergate_tests::{Config, Kind, PASSWORD, Signal, eventually, run, scratch, within};
use tokio::io::AsyncReadExt;

use super::Stage;
use crate::TIERGATE;

const HEALTH: &str = "GET /health HTTP/1.1\r\n\r\n";

#[tokio::test]
async fn all_but_an_admin_get_the_same_answer() {
    let plain = "password = 'pä:ss'\nclearance = 'mid'\nadmin = true";
    let stage = Stage::with(Kind::Sqlite, |config| config.section("users.eva", plain)).await;
    for path in ["/", "/metrics"] {
        let none = stage.send(&format!("GET {path} HTTP/1.1\r\n\r\n")).await;
        assert!(none.status == 401 && none.headers.contains("www-authenticate: basic"));
        let garbled = format!("GET {path} HTTP/1.1\r\nAuthorization: Basic !\r\n\r\n");
        let mut answers = vec![stage.send(&garbled).await];
        for (user, password) in [("root", "no"), ("root", ""), ("x", PASSWORD), ("high", PASSWORD)]
        {
            answers.push(stage.get_as(user, password, path).await);
        }
        for it in answers {
            assert_eq!((it.status, &it.headers, &it.body), (401, &none.headers, &none.body));
        }
        let good = stage.get_as("eva", "pä:ss", path).await;
        assert_eq!(good.status, 200);
        for header in ["cache-control: no-store", "policy: default-src 'none'", "nosniff"] {
            assert!(good.headers.contains(header), "{}", good.headers);
        }
    }
}

#[tokio::test]
async fn a_reload_changes_what_an_admin_may_see_at_once() {
    let mut stage = Stage::new(Kind::Sqlite).await;
    for (clearance, admin) in [("high", true), ("low", true), ("high", false)] {
        let config = stage.config.clone().user_with("eva", clearance, &format!("admin = {admin}"));
        stage.proxy.reload(config).unwrap();
        let answer = stage.get_as("eva", PASSWORD, "/metrics").await;
        assert_eq!(answer.status == 200, admin);
        assert_eq!(answer.body.contains("\"high\""), admin && clearance == "high");
    }
    stage.proxy.reload(stage.config.clone().user_with("eva", "high", "admin = true")).unwrap();
    stage.proxy.reload(&stage.config).unwrap();
    assert_eq!(stage.get_as("eva", PASSWORD, "/").await.status, 401);
}

#[tokio::test]
async fn health_needs_no_login_and_fails_while_the_proxy_stops() {
    let mut stage = Stage::new(Kind::Sqlite).await;
    let low = stage.connect("low").await;
    low.run("BEGIN; TABLE wards").await;
    let answer = stage.send(HEALTH).await;
    assert_eq!((answer.status, &*answer.body), (200, "serving\n"));
    stage.proxy.signal(Signal::Terminate);
    eventually("the stop", async || stage.send(HEALTH).await.status == 503).await;
    low.run("COMMIT").await;
}

#[tokio::test]
async fn bad_requests_and_silent_connections_shut_nobody_out() {
    let stage = Stage::new(Kind::Sqlite).await;
    let long = format!("GET /health HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(20_000));
    for (request, status) in [
        ("GET /other HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 1000000000\r\n\r\n", 405),
        ("HEAD /health HTTP/1.0\r\n\r\n", 200),
        ("\0\0\0\x08nonsense\r\n\r\n", 400),
        (&long, 431),
    ] {
        assert_eq!(stage.send(request).await.status, status, "{request:.40}");
    }
    let mut silent = Vec::new();
    for _ in 0..200 {
        silent.push(stage.socket().await);
    }
    assert_eq!(stage.send(HEALTH).await.status, 200);
    assert_eq!(within("the oldest to close", silent[0].read(&mut [0])).await.unwrap_or(0), 0);
}

#[tokio::test]
async fn with_a_certificate_it_serves_only_https() {
    let folder = scratch();
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                     -subj /CN=server -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert";
    let mut openssl = Command::new("openssl");
    run(openssl.args(arguments.split_whitespace()).current_dir(folder.path()), "").await.success();
    let [cert, key] = ["cert", "key"].map(|name| folder.path().join(name));
    let tls = format!("tls = {{ cert = {cert:?}, key = {key:?} }}");
    let stage = Stage::with(Kind::Sqlite, |config| config.server(&tls)).await;
    assert!(super::metrics::scrape(&stage, Some(&cert)).await.len() > 50);

    // `--offline` only reads the file, so nothing listens on these addresses.
    for (http, tls, warns) in [
        ("0.0.0.0:9543", "", true),
        ("0.0.0.0:9543", &*tls, false),
        ("[::1]:9543", "", false),
        ("localhost:9543", "", false),
    ] {
        let config = Config::three_levels().server(&format!("http = '{http}'\n{tls}"));
        let config = config.site("main", &stage.database, "").to_string();
        let text = TIERGATE.run_with(&["check", "--offline"], config).await.text();
        assert_eq!(text.contains("server.http"), warns, "{http}: {text}");
    }
}
