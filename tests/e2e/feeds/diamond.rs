//! Four proxies in a diamond, with concurrent writers, random kills and a slow copier.
//!
//! Each transaction adds one row to its label's table, with how many rows it saw in every table
//! that it can read. So the rows say where in the serial order each transaction stands.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_adapters::feed::Change;
use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{Client, Login, eventually, scratch};
use tokio::time::sleep;

use super::copier::Copier;
use super::{Node, configure, database, entries, feeds, files};

const LABELS: [&str; 4] = ["base", "north", "south", "hq"];
const ORDER: &str =
    "above = { base = [], north = ['base'], south = ['base'], hq = ['north', 'south'] }";
const BENEATH: [&[usize]; 4] = [&[], &[0], &[0], &[1, 2]];
/// Each label and those below it.
const SEES: [&[usize]; 4] = [&[0], &[0, 1], &[0, 2], &[0, 1, 2, 3]];
const WRITERS: usize = 2;
const KILLS: usize = 12;

/// A row: its label, its id, and how many rows of each label it saw.
#[derive(Clone, Debug, PartialEq)]
struct Done {
    label: usize,
    id: u64,
    saw: [usize; 4],
}

fn order_in(dir: &Path) -> Vec<Done> {
    let done = |entry: tiergate_feeds::Entry| {
        let pieces = entry.into_pieces().ok().unwrap();
        let changes = Change::decode_all(&pieces[0].changes).unwrap();
        let [Change::Insert { row, .. }] = &changes[..] else { panic!("{changes:?}") };
        let number = |at: usize| row[at].text().unwrap().parse::<usize>().unwrap();
        Done { label: number(1), id: number(0) as u64, saw: [2, 3, 4, 5].map(number) }
    };
    entries(dir).into_iter().map(done).collect()
}

/// Checks that each label's order is the serial one, and is what every order above keeps of it.
fn check(orders: &[Vec<Done>]) -> Result<(), String> {
    for (label, order) in orders.iter().enumerate() {
        let mut counts = [0; 4];
        for done in order {
            if SEES[done.label].iter().any(|&seen| done.saw[seen] != counts[seen]) {
                return Err(format!("at {}, {done:?} comes after {counts:?}", LABELS[label]));
            }
            counts[done.label] += 1;
        }
        for &lower in SEES[label] {
            if !order.iter().filter(|done| SEES[lower].contains(&done.label)).eq(&orders[lower]) {
                return Err(format!(
                    "{} does not keep the order of {}",
                    LABELS[label], LABELS[lower]
                ));
            }
        }
    }
    Ok(())
}

#[test]
fn the_checker_catches_a_stale_read_and_a_loss() {
    let (base, north) =
        (Done { label: 0, id: 1, saw: [0; 4] }, Done { label: 1, id: 2, saw: [0; 4] });
    let orders = |middle: &[&Done], top: &[&Done]| {
        [&[&base], middle, &[&base], top].map(|it| it.iter().copied().cloned().collect())
    };
    assert_eq!(check(&orders(&[&north, &base], &[&north, &base])), Ok(()));
    assert!(check(&orders(&[&north, &base], &[&base, &north])).unwrap_err().contains("at hq"));
    assert!(check(&orders(&[&north, &base], &[&base])).unwrap_err().contains("order of north"));
}

/// What the writers were told.
#[derive(Default)]
struct Told {
    committed: BTreeMap<u64, usize>,
    aborted: BTreeSet<u64>,
    next_id: u64,
}

async fn write(label: usize, port: &Cell<u16>, told: &RefCell<Told>, ending: &Cell<bool>) {
    let count = |seen| match SEES[label].contains(&seen) {
        true => format!("(SELECT count(*) FROM {}_log)", LABELS[seen]),
        false => "0".into(),
    };
    let (name, saw) = (LABELS[label], [0, 1, 2, 3].map(count).join(", "));
    while !ending.get() {
        sleep(Duration::from_millis(20)).await;
        let Ok(client) = Client::connect(&Login::new(port.get(), name, "main")).await else {
            continue;
        };
        while !ending.get() {
            let id = told.borrow().next_id;
            told.borrow_mut().next_id += 1;
            let end = if id.is_multiple_of(7) { "ROLLBACK" } else { "COMMIT" };
            let sql = format!("BEGIN; INSERT INTO {name}_log SELECT {id}, {label}, {saw}; {end}");
            match (client.outcome(&sql).await.as_str(), end) {
                ("ok", "COMMIT") => drop(told.borrow_mut().committed.insert(id, label)),
                ("ok" | "40001", _) => drop(told.borrow_mut().aborted.insert(id)),
                ("closed" | "driver", _) => break,
                (state, _) => panic!("{sql} at {name} failed with {state}"),
            }
            sleep(Duration::from_millis(10 + id % 30)).await;
        }
    }
}

