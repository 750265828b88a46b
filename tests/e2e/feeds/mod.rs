//! One-way feeds, between real proxies that share nothing but directories.

mod capture;
mod configuration;
mod copier;
mod copies;
mod diamond;
mod guards;
mod restarts;
mod signals;
mod stops;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;
use tiergate_feeds::{Entry, Listing, Reader};
use tiergate_tests::{Client, Cluster, Config, Database, Kind, Proxy, eventually, scratch};

use crate::TIERGATE;

const LOGICAL: [&str; 3] =
    ["wal_level=logical", "max_replication_slots=200", "max_wal_senders=200"];
const CHAIN: &[&str] = &["low", "mid", "high"];
const ITEMS: &str = "CREATE TABLE low_items (id integer PRIMARY KEY, name text);
                     INSERT INTO low_items VALUES (1, 'one');";
const ALL_ITEMS: &str = "SELECT * FROM low_items ORDER BY id";

/// A database that can publish, after `setup` in Postgres's dialect.
async fn database(kind: Kind, setup: &str) -> Database {
    static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| Cluster::private(&LOGICAL));
    if kind == Kind::Postgres {
        return replicating(&CLUSTER, setup).await;
    }
    let database = kind.database("").await;
    if !setup.is_empty() {
        let config = Config::three_levels().site("main", &database, "tables = { '*' = 'low' }");
        let proxy = TIERGATE.serve(config);
        proxy.connect("low", "main").await.run(setup).await;
    }
    database
}

async fn replicating(cluster: &Cluster, setup: &str) -> Database {
    let database = cluster.database(setup).await;
    let grant = format!("ALTER ROLE {} REPLICATION", database.owner().user);
    database.superuser().connect().await.run(&grant).await;
    database
}

/// A configuration with an admin named for each level, and the site `main`, where a table's name
/// starts with its label.
fn configure(order: &str, levels: &[&str], database: &Database) -> Config {
    let admin = |config: Config, level: &&str| {
        config.user_with(level, level, "roles = ['everything']\nadmin = true")
    };
    let tables: Vec<_> = levels.iter().map(|level| format!("'{level}_*' = '{level}'")).collect();
    let config = levels.iter().fold(Config::new(order), admin);
    config.site("main", database, "pool_size = 6").section("sites.main.tables", &tables.join("\n"))
}

/// The `[feeds]` of a label. `publish` has the keys of that section, if it publishes.
fn feeds(label: &str, publish: Option<&str>, subscribe: &[(&str, PathBuf)]) -> String {
    let mut text = format!("\n[feeds]\nlabel = '{label}'\nsite = 'main'\ngeneration = 1\n");
    text.extend(publish.map(|keys| format!("[feeds.publish]\n{keys}\n")));
    for (label, dir) in subscribe {
        text += &format!("[[feeds.subscribe]]\nlabel = '{label}'\ndir = '{}'\n", dir.display());
    }
    text
}

/// The directories of `low`, `mid` and `high`. Each reads the one that the label beneath writes.
struct Chain(TempDir);

impl Chain {
    fn new() -> Self {
        Self(scratch())
    }

    fn dir(&self, label: &str) -> PathBuf {
        self.0.path().join(label)
    }

    /// `publish` has the further keys of `[feeds.publish]`, if it publishes.
    fn config(&self, label: &str, database: &Database, publish: Option<&str>) -> String {
        let publish = publish.map(|keys| format!("dir = '{}'\n{keys}", self.dir(label).display()));
        let beneath = CHAIN.windows(2).filter(|pair| pair[1] == label);
        let beneath: Vec<_> = beneath.map(|pair| (pair[0], self.dir(pair[0]))).collect();
        let config = configure("levels = ['low', 'mid', 'high']", CHAIN, database);
        format!("{config}{}", feeds(label, publish.as_deref(), &beneath))
    }

    async fn start(&self, label: &'static str, database: Database, publish: Option<&str>) -> Node {
        Node::start(label, self.config(label, &database, publish), database).await
    }

