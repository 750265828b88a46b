//! The applier's place in the lock manager: that of a writer at each origin's label.

use std::sync::Arc;

use tiergate_adapters::SqlError;
use tiergate_config::{LabelId, UserId};
use tiergate_core::schedule::{Answer, Cause, Claim, Core, Request, Time, TransactionId};
use tiergate_core::significance::Standing;
use tokio::time::{Instant, timeout_at};

use super::Context;
use super::trouble::{Outcome, Trouble};
use crate::alarm::Alarm;
use crate::arbiter::Ticket;
use crate::proxy::Proxy;

/// Dropping it releases everything, so it must outlive the site's transaction.
pub struct Locks {
    proxy: Arc<Proxy>,
    standing: Arc<Standing>,
    tickets: Vec<(Ticket, Arc<Alarm>)>,
}

/// The applier is no user, so it borrows a name. A scheduler should see it as significant.
pub fn standing(proxy: &Proxy) -> Arc<Standing> {
    let rungs = proxy.significance.role_order();
    let role = rungs.first().and_then(|rung| rung.roles.get(..1));
    proxy.significance.standing(UserId::from_index(0), role.unwrap_or_default())
}

impl Locks {
    pub fn new(context: &Context<'_>, standing: &Arc<Standing>) -> Self {
        Self { proxy: context.proxy.clone(), standing: standing.clone(), tickets: Vec::new() }
    }

    /// Queues for a SQLite file as a local writer does. At the origin's label it would evict them.
    pub async fn take_file(&mut self, context: &Context<'_>) -> Outcome<()> {
        let feeds = &context.shared.config;
        if !self.proxy.config.site(feeds.site).location.is_sqlite() {
            return Ok(());
        }
        let request = Request { files: [feeds.site].into_iter().collect(), ..Request::default() };
        self.take(feeds.label, request).await
    }

    async fn take(&mut self, label: LabelId, request: Request) -> Outcome<()> {
        let alarm = Arc::<Alarm>::default();
        let acquire = |core: &mut Core, id, now| core.acquire(id, request, now);
        let (ticket, answer) =
            self.proxy.arbiter.begin(label, self.standing.clone(), &alarm, acquire);
        self.tickets.push((ticket, alarm.clone()));
        match answer.map_err(|cause| self.explain(cause))? {
            Answer::Granted => Ok(()),
            Answer::Wait => turn(&alarm, self.deadline()).await,
        }
    }

    /// Signals whoever has read what is about to change. Returns once those that are too far into
    /// their commits for that have finished: they come earlier in the serial order, and so must
    /// come earlier in the site's, which is the feed's.
    pub async fn decide(&mut self, mut claims: Vec<Claim>) -> Outcome<()> {
        let first = self.tickets.len();
        while let Some(label) = claims.first().map(|claim| claim.label) {
            let claims = claims.extract_if(.., |claim| claim.label == label).collect();
            self.take(label, Request { claims, complete: true, ..Request::default() }).await?;
        }
        let writers = &self.tickets[first..];
        let ids: Vec<TransactionId> = writers.iter().map(|(ticket, _)| ticket.id).collect();
        let decide =
            |core: &mut Core, now: Time| ids.iter().try_for_each(|&id| core.decide(id, false, now));
        self.proxy.arbiter.with(decide).map_err(|cause| self.explain(cause))?;
        let deadline = self.deadline();
        for (ticket, alarm) in writers {
            while ticket.with(|core, id, now| core.yield_to_overtaken(id, now)) == Answer::Wait {
                turn(alarm, deadline).await?;
            }
        }
        Ok(())
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.proxy.config.transactions.lock_timeout
    }

    fn explain(&self, cause: Cause) -> SqlError {
        self.proxy.arbiter.explain(cause)
    }
}

async fn turn(alarm: &Alarm, deadline: Instant) -> Outcome<()> {
    // Both register the one waker of the same task.
    let either = async {
        tokio::select! {
            () = alarm.turn() => Ok(()),
            error = alarm.aborted() => Err(error.into()),
        }
    };
    let late = |_| Err(Trouble::waiting("a local transaction is holding it up"));
    timeout_at(deadline, either).await.unwrap_or_else(late)
}
