//! Publishes this label's feed, and applies those of the labels beneath.

use tiergate_config::{Config, LabelId};

use crate::proxy::Live;

pub struct Feeds {}

/// A row of `SHOW tiergate.feeds`.
pub struct FeedStatus {
    /// The label of the proxy that writes the feed.
    pub label: LabelId,
    /// `publish` or `subscribe`.
    pub direction: &'static str,
    /// Such as `waiting`, `loading`, `streaming` or `stopped`.
    pub state: &'static str,
    /// The last transaction written or applied, counted from the feed's start.
    pub position: u64,
    /// How many transactions are known to be waiting.
    pub lag_transactions: u64,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// A snapshot's progress, or why the feed waits or has stopped.
    pub detail: Option<String>,
}

impl Feeds {
    pub fn new(_: &Config) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    pub fn status(&self) -> Vec<FeedStatus> {
        Vec::new()
    }

    /// Readies the site for capture, before any client is served.
    pub async fn start(&self, _: &Live) -> anyhow::Result<()> {
        Ok(())
    }

    /// Publishes and applies, for ever.
    pub async fn run(&self, _: &Live) {}

    /// At shutdown, once sessions have ended: publishes what is left. The caller bounds the wait.
    pub async fn finish(&self) {}
}
