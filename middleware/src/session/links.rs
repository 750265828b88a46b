//! The pooled connections that a session holds: taking them, settling them, giving them back.

use futures_util::future::join_all;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::SiteId;
use tokio::sync::OwnedSemaphorePermit;

use super::Session;
use super::relay::relay;
use crate::alarm;
use crate::link::{CatalogView, Link, Subtransaction};
use crate::wire::Fault;

pub struct Held {
    pub link: Box<Link>,
    _slot: OwnedSemaphorePermit,
}

impl Session {
    pub(super) fn held(&mut self, site: SiteId) -> Option<&mut Link> {
        self.links.iter_mut().map(|held| &mut *held.link).find(|link| link.site == site)
    }

    /// The link that a statement has just been admitted to.
    pub(super) fn queue_on(&mut self, site: SiteId) -> Result<&mut Link, SqlError> {
        self.held(site).ok_or_else(|| internal("a link is missing"))
    }

    /// The link to `site`, brought up to date and ready for a request.
    pub(super) async fn link(
        &mut self,
        site: SiteId,
        in_transaction: bool,
    ) -> Result<&mut Link, Fault> {
        let joins =
            in_transaction && self.held(site).is_some_and(|link| link.subtransaction.is_none());
        if self.busy != Some(site) || joins {
            self.settle().await?;
        }
        if self.held(site).is_none() {
            let slots = self.tier.pools[site.index()].slots.clone();
            let slot = match slots.clone().try_acquire_owned() {
                Ok(slot) => slot,
                Err(_) => self.wait(slots.acquire_owned()).await?.map_err(|_| Fault::Gone)?,
            };
            self.check_out(site, slot).await?;
        }
        self.engage(site, in_transaction)
    }

    /// As [`Session::link`], unless that would mean waiting for the pool.
    pub(super) async fn link_if_free(&mut self, site: SiteId) -> Result<Option<&mut Link>, Fault> {
        if self.busy != Some(site) {
            self.settle().await?;
        }
        if self.held(site).is_none() {
            let slots = self.tier.pools[site.index()].slots.clone();
            let Ok(slot) = slots.try_acquire_owned() else { return Ok(None) };
            self.check_out(site, slot).await?;
        }
        self.engage(site, false).map(Some)
    }

    async fn check_out(&mut self, site: SiteId, slot: OwnedSemaphorePermit) -> Result<(), Fault> {
        let link = match self.tier.pools[site.index()].reuse() {
            Some(link) => link,
            None => {
                let tier = self.tier.clone();
                Box::pin(self.interruptible(tier.pools[site.index()].connect())).await??
            }
        };
        self.links.push(Held { link, _slot: slot });
        Ok(())
    }

    fn engage(&mut self, site: SiteId, in_transaction: bool) -> Result<&mut Link, Fault> {
        let held = self.links.iter_mut().find(|held| held.link.site == site);
        let link = &mut *held.ok_or_else(|| internal("a link is missing"))?.link;
        let transaction = &self.transaction;
        if in_transaction && link.subtransaction.is_none() {
            link.adopt(&self.settings.in_force);
            // Under a savepoint, READ ONLY can be taken back, which a site's BEGIN cannot.
            link.begin(transaction.modes.read_only && transaction.savepoint_ids.is_empty());
        }
        link.adopt_savepoints(&transaction.savepoint_ids);
        link.adopt(&self.settings.in_force);
        self.busy = Some(site);
        Ok(link)
    }

    /// Awaits something, unless the client cancels or vanishes first.
    pub(super) async fn interruptible<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, Fault> {
        tokio::select! {
            biased;
            () = self.registration.alarm.rung() => Err(alarm::cancelled().into()),
            outcome = work => Ok(outcome),
            () = self.client.vanished() => Err(Fault::Gone),
        }
    }

    /// Waits for a turn, within the session's time limits.
    async fn wait<T>(&mut self, turn: impl Future<Output = T>) -> Result<T, Fault> {
        let lock_timeout = self.profile.lock_timeout;
        let statement_timeout = self.profile.statement_timeout.filter(|&time| time < lock_timeout);
        let bounded = tokio::time::timeout(statement_timeout.unwrap_or(lock_timeout), turn);
        self.interruptible(bounded).await?.map_err(|_| {
            Fault::Error(match statement_timeout {
                Some(_) => SqlError::new(
                    SqlState::QUERY_CANCELED,
                    "canceling statement due to statement timeout",
                ),
                None => SqlError::new(
                    SqlState::LOCK_NOT_AVAILABLE,
                    "canceling statement due to lock timeout",
                )
                .with_detail("It was waiting for a pooled connection.")
                .with_hint("Try again, or raise pool_size or transactions.lock_timeout."),
            })
        })
    }

    /// Sends the busy link's queue and relays the replies. A link that is not part of a
    /// transaction then goes back to its pool.
    pub(super) async fn settle(&mut self) -> Result<(), Fault> {
        self.settle_and(|_| ()).await.map(drop)
    }

    /// As [`Session::settle`], reading something from the link before it may go.
    pub(super) async fn settle_and<T: Default>(
        &mut self,
        read: impl FnOnce(&mut Link) -> T,
    ) -> Result<T, Fault> {
        let busy = self.busy.take();
        let Some(at) = self.links.iter().position(|held| Some(held.link.site) == busy) else {
            return Ok(T::default());
        };
        let link = &mut *self.links[at].link;
        let patience = self.profile.idle_timeout;
        let outcome = relay(&mut self.client, link, &self.registration.alarm, patience).await;
        for name in link.unparsed.drain(..) {
            self.statements.remove(&name);
        }
        let value = read(link);
        if link.subtransaction.is_none() || link.broken {
            self.transaction.lost |= link.subtransaction.is_some();
            if outcome.is_err() {
                Box::pin(link.reset()).await;
            }
            let held = self.links.swap_remove(at);
            self.give_back(held);
        }
        outcome.map(|()| value)
    }

    pub(super) fn give_back(&self, held: Held) {
        self.tier.pools[held.link.site.index()].put(held.link);
    }

    /// Rolls back at every site, and gives every link back.
    pub(super) async fn release_all(&mut self) {
        self.busy = None;
        let ran_ddl = |open: &Subtransaction| !matches!(open.catalog, CatalogView::Shared);
        if self.links.iter().any(|held| held.link.subtransaction.as_ref().is_some_and(ran_ddl)) {
            self.scope = None;
        }
        join_all(self.links.iter_mut().map(|held| held.link.reset())).await;
        while let Some(held) = self.links.pop() {
            self.give_back(held);
        }
    }
}

pub fn internal(what: &str) -> SqlError {
    SqlError::new(SqlState::INTERNAL_ERROR, format!("internal error: {what}"))
}