async fn diamond(kinds: [Kind; 4], seed: u64) {
    let root = scratch();
    let out = |label: usize| root.path().join(LABELS[label]);
    let (mut nodes, mut copiers) = (Vec::new(), Vec::new());
    for (label, name) in LABELS.into_iter().enumerate() {
        let inbox =
            |&low: &usize| (LABELS[low], root.path().join(format!("{}-to-{name}", LABELS[low])));
        let inboxes: Vec<_> = BENEATH[label].iter().map(inbox).collect();
        for (&low, (_, dir)) in BENEATH[label].iter().zip(&inboxes) {
            copiers.push(Copier::new(&out(low), dir, seed + copiers.len() as u64));
        }
        let table = format!(
            "CREATE TABLE {name}_log (id int PRIMARY KEY, label int, a int, b int, c int, d int)"
        );
        let site = database(kinds[label], &table).await;
        let publish =
            format!("dir = '{}'\ntables = ['*']\nsegment_size = '4kB'", out(label).display());
        let config = format!(
            "{}{}",
            configure(ORDER, &LABELS, &site),
            feeds(name, Some(&publish), &inboxes)
        );
        nodes.push(Node::start(name, config, site).await);
    }
    let copying = Arc::new(AtomicBool::new(true));
    let copier = std::thread::spawn({
        let (copying, mut random) = (copying.clone(), StdRng::seed_from_u64(seed));
        move || {
            while copying.load(Ordering::Relaxed) {
                copiers[random.random_range(0..4)].dribble();
                let pause = if random.random_bool(0.01) { 300 } else { 4 };
                std::thread::sleep(Duration::from_millis(pause));
            }
            copiers.iter_mut().for_each(Copier::catch_up);
        }
    });
    eventually("every feed to begin", async || !files(&out(3), "snapshot").is_empty()).await;

    let ports: Vec<_> = nodes.iter().map(|node| Cell::new(node.proxy.port())).collect();
    let (told, ending) = (RefCell::<Told>::default(), Cell::new(false));
    let writers = (0..4 * WRITERS).map(|at| write(at % 4, &ports[at % 4], &told, &ending));
    let killer = async {
        let mut random = StdRng::seed_from_u64(seed);
        for round in 0..KILLS {
            let goal = told.borrow().committed.len() + random.random_range(15..50);
            eventually("commits", async || told.borrow().committed.len() >= goal).await;
            // Otherwise the labels that sync no file could meet every goal by themselves.
            for (label, name) in LABELS.into_iter().enumerate() {
                let own = || told.borrow().committed.values().filter(|&&it| it == label).count();
                eventually(&format!("a commit at {name}"), async || own() > round).await;
            }
            let victim = if round < 4 { round } else { random.random_range(0..4) };
            nodes[victim].restart().await;
            ports[victim].set(nodes[victim].proxy.port());
        }
        ending.set(true);
    };
    tokio::join!(join_all(writers), killer);

    let told = told.into_inner();
    let mut rows = Vec::new();
    for (label, node) in nodes.iter().enumerate() {
        let mut total = 0;
        for &seen in SEES[label] {
            let all = format!("SELECT * FROM {}_log ORDER BY id", LABELS[seen]);
            node.matches(&nodes[seen], &all).await;
            total += node.client.rows(&all).await.len() as u64;
        }
        eventually("all to be published", async || node.status(node.label).await.position == total)
            .await;
        rows.push(node.client.rows(&format!("SELECT id FROM {}_log", node.label)).await);
    }
    copying.store(false, Ordering::Relaxed);
    copier.join().unwrap();

    let orders: Vec<_> = (0..4).map(|label| order_in(&out(label))).collect();
    assert_eq!(check(&orders), Ok(()));
    let published: BTreeMap<_, _> = orders[3].iter().map(|done| (done.id, done.label)).collect();
    assert_eq!(published.len(), rows.iter().map(Vec::len).sum::<usize>());
    assert!(told.committed.iter().all(|(id, label)| published.get(id) == Some(label)));
    assert!(!told.aborted.is_empty() && told.aborted.iter().all(|id| !published.contains_key(id)));
    assert!(rows.iter().all(|own| own.len() > 10), "a label was starved: {rows:?}");
    for node in &nodes {
        let log = node.proxy.log();
        let is_passing = |line: &&str| line.contains("there is a gap");
        assert!(
            log.lines().filter(|it| it.contains("has stopped")).all(|it| is_passing(&it)),
            "{log}"
        );
    }
}

