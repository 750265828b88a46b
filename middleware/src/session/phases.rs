//! The I/O of a commit: PREPARE at the sites, the decision in the log, and COMMIT at the sites.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::future::join_all;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::SiteId;
use tokio::time::timeout;

use super::Session;
use super::links::internal;
use crate::link::Link;
use crate::recovery::{Fate, LogFailure, Orphan, Part, Point, crash_point};
use crate::wire::Fault;

/// How long a site gets to apply a decision before recovery takes over.
const COMPLETION_LIMIT: Duration = Duration::from_secs(10);

fn unknown_outcome(what: &str, cause: &SqlError) -> SqlError {
    SqlError::new(
        SqlState::OUTCOME_UNKNOWN,
        format!("{what}, so the commit may or may not have happened"),
    )
    .with_detail(cause.message.clone())
    .with_hint("Look for the transaction's effects before you run it again.")
}

fn changed_catalog(link: &Link) -> bool {
    link.subtransaction.as_ref().is_some_and(|open| open.ran_ddl)
}

impl Session {
    /// Queues a PREPARE behind whatever else the site has to do.
    pub(super) fn queue_prepare(&mut self, site: SiteId) -> Result<(), SqlError> {
        let id = *self.transaction.global.get_or_insert_with(|| self.proxy.recovery.next_id());
        let link = self.queue_on(site)?;
        link.prepare(id.name_at(link.activity.backend));
        Ok(())
    }

    /// Prepares at several sites at once, and gives each one's vote.
    pub(super) async fn prepare_at(
        &mut self,
        sites: &[SiteId],
    ) -> Result<Vec<(SiteId, Result<(), SqlError>)>, Fault> {
        crash_point(Point::BeforePrepare);
        for &site in sites {
            self.queue_prepare(site)?;
        }
        let links = self.links.iter_mut().filter(|link| sites.contains(&link.site));
        let votes = join_all(links.map(|link| async {
            let mut notices = BytesMut::new();
            let answered = link.complete(&mut notices).await;
            crash_point(Point::AfterFirstPrepare);
            (link.site, answered.and_then(|()| link.vote()).map(drop), notices)
        }));
        let votes = tokio::select! {
            biased;
            ring = self.registration.alarm.rung() => return Err(Fault::Error(ring.into())),
            votes = votes => votes,
            () = self.client.vanished() => return Err(Fault::Gone),
        };
        let votes = votes.into_iter().map(|(site, vote, notices)| {
            self.client.output.extend_from_slice(&notices);
            (site, vote)
        });
        Ok(votes.collect())
    }

    /// The inner error means that the decision is not in the log, and the outer that it may be.
    pub(super) async fn log_decision(
        &mut self,
        orphans: &mut Vec<Orphan>,
    ) -> Result<Result<(), SqlError>, SqlError> {
        crash_point(Point::BeforeDecision);
        let id = self.transaction.global.ok_or_else(|| internal("nothing was prepared"))?;
        let parts = self.links.iter_mut().filter_map(|link| {
            let promise = link.promise.as_mut()?;
            Some(Part { site: link.site, name: promise.name.clone(), redo: promise.redo.take() })
        });
        let parts = parts.collect();
        match self.proxy.recovery.record(id, self.tier.label, parts).await {
            Ok(()) => {
                crash_point(Point::AfterDecision);
                Ok(Ok(()))
            }
            Err(LogFailure::NotWritten(error)) => Ok(Err(error)),
            Err(LogFailure::Unknown(cause)) => {
                for link in &mut self.links {
                    if let Some(promise) = link.promise.take() {
                        orphans
                            .push(link.abandon(self.tier.label, Fate::AsLogged(id, promise.name)));
                    }
                }
                Err(unknown_outcome("the decision log failed", &cause))
            }
        }
    }

