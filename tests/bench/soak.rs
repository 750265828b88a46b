//! Clients come and go while the configuration is reloaded and the sites restart. Memory and open
//! files must end where they were once the proxy had warmed up.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tiergate_tests::{Client, Config, Database, Kind, Login, eventually};
use tokio::time::sleep;

use crate::TIERGATE;
use crate::measure::{resident_megabytes, scaled};
use crate::peers::cluster;
use crate::report::{Report, Target};

const LENGTH: Duration = Duration::from_secs(120);
const PARTS: u32 = 6;
const RELOAD_INTERVAL: Duration = Duration::from_millis(100);
const RELOADS_A_RESTART: usize = 30;
const CLIENTS: usize = 12;
const TRANSACTIONS_A_LOGIN: usize = 20;
const ACCOUNTS: usize = 100;
const SITES: [&str; 3] = ["north", "south", "east"];

/// Each edition differs from the last in a user, a table's label, the pools and the scheduler.
fn config(databases: &[Database], edition: usize) -> Config {
    let scheduler = ["role-order", "fifo", "priority"][edition % 3];
    let config = Config::three_levels()
        .section("scheduler", &format!("name = '{scheduler}'"))
        .user(&format!("guest{}", edition % 10), "mid");
    let (size, label) = (4 + edition % 5, ["mid", "high"][edition / 10 % 2]);
    SITES.iter().zip(databases).fold(config, |config, (name, database)| {
        let keys =
            format!("pool_size = {size}\ntables = {{ {name} = 'low', {name}_notes = '{label}' }}");
        config.site(name, database, &keys)
    })
}

pub async fn run(report: &mut Report) {
    let servers = [cluster(&[]), cluster(&[])];
    let mut databases = Vec::new();
    for (at, name) in SITES.iter().enumerate() {
        let rows: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
        let tables = format!(
            "CREATE TABLE {name} (id integer PRIMARY KEY, balance integer);
             CREATE TABLE {name}_notes (id integer PRIMARY KEY);
             INSERT INTO {name} VALUES {}",
            rows.join(", ")
        );
        databases.push(match servers.get(at) {
            Some(server) => server.database(&tables).await,
            None => Kind::Sqlite.database(&tables).await,
        });
    }
    let mut proxy = TIERGATE.serve(config(&databases, 0));
    let logins = ["low", "high"].map(|user| proxy.login(user, SITES[2]));
    let (done, commits) = (Cell::new(false), Cell::new(0));
    let load = join_all((0..CLIENTS).map(|at| work(&logins[at % 2], &done, &commits)));

    let (mut edition, mut memory, mut files) = (0, Vec::new(), Vec::new());
    let disturb = async {
        for _ in 0..PARTS {
            let (start, mut peak) = (Instant::now(), (0.0_f64, 0));
            while start.elapsed() < scaled(LENGTH) / PARTS {
                edition += 1;
                // A table keeps its label while a commit to it is in doubt, but no commit is to these.
                proxy.reload(config(&databases, edition)).unwrap();
                if edition % RELOADS_A_RESTART == 0 {
                    servers[edition / RELOADS_A_RESTART % 2].restart();
                }
                sleep(RELOAD_INTERVAL).await;
                let open = std::fs::read_dir(format!("/proc/{}/fd", proxy.id())).unwrap().count();
                peak = (peak.0.max(resident_megabytes(proxy.id())), peak.1.max(open));
            }
            memory.push(peak.0);
            files.push(peak.1 as f64);
        }
        done.set(true);
    };
    tokio::join!(load, disturb);

    eventually("the money to add up", async || {
        let sums = SITES.iter().zip(&databases).map(async |(name, database)| {
            database.one(&format!("SELECT sum(balance) FROM {name}")).await.parse::<i64>().unwrap()
        });
        let sums = join_all(sums).await;
        sums.iter().sum::<i64>() == 0 && sums[1] == sums[2] && sums[1] >= commits.get()
    })
    .await;
    report.row("part of the run", 1..=PARTS);
    report.figures("most MB resident", memory.iter().copied().map(Some));
    report.figures("most open files", files.iter().copied().map(Some));
    let events = format!(
        "{} transfers, {edition} reloads, {} restarts",
        commits.get(),
        edition / RELOADS_A_RESTART
    );
    println!("  {events}");
    let (warm, last) = (memory[1], memory[memory.len() - 1]);
    let from = format!("{last:.1} / {warm:.1} MB; {events}");
    report.judge_from("memory, last sixth / second", last / warm, Target::AtMost(1.1), from);
    report.judge(
        "open files, last sixth / second",
        files[files.len() - 1] / files[1],
        Target::AtMost(1.2),
    );
}

/// A low client moves money across all the sites, and a high one reads it down.
async fn work(login: &Login, done: &Cell<bool>, commits: &Cell<i64>) {
    while !done.get() {
        let client: Client = login.connect().await;
        for _ in 0..TRANSACTIONS_A_LOGIN {
            let id = rand::random_range(0..ACCOUNTS);
            let statements =
                SITES.iter().zip([-2, 1, 1]).map(|(name, amount)| match &*login.user {
                    "low" => {
                        format!("UPDATE {name} SET balance = balance + {amount} WHERE id = {id};")
                    }
                    _ => format!(
                        "SELECT balance FROM {name} WHERE id = {id}; SELECT * FROM {name}_notes;"
                    ),
                });
            match &*client
                .outcome(&format!("BEGIN; {} COMMIT", statements.collect::<String>()))
                .await
            {
                "ok" => commits.set(commits.get() + i64::from(login.user == "low")),
                "08006" | "08007" | "40001" | "40P01" => {
                    client.run("ROLLBACK").await;
                    sleep(Duration::from_millis(5)).await;
                }
                other => panic!("a transaction failed with {other}"),
            }
        }
    }
}
