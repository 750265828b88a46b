//! How fast a subscriber applies a feed, beside how fast pgbench wrote it through the publisher.
//!
//! The subscriber is paused while pgbench runs, so that neither side takes the other's cores.

use std::time::{Duration, Instant};

use tiergate_tests::{Client, Config, Kind, Proxy, Signal, eventually, run as execute, scratch};

use crate::TIERGATE;
use crate::measure::{scaled, sized};
use crate::peers::{SITE, cluster, low_site};
use crate::report::{Report, Target};

const CLIENTS: usize = 16;
const ROUNDS: usize = 3;
const TURN: Duration = Duration::from_secs(5);
/// pgbench's scale factor. Each branch has 100,000 accounts.
const BRANCHES: usize = 4;

const TOTALS: &str = "SELECT count(*), sum(delta), (SELECT sum(abalance) FROM pgbench_accounts),
    (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)
    FROM pgbench_history";

/// The state and the position of a proxy's one feed.
async fn status(admin: &Client) -> (String, f64) {
    let row = admin.one("SHOW tiergate.feeds").await;
    let cells: Vec<_> = row.split('|').collect();
    assert_ne!(cells[2], "stopped", "{row}");
    (cells[2].to_owned(), cells[3].parse().unwrap())
}

async fn pgbench(publisher: &Proxy) -> (f64, f64) {
    let seconds = scaled(TURN).as_secs_f64().round().max(1.0);
    let mut command = publisher.login("low", SITE).command("pgbench");
    command.args(["-n".into(), format!("-c{CLIENTS}"), "-j2".into(), format!("-T{seconds}")]);
    let output = execute(&mut command, "").await.success();
    let figure = |label| {
        let word = output.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        word.and_then(|word| word.parse().ok()).unwrap_or_else(|| panic!("no {label} in {output}"))
    };
    (figure("actually processed:"), figure("tps ="))
}

pub async fn run(report: &mut Report) {
    let (servers, folder) = ([cluster(&["wal_level=logical"]), cluster(&[])], scratch());
    let source = servers[0].database("").await;
    source.owner().pgbench(&["-i", "-q", "-s", &sized(BRANCHES).to_string()]).await.success();
    let grant = format!("ALTER ROLE {} REPLICATION", source.owner().user);
    source.superuser().connect().await.run(&grant).await;
    let dir = format!("dir = '{}'", folder.path().display());
    let serve = |database, label: &str, section, keys: &str| {
        let config = Config::three_levels().user_with("admin", label, "admin = true");
        let config =
            low_site(config, SITE, database).section("feeds", &format!("label = '{label}'"));
        TIERGATE.serve(config.section(section, &format!("{dir}\n{keys}")))
    };
    let publisher = serve(&source, "low", "feeds.publish", "tables = ['pgbench_*']");
    let outlet = publisher.connect("admin", SITE).await;

    let copies = [servers[1].database("").await, Kind::Sqlite.database("").await];
    let mut subscribers = Vec::new();
    for database in &copies {
        let proxy = serve(database, "mid", "[feeds.subscribe]", "label = 'low'");
        let admin = proxy.connect("admin", SITE).await;
        while status(&admin).await.0 != "streaming" {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        subscribers.push((proxy, admin));
    }

    let (mut rates, mut total) = ([[0.0; ROUNDS]; 3], 0.0);
    for round in 0..ROUNDS {
        subscribers.iter_mut().for_each(|(proxy, _)| proxy.signal(Signal::Stop));
        let (count, per_second) = pgbench(&publisher).await;
        total += count;
        rates[0][round] = per_second;
        eventually("the publisher", async || status(&outlet).await.1 == total).await;
        for ((proxy, admin), rates) in subscribers.iter_mut().zip(&mut rates[1..]) {
            let start = Instant::now();
            proxy.signal(Signal::Continue);
            eventually("the subscriber", async || status(admin).await.1 == total).await;
            rates[round] = count / start.elapsed().as_secs_f64();
        }
    }
    for (proxy, _) in &subscribers {
        assert_eq!(proxy.connect("mid", SITE).await.one(TOTALS).await, source.one(TOTALS).await);
    }

    let medians = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    report.row("", ["pgbench", "into Postgres", "into SQLite"]);
    report.figures("transactions a second", medians.map(Some));
    for (kind, applied) in ["Postgres", "SQLite"].into_iter().zip(&medians[1..]) {
        let (name, written) = (format!("applied to {kind} / written"), medians[0]);
        let from = format!("{applied:.0} / {written:.0} a second");
        report.judge_from(&name, applied / written, Target::AtLeast(1.0), from);
    }
}
