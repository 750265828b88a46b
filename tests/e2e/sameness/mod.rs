//! A SQLite site gives what a Postgres site with the same data gives, or 0A000.

mod generated;
mod generator;
mod scripts;

use tiergate_tests::{Config, Database, Kind, Proxy, Replies, Target, Wire, frontend};

use crate::TIERGATE;

/// A site of each kind behind one proxy, and a session at each.
struct Twins {
    sqlite: Wire,
    postgres: Wire,
    _proxy: Proxy,
    file: Database,
    _server: Database,
    same: usize,
    refused: Vec<String>,
    differences: Vec<String>,
}

impl Twins {
    async fn new() -> Self {
        let (file, server) = (Kind::Sqlite.database("").await, Kind::Postgres.database("").await);
        let keys = "tables.'*' = 'low'";
        let proxy = TIERGATE
            .serve(Config::three_levels().site("file", &file, keys).site("server", &server, keys));
        let login = |site| proxy.login("low", site).set("TimeZone", "UTC");
        Self {
            sqlite: login("file").wire().await,
            postgres: login("server").wire().await,
            _proxy: proxy,
            file,
            _server: server,
            same: 0,
            refused: Vec::new(),
            differences: Vec::new(),
        }
    }

    /// Sends one request to both sites, and gives the Postgres site's replies.
    async fn compare(&mut self, what: &str, fill: impl Fn(&mut Wire) -> &mut Wire) -> Replies {
        let (ours, theirs) =
            tokio::join!(fill(&mut self.sqlite).ready(), fill(&mut self.postgres).ready());
        let (left, right) = (essence(&ours), essence(&theirs));
        let error = ours.0.iter().find(|reply| reply.tag == 'E');
        let error = error.map(|reply| reply.body.escape_ascii().to_string()).unwrap_or_default();
        match left.iter().zip(&right).find(|(left, right)| left != right) {
            None => self.same += 1,
            Some(_) if ours.gists('E') == ["0A000"] => {
                self.refused.push(format!("{what}\n  refused:  {error}"));
            }
            Some((left, right)) => self
                .differences
                .push(format!("{what}\n  sqlite:   {left} {error}\n  postgres: {right}")),
        }
        theirs
    }

    async fn query(&mut self, sql: &str) -> Replies {
        self.compare(sql, |wire| wire.query(sql)).await
    }

    /// Runs a statement in binary. `values` is a count and that many values, as in a DataRow.
    async fn binary(&mut self, what: &str, sql: &str, values: &[u8]) {
        self.compare(what, |wire| {
            wire.parse("", sql, &[]);
            frontend::bind(&mut wire.out, "", "", &[&[0, 1, 0, 1], values, &[0, 1, 0, 1]].concat());
            wire.describe(Target::Portal, "").execute("", 0).sync()
        })
        .await;
    }

    /// Runs each line as a query.
    async fn script(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            self.query(line).await;
        }
    }

    #[track_caller]
    fn assert_same(&self) {
        let all = [&self.differences[..], &self.refused].concat();
        assert!(all.is_empty(), "{}", all.join("\n"));
    }
}

/// What must match. Postgres finds some errors sooner, so only a failure's SQLSTATE counts.
fn essence(replies: &Replies) -> Vec<String> {
    let failed = replies.tags().contains('E');
    let compared = replies.0.iter().filter(|reply| !failed || "EZ".contains(reply.tag));
    compared
        .map(|reply| match reply.tag {
            'E' | 'N' => format!("{} {}", reply.tag, reply.gist()),
            'T' => format!("T {}", columns(&reply.body)),
            tag => format!("{tag} {}", reply.body.escape_ascii()),
        })
        .collect()
}

/// A RowDescription without the numbers of its tables and columns.
fn columns(body: &[u8]) -> String {
    let (mut rest, mut shown) = (&body[2..], String::new());
    while let Some(end) = rest.iter().position(|&byte| byte == 0) {
        shown += &format!("{} {:?} ", rest[..end].escape_ascii(), &rest[end + 7..end + 19]);
        rest = &rest[end + 19..];
    }
    shown
}
