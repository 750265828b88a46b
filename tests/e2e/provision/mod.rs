//! `tiergate provision`, and the roles that it makes, both behind the proxy and without it.

mod roles;
mod rows;
mod serving;

use tiergate_postgres::PostgresSite;
use tiergate_tests::{Client, Config, Database, Kind, Login};

use crate::TIERGATE;

/// A database whose owner may create roles.
pub async fn database(setup: &str) -> Database {
    let database = Kind::Postgres.database(setup).await;
    let promote = format!("ALTER ROLE {} CREATEROLE", database.owner().user);
    database.superuser().connect().await.run(&promote).await;
    database
}

/// Provisions, and sees that nothing is then left to do.
pub async fn provision(config: &Config) {
    TIERGATE.run_with(&["provision", "--apply"], config.to_string()).await.success();
    assert_settled(config).await;
}

async fn assert_settled(config: &Config) {
    let rest = TIERGATE.run_with(&["provision"], config.to_string()).await.success();
    assert!(rest.lines().all(|line| line.ends_with("nothing to change")), "{rest}");
}

fn role(database: &Database, label: &str) -> Login {
    let role = PostgresSite::new("main", &database.url()).unwrap().role(label);
    Login { user: role.name, password: role.password.unwrap(), ..database.owner() }
}

/// A connection as a label's role, with no proxy.
async fn direct(database: &Database, label: &str) -> Client {
    role(database, label).connect().await
}