#[tokio::test]
async fn every_order_agrees_with_postgres_at_the_top_and_the_bottom() {
    diamond([Postgres, Sqlite, Postgres, Postgres], 1).await;
}

#[tokio::test]
async fn every_order_agrees_with_sqlite_at_the_top_and_the_bottom() {
    diamond([Sqlite, Postgres, Sqlite, Sqlite], 2).await;
}

/// The two feeds' snapshots hold different amounts of `base`.
#[tokio::test]
async fn a_newcomer_serves_nothing_until_its_feeds_are_level() {
    let root = scratch();
    let dir = |name: &str| root.path().join(name);
    let start = async |label: usize, subscribe: &[(&str, std::path::PathBuf)]| {
        let name = LABELS[label];
        let site = database(Sqlite, &format!("CREATE TABLE {name}_log (id int PRIMARY KEY)")).await;
        let publish = format!("dir = '{}'\ntables = ['*']", dir(name).display());
        let config = format!(
            "{}{}",
            configure(ORDER, &LABELS, &site),
            feeds(name, Some(&publish), subscribe)
        );
        Node::start(name, config, site).await
    };
    let has_begun =
        async |name| eventually(name, async || !files(&dir(name), "snapshot").is_empty()).await;
    let base = start(0, &[]).await;
    let north = start(1, &[("base", dir("base"))]).await;
    has_begun("north").await;
    let mut copier = Copier::new(&dir("north"), &dir("late"), 0);
    copier.catch_up();
    north.client.run("INSERT INTO north_log VALUES (1)").await;
    base.client.run("INSERT INTO base_log VALUES (1)").await;
    let mut south = start(2, &[("base", dir("base"))]).await;
    south.shows("SELECT * FROM base_log", &["1"]).await;
    // Its next feed starts from a snapshot that has the row.
    let section = format!("[feeds.publish]\ndir = '{}'\ntables = ['*']", dir("south").display());
    south.edit(&section, "#publish");
    south.restart().await;
    let note = "SELECT count(*) FROM tiergate_feeds_v1 WHERE key = 'published'";
    eventually("the old feed to go", async || south.database.one(note).await == "0").await;
    let _ = std::fs::remove_dir_all(dir("south"));
    south.edit("#publish", &section);
    south.restart().await;

    let hq = start(3, &[("north", dir("late")), ("south", dir("south"))]).await;
    hq.reaches("north", "loading", "catching up").await;
    hq.client.fails("55000", "SELECT * FROM base_log").await;
    hq.reaches("hq", "waiting", "not loaded").await;
    base.client.run("INSERT INTO base_log VALUES (2)").await;
    eventually("the late feed", async || {
        copier.catch_up();
        let counts = "SELECT (SELECT count(*) FROM base_log), (SELECT count(*) FROM north_log)";
        hq.client.try_rows(counts).await.is_ok_and(|rows| rows == ["2|1"])
    })
    .await;
    base.client.run("INSERT INTO base_log VALUES (3)").await;
    hq.reaches("south", "streaming", "waiting for the feed of \"north\"").await;
    assert_eq!(hq.client.one("SELECT count(*) FROM base_log").await, "2");
}
