//! State that cannot follow a client to another connection: temporary tables, held cursors,
//! LISTEN and session-level advisory locks.
//!
//! A statement that may create such state *pins* its link. When the transaction ends, the site is
//! asked what is really there. If anything is, the link stays with the session, outside the pool's
//! count, and is asked again whenever a statement may have removed it.

use std::time::Duration;

use futures_util::future::{join_all, select_all};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::SiteId;
use tiergate_core::schedule::Request;
use tokio::time::timeout;

use super::Session;
use crate::link::{CatalogView, Link};
use crate::wire::Fault;

/// The longest wait for a site to say what a connection holds, or to drop it.
const REVIEW_LIMIT: Duration = Duration::from_secs(10);

impl Session {
    /// For a statement that is meant to leave state behind.
    pub(super) fn pin(&mut self, site: SiteId) -> Result<(), SqlError> {
        self.let_stay(site)?;
        self.queue_on(site).map(Link::rely_on_pin)
    }

    /// Lets the link to `site` stay with the session, if it turns out to need to.
    fn let_stay(&mut self, site: SiteId) -> Result<(), SqlError> {
        let tier = self.tier.clone();
        let link = self.queue_on(site)?;
        if !link.may_stay() {
            link.pin(Some(tier.pools[site.index()].pin_permit()?));
        }
        link.doubt_pin();
        Ok(())
    }

    /// For a statement that probably leaves nothing behind. With no pin to spare, whatever it does
    /// leave is dropped: see [`Link::review_pin`].
    pub(super) fn pin_if_possible(&mut self, site: SiteId) -> Result<(), SqlError> {
        self.let_stay(site).or_else(|_| self.queue_on(site).map(|link| link.pin(None)))
    }

    /// Whether the session has a link to `site` that the pool no longer counts.
    pub(super) fn is_detached(&self, site: SiteId) -> bool {
        self.links.iter().any(|link| link.site == site && link.is_detached())
    }

    /// Finds out which links must stay pinned, now that none is in a transaction.
    pub(super) async fn review_pins(&mut self) {
        let doubted = self.links.iter_mut().filter(|link| link.is_pin_doubted());
        let review = async |link: &mut Box<Link>| {
            let forfeited = timeout(REVIEW_LIMIT, link.review_pin()).await;
            link.broken |= !matches!(forfeited, Ok(Ok(_)));
            matches!(forfeited, Ok(Ok(true)))
        };
        if join_all(doubted.map(review)).await.contains(&true) {
            self.warn(
                SqlState::TOO_MANY_CONNECTIONS,
                "the site's max_pinned is reached, so the temporary tables, held cursors, LISTENs \
                 and advisory locks that this transaction left have been dropped",
            );
        }
        self.scope = None;
    }

    /// Ends the session if a link has broken under state that the client relies on, such as a lock.
    pub(super) fn check_pins(&self) -> Result<(), Fault> {
        let Some(site) = self.severed else { return Ok(()) };
        let site = &self.proxy.config.site(site).name;
        let message =
            format!("the connection to site \"{site}\" that held this session's state was lost");
        Err(Fault::Fatal(
            SqlError::new(SqlState::CONNECTION_FAILURE, message)
                .with_detail(
                    "Its temporary tables, held cursors, LISTENs and advisory locks are gone.",
                )
                .with_hint("Connect again."),
        ))
    }

    /// Runs a statement that only removes such state, at each site that may have some. It is part
    /// of the transaction, so a rollback brings the state back.
    pub(super) async fn at_pinned_sites(&mut self, text: &str) -> Result<(), Fault> {
        let pinned = self.links.iter().filter(|link| link.is_pinned());
        for site in pinned.map(|link| link.site).collect::<Vec<_>>() {
            self.turn_to(site, true).await?;
            self.transaction.started = true;
            let (reading, mark) = (self.reading(), self.transaction.savepoint_serial);
            self.acquire(Request { reading, mark, ..Request::default() }).await?;
            let link = self.granted_link(site, true).await?;
            link.call_script(text);
            link.doubt_pin();
            // A temporary table may have hidden a table with another label.
            if !matches!(link.catalog, CatalogView::Shared) {
                link.catalog = CatalogView::Outdated;
                link.subtransaction.iter_mut().for_each(|open| open.ran_ddl = true);
                self.scope = None;
                self.transaction.journal.gap =
                    Some((mark + 1, "DISCARD TEMP and UNLISTEN cannot be replayed"));
            }
            self.settle().await?;
        }
        Ok(())
    }

    /// Drops all such state, as DISCARD ALL and the end of a session do.
    pub(super) async fn unpin_all(&mut self) {
        self.links.iter_mut().for_each(|link| link.discard_pinned_state());
        self.release_all().await;
    }

    /// Passes on the notifications that have arrived. As in Postgres, none comes in a transaction.
    pub(super) fn deliver_notifications(&mut self) {
        if !self.transaction.explicit {
            for link in &mut self.links {
                link.take_notifications(&mut self.client.output);
            }
        }
    }
}

/// Waits until a site says something on one of these idle links, and gives its site if it broke.
pub async fn overhear(links: &mut [Box<Link>]) -> Option<SiteId> {
    let listen = |link| {
        Box::pin(async move {
            let link: &mut Box<Link> = link;
            link.listen().await.err().map(|_| link.site)
        })
    };
    match links {
        [] => std::future::pending().await,
        _ => select_all(links.iter_mut().map(listen)).await.0,
    }
}
