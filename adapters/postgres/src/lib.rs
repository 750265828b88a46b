//! Postgres databases as Tiergate sites.
//!
//! A data connection is a bare socket, logged in and then handed over, so that the proxy relays
//! the server's own bytes. One control connection reads the catalog, and another the waits for
//! locks. TLS is left out: it belongs in `Endpoint::open`, through which every connection passes.

mod control;
mod endpoint;
mod login;

use std::sync::Arc;

use async_trait::async_trait;
use tiergate_adapters::{Catalog, Connection, Grant, Site, SqlError, SqlState};

use control::Control;
use endpoint::Endpoint;

const CATALOG_QUERY: &str = include_str!("catalog.sql");

/// One Postgres database.
pub struct PostgresSite {
    endpoint: Arc<Endpoint>,
    control: Control,
}

impl PostgresSite {
    /// Checks the URL. Nothing connects until the site is used.
    pub fn new(name: &str, url: &str) -> Result<Self, SqlError> {
        let endpoint = Arc::new(Endpoint::parse(name, url)?);
        Ok(Self { control: Control::new(Arc::clone(&endpoint)), endpoint })
    }
}

#[async_trait]
impl Site for PostgresSite {
    async fn connect(&self, _grant: Grant) -> Result<Connection, SqlError> {
        login::connect(&self.endpoint).await
    }

    async fn catalog(&self) -> Result<Catalog, SqlError> {
        self.decode_catalog(&self.control.catalog().await?)
    }

    async fn catalog_stamp(&self) -> Result<String, SqlError> {
        self.control.stamp().await
    }

    async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, SqlError> {
        self.control.lock_waits().await
    }

    fn catalog_query(&self) -> &str {
        CATALOG_QUERY
    }

    fn decode_catalog(&self, answer: &str) -> Result<Catalog, SqlError> {
        serde_json::from_str(answer).map_err(|cause| {
            let site = &self.endpoint.site;
            SqlError::new(
                SqlState::INTERNAL_ERROR,
                format!("the catalog of site \"{site}\" cannot be understood: {cause}"),
            )
            .with_hint("Tiergate needs Postgres 13 or later.")
        })
    }
}
