//! The benchmarks that pgbench drives: select-only, prepared, TPC-B, and point reads on SQLite.

use std::time::Duration;

use tiergate_tests::{Config, Kind, run};

use crate::TIERGATE;
use crate::measure::{Medians, Work, alternate, scaled, sized};
use crate::peers::{Peers, Route, cluster, low_site};
use crate::report::{Report, Target};

const CLIENTS: usize = 16;
const MANY_CLIENTS: usize = 256;
const TURN: Duration = Duration::from_secs(3);
/// pgbench's scale factor. Each branch has 100,000 accounts.
const BRANCHES: usize = 10;

pub async fn select(report: &mut Report) {
    let peers = initialised().await;
    let routes = [&peers.direct, &peers.pgbouncer, &peers.tiergate, &peers.reading_down];
    let names = ["direct", "PgBouncer", "Tiergate", "reading down"];
    let medians = compare(routes, CLIENTS, &["-S"], "").await;
    report.medians(&format!("{CLIENTS} clients"), "transaction", names, &medians);
    let [direct, few @ ..] = medians;
    report.ratio("PgBouncer / direct", few[0], direct, Target::None);

    // Postgres would spend a whole turn starting this many backends.
    let ([_, routes @ ..], [_, names @ ..]) = (routes, names);
    let many = compare(routes, MANY_CLIENTS, &["-S"], "").await;
    report.medians(&format!("{MANY_CLIENTS} clients"), "transaction", names, &many);

    for (clients, [pgbouncer, at_label, down]) in [(CLIENTS, few), (MANY_CLIENTS, many)] {
        for (way, tiergate) in [("at the label", at_label), ("reading down", down)] {
            let name = format!("{clients} clients {way} / PgBouncer");
            report.ratio(&name, tiergate, pgbouncer, Target::Aim { goal: 1.25, least: 1.0 });
        }
    }
}

pub async fn prepared(report: &mut Report) {
    let peers = initialised().await;
    let arguments = ["-S", "-M", "prepared"];
    let medians = compare([&peers.direct, &peers.tiergate], CLIENTS, &arguments, "").await;
    report.medians("", "transaction", ["direct", "Tiergate"], &medians);
    report.ratio("Tiergate / direct", medians[1], medians[0], Target::AtLeast(0.5));
}

pub async fn tpcb(report: &mut Report) {
    const RETRYING: usize = 1;
    let peers = initialised().await;
    let login = peers.direct.login.clone().set("default_transaction_isolation", "serializable");
    let routes = [&peers.direct, &Route { login, proxy: None }, &peers.pgbouncer, &peers.tiergate];
    let isolation = peers.tiergate.login.connect().await.one("SHOW transaction_isolation").await;
    assert_eq!(isolation, "serializable");

    let mut commits = 0.0;
    let medians = alternate(routes.map(|route| route.proxy), async |side, share| {
        peers.database.run("VACUUM pgbench_branches, pgbench_tellers").await;
        let arguments: &[&str] = if side == RETRYING { &[RETRY] } else { &[] };
        let work = turn(routes[side], CLIENTS, share, arguments, "").await;
        commits += work.count;
        work
    })
    .await;
    let history = "SELECT count(*), sum(delta), sum(delta), sum(delta) FROM pgbench_history";
    let totals = format!(
        "SELECT {commits}, (SELECT sum(abalance) FROM pgbench_accounts),
         (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)"
    );
    assert_eq!(peers.database.one(&totals).await, peers.database.one(history).await);

    let names = ["direct", "SERIALIZABLE", "PgBouncer", "Tiergate"];
    report.medians("", "transaction", names, &medians);
    let [_, serializable, pgbouncer, tiergate] = medians;
    report.ratio("Tiergate / PgBouncer", tiergate, pgbouncer, Target::AtLeast(1.0));
    report.ratio("Tiergate / Postgres's SERIALIZABLE", tiergate, serializable, Target::None);
    report.ratio("PgBouncer / Postgres's SERIALIZABLE", pgbouncer, serializable, Target::None);
}

pub async fn sqlite(report: &mut Report) {
    let rows = sized(100_000);
    let table = format!(
        "CREATE TABLE accounts (id integer PRIMARY KEY, balance integer, owner text);
         WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {rows})
         INSERT INTO accounts SELECT id, id % 1000, 'owner ' || id FROM ids"
    );
    let databases = [cluster(&[]).database(&table).await, Kind::Sqlite.database(&table).await];
    databases[0].run("VACUUM ANALYZE accounts").await;
    let proxies =
        databases.each_ref().map(|it| TIERGATE.serve(low_site(Config::three_levels(), "main", it)));
    let routes = proxies.each_ref().map(|proxy| Route::through(proxy, "low", "main"));
    // `\gset` fails unless there is exactly one row.
    let script =
        format!("\\set id random(1, {rows})\nSELECT balance FROM accounts WHERE id = :id \\gset\n");
    let medians = compare(routes.each_ref(), CLIENTS, &["-f", "-"], &script).await;
    report.medians("", "transaction", ["Postgres site", "SQLite site"], &medians);
    report.ratio("SQLite site / Postgres site", medians[1], medians[0], Target::AtLeast(1.0));
}

async fn initialised() -> Peers {
    let cluster = cluster(&[]);
    let database = cluster.database("").await;
    let branches = sized(BRANCHES).to_string();
    database.owner().pgbench(&["-i", "-q", "-s", &branches]).await.success();
    Peers::new(&cluster, database).await
}

async fn compare<const N: usize>(
    routes: [&Route; N],
    clients: usize,
    arguments: &[&str],
    script: &str,
) -> [Medians; N] {
    let turn =
        async |side: usize, share| turn(routes[side], clients, share, arguments, script).await;
    alternate(routes.map(|route| route.proxy), turn).await
}

/// Retries a serialization failure or a deadlock until the turn ends.
const RETRY: &str = "--max-tries=0";

async fn turn(route: &Route, clients: usize, share: f64, arguments: &[&str], script: &str) -> Work {
    // pgbench takes whole seconds. It leaves logins out of its rate, but they use up its time.
    let logins = clients / MANY_CLIENTS;
    let seconds = (scaled(TURN).as_secs_f64() * share).round().max(1.0) + logins as f64;
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(clients);
    let mut pgbench = route.login.command("pgbench");
    pgbench.args([format!("-c{clients}"), format!("-j{threads}"), format!("-T{seconds}")]);
    let output = run(pgbench.arg("-n").args(arguments), script).await.success();
    let figure = |label| -> f64 {
        let word = output.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        let figure = word.and_then(|word| word.parse().ok());
        figure.unwrap_or_else(|| panic!("no {label:?} in:\n{output}"))
    };
    // The end of the turn can cut short one retry for each client.
    let excused = if arguments.contains(&RETRY) { clients as f64 } else { 0.0 };
    assert!(figure("number of failed transactions:") <= excused, "{output}");
    Work { count: figure("actually processed:"), per_second: figure("tps =") }
}
