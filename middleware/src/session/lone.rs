//! A read that stands alone takes no locks: it reads its site's snapshot.
//!
//! That snapshot may catch a commit out of its serial order. The lock manager says so before any
//! row is relayed, and the read then runs again, this time on a snapshot that is checked first.

use std::sync::Arc;

use tiergate_adapters::frame::frontend::Arguments;
use tiergate_adapters::frame::{self, HEADER};
use tiergate_core::schedule::{Reading, Request};
use tokio::time::Instant;

use super::Session;
use super::locking::{Call, lock_timed_out};
use super::remote::Route;
use crate::link::{KeyRead, Prepared};
use crate::wire::Fault;

/// After this many bad snapshots, it locks what it reads at its own label, so that a steady stream
/// of commits cannot starve it.
const TRIES_WITHOUT_LOCKS: u32 = 2;

/// How a lone read was sent, so that it can be sent again.
pub enum Sent<'a> {
    Query(&'a str),
    Portal {
        name: &'a str,
        prepared: &'a Arc<Prepared>,
        arguments: &'a Arguments<'a>,
        max_rows: i32,
    },
}

/// How much of `replies` comes before a statement's result: acknowledgements and descriptions.
pub fn preamble(replies: &[u8]) -> usize {
    let before = frame::split(replies).take_while(|(tag, _)| b"123tTn".contains(tag));
    before.map(|(_, body)| HEADER + body.len()).sum()
}

impl Session {
    /// Lets a statement that has been queued share its round trip, if it is a read by key that
    /// stands alone. It must then be settled as usual.
    pub(super) async fn join_convoy(&mut self, prepared: &Arc<Prepared>, route: &Route) {
        let read = prepared.statement.as_ref().zip(route.plan.as_deref());
        let Some(table) = read.and_then(|(statement, plan)| statement.read_by_key(plan)) else {
            return;
        };
        let read = KeyRead { prepared, schema: self.schema_of(route.site), table };
        let site = self.proxy.config.site(route.site);
        if let Some(link) = self.links.iter_mut().find(|link| link.site == route.site)
            && self.tier.pools[route.site.index()].convoys.join(link, read, site).await
        {
            self.counters().carried_reads.add(1);
        }
    }

    /// Settles a lone read that has been queued, and gives the tag of a simple one.
    pub(super) async fn settle_lone(
        &mut self,
        call: Call<'_>,
        sent: Sent<'_>,
    ) -> Result<String, Fault> {
        let mut deadline = None;
        let start = self.client.output.len();
        for tries in 1.. {
            self.lone = true;
            match self.settle_and(|link| std::mem::take(&mut link.tag)).await {
                Err(Fault::Stale) => {}
                outcome => return outcome,
            }
            let replies = &self.client.output[start..];

            let kept = if let Sent::Query(_) = sent { 0 } else { preamble(replies) };
            self.client.output.truncate(start + kept);
            let deadline =
                *deadline.get_or_insert_with(|| Instant::now() + self.profile.lock_timeout);
            let route = Box::pin(self.pin_snapshot(call, tries, deadline)).await?;
            let schema = self.schema_of(route.site);
            let link = self.link(route.site, true).await?;
            route.expose(link);
            link.admit(route.plan.as_deref());
            match sent {
                Sent::Query(text) => link.query(text),
                Sent::Portal { name, prepared, arguments, max_rows } => {
                    link.bind(name, prepared, &schema, arguments, false);
                    link.execute(name, max_rows);
                }
            }
        }
        Err(lock_timed_out().into())
    }

    /// Opens a snapshot at the read's site that shows no commit out of order.
    async fn pin_snapshot(
        &mut self,
        call: Call<'_>,
        tried: u32,
        deadline: Instant,
    ) -> Result<Route, Fault> {
        for tries in tried.. {
            self.release_all().await;
            if Instant::now() >= deadline {
                break;
            }
            self.transaction.started = true;
            let reading = if tries < TRIES_WITHOUT_LOCKS {
                Reading::Snapshot
            } else {
                Reading::LockedSnapshot
            };
            let route = self.route(call.statement).await?;
            let mut request = Request { reading, complete: true, ..Request::default() };
            self.add_needs(&mut request, call, &route);
            self.acquire(request).await?;
            self.granted_link(route.site, false).await?.begin_snapshot();
            self.settle().await?;
            if self.ask(|core, id, _| Ok(core.pin(id)))? {
                return Ok(route);
            }
        }
        Err(lock_timed_out().into())
    }
}
