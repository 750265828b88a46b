//! Moves money between two Postgres servers that sync their commits.

use std::fs::File;
use std::io::{Seek, Write};
use std::sync::mpsc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use tiergate_tests::{Client, Config, Database, Login, scratch};
use tokio::sync::oneshot;

use crate::TIERGATE;
use crate::measure::{alternate, repeat, scaled};
use crate::peers::{cluster, low_site};
use crate::report::{Report, Target};

const CLIENTS: usize = 16;
/// Each client has accounts of its own, since the peers cannot break a deadlock across servers.
const ACCOUNTS_EACH: usize = 500;
const TURN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Way {
    OwnInSteps,
    TiergateInSteps,
    ForeignTable,
    OwnWhole,
    TiergateWhole,
}

const WAYS: [(&str, Way); 5] = [
    ("client, steps", Way::OwnInSteps),
    ("proxy, steps", Way::TiergateInSteps),
    ("postgres_fdw", Way::ForeignTable),
    ("client, whole", Way::OwnWhole),
    ("proxy, whole", Way::TiergateWhole),
];

/// One client's connections, for every way.
struct Teller {
    number: usize,
    north: Client,
    south: Client,
    tiergate: Client,
}

pub async fn run(report: &mut Report) {
    let (north, south) = (bank("north").await, bank("south").await);
    let config = low_site(low_site(Config::three_levels(), "north", &north), "south", &south);
    // Tiergate does not serve this schema, so the name `south` is the other site's.
    let Login { port, user, password, database, .. } = south.owner();
    let foreign = format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER south FOREIGN DATA WRAPPER postgres_fdw
             OPTIONS (host '127.0.0.1', port '{port}', dbname '{database}');
         CREATE USER MAPPING FOR PUBLIC SERVER south
             OPTIONS (user '{user}', password '{password}');
         CREATE SCHEMA remote;
         IMPORT FOREIGN SCHEMA public FROM SERVER south INTO remote;
         GRANT USAGE ON SCHEMA remote TO PUBLIC;
         GRANT ALL ON remote.south TO PUBLIC"
    );
    north.superuser().connect().await.run(&foreign).await;
    let proxy = TIERGATE.serve(config);
    let tellers = join_all((0..CLIENTS).map(async |number| Teller {
        number,
        north: north.owner().connect().await,
        south: south.owner().connect().await,
        tiergate: proxy.connect("low", "north").await,
    }))
    .await;

    let log = Log::start();
    let proxies = WAYS.map(|(_, way)| {
        matches!(way, Way::TiergateInSteps | Way::TiergateWhole).then(|| proxy.id())
    });
    let mut commits = 0.0;
    let medians = alternate(proxies, async |side, share| {
        let step = async |at: usize| tellers[at].transfer(WAYS[side].1, &log).await;
        let work = repeat(CLIENTS, scaled(TURN).mul_f64(share), step).await;
        commits += work.count;
        work
    })
    .await;
    assert_eq!(north.one("SELECT -sum(balance) FROM north").await, commits.to_string());
    assert_eq!(south.one("SELECT sum(balance) FROM south").await, commits.to_string());
    assert_eq!([north.prepared().await, south.prepared().await].concat(), [""; 0]);

    report.medians("", "transaction", WAYS.map(|(name, _)| name), &medians);
    let [own_steps, steps, foreign, own_whole, whole] = medians;
    report.ratio("statement by statement / client", steps, own_steps, Target::AtLeast(0.8));
    report.ratio("sent whole / client", whole, own_whole, Target::AtLeast(0.8));
    report.ratio("statement by statement / postgres_fdw", steps, foreign, Target::None);
}

async fn bank(name: &str) -> Database {
    let table = format!(
        "CREATE TABLE {name} (id integer PRIMARY KEY, balance integer) WITH (fillfactor = 80);
         INSERT INTO {name} SELECT id, 0 FROM generate_series(0, {}) AS id;
         ANALYZE {name}",
        CLIENTS * ACCOUNTS_EACH - 1
    );
    cluster(&["fsync=on"]).database(&table).await
}

impl Teller {
    async fn transfer(&self, way: Way, log: &Log) {
        let id = self.number * ACCOUNTS_EACH + rand::random_range(0..ACCOUNTS_EACH);
        let debit = format!("BEGIN; UPDATE north SET balance = balance - 1 WHERE id = {id}");
        let credit = |table| format!("UPDATE {table} SET balance = balance + 1 WHERE id = {id}");
        let in_steps = async |client: &Client, table| {
            client.run(&debit).await;
            client.run(&credit(table)).await;
            client.run("COMMIT").await;
        };
        let name = format!("transfer-{:016x}", rand::random::<u64>());
        let prepare = format!("PREPARE TRANSACTION '{name}'");
        match way {
            Way::TiergateInSteps => return in_steps(&self.tiergate, "south").await,
            Way::ForeignTable => return in_steps(&self.north, "remote.south").await,
            Way::TiergateWhole => {
                return self.tiergate.run(&format!("{debit}; {}; COMMIT", credit("south"))).await;
            }
            Way::OwnInSteps => {
                self.north.run(&debit).await;
                self.south.run(&format!("BEGIN; {}", credit("south"))).await;
                self.at_both(&prepare, &prepare).await;
            }
            Way::OwnWhole => {
                let south = format!("BEGIN; {}; {prepare}", credit("south"));
                self.at_both(&format!("{debit}; {prepare}"), &south).await;
            }
        }
        log.record(&name).await;
        let commit = format!("COMMIT PREPARED '{name}'");
        self.at_both(&commit, &commit).await;
    }

    async fn at_both(&self, north: &str, south: &str) {
        join(self.north.run(north), self.south.run(south)).await;
    }
}

/// The clients' log of decisions. One sync covers all the records that are waiting.
struct Log(mpsc::Sender<(String, oneshot::Sender<()>)>);

impl Log {
    fn start() -> Self {
        let (sender, records) = mpsc::channel::<(String, oneshot::Sender<()>)>();
        let folder = scratch();
        let mut file = File::create(folder.path().join("decisions")).unwrap();
        // Written in advance, so that a sync need not record a new length.
        file.write_all(&vec![0; 4 << 20]).unwrap();
        file.sync_all().unwrap();
        file.rewind().unwrap();
        std::thread::spawn(move || {
            while let Ok(first) = records.recv() {
                let (text, waiters): (String, Vec<_>) =
                    std::iter::once(first).chain(records.try_iter()).unzip();
                file.write_all(text.as_bytes()).unwrap();
                file.sync_data().unwrap();
                for waiter in waiters {
                    waiter.send(()).ok();
                }
            }
            drop(folder);
        });
        Self(sender)
    }

    async fn record(&self, name: &str) {
        let (waiter, synced) = oneshot::channel();
        self.0.send((format!("{name}\n"), waiter)).unwrap();
        synced.await.expect("the log syncs");
    }
}
