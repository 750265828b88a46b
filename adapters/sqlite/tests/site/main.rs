//! Drives connections to real SQLite files, and compares their replies with a real Postgres's.

mod files;
mod peer;
mod same_as_postgres;
