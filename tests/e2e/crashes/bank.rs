//! Four sites that money moves between, and a record of what each transfer's client was told.

use std::cell::RefCell;

use tiergate_tests::{Client, Cluster, Config, Database, Kind, Login, Proxy, eventually, state};

use super::audit::{Book, Told, Transfer, audit};
use crate::TIERGATE;

/// Two Postgres databases, then two SQLite files or two more databases.
pub const SITES: [&str; 4] = ["north", "south", "east", "west"];
pub const NORTH: usize = 0;
pub const SOUTH: usize = 1;
pub const EAST: usize = 2;
pub const WEST: usize = 3;
pub const EVERYWHERE: &[usize] = &[NORTH, SOUTH, EAST, WEST];

const ACCOUNTS: i64 = 4;

#[derive(Clone, Copy, Debug)]
pub enum Style {
    Interactive,
    Whole,
}

/// A proxy that clients can log in to.
pub trait Door {
    fn login(&self, user: &str, site: &str) -> Login;
}

impl Door for Proxy {
    fn login(&self, user: &str, site: &str) -> Login {
        Proxy::login(self, user, site)
    }
}

pub struct Bank {
    pub databases: Vec<Database>,
    /// North's server and south's.
    pub servers: [Cluster; 2],
    transfers: RefCell<Vec<Transfer>>,
}

impl Bank {
    /// Its servers can be stopped.
    pub async fn on_two_servers() -> Self {
        Self::on([Cluster::private(&[]), Cluster::private(&[])]).await
    }

    /// North and south are databases of the shared server.
    pub async fn on_one_server() -> Self {
        Self::on([Cluster::shared().clone(), Cluster::shared().clone()]).await
    }

    pub async fn on(servers: [Cluster; 2]) -> Self {
        Self::with(servers, Kind::Sqlite).await
    }

    /// East and west are of this kind. As databases, they are beside north and south.
    pub async fn with(servers: [Cluster; 2], others: Kind) -> Self {
        let accounts: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
        let mut databases = Vec::new();
        for (site, name) in SITES.iter().enumerate() {
            let tables = format!(
                "CREATE TABLE {name}_accounts (id integer PRIMARY KEY, balance integer);
                 CREATE TABLE {name}_entries (transfer integer PRIMARY KEY, amount integer);
                 INSERT INTO {name}_accounts VALUES {}",
                accounts.join(", ")
            );
            databases.push(match (site, others) {
                (EAST | WEST, Kind::Sqlite) => others.database(&tables).await,
                _ => servers[site % 2].database(&tables).await,
            });
        }
        Self { databases, servers, transfers: RefCell::default() }
    }

    pub fn config(&self) -> Config {
        let config = Config::new("levels = ['low', 'high']").user("teller", "low").user_with(
            "admin",
            "high",
            "admin = true",
        );
        SITES.iter().zip(&self.databases).fold(config, |config, (name, database)| {
            config.site(name, database, &format!("tables = {{ '{name}_*' = 'low' }}"))
        })
    }

    pub fn serve(&self) -> Proxy {
        TIERGATE.serve(self.config())
    }

    /// Records a new transfer, from the first of these sites to the others, and gives its id and
    /// its statements.
    pub fn draft(&self, sites: &[usize]) -> (i64, Vec<String>) {
        let mut transfers = self.transfers.borrow_mut();
        let id = transfers.len() as i64;
        let mut legs: Vec<_> = sites.iter().map(|&site| (site, id % 97 + 1)).collect();
        legs[0].1 *= 1 - sites.len() as i64;
        let statements = legs.iter().flat_map(|&(site, amount)| {
            let (name, account) = (SITES[site], id % ACCOUNTS);
            [
                format!(
                    "UPDATE {name}_accounts SET balance = balance + {amount} WHERE id = {account}"
                ),
                format!("INSERT INTO {name}_entries VALUES ({id}, {amount})"),
            ]
        });
        let statements = statements.collect();
        transfers.push(Transfer { id, legs, told: Told::Nothing });
        (id, statements)
    }

