//! The pooled connections that a session holds: taking them, settling them, giving them back.

use futures_util::future::join_all;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Protocol, SiteId};
use tiergate_core::schedule::{Cause, Reading, Request};

use super::Session;
use super::relay::{BACKLOG, Relay};
use crate::link::{CatalogView, Link, Subtransaction};
use crate::recovery::Fate;
use crate::wire::Fault;

/// The most output that is held back so that a replay can replace it.
const HELD_RESULTS: usize = 1 << 20;

fn connection_only(site: SiteId) -> Request {
    Request { connections: [site].into_iter().collect(), ..Request::default() }
}

impl Session {
    pub(super) fn held(&mut self, site: SiteId) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.site == site).map(|link| &mut **link)
    }

    pub(super) fn subtransaction(&mut self, site: SiteId) -> Option<&mut Subtransaction> {
        self.held(site)?.subtransaction.as_mut()
    }

    /// The link that a statement has just been admitted to.
    pub(super) fn queue_on(&mut self, site: SiteId) -> Result<&mut Link, SqlError> {
        self.held(site).ok_or_else(|| internal("a link is missing"))
    }

    /// Settles the busy link, unless the next request can be queued behind its work.
    pub(super) async fn turn_to(
        &mut self,
        site: SiteId,
        in_transaction: bool,
    ) -> Result<(), Fault> {
        if self.busy.is_some_and(|busy| busy != site)
            || (in_transaction && self.subtransaction(site).is_none())
        {
            self.settle().await?;
        }
        Ok(())
    }

    /// The link to `site`, brought up to date and ready for a request that needs no lock.
    pub(super) async fn link(
        &mut self,
        site: SiteId,
        in_transaction: bool,
    ) -> Result<&mut Link, Fault> {
        self.turn_to(site, in_transaction).await?;
        if self.held(site).is_none() {
            Box::pin(self.acquire(connection_only(site))).await?;
        }
        self.granted_link(site, in_transaction).await
    }

    /// As [`Session::link`], unless that would mean waiting for the pool.
    pub(super) async fn link_if_free(&mut self, site: SiteId) -> Result<Option<&mut Link>, Fault> {
        self.turn_to(site, false).await?;
        if self.held(site).is_some()
            || self.ask(|core, id, now| core.try_acquire(id, connection_only(site), now))?
        {
            return self.granted_link(site, false).await.map(Some);
        }
        self.drop_idle_ticket();
        Ok(None)
    }

    /// As [`Session::link`], once the lock manager has granted the connection.
    pub(super) async fn granted_link(
        &mut self,
        site: SiteId,
        in_transaction: bool,
    ) -> Result<&mut Link, Fault> {
        let at = match self.links.iter().position(|link| link.site == site) {
            Some(at) => at,
            None => self.check_out(site).await?,
        };
        if !self.tier.pools[site.index()].is_current(&self.links[at]) {
            self.transaction.lost = true;
            return Err(self.proxy.arbiter.explain(Cause::Reloaded).into());
        }
        let journaled = self.profile.protocol == Protocol::Asep
            && self.tier.has_lower[site.index()]
            && self.reading() == Reading::Serializable;
        let (link, transaction) = (&mut *self.links[at], &self.transaction);
        link.activity.set_owner(self.ticket.as_ref().map(|ticket| ticket.id));
        if link.promise.is_some() {
            return Err(internal("a site has already prepared").into());
        }
        if in_transaction && link.subtransaction.is_none() {
            link.adopt(&self.settings.in_force);
            // Under a savepoint, READ ONLY can be taken back, which a site's BEGIN cannot.
            link.begin(
                transaction.modes.read_only && transaction.savepoint_ids.is_empty(),
                journaled,
            );
        }
        link.adopt_savepoints(&transaction.savepoint_ids);
        link.adopt(&self.settings.in_force);
        self.busy = Some(site);
        Ok(link)
    }

    async fn check_out(&mut self, site: SiteId) -> Result<usize, Fault> {
        let link = match self.tier.pools[site.index()].reuse() {
            Some(link) => link,
            None => {
                let tier = self.tier.clone();
                Box::pin(self.interruptible(tier.pools[site.index()].connect())).await??
            }
        };

        self.links.push(link);
        Ok(self.links.len() - 1)
    }

    /// Awaits something, unless the client cancels or vanishes, or the transaction is aborted.
    pub(super) async fn interruptible<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, Fault> {
        tokio::select! {
            biased;
            ring = self.registration.alarm.rung() => Err(Fault::Error(ring.into())),
            outcome = work => Ok(outcome),
            () = self.client.vanished() => Err(Fault::Gone),
        }
    }

    /// How much output may wait for the client. What has not been sent, ASEP can still replace.
    fn holdback(&self) -> usize {
        let journaled = self
            .links
            .iter()
            .any(|link| link.subtransaction.as_ref().is_some_and(|open| open.journaled));
        if journaled { HELD_RESULTS } else { BACKLOG }
    }

    /// Sends what has piled up for the site or the client, which a short request can multiply.
    pub(super) async fn relieve(&mut self) -> Result<(), Fault> {
        if self.admitted.is_none() && self.links.iter().any(|link| link.backlog() > BACKLOG) {
            Box::pin(self.settle()).await?;
        }
        if self.client.output.len() > self.holdback() {
            let (patience, alarm) = (self.profile.idle_timeout, &self.registration.alarm);
            tokio::select! {
                flushed = Box::pin(super::relay::flush(&mut self.client, patience)) => flushed?,
                error = alarm.aborted() => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Sends the busy link's queue and relays the replies. A link that is not part of a
    /// transaction then goes back to its pool.
    pub(super) async fn settle(&mut self) -> Result<(), Fault> {
        self.settle_and(|_| ()).await
    }

    /// As [`Session::settle`], reading something from the link before it may go.
    pub(super) async fn settle_and<T: Default>(
        &mut self,
        read: impl FnOnce(&mut Link) -> T,
    ) -> Result<T, Fault> {
        let busy = self.busy.take();
        let Some(at) = self.links.iter().position(|link| Some(link.site) == busy) else {
            return Ok(T::default());
        };
        let holdback = self.holdback();
        let link = &mut *self.links[at];
        let relay = Relay {
            holdback,
            client: &mut self.client,
            link,
            alarm: &self.registration.alarm,
            patience: self.profile.idle_timeout,
            lone: std::mem::take(&mut self.lone),
        };
        let outcome = relay.run().await;
        if outcome.is_err() && (link.subtransaction.is_none() || !link.is_settled()) {
            self.transaction.lost |=
                link.subtransaction.is_some() && !matches!(outcome, Err(Fault::Stale));
            Box::pin(link.reset()).await;
        }
        for name in link.unparsed.drain(..) {
            self.statements.remove(&name);
        }
        let value = read(link);
        if link.subtransaction.is_none() {
            if link.is_pin_doubted() {
                Box::pin(self.review_pins()).await;
            }
            self.give_back(at);
        }
        outcome.map(|()| value)
    }

    /// Returns a link that was borrowed outside any subtransaction.
    fn give_back(&mut self, at: usize) {
        let site = self.links[at].site;
        self.put(at);
        self.drop_idle_ticket();
        // A transaction sent whole keeps the connections that it was granted in advance.
        if let Some(ticket) = self.ticket.as_ref().filter(|_| !self.transaction.foreseen) {
            ticket.with(|core, id, now| core.release_connection(id, site, now));
        }
    }

    /// Leaves the lock manager, if the transaction has no work to protect yet.
    pub(super) fn drop_idle_ticket(&mut self) {
        if !self.transaction.started
            && !self.transaction.lost
            && self.links.iter().all(|link| link.is_detached())
            && self.busy.is_none()
        {
            self.ticket = None;
        }
    }

    /// Rolls back whatever is open at any site, then gives back every link and every lock.
    pub(super) async fn release_all(&mut self) {
        self.busy = None;
        if self
            .links
            .iter()
            .any(|link| !link.is_pinned() && !matches!(link.catalog, CatalogView::Shared))
        {
            self.scope = None;
        }
        if self.links.iter().any(|link| !link.is_idle()) {
            Box::pin(join_all(self.links.iter_mut().map(|link| link.reset()))).await;
        }
        if self.links.iter().any(|link| link.is_pin_doubted()) {
            Box::pin(self.review_pins()).await;
        }
        for at in (0..self.links.len()).rev() {
            self.put(at);
        }
        self.ticket = None;
    }

    /// Gives a link to its pool unless it is pinned, and anything that it could not roll back to
    /// recovery.
    fn put(&mut self, at: usize) {
        let link = &mut self.links[at];

        if link.is_detached() && link.is_idle() {
            return link.activity.set_owner(None);
        }
        self.severed = self.severed.or(link.is_relied_on().then_some(link.site));
        let mut link = self.links.swap_remove(at);
        if let Some(promise) = link.promise.take().filter(|promise| !promise.was_refused()) {
            self.proxy
                .recovery
                .adopt(vec![link.abandon(self.tier.label, Fate::Abort(promise.name))], None);
        }
        self.tier.pools[link.site.index()].put(link);
    }
}

pub fn internal(what: &str) -> SqlError {
    SqlError::new(SqlState::INTERNAL_ERROR, format!("internal error: {what}"))
}
