//! Tiergate: a Postgres-protocol proxy that enforces security labels across Postgres and SQLite.
//!
//! To embed it, load a configuration with [`config::load`], then [`Server::bind`] and
//! [`Server::run`] inside a Tokio runtime.

mod alarm;
mod arbiter;
mod audit;
pub mod cli;
mod cluster;
mod convoys;
mod diagram;
mod feeds;
mod grant;
mod handlers;
mod http;
mod link;
mod lobby;
mod lookups;
mod metrics;
mod monitor;
mod plugins;
mod pool;
mod proxy;
mod recovery;
mod reload;
mod seats;
mod server;
mod session;
mod settings;
mod shutdown;
mod sites;
mod wire;

pub use server::{Order, Server};
pub use tiergate_config as config;
