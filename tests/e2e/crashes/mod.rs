//! Commits across sites are atomic and durable, whatever fails and whenever it does.

mod audit;
mod bank;
mod kills;
mod log;
mod midway;
mod neighbours;
mod steps;
