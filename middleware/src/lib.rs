//! Tiergate: a Postgres-protocol proxy that enforces security labels across Postgres and SQLite.
//!
//! To embed it, load a configuration with [`config::load`], then [`Server::bind`] and
//! [`Server::run`] inside a Tokio runtime.

mod alarm;
mod arbiter;
pub mod cli;
mod grant;
mod handlers;
mod link;
mod monitor;
mod plugins;
mod pool;
mod proxy;
mod recovery;
mod server;
mod session;
mod settings;
mod sites;
mod wire;

pub use server::Server;
pub use tiergate_config as config;
