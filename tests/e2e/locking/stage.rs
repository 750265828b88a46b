//! The databases, users and steps that the locking tests share.

use tiergate_tests::{Client, Config, Database, Kind, Proxy, Wire, eventually};

use crate::TIERGATE;

pub const SERIALIZABLE: &str = "BEGIN";
pub const READ_COMMITTED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Where the tables are. `a` and `b` are low, `high_a` and `high_b` are high, and each starts with
/// the rows (1, 10) and (2, 20). `codes`, beside `a`, is low and empty.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// All at the site `main`.
    One(Kind),
    /// `a` and `high_a` at `main`, on Postgres. `b` and `high_b` at `other`, on SQLite.
    Across,
}

/// TOML for each site, `[transactions]` and the role `manager`.
#[derive(Clone, Copy, Default)]
pub struct Keys<'a> {
    pub site: &'a str,
    pub transactions: &'a str,
    pub manager: &'a str,
}

/// A proxy with the users `ann`, `bob` and `cat`, who are low and equally significant; `clerk` and
/// `manager`, who are low and are not; `high`; and `admin`.
pub struct Stage {
    pub proxy: Proxy,
    admin: Client,
    databases: Vec<Database>,
}

fn tables(name: &str) -> String {
    let create = |table: String| {
        format!(
            "CREATE TABLE {table} (id integer PRIMARY KEY, v integer);
             INSERT INTO {table} VALUES (1, 10), (2, 20);"
        )
    };
    create(name.into()) + &create(format!("high_{name}"))
}

impl Stage {
    pub async fn new(layout: Layout) -> Self {
        Self::with(layout, Keys::default()).await
    }

    pub async fn with(layout: Layout, keys: Keys<'_>) -> Self {
        let main = tables("a") + "CREATE TABLE codes (id integer PRIMARY KEY, code text UNIQUE);";
        let databases = match layout {
            Layout::One(kind) => vec![kind.database(&(main + &tables("b"))).await],
            Layout::Across => vec![
                Kind::Postgres.database(&main).await,
                Kind::Sqlite.database(&tables("b")).await,
            ],
        };
        let changes = "['select', 'insert', 'update']";
        let mut config = Config::three_levels()
            .section("transactions", keys.transactions)
            .section(
                "roles.clerk",
                &format!("rights = {{ a = {changes}, b = {changes}, codes = {changes} }}"),
            )
            .section("roles.manager", &format!("inherits = ['everything']\n{}", keys.manager))
            .user_with("clerk", "low", "roles = ['clerk']")
            .user_with("manager", "low", "roles = ['manager']")
            .user_with("admin", "high", "admin = true");
        for user in ["ann", "bob", "cat"] {
            config = config.user(user, "low");
        }
        let site = format!("tables = {{ '*' = 'low', 'high_*' = 'high' }}\n{}", keys.site);
        for (name, database) in ["main", "other"].into_iter().zip(&databases) {
            config = config.site(name, database, &site);
        }
        let proxy = TIERGATE.serve(config);
        Self { admin: proxy.connect("admin", "main").await, proxy, databases }
    }

    /// The database that holds `a`.
    pub fn main(&self) -> &Database {
        &self.databases[0]
    }

    pub async fn actors<const N: usize>(&self, users: [&'static str; N]) -> [Actor<'_>; N] {
        let mut actors = Vec::new();
        for user in users {
            let wire = self.proxy.login(user, "main").wire().await;
            actors.push(Actor { stage: self, user, wire });
        }
        actors.try_into().ok().unwrap()
    }

    /// These columns of an admin view.
    pub async fn view(&self, name: &str, columns: &[&str]) -> Vec<String> {
        view(&self.admin, name, columns).await
    }

    /// Whether one of the user's transactions waits for a lock or a connection.
    pub async fn is_queued(&self, user: &str) -> bool {
        self.view("sessions", &["user", "state"]).await.contains(&format!("{user}|waiting"))
    }

    /// Waits until a backend of the main database waits for this event, or this type of event.
    pub async fn postgres_waits_on(&self, event: &str) {
        let owner = self.main().owner().connect().await;
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity
             WHERE datname = current_database() AND '{event}' IN (wait_event, wait_event_type)"
        );
        eventually(event, async || owner.one(&sql).await != "0").await;
    }

    /// Waits until no lock and no connection is held or asked for.
    pub async fn comes_to_rest(&self) {
        eventually("everything to be released", async || {
            let pools = self.view("pools", &["in_use", "waiting"]).await;
            pools.iter().all(|pool| pool == "0|0") && self.view("locks", &["user"]).await.is_empty()
        })
        .await;
    }
}

/// These columns of an admin view, joined by `|`, with NULL as nothing. The rows are sorted.
pub async fn view(admin: &Client, name: &str, columns: &[&str]) -> Vec<String> {
    let sql = format!("SHOW tiergate.{name}");
    let messages = tiergate_tests::within(&sql, admin.simple_query(&sql)).await.unwrap();
    let rows = messages.iter().filter_map(|message| {
        let tokio_postgres::SimpleQueryMessage::Row(row) = message else { return None };
        let values = columns.iter().map(|column| row.get(*column).unwrap_or_default());
        Some(values.collect::<Vec<_>>().join("|"))
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort();
    rows
}

/// One client. An *answer* is its rows, with spaces between, or else the error's SQLSTATE.
pub struct Actor<'a> {
    stage: &'a Stage,
    user: &'static str,
    pub wire: Wire,
}

impl Actor<'_> {
    pub async fn answer(&mut self) -> String {
        let replies = self.wire.ready().await;
        let error = replies.gists('E').pop();
        assert!(error.is_some() || replies.tags().ends_with('Z'), "cut off after {replies:?}");
        error.unwrap_or_else(|| replies.gists('D').join(" "))
    }

    pub async fn ask(&mut self, sql: &str) -> String {
        self.wire.query(sql);
        self.answer().await
    }

    /// Runs statements that must give this answer.
    pub async fn gets(&mut self, sql: &str, expected: &str) {
        assert_eq!(self.ask(sql).await, expected, "{}: {sql}", self.user);
    }

    /// Runs statements that must succeed, and give no rows.
    pub async fn runs(&mut self, sql: &str) {
        self.gets(sql, "").await;
    }

    /// Sends a query, and returns once it is queued in the proxy.
    pub async fn queues(&mut self, sql: &str) {
        self.wire.query(sql);
        self.is_kept_waiting(sql).await;
    }

    /// Sends what is on the wire, and returns once it is queued. Replies until then are dropped.
    pub async fn is_kept_waiting(&mut self, what: &str) {
        let (stage, user) = (self.stage, self.user);
        self.wire.send().await;
        tokio::select! {
            replies = self.wire.ready() => panic!("{user} did not wait: {what} gave {replies:?}"),
            () = eventually(what, async || stage.is_queued(user).await) => {}
        }
    }

    /// What it was waiting for must end with this answer.
    pub async fn resumes(&mut self, expected: &str) {
        assert_eq!(self.answer().await, expected, "{}, after waiting", self.user);
    }
}

pub fn read(table: &str, id: i32) -> String {
    format!("SELECT v FROM {table} WHERE id = {id}")
}

pub fn write(table: &str, id: i32, value: i32) -> String {
    format!("UPDATE {table} SET v = {value} WHERE id = {id}")
}

/// Statements for one Query message.
pub fn all(statements: &[&str]) -> String {
    statements.join("; ")
}
