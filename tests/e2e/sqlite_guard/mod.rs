//! No way round the labels on a SQLite site. Each route is first shown to leak with no proxy.

mod ddl;
mod exceptions;
mod routes;
mod rows;

use tiergate_tests::{Client, Config, Database, Kind, Proxy, Refusal};

use crate::TIERGATE;

const CANARY: &str = "canary";

/// A file behind a proxy, with a session at each of two labels.
struct Stage {
    database: Database,
    proxy: Proxy,
    low: Client,
    high: Client,
}

impl Stage {
    /// Tables are `low` unless `keys` say otherwise.
    async fn new(setup: &str, keys: &str) -> Self {
        let database = Kind::Sqlite.database(setup).await;
        let reader = "roles = ['reader']";
        let config = Config::three_levels()
            .section("roles.reader", "rights = { '*' = ['select'] }")
            .user_with("reader", "low", reader)
            .site("main", &database, &format!("tables.'*' = 'low'\n{keys}"));
        let proxy = TIERGATE.serve(config);
        let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
        Self { database, proxy, low, high }
    }

    /// The rows and the error of a script run straight on the file, and then undone.
    fn direct(&self, script: &str) -> String {
        let file = rusqlite::Connection::open(self.database.path()).unwrap();
        file.execute_batch("PRAGMA foreign_keys = ON; BEGIN").unwrap();
        let mut seen = String::new();
        let outcome = script.split("; ").try_for_each(|sql| {
            let mut statement = file.prepare(sql)?;
            let width = statement.column_count();
            let mut rows = statement.raw_query();
            while let Some(row) = rows.next()? {
                for at in 0..width {
                    seen += &format!("{:?}", row.get::<_, rusqlite::types::Value>(at)?);
                }
            }
            Ok::<_, rusqlite::Error>(())
        });
        format!("{seen} {outcome:?}")
    }

    /// The script shows `sign` with no proxy. Through it, Low gets one of `states` and no canary.
    async fn assert_closed(&self, script: &str, sign: &str, states: &[&str]) {
        let direct = self.direct(script);
        assert!(direct.contains(sign), "{script} should leak {sign}, but gave {direct}");
        let refusal = match self.low.try_rows(script).await {
            Ok(rows) => panic!("{script} gave {rows:?}"),
            Err(error) => Refusal::from(error),
        };
        assert!(states.contains(&refusal.state.as_str()), "{script}: {refusal:?}");
        assert!(!refusal.text().contains(CANARY), "{script}: {refusal:?}");
    }

    async fn assert_refused(&self, scripts: &[&str]) {
        for script in scripts {
            self.assert_closed(script, CANARY, &["42501"]).await;
        }
    }
}

/// Each statement gives these rows, joined by commas, or this SQLSTATE.
async fn expect(client: &Client, cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for (sql, wanted) in cases {
        let outcome = client.try_rows(sql).await.map_err(Refusal::from);
        let gist = outcome.as_ref().map_or_else(|error| error.state.clone(), |rows| rows.join(","));
        if gist != *wanted {
            wrong.push(format!("{sql}: wanted {wanted}, got {outcome:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Sends a COPY FROM, and gives the tags of the replies.
async fn copy_in(stage: &Stage, sql: &str, data: &str) -> String {
    let mut wire = stage.proxy.login("low", "main").wire().await;
    wire.query(sql).copy_data(data).copy_done().ready().await.tags()
}
