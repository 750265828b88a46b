//! Drives connections to real SQLite files, and compares their replies with a real Postgres's.

mod catalogs;
mod definitions;
mod exceptions;
mod files;
mod lease;
mod peer;
mod prepare;
mod refusals;
mod same_as_postgres;
