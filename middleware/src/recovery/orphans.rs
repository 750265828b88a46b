//! Finishes the work of connections that a session had to give up in mid-commit.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tiergate_adapters::{Backend, SqlError, Verdict};
use tiergate_config::{LabelId, SiteId};

use super::log::Ruling;
use super::{GlobalId, Point, Recovery, crash_point};
use crate::arbiter::Ticket;
use crate::sites::Sites;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A connection whose work the session could not finish. The session closes its stream.
pub struct Orphan {
    pub site: SiteId,
    pub label: LabelId,
    pub backend: Arc<dyn Backend>,
    pub fate: Fate,
}

pub enum Fate {
    /// Prepared under this name: commit it if the decision is in the log, else roll it back.
    AsLogged(GlobalId, String),
    /// May have prepared under this name: roll it back.
    Abort(String),
    /// A COMMIT at the only writing site got no answer. Ending the backend settles it.
    Unknown,
}

/// The orphans of one transaction, and the locks that hide their work meanwhile.
pub struct Adoption {
    pub orphans: Vec<Arc<Orphan>>,
    pub ticket: Option<Ticket>,
}

impl Recovery {
    /// Settles each orphan, and lets the locks go site by site.
    pub(super) async fn finish(&self, Adoption { orphans, ticket }: Adoption, sites: &Sites) {
        let mut left: Vec<_> = orphans.iter().map(|orphan| orphan.site).collect();
        let mut work: FuturesUnordered<_> =
            orphans.iter().map(|orphan| self.persist(orphan, sites)).collect();
        while let Some(done) = work.next().await {
            left.iter().position(|&site| site == done).map(|at| left.swap_remove(at));
            if let Some(ticket) = ticket.as_ref().filter(|_| !left.is_empty()) {
                ticket.with(|core, id, now| core.keep_only(id, &left, now));
            }
        }
    }

    async fn persist(&self, orphan: &Arc<Orphan>, sites: &Sites) -> SiteId {
        let (mut pause, mut reported) = (FIRST_PAUSE, None);
        loop {
            match self.try_settle(orphan, sites).await {
                Ok(true) => break,
                Err(error) if reported.replace(error.state) != Some(error.state) => {
                    let site = &self.config.site(orphan.site).name;
                    tracing::warn!("a transaction is in doubt at site {site:?}: {error}");
                }
                Ok(false) | Err(_) => {}
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        self.orphans.lock().retain(|other| !Arc::ptr_eq(other, orphan));
        // It may have run DDL. If this fails, the site serves nothing until a refresh succeeds.
        let _ = sites.refresh(orphan.site).await;
        orphan.site
    }

    /// Gives `false` if the log cannot rule on it yet.
    async fn try_settle(&self, orphan: &Orphan, sites: &Sites) -> Result<bool, SqlError> {
        let (site, adapter) = (orphan.site, sites.adapter(orphan.site));
        sites.secure(site).await?;
        orphan.backend.end().await?;
        match &orphan.fate {
            Fate::Unknown => return Ok(true),
            Fate::Abort(name) => adapter.settle(name, Verdict::Abort).await?,
            Fate::AsLogged(id, name) => {
                let verdict = match &self.log.ruling(*id, &self.config.site(site).name) {
                    Ruling::Undecided | Ruling::CommitLater => return Ok(false),
                    Ruling::Abort => adapter.settle(name, Verdict::Abort).await,
                    Ruling::Commit(share) => {
                        adapter.settle(name, Verdict::Commit { redo: share.redo.as_deref() }).await
                    }
                };
                verdict.map(|()| self.settled(*id, site))?;
            }
        }
        crash_point(Point::DuringRecovery);
        Ok(true)
    }
}
