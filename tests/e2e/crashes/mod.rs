//! Commits across sites are atomic and durable, whatever fails and whenever it does.

pub mod audit;
pub mod bank;
mod kills;
mod log;
mod midway;
mod neighbours;
mod steps;
