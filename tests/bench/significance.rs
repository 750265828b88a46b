//! Thirty clerks queue on one row, and a manager needs it now and then.

use std::time::Duration;

use futures_util::future::{join, join_all};
use tiergate_tests::{Client, Config, Database, Kind, Proxy};
use tokio::time::{Instant, sleep, sleep_until};

use crate::TIERGATE;
use crate::measure::scaled;
use crate::report::{Report, Target, percentile};

const CLERKS: usize = 30;
const TURNS: u32 = 4;
const TURN: Duration = Duration::from_secs(6);
const WARM_UP: Duration = Duration::from_secs(1);
/// The application's own work, between its UPDATE and its COMMIT.
const WORK: Duration = Duration::from_millis(2);
/// The manager keeps to a timetable, so that she offers the same load however fast she is served.
const MANAGER_INTERVAL: Duration = Duration::from_millis(200);

const ROLES: [(&str, &str); 2] = [
    ("roles.clerk", "rights = { stock = ['select', 'update'] }"),
    ("roles.manager", "inherits = ['clerk']\nrights = { stock = ['alter'] }"),
];

/// One scheduler, with its own proxy, database and clients.
struct Setup {
    clerks: Vec<Client>,
    manager: Client,
    _proxy: Proxy,
    database: Database,
}

/// The latency of each transaction.
#[derive(Default)]
struct Tally {
    by_clerk: [Vec<Duration>; CLERKS],
    manager: Vec<Duration>,
    elapsed: Duration,
}

pub async fn run(report: &mut Report) {
    let setups = [Setup::new("").await, Setup::new("name = 'fifo'").await];
    let mut tallies = [Tally::default(), Tally::default()];
    for setup in &setups {
        setup.turn(scaled(WARM_UP), &mut Tally::default()).await;
        setup.database.run("UPDATE stock SET taken = 0").await;
    }
    for turn in 0..TURNS {
        for side in if turn % 2 == 0 { [0, 1] } else { [1, 0] } {
            setups[side].turn(scaled(TURN), &mut tallies[side]).await;
        }
    }
    for (setup, tally) in setups.iter().zip(&tallies) {
        let commits = tally.by_clerk.concat().len() + tally.manager.len();
        assert_eq!(setup.database.one("SELECT taken FROM stock").await, commits.to_string());
    }

    report.row("", ["default", "fifo"]);
    let show = |name, decimals: usize, figure: fn(&Tally) -> f64| {
        let figures = tallies.each_ref().map(figure);
        report.row(name, figures.map(|figure| format!("{figure:.decimals$}")));
        figures
    };
    show("manager's commits", 0, |tally| tally.manager.len() as f64);
    show("manager's median, ms", 1, |tally| percentile(&tally.manager, 50));
    let latency = show("manager's p95, ms", 1, |tally| percentile(&tally.manager, 95));
    let throughput = show("clerks' commits a second", 1, |tally| {
        tally.by_clerk.concat().len() as f64 / tally.elapsed.as_secs_f64()
    });
    show("longest wait of any clerk, ms", 1, |tally| percentile(&tally.by_clerk.concat(), 100));
    let [fewest, _] = show("fewest commits of any clerk", 0, |tally| {
        tally.by_clerk.iter().map(Vec::len).min().unwrap_or_default() as f64
    });
    let mean = tallies[0].by_clerk.concat().len() as f64 / CLERKS as f64;
    report.judge("manager's p95, default / fifo", latency[0] / latency[1], Target::AtMost(0.2));
    let kept = throughput[0] / throughput[1];
    report.judge("clerks' throughput, default / fifo", kept, Target::AtLeast(0.9));
    report.judge("clerks' commits, fewest / mean", fewest / mean, Target::AtLeast(0.5));
}

impl Setup {
    async fn new(scheduler: &str) -> Self {
        let table = "CREATE TABLE stock (id integer PRIMARY KEY, taken integer);
                     INSERT INTO stock VALUES (1, 0)";
        let database = Kind::Postgres.database(table).await;
        let config = Config::new("levels = ['public']")
            .section("scheduler", scheduler)
            .site("main", &database, "tables.stock = 'public'")
            .user_with("clerk", "public", "roles = ['clerk']")
            .user_with("manager", "public", "roles = ['manager']");
        let config = ROLES.iter().fold(config, |config, (role, keys)| config.section(role, keys));
        let proxy = TIERGATE.serve(config);
        let clerks = join_all((0..CLERKS).map(|_| proxy.connect("clerk", "main"))).await;
        Self { clerks, manager: proxy.connect("manager", "main").await, _proxy: proxy, database }
    }

    async fn turn(&self, length: Duration, tally: &mut Tally) {
        let start = Instant::now();
        let clerks = self.clerks.iter().zip(&mut tally.by_clerk).map(async |(clerk, latencies)| {
            while start.elapsed() < length {
                latencies.push(transaction(clerk).await);
            }
        });
        let manager = async {
            let mut due = start + MANAGER_INTERVAL;
            while due.max(Instant::now()) < start + length {
                sleep_until(due).await;
                tally.manager.push(transaction(&self.manager).await);
                due += MANAGER_INTERVAL;
            }
        };
        join(join_all(clerks), manager).await;
        tally.elapsed += start.elapsed();
    }
}

/// The time from sending BEGIN to the answer to COMMIT.
async fn transaction(client: &Client) -> Duration {
    let start = Instant::now();
    client.run("BEGIN; UPDATE stock SET taken = taken + 1 WHERE id = 1").await;
    sleep(WORK).await;
    client.run("COMMIT").await;
    start.elapsed()
}
