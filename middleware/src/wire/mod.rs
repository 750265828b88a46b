//! The client's side of the protocol: its socket, its login, and cancel requests.

mod client;
mod registry;
mod scram;
pub mod socket;
mod startup;
mod tls;

pub use client::Client;
pub use registry::{Registration, Registry};
pub use scram::authenticate;
pub use startup::{Greeting, greet};
use tiergate_adapters::SqlError;
pub use tls::Tls;

/// Why a session stopped what it was doing, divided by what it should do next.
#[derive(Debug)]
pub enum Fault {
    /// Report it, fail the transaction, and carry on.
    Error(SqlError),
    /// Report it and close the connection.
    Fatal(SqlError),
    /// The client has gone.
    Gone,
    /// A lone read's snapshot was bad. Run it again, and tell the client nothing.
    Stale,
}

impl From<SqlError> for Fault {
    fn from(error: SqlError) -> Self {
        Self::Error(error)
    }
}
