//! A proxy's time as a writer of the log, from its election until its row of `terms` is deleted.
//!
//! Clocks only say when that row may be deleted. Safety rests on the row alone: every write to the
//! log names it, and a site's lease is granted only while it exists.

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use postgres_protocol::escape::escape_literal;
use tiergate_adapters::{Roster, Seat, SqlError, SqlState};
use tiergate_postgres::PLACE;
use tokio::sync::watch;
use tokio::time::sleep;

use super::database::{Database, Failure, Row};
use super::election::LAPSED;
use crate::recovery::Folder;

/// How many heartbeats are due in one `lease_timeout`.
const BEATS: u32 = 5;

pub struct Term {
    pub seat: Seat,
    database: Database,
    /// Whether it is known to be over.
    over: watch::Sender<bool>,
    pub(super) folder: Folder,
}

impl From<Failure> for SqlError {
    fn from(failure: Failure) -> Self {
        let message = format!("the decision log cannot be consulted: {failure}");
        SqlError::new(SqlState::CONNECTION_FAILURE, message)
    }
}

impl Term {
    /// Keeps the term alive for as long as the result is.
    pub(super) fn begin(
        seat: Seat,
        database: Database,
        folder: Folder,
        timeout: Duration,
    ) -> Arc<Self> {
        let term = Arc::new(Self { seat, database, over: watch::Sender::new(false), folder });
        tokio::spawn(keep_alive(Arc::downgrade(&term), timeout / BEATS));
        term
    }

    /// Selects its row of `terms`.
    pub fn fence(&self) -> String {
        format!("epoch = {} AND identity = '{:016x}'", self.seat.epoch, self.seat.identity)
    }

    pub fn is_over(&self) -> bool {
        *self.over.borrow()
    }

    /// Notes that it is over, and gives the failure of whatever found that out.
    pub fn end(&self) -> Failure {
        self.over.send_replace(true);
        Failure::certain("another proxy has taken this one's place")
    }

    pub async fn ended(&self) {
        let _ = self.over.subscribe().wait_for(|over| *over).await;
    }

    /// Runs statements that give no row exactly when the term is over.
    async fn fenced(&self, sql: &str) -> Result<Vec<Row>, Failure> {
        let rows = self.database.run(sql).await?;
        if rows.is_empty() { Err(self.end()) } else { Ok(rows) }
    }

    /// A shared proxy also ends its peers' lapsed terms, but only once its own beat has been steady
    /// for a while. Otherwise the fault may be the database's, and each would end the other's.
    async fn beat(&self) -> Result<(), Failure> {
        let fence = self.fence();
        let mut sql = format!(
            "UPDATE tiergate_log.terms SET heartbeat = clock_timestamp(), steady_since = CASE \
               WHEN clock_timestamp() > heartbeat + timeout / 2 THEN clock_timestamp() \
               ELSE steady_since END \
             WHERE {fence} RETURNING epoch;"
        );
        if self.seat.shared {
            sql += &format!(
                "DELETE FROM tiergate_log.terms WHERE {LAPSED} AND EXISTS ( \
                   SELECT FROM tiergate_log.terms WHERE {fence} \
                   AND now() > steady_since + timeout / 2) RETURNING name"
            );
        }
        for lapsed in self.fenced(&sql).await?.iter().skip(1) {
            let name = lapsed.text(0).unwrap_or_default();
            tracing::warn!("proxy {name:?} has fallen silent, so its work will be settled");
        }
        Ok(())
    }

    /// Ends the term, so that another can begin at once.
    pub(super) async fn resign(&self) {
        if !self.over.send_replace(true) {
            let resign = format!("DELETE FROM tiergate_log.terms WHERE {}", self.fence());
            if let Err(failure) = self.database.run(&resign).await {
                tracing::warn!("the lease is left to lapse: {failure}");
            }
        }
    }

    pub async fn roster(&self) -> Result<Roster, Failure> {
        let sql = format!(
            "SELECT header.epoch, terms.epoch FROM tiergate_log.header, tiergate_log.terms \
             WHERE EXISTS (SELECT FROM tiergate_log.terms WHERE {}) ORDER BY 2",
            self.fence()
        );
        let mut roster = Roster { identity: self.seat.identity, last: 0, live: Vec::new() };
        for row in self.fenced(&sql).await? {
            roster.last = row.get(0)?;
            roster.live.push(row.get(1)?);
        }
        Ok(roster)
    }

    /// The names that are to commit at a site, of every term.
    pub async fn decided(&self, site: &str) -> Result<Vec<String>, Failure> {
        let sql = format!(
            "SELECT NULL FROM tiergate_log.terms WHERE {} UNION ALL \
             SELECT name FROM tiergate_log.decisions WHERE site = {}",
            self.fence(),
            escape_literal(site)
        );
        let rows = self.database.run(&sql).await?;
        if rows.iter().all(|row| row.text(0).is_some()) {
            return Err(self.end());
        }
        Ok(rows.iter().filter_map(|row| row.text(0)).map(str::to_owned).collect())
    }

    /// Drops a decision of a term that is over, once the site has applied it.
    pub async fn settled(&self, site: &str, name: &str) -> Result<(), Failure> {
        let sql = format!(
            "DELETE FROM tiergate_log.decisions WHERE site = {} AND name = {} \
             AND EXISTS (SELECT FROM tiergate_log.terms WHERE {})",
            escape_literal(site),
            escape_literal(name),
            self.fence()
        );
        self.database.run(&sql).await.map(drop)
    }
}

async fn keep_alive(term: Weak<Term>, interval: Duration) {
    let mut failing = false;
    while let Some(term) = term.upgrade().filter(|term| !term.is_over()) {
        let outcome = term.beat().await;
        match &outcome {
            Err(failure) if !failing && !term.is_over() => {
                tracing::warn!("cannot renew the lease: {failure}");
            }
            Ok(()) if failing => tracing::info!("the lease has been renewed"),
            _ => {}
        }
        failing = outcome.is_err();
        drop(term);
        sleep(if failing { interval.min(super::POLL) } else { interval }).await;
    }
}

#[async_trait]
impl tiergate_adapters::Term for Term {
    fn seat(&self) -> Seat {
        self.seat
    }

    async fn confirm(&self) -> Result<String, SqlError> {
        let sql = format!("SELECT ({PLACE}) FROM tiergate_log.terms WHERE {}", self.fence());
        Ok(self.fenced(&sql).await?.iter().filter_map(|row| row.text(0)).collect())
    }

    fn superseded(&self) {
        self.end();
    }
}
