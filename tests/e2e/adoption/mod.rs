//! From existing databases to enforced labels, with `init` and `check`.

mod check;
mod init;
mod shop;

use serde_json::Value;
use tiergate_tests::{Client, Proxy};

use crate::TIERGATE;

async fn init(urls: &[&str]) -> String {
    TIERGATE.run(&[&["init"], urls].concat(), "").await.success()
}

/// Each finding of `check`, as `errors KEY: CAUSE` or `warnings KEY: CAUSE`.
async fn findings(config: impl ToString) -> Vec<String> {
    let output = TIERGATE.run_with(&["check", "--json"], config.to_string()).await;
    let report: Value = serde_json::from_str(&output.stdout).expect(&output.stderr);
    let mut lines = Vec::new();
    for kind in ["errors", "warnings"] {
        for found in report[kind].as_array().unwrap() {
            let [key, cause] = ["key", "cause"].map(|field| found[field].as_str().unwrap());
            lines.push(format!("{kind} {key}: {cause}"));
        }
    }
    assert_eq!(output.code == Some(0), report["errors"] == Value::Array(Vec::new()));
    lines
}

/// There must be exactly these findings, each given by its start and some of its words.
#[track_caller]
fn assert_findings(found: &[String], expected: &[(&str, &str)]) {
    for (start, words) in expected {
        let is_there = found.iter().any(|it| it.starts_with(start) && it.contains(words));
        assert!(is_there, "no {start} with {words:?} among {found:#?}");
    }
    assert_eq!(found.len(), expected.len(), "{found:#?}");
}

const PLAIN_PASSWORD: (&str, &str) = ("warnings users.app.password", "plain text");

/// A proxy on what `init` printed.
struct Adopted {
    proxy: Proxy,
    password: String,
}

impl Adopted {
    fn serve(config: &str) -> Self {
        let password = config.split_once("\npassword = \"").unwrap().1.split_once('"').unwrap().0;
        let proxy = TIERGATE.serve_with(config, &[("TIERGATE__SERVER__LISTEN", "127.0.0.1:0")]);
        Self { proxy, password: password.into() }
    }

    async fn connect(&self, site: &str, label: &str) -> Client {
        let client = self.proxy.login("app", site).password(&self.password).connect().await;
        client.run(&format!("SET tiergate.label = '{label}'")).await;
        client
    }
}

fn site_names(config: &str) -> Vec<&str> {
    let headers = config.lines().filter_map(|line| line.strip_prefix("[sites.")?.split_once(']'));
    headers.map(|(name, _)| name).filter(|name| !name.contains('.')).collect()
}