    /// A streaming publisher at `low` after `setup`, and its subscriber at `mid`.
    async fn pair(&self, [from, to]: [Kind; 2], setup: &str) -> (Node, Node) {
        let low = self.start("low", database(from, setup).await, EVERYTHING).await;
        let mid = self.start("mid", database(to, "").await, None).await;
        mid.reaches("low", "streaming", "").await;
        (low, mid)
    }
}

const EVERYTHING: Option<&str> = Some("tables = ['*']");

/// A row of `SHOW tiergate.feeds`.
#[derive(Debug)]
struct Status {
    state: String,
    position: u64,
    lag: u64,
    lag_ms: u64,
    detail: String,
}

/// One label's proxy and database, and a session at that label.
struct Node {
    label: &'static str,
    client: Client,
    proxy: Proxy,
    database: Database,
}

impl Node {
    async fn start(label: &'static str, config: String, database: Database) -> Self {
        let proxy = TIERGATE.serve(config);
        Self { label, client: proxy.connect(label, "main").await, proxy, database }
    }

    async fn restart(&mut self) {
        self.restart_with(&[]).await;
    }

    async fn restart_with(&mut self, environment: &[(&str, &str)]) {
        self.proxy.restart_with(environment);
        self.client = self.proxy.connect(self.label, "main").await;
    }

    fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.proxy.config_file()).unwrap();
        assert!(text.contains(old), "{old:?} is not in\n{text}");
        fs::write(self.proxy.config_file(), text.replace(old, new)).unwrap();
    }

    async fn raise_generation(&mut self) {
        self.edit("generation = 1", "generation = 2");
        self.restart().await;
    }

    async fn status(&self, feed: &str) -> Status {
        let rows = self.client.rows("SHOW tiergate.feeds").await;
        let row = rows.iter().find_map(|row| row.strip_prefix(&format!("{feed}|")));
        let cells: Vec<_> = row.expect("the feed is listed").splitn(6, '|').collect();
        let [position, lag, lag_ms] = [2, 3, 4].map(|at| cells[at].parse().unwrap());
        Status { state: cells[1].into(), position, lag, lag_ms, detail: cells[5].into() }
    }

    /// Waits until a feed is in this state, with these words in its detail.
    async fn reaches(&self, feed: &str, state: &str, words: &str) -> Status {
        let what = format!("the feed of {feed} to be {state} at {}, with {words:?}", self.label);
        let mut last = None;
        eventually(&what, async || {
            let status = last.insert(self.status(feed).await);
            status.state == state && status.detail.contains(words)
        })
        .await;
        last.unwrap()
    }

    /// Waits until a query gives these rows.
    async fn shows(&self, sql: &str, rows: &[impl AsRef<str>]) {
        let (rows, mut last): (Vec<_>, _) = (rows.iter().map(AsRef::as_ref).collect(), Last(None));
        eventually(&format!("{sql} at {}", self.label), async || {
            let found = self.client.try_rows(sql).await;
            last.0 = Some(format!("{:.2000}", format!("{found:?}")));
            found.is_ok_and(|found| found == rows)
        })
        .await;
    }

    /// Waits until a query gives what it does at `origin`.
    async fn matches(&self, origin: &Self, sql: &str) {
        self.shows(sql, &origin.client.rows(sql).await).await;
    }
}

/// Shows the last answer if the test fails.
struct Last(Option<String>);

impl Drop for Last {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The last answer: {:?}", self.0);
        }
    }
}

/// Every entry of the feed in a directory.
fn entries(dir: &Path) -> Vec<Entry> {
    let mut reader = Reader::new(dir, Listing::of(dir).unwrap().newest().unwrap(), 0);
    std::iter::from_fn(|| reader.read(true).unwrap()).collect()
}

/// The files in a directory that have this extension, in order.
fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> =
        all.filter(|it| it.extension().is_some_and(|it| it == extension)).collect();
    all.sort();
    all
}
