//! Who connects where: to the proxy, or straight to Postgres.

use std::process::Command;

use crate::{Client, Output, PASSWORD, Refusal, Wire, postgres_program, run};

#[derive(Clone, Debug)]
pub struct Login {
    /// On 127.0.0.1.
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: String,
    /// The `options` startup parameter.
    pub options: String,
}

impl Login {
    pub fn new(port: u16, user: &str, database: &str) -> Self {
        let (user, database) = (user.into(), database.into());
        Self { port, user, password: PASSWORD.into(), database, options: String::new() }
    }

    #[must_use]
    pub fn password(mut self, password: &str) -> Self {
        self.password = password.into();
        self
    }

    /// Adds `-c name=value` to the options.
    #[must_use]
    pub fn set(mut self, name: &str, value: &str) -> Self {
        let value = value.replace('\\', "\\\\").replace(' ', "\\ ");
        self.options = format!("{} -c {name}={value}", self.options).trim_start().into();
        self
    }

    /// Connects at this label.
    #[must_use]
    pub fn label(self, label: &str) -> Self {
        self.set("tiergate.label", label)
    }

    /// A URL, without the options.
    pub fn url(&self) -> String {
        let Self { port, user, password, database, .. } = self;
        format!("postgres://{user}:{password}@127.0.0.1:{port}/{database}")
    }

    pub async fn connect(&self) -> Client {
        Client::connect(self).await.unwrap_or_else(|cause| panic!("{self:?}: {cause:?}"))
    }

    /// The error of a login that must fail.
    pub async fn refused(&self) -> Refusal {
        match Client::connect(self).await {
            Ok(_) => panic!("{self:?} was let in"),
            Err(error) => Refusal::from(error),
        }
    }

    /// A raw client, logged in and idle.
    pub async fn wire(&self) -> Wire {
        let mut wire = Wire::open(self.port).await;
        let replies = wire.log_in(self, &[]).await;
        assert!(replies.tags().ends_with('Z'), "{self:?}: {replies:?}");
        wire
    }

    /// One of Postgres's client programs, set to connect as this login.
    pub fn command(&self, program: &str) -> Command {
        let mut command = postgres_program(program);
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string());
        command.env("PGUSER", &self.user).env("PGPASSWORD", &self.password);
        command.env("PGDATABASE", &self.database).env("PGOPTIONS", &self.options);
        command
    }

    /// Feeds `script` to psql, which prints rows unaligned and errors with their SQLSTATE, and goes
    /// on after an error.
    pub async fn psql(&self, script: &str) -> Output {
        run(self.command("psql").args(["-XAtw", "-v", "VERBOSITY=verbose"]), script).await
    }

    pub async fn pgbench(&self, arguments: &[&str]) -> Output {
        run(self.command("pgbench").args(arguments), "").await
    }
}
