//! High transactions read down at two sites, while a low writer changes what they read.

use std::time::Duration;

use futures_util::future::{join, join_all};
use tiergate_tests::{Client, Config, Database, Kind, Proxy};
use tokio::time::{Instant, sleep, sleep_until};

use crate::TIERGATE;
use crate::measure::scaled;
use crate::report::{Report, Target};

const PROTOCOLS: [&str; 2] = ["sep", "asep"];
const SITES: [&str; 2] = ["north", "south"];
const READERS: usize = 4;
/// Low commits a second, over both sites.
const RATES: [u32; 6] = [0, 10, 25, 50, 100, 200];
/// The rate at which the protocols are judged.
const JUDGED_RATE: u32 = 50;
const TURN: Duration = Duration::from_secs(2);
/// The application's own work, between its read-downs and its COMMIT.
const WORK: Duration = Duration::from_millis(20);

/// One protocol, with its own proxy, databases and clients.
struct Setup {
    readers: Vec<Client>,
    writer: Client,
    _proxy: Proxy,
    databases: Vec<Database>,
}

#[derive(Default)]
struct Tally {
    attempts: u32,
    commits: u32,
    low_commits: u32,
    elapsed: Duration,
}

pub async fn run(report: &mut Report) {
    let setups = join_all(PROTOCOLS.map(Setup::new)).await;
    for setup in &setups {
        setup.turn(JUDGED_RATE, &mut Tally::default()).await;
    }
    let mut results = Vec::new();
    for rate in RATES {
        let mut tallies = [Tally::default(), Tally::default()];
        for side in [0, 1, 1, 0] {
            setups[side].turn(rate, &mut tallies[side]).await;
        }
        results.push((rate, tallies));
    }

    let table = |title, figure: fn(&Tally) -> f64| {
        report.row(title, PROTOCOLS);
        for (rate, tallies) in &results {
            let figures = tallies.each_ref().map(|tally| format!("{:.1}", figure(tally)));
            report.row(&format!("  at {rate} low writes a second"), figures);
        }
    };
    table("high transactions that commit, %", |it| 100.0 * it.share());
    table("high commits a second", |it| it.per_second(it.commits));
    table("low commits a second", |it| it.per_second(it.low_commits));
    for (rate, [sep, asep]) in &results {
        let ratio = asep.per_second(asep.commits) / sep.per_second(sep.commits);
        match *rate {
            0 => report.judge("commits with no writer, asep / sep", ratio, Target::AtLeast(0.9)),
            JUDGED_RATE => {
                let name = format!("share that commit at {rate}, asep");
                report.judge(&name, asep.share(), Target::AtLeast(0.9));
            }
            _ => {}
        }
    }
}

impl Tally {
    fn share(&self) -> f64 {
        f64::from(self.commits) / f64::from(self.attempts)
    }

    fn per_second(&self, count: u32) -> f64 {
        f64::from(count) / self.elapsed.as_secs_f64()
    }
}

impl Setup {
    async fn new(protocol: &str) -> Self {
        let mut config =
            Config::three_levels().section("transactions", &format!("commit = '{protocol}'"));
        let mut databases = Vec::new();
        for site in SITES {
            let tables = format!(
                "CREATE TABLE {site}_prices (id integer PRIMARY KEY, price integer);
                 CREATE TABLE {site}_quotes (price integer);
                 INSERT INTO {site}_prices VALUES (1, 0)"
            );
            let database = Kind::Postgres.database(&tables).await;
            let labels = format!("tables = {{ {site}_prices = 'low', {site}_quotes = 'high' }}");
            config = config.site(site, &database, &labels);
            databases.push(database);
        }
        let proxy = TIERGATE.serve(config);
        let readers = join_all((0..READERS).map(|_| proxy.connect("high", SITES[0]))).await;
        Self { readers, writer: proxy.connect("low", SITES[0]).await, _proxy: proxy, databases }
    }

    async fn turn(&self, rate: u32, tally: &mut Tally) {
        let start = Instant::now();
        let readers = self.readers.iter().map(async |reader| {
            let mut outcomes = Vec::new();
            while start.elapsed() < scaled(TURN) {
                outcomes.push(quote(reader).await);
            }
            outcomes
        });
        // Arrivals are random, since a timetable would fall into step with the readers.
        let writer = async {
            let (mut due, mut commits) = (start, 0);
            while let Ok(gap) =
                Duration::try_from_secs_f64(-rand::random::<f64>().ln() / f64::from(rate))
                && (due + gap).max(Instant::now()) < start + scaled(TURN)
            {
                due += gap;
                sleep_until(due).await;
                let site = SITES[rand::random_range(0..SITES.len())];
                let change = format!("UPDATE {site}_prices SET price = price + 1 WHERE id = 1");
                self.writer.run(&change).await;
                commits += 1;
            }
            commits
        };
        let (outcomes, low_commits) = join(join_all(readers), writer).await;
        tally.elapsed += start.elapsed();
        let outcomes = outcomes.concat();
        let commits = outcomes.iter().filter(|&&committed| committed).count() as u32;
        tally.attempts += outcomes.len() as u32;
        tally.commits += commits;
        tally.low_commits += low_commits;
        for (site, database) in SITES.iter().zip(&self.databases) {
            assert_eq!(
                database.rows(&format!("DELETE FROM {site}_quotes RETURNING 1")).await.len() as u32,
                commits
            );
        }
    }
}

/// Copies each site's price into a high table there, and says whether that committed.
async fn quote(reader: &Client) -> bool {
    let copies = SITES.map(|site| {
        format!("INSERT INTO {site}_quotes SELECT price FROM {site}_prices WHERE id = 1")
    });
    reader.run(&format!("BEGIN; {}", copies.join("; "))).await;
    sleep(WORK).await;
    let outcome = reader.outcome("COMMIT").await;
    assert!(outcome == "ok" || outcome == "40001", "{outcome}");
    outcome == "ok"
}
