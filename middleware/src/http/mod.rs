//! `/metrics`, `/health` and the status page.

use std::net::SocketAddr;

use tiergate_config::Config;

use crate::proxy::Live;

pub struct Http {}

impl Http {
    /// Listens on `server.http`, if that is set.
    pub async fn bind(_: &Config) -> anyhow::Result<Option<Self>> {
        Ok(None)
    }

    pub fn address(&self) -> SocketAddr {
        ([127, 0, 0, 1], 0).into()
    }

    /// Serves for ever. `live` holds no proxy while this is a standby, or is starting.
    pub async fn run(self, _live: Live) {}
}
