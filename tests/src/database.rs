//! A database of either kind, as a test sees it behind the proxy's back.

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use tempfile::TempDir;

use crate::{Client, Cluster, DEADLINE, Login, scratch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Postgres,
    Sqlite,
}

impl Kind {
    /// A fresh database after `setup`: in the shared cluster, or in a new file.
    pub async fn database(self, setup: &str) -> Database {
        match self {
            Self::Postgres => Cluster::shared().database(setup).await,
            Self::Sqlite => {
                let database = Database(Place::Sqlite(scratch()));
                database.run(setup).await;
                database
            }
        }
    }
}

/// Dropping it removes it, so keep it for as long as the proxy that serves it.
pub struct Database(Place);

enum Place {
    Postgres(Cluster, String),
    Sqlite(TempDir),
}

impl Database {
    pub(crate) fn postgres(cluster: Cluster, name: String) -> Self {
        Self(Place::Postgres(cluster, name))
    }

    pub fn kind(&self) -> Kind {
        match self.0 {
            Place::Postgres(..) => Kind::Postgres,
            Place::Sqlite(_) => Kind::Sqlite,
        }
    }

    /// The `url` of a site.
    pub fn url(&self) -> String {
        match self.kind() {
            Kind::Postgres => self.owner().url(),
            Kind::Sqlite => format!("sqlite:{}", self.path().display()),
        }
    }

    /// A SQLite database's file.
    pub fn path(&self) -> PathBuf {
        let Place::Sqlite(folder) = &self.0 else { panic!("only SQLite has a file") };
        folder.path().join("site.db")
    }

    /// A Postgres database's owner.
    pub fn owner(&self) -> Login {
        let Place::Postgres(cluster, name) = &self.0 else { panic!("only Postgres has logins") };
        Login::new(cluster.port(), name, name)
    }

    /// The superuser, in a Postgres database.
    pub fn superuser(&self) -> Login {
        let Place::Postgres(cluster, name) = &self.0 else { panic!("only Postgres has logins") };
        Login { database: name.clone(), ..cluster.superuser() }
    }

    /// Runs statements in the database's own dialect.
    pub async fn run(&self, sql: &str) {
        match self.kind() {
            Kind::Postgres => drop(Client::visit(&self.owner(), sql).await),
            Kind::Sqlite => {
                self.open().execute_batch(sql).unwrap_or_else(|cause| panic!("{sql}: {cause}"));
            }
        }
    }

    /// A query's rows, written as [`crate::Client::rows`] writes them.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        if self.kind() == Kind::Postgres {
            return Client::visit(&self.owner(), sql).await;
        }
        let file = self.open();
        let mut statement = file.prepare(sql).unwrap_or_else(|cause| panic!("{sql}: {cause}"));
        let columns = statement.column_count();
        let rows = statement.raw_query().map(|row| {
            Ok((0..columns).map(|at| text(row.get_ref_unwrap(at))).collect::<Vec<_>>().join("|"))
        });
        rows.collect().unwrap_or_else(|cause| panic!("{sql}: {cause}"))
    }

    /// A query's only row.
    pub async fn one(&self, sql: &str) -> String {
        crate::client::only(sql, self.rows(sql).await)
    }

    /// The names of its prepared transactions. SQLite's form of one is a held write lock.
    pub async fn prepared(&self) -> Vec<String> {
        if self.kind() == Kind::Postgres {
            let names = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()";
            return self.rows(names).await;
        }
        let file = self.open();
        file.busy_timeout(Duration::ZERO).unwrap();
        let locked = file.execute_batch("BEGIN IMMEDIATE; ROLLBACK").err();
        locked.iter().map(ToString::to_string).collect()
    }

    fn open(&self) -> rusqlite::Connection {
        let file = rusqlite::Connection::open(self.path()).unwrap();
        file.busy_timeout(DEADLINE).unwrap();
        file.pragma_update(None, "synchronous", "off").unwrap();
        file
    }
}

fn text(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "NULL".into(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        ValueRef::Blob(bytes) => {
            bytes.iter().fold("\\x".into(), |text, byte| text + &format!("{byte:02x}"))
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Place::Postgres(cluster, name) = &self.0 {
            cluster.discard(name);
        }
    }
}
