//! The proxy's CPU time for a statement, with ten times the tables, users, waiters or locks held.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tiergate_tests::{Client, Cluster, Config, Database, Proxy};

use crate::TIERGATE;
use crate::measure::{Work, costs, repeat, scaled, sized};
use crate::peers::{SITE, cluster};
use crate::report::{Report, Target};

const TURN: Duration = Duration::from_millis(250);
const ROUNDS: usize = 50;
/// Long enough for the larger size to fill its caches.
const WARM_UP: Duration = Duration::from_secs(3);
/// The clients that are busy at once, unless they are what grows.
const WORKERS: usize = 8;
/// Enough transactions that none passes `row_locks`, and few enough to leave the workers room.
const HOLDERS: usize = 5;
const ROWS: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Dimension {
    Tables,
    Users,
    Waiters,
    Locks,
}

/// Each with its smaller size.
const DIMENSIONS: [(&str, Dimension, usize); 4] = [
    ("tables", Dimension::Tables, 100),
    ("users", Dimension::Users, 100),
    ("waiters", Dimension::Waiters, 30),
    ("locks held", Dimension::Locks, 1000),
];

/// One size, with its own proxy, database and clients.
struct Setup {
    dimension: Dimension,
    size: usize,
    clients: Vec<Client>,
    _holders: Vec<Client>,
    proxy: Proxy,
    database: Database,
}

pub async fn run(report: &mut Report) {
    for (name, dimension, size) in DIMENSIONS {
        let cluster = cluster(&[]);
        let least = sized(size).max(WORKERS);
        let setups = [
            Setup::new(&cluster, dimension, least).await,
            Setup::new(&cluster, dimension, 10 * least).await,
        ];
        for setup in &setups {
            setup.turn(scaled(WARM_UP)).await;
        }
        let proxies = setups.each_ref().map(|setup| setup.proxy.id());
        let turn = async |side: usize| setups[side].turn(TURN).await;
        let [small, large] = costs(proxies, sized(ROUNDS), turn).await;
        report.row(name, setups.each_ref().map(|setup| setup.size));
        report.figures("proxy's CPU for a statement, µs", [Some(small), Some(large)]);
        let from = format!("{large:.1} / {small:.1} µs");
        let name = format!("CPU with ten times the {name}");
        report.judge_from(&name, large / small, Target::AtMost(1.2), from);
    }
}

impl Setup {
    async fn new(cluster: &Cluster, dimension: Dimension, size: usize) -> Self {
        let count = |of, otherwise| if dimension == of { size } else { otherwise };
        let (tables, users) = (count(Dimension::Tables, 1), count(Dimension::Users, 1));
        let locks = count(Dimension::Locks, 0);

        let database = cluster.database("").await;
        let owner = database.owner().connect().await;
        let mut labels = String::new();
        for table in 0..tables {
            let create = format!(
                "CREATE TABLE t{table} (id integer PRIMARY KEY, value integer);
                 INSERT INTO t{table} SELECT id, 0 FROM generate_series(0, {}) AS id",
                ROWS + locks
            );
            owner.run(&create).await;
            labels += &format!("tables.t{table} = 'low'\n");
        }
        let mut config = Config::new("levels = ['low']").site(SITE, &database, &labels);
        for user in 0..users {
            config = config
                .section(&format!("roles.r{user}"), "rights = { '*' = ['select', 'update'] }")
                .user_with(&format!("u{user}"), "low", &format!("roles = ['r{user}']"));
        }
        let proxy = TIERGATE.serve(config);

        let connect = async |count| {
            let logins = stream::iter(0..count)
                .map(async |at: usize| proxy.connect(&format!("u{}", at % users), SITE).await);
            logins.buffered(WORKERS).collect::<Vec<_>>().await
        };
        let clients = connect(count(Dimension::Waiters, users.max(WORKERS))).await;
        let holders = connect(HOLDERS.min(locks)).await;
        for (at, holder) in holders.iter().enumerate() {
            holder.run("BEGIN").await;
            for id in (ROWS + at..ROWS + locks).step_by(HOLDERS) {
                holder.one(&format!("SELECT value FROM t0 WHERE id = {id}")).await;
            }
        }
        Self { dimension, size, clients, _holders: holders, proxy, database }
    }

    async fn turn(&self, length: Duration) -> Work {
        let busy = if self.dimension == Dimension::Waiters { self.size } else { WORKERS };
        let before = self.updates().await;
        let work = repeat(busy, length, async |worker| self.statement(worker).await).await;
        if matches!(self.dimension, Dimension::Waiters | Dimension::Locks) {
            assert_eq!(self.updates().await - before, work.count as u64);
        }
        work
    }

    async fn updates(&self) -> u64 {
        self.database.one("SELECT sum(value) FROM t0").await.parse().unwrap()
    }

    async fn statement(&self, worker: usize) {
        let read = async |client: &Client, table: usize| {
            let id = rand::random_range(0..ROWS);
            client.one(&format!("SELECT value FROM t{table} WHERE id = {id}")).await;
        };
        let update = async |id: usize| {
            let sql = format!("UPDATE t0 SET value = value + 1 WHERE id = {id}");
            self.clients[worker].run(&sql).await;
        };
        match self.dimension {
            Dimension::Tables => {
                read(&self.clients[worker], rand::random_range(0..self.size)).await
            }
            // Each worker goes among its own share of the users.
            Dimension::Users => {
                let user = worker + WORKERS * rand::random_range(0..self.size / WORKERS);
                read(&self.clients[user], 0).await;
            }
            Dimension::Waiters => update(0).await,
            Dimension::Locks => update(worker).await,
        }
    }
}