    /// Commits at these sites. Fails only if the transaction's one writer does.
    pub(super) async fn commit_at(
        &mut self,
        sites: &[SiteId],
        orphans: &mut Vec<Orphan>,
    ) -> Result<(), SqlError> {
        let chosen = |link: &Link| sites.contains(&link.site);
        let ran_ddl = self.links.iter().filter(|link| chosen(link) && changed_catalog(link));
        let ran_ddl: Vec<_> = ran_ddl.map(|link| link.site).collect();
        let decides = |link: &Link| {
            link.promise.is_none() && link.subtransaction.as_ref().is_some_and(|open| open.wrote)
        };
        let outcome = match self.links.iter().position(|link| chosen(link) && decides(link)) {
            Some(at) => self.commit_alone(at, orphans).await,
            None => {
                Box::pin(self.complete_at(sites, orphans)).await;
                Ok(())
            }
        };
        for site in ran_ddl {
            self.scope = None;
            self.publish_catalog(site).await;
        }
        outcome
    }

    /// Commits the pinned links of a transaction that wrote nothing. A site runs the query of a
    /// cursor WITH HOLD only now, which may take long or fail, and no decision binds it yet.
    pub(super) async fn commit_pinned_readers(
        &mut self,
        orphans: &mut Vec<Orphan>,
    ) -> Result<(), SqlError> {
        let wrote = |link: &Link| link.subtransaction.as_ref().is_some_and(|open| open.wrote);
        if self.transaction.global.is_some() || self.links.iter().any(|link| wrote(link)) {
            return Ok(());
        }
        for at in 0..self.links.len() {
            if self.links[at].is_relied_on() && self.links[at].subtransaction.is_some() {
                Box::pin(self.commit_alone(at, orphans)).await?;
            }
        }
        Ok(())
    }

    /// Applies a decision that has been made. What fails here is left to recovery.
    async fn complete_at(&mut self, sites: &[SiteId], orphans: &mut Vec<Orphan>) {
        let (recovery, label, id) =
            (&self.proxy.recovery, self.tier.label, self.transaction.global);
        let links = self.links.iter_mut().filter(|link| sites.contains(&link.site));
        let left = join_all(links.map(|link| async move {
            let Some((promise, id)) = link.promise.take().zip(id) else {
                link.close("COMMIT").await;
                return None;
            };
            link.end_prepared("COMMIT", &promise.name);
            if let Ok(Ok(())) = timeout(COMPLETION_LIMIT, link.complete(&mut BytesMut::new())).await
            {
                crash_point(Point::AfterFirstCommit);
                recovery.settled(id, link.site);
                return None;
            }
            Some(link.abandon(label, Fate::AsLogged(id, promise.name)))
        }));
        orphans.extend(left.await.into_iter().flatten());
        if id.is_some() {
            crash_point(Point::AfterCommit);
        }
    }

    /// Commits at the only site that wrote, which needs no PREPARE and no log.
    async fn commit_alone(&mut self, at: usize, orphans: &mut Vec<Orphan>) -> Result<(), SqlError> {
        let link = &mut self.links[at];
        if !link.is_alive() {
            return Err(link.lose("it closed the connection, and nothing was committed"));
        }
        link.end("COMMIT");
        // A deferred constraint can keep a COMMIT waiting. Only the site can say how it ended.
        let mut notices = BytesMut::new();
        let answered = tokio::select! {
            biased;
            outcome = link.complete(&mut notices) => Some(outcome),
            _ = self.registration.alarm.rung() => None,
            () = self.client.vanished() => None,
        };
        let outcome = match answered {
            Some(outcome) => outcome,
            None => {
                Box::pin(link.cancel()).await;
                let last_word =
                    Box::pin(timeout(COMPLETION_LIMIT, link.complete(&mut notices))).await;
                last_word.unwrap_or_else(|_| Err(link.lose("it did not answer a cancel")))
            }
        };
        self.client.output.extend_from_slice(&notices);
        match outcome {
            Err(cause) if link.broken => {
                orphans.push(link.abandon(self.tier.label, Fate::Unknown));
                Err(unknown_outcome("the connection was lost", &cause))
            }
            Ok(()) if link.tag != "COMMIT" => Err(internal("the site rolled back")),
            other => other,
        }
    }
}
