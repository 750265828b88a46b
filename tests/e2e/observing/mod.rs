//! The audit log, the metrics, the status page and the list of sessions.

mod events;
mod files;
mod metrics;
mod page;
mod secrets;
mod serving;

use std::fs;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use tiergate_tests::{Client, Config, Database, Kind, PASSWORD, Proxy, Wire, eventually, within};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::TIERGATE;

const VIEWS: &str = "
    CREATE VIEW census AS SELECT count(*) AS n FROM patients;
    CREATE VIEW doubled AS SELECT 2 * n AS n FROM census;";

/// The site `main` has the tables of [`crate::one_site`], and the low view `census`, which
/// declassifies. `root` is a high admin, `junior` a low one, and `clerk` may only read `wards`.
struct Stage {
    proxy: Proxy,
    database: Database,
    config: Config,
}

struct Answer {
    status: u16,
    /// In lower case.
    headers: String,
    body: String,
}

impl Stage {
    async fn new(kind: Kind) -> Self {
        Self::with(kind, |config| config).await
    }

    async fn with(kind: Kind, more: impl FnOnce(Config) -> Config) -> Self {
        let database = kind.database(&format!("{}{VIEWS}", crate::TABLES)).await;
        let tables = "tables = { '*' = 'low', rota = 'mid', patients = 'high', \
                      census = { label = 'low', declassifies = true } }";
        let config = Config::three_levels()
            .server("http = '127.0.0.1:0'")
            .section("roles.clerk", "rights = { wards = ['select'] }")
            .user_with("clerk", "low", "roles = ['clerk']")
            .user_with("root", "high", "admin = true")
            .user_with("junior", "low", "admin = true")
            .site("main", &database, tables);
        let config = more(config);
        Self { proxy: TIERGATE.serve(&config), database, config }
    }

    async fn connect(&self, user: &str) -> Client {
        self.proxy.connect(user, "main").await
    }

    /// Sends a query, and returns once it waits in the proxy.
    async fn queue(&self, user: &str, sql: &str) -> Wire {
        let mut wire = self.proxy.login(user, "main").wire().await;
        let root = self.connect("root").await;
        let waiting = async || {
            let rows = root.rows("SHOW tiergate.sessions").await;
            rows.iter().filter(|row| row.contains("|waiting|")).count()
        };
        let before = waiting().await;
        wire.query(sql).send().await;
        eventually(&format!("{user} to wait"), async || waiting().await > before).await;
        wire
    }

    fn audit_file(&self) -> PathBuf {
        self.proxy.folder().join("state/audit.jsonl")
    }

    /// The current file's whole lines.
    fn records(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.audit_file()).unwrap_or_default();
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    /// How many times something with these fields is recorded as having happened.
    fn count(&self, fields: &Value) -> u64 {
        let records = self.records().into_iter().filter(|record| has(record, fields));
        records.map(|record| record["count"].as_u64().unwrap_or(1)).sum()
    }

    /// Waits for a record with these fields.
    async fn recorded(&self, fields: Value) -> Value {
        eventually(&fields.to_string(), async || self.count(&fields) > 0).await;
        self.records().into_iter().rfind(|record| has(record, &fields)).unwrap()
    }

    async fn socket(&self) -> TcpStream {
        TcpStream::connect(("127.0.0.1", self.proxy.http_port())).await.unwrap()
    }

    async fn send(&self, request: &str) -> Answer {
        let (mut socket, mut reply) = (self.socket().await, Vec::new());
        // A request that is refused early may be cut off, after its answer.
        let _ = socket.write_all(request.as_bytes()).await;
        let _ = within("an HTTP answer", socket.read_to_end(&mut reply)).await;
        let reply = String::from_utf8(reply).unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").expect(&reply);
        let headers = head.lines().skip(1).filter(|line| !line.starts_with("date:"));
        let headers = headers.collect::<Vec<_>>().join("\n").to_lowercase();
        Answer { status: head[9..12].parse().unwrap(), headers, body: body.to_owned() }
    }

    async fn get_as(&self, user: &str, password: &str, path: &str) -> Answer {
        let login = STANDARD.encode(format!("{user}:{password}"));
        self.send(&format!("GET {path} HTTP/1.1\r\nAuthorization: Basic {login}\r\n\r\n")).await
    }

    async fn get(&self, admin: &str, path: &str) -> String {
        let answer = self.get_as(admin, PASSWORD, path).await;
        assert_eq!(answer.status, 200, "{}", answer.body);
        answer.body
    }

    async fn metric(&self, series: &str) -> f64 {
        self.proxy.metric("root", series).await
    }
}

fn has(record: &Value, fields: &Value) -> bool {
    fields.as_object().unwrap().iter().all(|(key, value)| record.get(key) == Some(value))
}
