//! Lists at three labels, in two Postgres databases and a SQLite file for each label.

use std::cell::Cell;

use tiergate_tests::{Client, Config, Database, Kind, Proxy};

use super::checker::{Key, Lists, Operation};
use crate::TIERGATE;

pub const LABELS: [&str; 3] = ["low", "mid", "high"];
/// Each has a table at every label.
pub const PLACES: [&str; 3] = ["first", "second", "file"];
pub const ROWS: usize = 2;
pub const KEYS_PER_LABEL: usize = PLACES.len() * ROWS;

pub fn key(label: usize, place: usize, row: usize) -> Key {
    label * KEYS_PER_LABEL + place * ROWS + row
}

fn table(key: Key) -> String {
    format!("{}_{}", PLACES[key % KEYS_PER_LABEL / ROWS], LABELS[key / KEYS_PER_LABEL])
}

fn create(label: usize, place: usize) -> String {
    let table = table(key(label, place, 0));
    let rows: String =
        (0..ROWS).map(|id| format!("INSERT INTO {table} VALUES ({id}, '');")).collect();
    format!("CREATE TABLE {table} (id integer PRIMARY KEY, items text); {rows}")
}

pub fn sql(operation: &Operation) -> String {
    match *operation {
        Operation::Append(key, value) => {
            format!(
                "UPDATE {} SET items = items || ' {value}' WHERE id = {}",
                table(key),
                key % ROWS
            )
        }
        Operation::Read(key, _) => {
            format!("SELECT items FROM {} WHERE id = {}", table(key), key % ROWS)
        }
    }
}

fn parse(items: &str) -> Vec<u64> {
    items.split_whitespace().map(|item| item.parse().unwrap()).collect()
}

/// Gives each read its row.
pub fn fill(operations: &mut [Operation], rows: &[String]) {
    let mut rows = rows.iter();
    for operation in operations {
        if let Operation::Read(_, seen) = operation {
            *seen = parse(rows.next().expect("a row for each read"));
        }
    }
    assert_eq!(rows.next(), None);
}

pub struct Store {
    proxy: Proxy,
    /// The two in Postgres, then the files from low to high.
    databases: Vec<Database>,
    last_value: Cell<u64>,
}

impl Store {
    pub async fn new(protocol: &str) -> Self {
        let mut config =
            Config::three_levels().section("transactions", &format!("commit = '{protocol}'"));
        let mut databases = Vec::new();
        for (place, name) in PLACES[..2].iter().enumerate() {
            let tables = [0, 1, 2].map(|label| create(label, place)).concat();
            let database = Kind::Postgres.database(&tables).await;
            let labels = LABELS.map(|label| format!("tables.{name}_{label} = '{label}'\n"));
            config = config.site(name, &database, &labels.concat());
            databases.push(database);
        }
        for (at, label) in LABELS.iter().enumerate() {
            let database = Kind::Sqlite.database(&create(at, 2)).await;
            config = config.site(label, &database, &format!("tables.file_{label} = '{label}'"));
            databases.push(database);
        }
        Self { proxy: TIERGATE.serve(config), databases, last_value: Cell::new(0) }
    }

    pub async fn connect(&self, label: usize) -> Client {
        self.proxy.connect(LABELS[label], PLACES[0]).await
    }

    /// An append of a value that no other has.
    pub fn append(&self, key: Key) -> Operation {
        self.last_value.set(self.last_value.get() + 1);
        Operation::Append(key, self.last_value.get())
    }

    /// Every list, read behind the proxy's back.
    pub async fn lists(&self) -> Lists {
        let mut lists = Lists::new();
        for first in (0..LABELS.len() * KEYS_PER_LABEL).step_by(ROWS) {
            let (label, place) = (first / KEYS_PER_LABEL, first % KEYS_PER_LABEL / ROWS);
            let database = &self.databases[if place < 2 { place } else { 2 + label }];
            let rows =
                database.rows(&format!("SELECT items FROM {} ORDER BY id", table(first))).await;
            lists.extend((first..).zip(rows.iter().map(|row| parse(row))));
        }
        lists
    }
}
