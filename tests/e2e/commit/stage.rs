//! The two sites, the users and the steps that the commit tests share.
//!
//! | Site | Low tables, with the `v` of their one row | High tables, empty |
//! |---|---|---|
//! | `one` | `x` 10, `x2` 100, `x3` 1000 | `h1` |
//! | `two` | `y` 20, `y2` 200 | `h2` |
//!
//! A lower writer of a SQLite file evicts a higher one. So where High must write before Low does,
//! the site is Postgres.

use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{Client, Config, Database, Proxy, Wire, eventually};

use crate::TIERGATE;

pub type Kinds = [Kind; 2];

pub const ONE: usize = 0;
pub const TWO: usize = 1;

/// Two databases of one server.
pub fn postgres() -> Kinds {
    [Postgres, Postgres]
}

pub fn sqlite() -> Kinds {
    [Sqlite, Sqlite]
}

pub fn postgres_sqlite() -> Kinds {
    [Postgres, Sqlite]
}

pub fn sqlite_postgres() -> Kinds {
    [Sqlite, Postgres]
}

pub fn tables(site: usize) -> String {
    let low: &[_] = [&[("x", 10), ("x2", 100), ("x3", 1000)][..], &[("y", 20), ("y2", 200)]][site];
    let low = low.iter().map(|(name, v)| {
        format!("CREATE TABLE {name} (id integer PRIMARY KEY, v integer); INSERT INTO {name} VALUES (1, {v});")
    });
    low.collect::<String>() + &format!("CREATE TABLE h{} (v integer PRIMARY KEY);", site + 1)
}

pub struct Stage {
    pub proxy: Proxy,
    pub low: Client,
    pub high: Client,
    pub databases: [Database; 2],
}

impl Stage {
    pub async fn new(kinds: Kinds) -> Self {
        Self::with(kinds, "").await
    }

    /// With further sections of TOML.
    pub async fn with(kinds: Kinds, sections: &str) -> Self {
        let databases =
            [kinds[ONE].database(&tables(ONE)).await, kinds[TWO].database(&tables(TWO)).await];
        Self::over(databases, sections).await
    }

    /// The user `reader` is high, and may only select.
    pub async fn over(databases: [Database; 2], sections: &str) -> Self {
        let labels = "tables = { '*' = 'low', 'h*' = 'high' }";
        let config = Config::three_levels()
            .section("roles.reader", "rights = { '*' = ['select'] }")
            .user_with("reader", "high", "roles = ['reader']")
            .site("one", &databases[ONE], labels)
            .site("two", &databases[TWO], labels);
        let proxy = TIERGATE.serve(format!("{config}\n{sections}"));
        let (low, high) = (proxy.connect("low", "one").await, proxy.connect("high", "one").await);
        Self { proxy, low, high, databases }
    }

    /// Low adds 1 to each of these tables, in one transaction.
    pub async fn bump(&self, tables: &[&str]) {
        let updates =
            tables.iter().map(|table| format!("UPDATE {table} SET v = v + 1 WHERE id = 1;"));
        self.low.run("BEGIN").await;
        self.low.run(&updates.collect::<String>()).await;
        self.low.run("COMMIT").await;
    }

    /// Puts every table back as it was.
    pub async fn reset(&self) {
        self.low.run("UPDATE x SET v = 10; UPDATE x2 SET v = 100; UPDATE x3 SET v = 1000").await;
        self.low.run("UPDATE y SET v = 20; UPDATE y2 SET v = 200").await;
        self.high.run("DELETE FROM h1; DELETE FROM h2").await;
    }

    /// High begins, with a handler's name or JSON.
    pub async fn begin_with(&self, handler: &str) {
        self.high.run(&format!("BEGIN; {}", set_handler(handler))).await;
    }

    /// What `h1` and `h2` hold, read behind the proxy's back, as in `10 100 / 21`.
    pub async fn stored(&self) -> String {
        let one = self.databases[ONE].rows("SELECT v FROM h1 ORDER BY v").await;
        let two = self.databases[TWO].rows("SELECT v FROM h2 ORDER BY v").await;
        [one, vec!["/".into()], two].concat().join(" ")
    }

    /// High commits. Checks its `last_commit`, and that it was warned exactly if it made a trade.
    pub async fn commits(&self, report: &str) {
        self.high.run("COMMIT").await;
        self.has_committed(report).await;
    }

    pub async fn has_committed(&self, report: &str) {
        assert_eq!(self.high.one("SHOW tiergate.last_commit").await, report);
        let notices = self.high.take_notices();
        let warned = notices
            .iter()
            .any(|it| it.severity() == "WARNING" && it.message().contains("serializable"));
        assert_eq!(warned, report.starts_with("asep") && report.ends_with('f'), "{notices:?}");
    }

    /// High's COMMIT fails with 40001 and these words, and leaves nothing behind.
    pub async fn aborts(&self, words: &[&str]) {
        self.high.fails("40001", "COMMIT").await.mentions(words);
        self.is_untouched().await;
    }

    pub async fn is_untouched(&self) {
        assert_eq!(self.stored().await, "/");
        assert_eq!([self.prepared(ONE).await, self.prepared(TWO).await], [0, 0]);
    }

    /// How many transactions Postgres has prepared at a site.
    pub async fn prepared(&self, site: usize) -> usize {
        let sql = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()";
        match self.databases[site].kind() {
            Postgres => self.databases[site].rows(sql).await.len(),
            Sqlite => 0,
        }
    }

    /// Makes an insert of `v` into a Postgres site's high table wait, out of the proxy's sight.
    pub async fn obstruct(&self, site: usize, v: i32) -> Obstacle {
        let client = self.databases[site].owner().connect().await;
        client.run(&format!("BEGIN; INSERT INTO h{} VALUES ({v})", site + 1)).await;
        Obstacle(client)
    }
}

pub struct Obstacle(Client);

impl Obstacle {
    pub async fn is_met(&self) {
        let sql = "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))";
        eventually("a statement to meet the obstacle", async || self.0.one(sql).await != "0").await;
    }

    /// Once a statement waits here, does `meanwhile` and then lets it go on.
    pub async fn holds_for(self, meanwhile: impl Future<Output = ()>) {
        self.is_met().await;
        meanwhile.await;
        self.0.run("ROLLBACK").await;
    }
}

pub fn set_handler(handler: &str) -> String {
    format!("SET LOCAL tiergate.handler = '{}'", handler.replace('\'', "''"))
}

/// A row of `last_commit`, with the number of messages that the formula gives.
pub fn report(
    protocol: &str,
    [sites, low]: [u32; 2],
    rounds: u32,
    rollbacks: u32,
    serializable: bool,
) -> String {
    let (messages, serializable) =
        (4 * sites + 2 * rounds * low, if serializable { 't' } else { 'f' });
    format!("{protocol}|{sites}|{low}|{rounds}|{rollbacks}|{messages}|{serializable}")
}

/// Sends BEGIN, the statements and COMMIT at once: in one Query message, or before one Sync.
pub async fn send_whole(wire: &mut Wire, extended: bool, statements: &[&str]) {
    let all = [&["BEGIN"], statements, &["COMMIT"]].concat();
    match extended {
        true => all.iter().fold(&mut *wire, |wire, sql| wire.extended(sql)).sync(),
        false => wire.query(&all.join("; ")),
    };
    wire.send().await;
}