    /// Records the answer to a transfer's COMMIT.
    pub fn told(&self, id: i64, outcome: &str) {
        self.transfers.borrow_mut()[id as usize].told = match outcome {
            "ok" => Told::Committed,
            "closed" | "driver" | "08007" | "57P01" => Told::Nothing,
            _ => Told::Refused,
        };
    }

    /// Tries a transfer, and gives its id and `ok` or the SQLSTATE.
    pub async fn transfer(&self, client: &Client, sites: &[usize], style: Style) -> (i64, String) {
        let (id, statements) = self.draft(sites);
        let work = format!("BEGIN; {}", statements.join("; "));
        let outcome = match style {
            Style::Whole => client.outcome(&format!("{work}; COMMIT")).await,
            Style::Interactive => match client.try_rows(&work).await {
                Ok(_) => client.outcome("COMMIT").await,
                failure => state(failure),
            },
        };
        self.told(id, &outcome);
        if outcome != "ok" {
            client.outcome("ROLLBACK").await;
        }
        (id, outcome)
    }

    /// Whether the transfer has an entry at this site, behind the proxy's back.
    pub async fn has(&self, site: usize, id: i64) -> bool {
        self.databases[site].one(&count_entry(site, id)).await == "1"
    }

    pub fn count(&self, told: Told) -> usize {
        self.transfers.borrow().iter().filter(|transfer| transfer.told == told).count()
    }

    pub async fn books(&self) -> Vec<Book> {
        let mut books = Vec::new();
        for (name, database) in SITES.iter().zip(&self.databases) {
            let rows = database.rows(&format!("SELECT * FROM {name}_entries")).await;
            let entries = rows.iter().map(|row| row.split_once('|').unwrap());
            let balance = database.one(&format!("SELECT sum(balance) FROM {name}_accounts")).await;
            books.push(Book {
                entries: entries
                    .map(|(id, sum)| (id.parse().unwrap(), sum.parse().unwrap()))
                    .collect(),
                balance: balance.parse().unwrap(),
                prepared: database.prepared().await,
            });
        }
        books
    }

    /// Waits for recovery to finish, then audits the databases.
    pub async fn assert_sound(&self, proxy: &impl Door) {
        until_serving(proxy).await;
        eventually("nothing to be in doubt", async || in_doubt(proxy).await.is_empty()).await;
        self.assert_balanced().await;
    }

    /// Audits the databases as they are.
    pub async fn assert_balanced(&self) {
        let books = self.books().await;
        assert_eq!(audit(&self.transfers.borrow(), &books), []);
    }

    /// As [`Bank::assert_sound`], and a new transfer commits.
    pub async fn assert_works(&self, proxy: &impl Door) {
        until_serving(proxy).await;
        let (_, outcome) = self.transfer(&teller(proxy).await, EVERYWHERE, Style::Whole).await;
        assert_eq!(outcome, "ok");
        self.assert_sound(proxy).await;
    }

    /// Restarts the proxy so that it dies at `step` of a transfer, and gives that transfer's id.
    pub async fn crash(&self, proxy: &mut Proxy, step: &str, sites: &[usize], style: Style) -> i64 {
        proxy.restart_with(&[("TIERGATE_CRASH_AT", step)]);
        until_serving(proxy).await;
        let (id, outcome) = self.transfer(&teller(proxy).await, sites, style).await;
        assert!(["closed", "driver"].contains(&outcome.as_str()), "{step}, {style:?}: {outcome}");
        proxy.wait();
        id
    }
}

/// Waits until every account at every site can be locked.
async fn until_serving(proxy: &impl Door) {
    let teller = teller(proxy).await;
    for name in SITES {
        let touch = format!("UPDATE {name}_accounts SET balance = balance");
        eventually(&touch, async || teller.outcome(&touch).await == "ok").await;
    }
}

pub fn count_entry(site: usize, id: i64) -> String {
    format!("SELECT count(*) FROM {}_entries WHERE transfer = {id}", SITES[site])
}

/// Its home is a SQLite site, so it can log in while a server is down.
pub async fn teller(proxy: &impl Door) -> Client {
    proxy.login("teller", SITES[EAST]).connect().await
}

pub async fn in_doubt(proxy: &impl Door) -> Vec<String> {
    proxy.login("admin", SITES[EAST]).connect().await.rows("SHOW tiergate.in_doubt").await
}
