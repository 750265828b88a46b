//! Each way round the labels on a Postgres site that has not been provisioned. A route is first
//! shown to be open with no proxy, so that a refusal proves something.

mod definitions;
mod exceptions;
mod footprints;
mod generator;
mod reading;
mod server;
mod storage;
mod writing;

use tiergate_tests::{Client, Config, Database, Kind, Proxy, Refusal};

use crate::TIERGATE;

/// What `high_data` holds. No statement that looks for it has it in its text.
const CANARY: &str = "CANARY";
/// What `low_data` holds.
const PLAIN: &str = "PLAIN";

const DATA: &str = "
    CREATE TABLE low_data (id integer PRIMARY KEY, v text);
    CREATE TABLE high_data (id integer PRIMARY KEY, v text);
    INSERT INTO low_data VALUES (1, 'PLAIN');
    INSERT INTO high_data VALUES (1, 'CANARY');";

/// The site `main`, where `high_*` is high and the rest is low, but for these further `tables`.
async fn site(setup: &str, tables: &str, functions: &str) -> (Database, Proxy) {
    let database = Kind::Postgres.database(&format!("{DATA}{setup}")).await;
    let proxy = serve(&database, tables, functions);
    (database, proxy)
}

fn serve(database: &Database, tables: &str, functions: &str) -> Proxy {
    let config = Config::three_levels()
        .section("roles.reader", "rights = { '*' = ['select'] }")
        .user_with("reader", "low", "roles = ['reader']")
        .user_with("admin", "high", "admin = true")
        .site("main", database, "")
        .section("sites.main.tables", &format!("'*' = 'low'\n'high_*' = 'high'\n{tables}"))
        .section("sites.main.functions", functions);
    TIERGATE.serve(config)
}

/// The lines of a table of routes, without comments.
fn lines(table: &str) -> impl Iterator<Item = &str> {
    table.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("--"))
}

/// Everything that a client was told.
#[derive(Debug, Default)]
struct Seen {
    /// Rows, errors and notices, with all their fields.
    text: String,
    /// The first error's SQLSTATE.
    error: Option<String>,
}

impl Seen {
    fn has(&self, word: &str) -> bool {
        self.text.contains(word)
    }

    fn is_refusal(&self) -> bool {
        self.error.as_deref() == Some("42501")
    }
}

/// Sends each of the statements between `;;` as a query of its own, going on after an error.
async fn attempt(client: &Client, script: &str) -> Seen {
    let mut seen = Seen::default();
    for sql in script.split(";;") {
        match client.try_rows(sql).await {
            Ok(rows) => seen.text += &rows.join("\n"),
            Err(error) => {
                seen.text += &format!("{error:?}");
                seen.error.get_or_insert(Refusal::from(error).state);
            }
        }
        seen.text.extend(client.take_notices().iter().map(|notice| format!("{notice:?}")));
    }
    seen
}

/// Gathers faults, so that one open route does not hide the next.
#[derive(Default)]
struct Faults(Vec<String>);

impl Faults {
    fn unless(&mut self, holds: bool, fault: &str, sql: &str, seen: &Seen) {
        if !holds {
            self.0.push(format!("{fault}: {sql}\n    {:.400}", seen.text));
        }
    }

    #[track_caller]
    fn assert_none(self) {
        assert!(self.0.is_empty(), "\n{}", self.0.join("\n"));
    }
}
