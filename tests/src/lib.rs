//! Throwaway servers and clients for Tiergate's end-to-end tests.
//!
//! A test makes a [`Database`] or two, describes them in a [`Config`], serves that with the real
//! [`Binary`], and talks to the [`Proxy`] through a [`Login`]: as a driver ([`Client`]), as psql or
//! pgbench, or message by message ([`Wire`]). A database has a `Login` too, so the same steps can
//! be run against Postgres itself. [`on_both_kinds`] runs one test on Postgres and on SQLite.
//!
//! Whatever goes wrong here panics, every wait ends at [`DEADLINE`], and no process or file
//! outlives the test process, however that ends.

mod client;
mod cluster;
mod config;
mod database;
mod login;
mod process;
mod proxy;
mod scratch;
mod wait;
mod wire;

pub use client::{Client, Refusal, state};
pub use cluster::{Cluster, postgres_program};
pub use config::{Config, PASSWORD, verifier};
pub use database::{Database, Kind};
pub use login::Login;
pub use process::{Output, Process, Signal, run};
pub use proxy::{Binary, Proxy};
pub use scratch::{free_port, scratch};
pub use tiergate_adapters::frame::frontend::{self, Target};
pub use wait::{DEADLINE, eventually, within};
pub use wire::{Replies, Reply, Wire};

/// Turns each `async fn name(kind: Kind)` named into the tests `name::postgres` and `name::sqlite`.
#[macro_export]
macro_rules! on_both_kinds {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn postgres() {
                super::$name($crate::Kind::Postgres).await;
            }

            #[tokio::test]
            async fn sqlite() {
                super::$name($crate::Kind::Sqlite).await;
            }
        }
    )+};
}
