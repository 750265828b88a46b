//! One-way feeds at a Postgres site.
//!
//! Changes come from a logical slot with `pgoutput`, over the replication protocol: the SQL
//! functions would decode from the slot's restart point again at every call. A cursor is an LSN.

mod capture;
mod copies;
mod decode;
mod publication;
mod snapshot;
mod store;
mod wire;

use async_trait::async_trait;
use postgres_protocol::escape::escape_identifier;
use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::{Capture, Cursor, FeedSite, Shape, Snapshot, Store};

use self::wire::Wire;
use crate::{PostgresSite, login};

const PUBLICATION: &str = "tiergate_feed";
/// The slot's name, in SQL. Slots belong to the whole server.
const SLOT: &str =
    "(SELECT 'tiergate_feed_' || oid FROM pg_database WHERE datname = current_database())::name";
/// Of the logical messages that carry what is relayed.
const PREFIX: &str = "tiergate_feed_v1";

fn quoted(name: &Name) -> String {
    format!("{}.{}", escape_identifier(&name.schema), escape_identifier(&name.name))
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

impl PostgresSite {
    async fn wire(&self, replication: bool) -> Result<Wire, SqlError> {
        let mut endpoint = (*self.endpoint).clone();
        endpoint.replication = replication;
        let holder = *self.holder.lock().await;
        let connection = login::connect(&endpoint, self.control.clone(), holder, None).await?;
        Wire::new(&endpoint.site, connection).await
    }
}

#[async_trait]
impl FeedSite for PostgresSite {
    async fn store(&self) -> Result<Box<dyn Store>, SqlError> {
        Ok(Box::new(store::Keeper::new(self.wire(false).await?)))
    }

    async fn follow(
        &self,
        tables: &[Shape],
        cursor: Cursor,
        relays: bool,
    ) -> Result<Box<dyn Capture>, SqlError> {
        let (sql, stream) = (self.wire(false).await?, self.wire(true).await?);
        Ok(Box::new(capture::Slot::follow(sql, stream, tables, cursor, relays).await?))
    }

    async fn snapshot(&self, tables: &[Shape]) -> Result<Box<dyn Snapshot>, SqlError> {
        Ok(Box::new(snapshot::View::fix(self.wire(true).await?, tables).await?))
    }

    async fn obstacles(&self, tables: &[Name], relays: bool) -> Result<Vec<String>, SqlError> {
        publication::obstacles(&mut self.wire(false).await?, tables, relays).await
    }
}
