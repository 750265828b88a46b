//! Postgres databases as Tiergate sites.
//!
//! A data connection is a bare socket, logged in and then handed over, so that the proxy relays
//! the server's own bytes. One control connection reads the catalog, a second watches the waits for
//! locks and settles prepared transactions, and a third holds the lease.
//! TLS is left out: it belongs in `Endpoint::open`, through which every connection passes.

mod control;
mod endpoint;
mod lease;
mod login;

use std::sync::Arc;

use async_trait::async_trait;
use tiergate_adapters::{Catalog, Connection, Grant, Lease, Site, SqlError, SqlState, Verdict};
use tokio::sync::Mutex;

use control::Control;
use endpoint::Endpoint;
use lease::Token;

const CATALOG_QUERY: &str = include_str!("catalog.sql");

/// One Postgres database.
pub struct PostgresSite {
    endpoint: Arc<Endpoint>,
    control: Arc<Control>,
    /// Identifies the latest lease taken, which data connections check is still held.
    holder: Mutex<Option<Token>>,
}

impl PostgresSite {
    /// Checks the URL. Nothing connects until the site is used.
    pub fn new(name: &str, url: &str) -> Result<Self, SqlError> {
        let endpoint = Arc::new(Endpoint::parse(name, url)?);
        Ok(Self {
            control: Arc::new(Control::new(Arc::clone(&endpoint))),
            endpoint,
            holder: Mutex::default(),
        })
    }
}

#[async_trait]
impl Site for PostgresSite {
    async fn connect(&self, _grant: Grant) -> Result<Connection, SqlError> {
        let holder = *self.holder.lock().await;
        login::connect(&self.endpoint, self.control.clone(), holder).await
    }

    async fn lease(&self) -> Result<Box<dyn Lease>, SqlError> {
        let token = Token::random();
        let lease = lease::take(&self.endpoint, token).await?;
        *self.holder.lock().await = Some(token);
        Ok(lease)
    }

    async fn prepared(&self) -> Result<Vec<String>, SqlError> {
        self.control.prepared().await
    }

    async fn settle(&self, name: &str, verdict: Verdict<'_>) -> Result<(), SqlError> {
        self.control.settle(name, verdict).await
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
