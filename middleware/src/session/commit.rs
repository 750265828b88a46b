//! Commits a transaction, which has written at one site at most.

use bytes::BytesMut;
use futures_util::future::join_all;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_core::schedule::{Round, Signal};

use super::Session;
use super::links::internal;
use crate::link::CatalogView;
use crate::wire::Fault;

impl Session {
    /// Commits, and starts afresh whether or not that worked.
    pub(super) async fn commit(&mut self) -> Result<(), Fault> {
        let outcome = self.try_commit().await;
        self.release_all().await;
        self.close_transaction(outcome.is_ok());
        outcome
    }

    async fn try_commit(&mut self) -> Result<(), Fault> {
        self.transaction.permit(None)?;
        if self.ticket.is_none() {
            return Ok(());
        }
        loop {
            match self.ask(|core, id, now| core.round(id, |_| false, now))? {
                Round::Clean => break,
                Round::Signalled(signals) => return Err(self.signalled(&signals).into()),
                Round::Wait => self.wait_for_turn().await?,
            }
        }
        self.ask(|core, id, now| core.decide(id, false, now))?;
        self.commit_at_writer().await?;
        let readers = self.links.iter_mut().filter(|link| link.subtransaction.is_some());
        join_all(readers.map(|link| link.close("COMMIT"))).await;
        Ok(())
    }

    fn signalled(&self, signals: &[Signal]) -> SqlError {
        let tables = signals.iter().map(|Signal { table, .. }| {
            format!(
                "\"{}\" at site \"{}\"",
                table.name.name,
                self.proxy.config.site(table.site).name
            )
        });
        let message = "could not serialize access due to a change at a lower label";
        SqlError::new(SqlState::SERIALIZATION_FAILURE, message)
            .with_detail(format!(
                "Changed after it was read: {}.",
                tables.collect::<Vec<_>>().join(", ")
            ))
            .with_hint("The transaction has been rolled back. Run it again.")
    }

    async fn commit_at_writer(&mut self) -> Result<(), SqlError> {
        let writer = self.links.iter_mut().find_map(|link| {
            let open = link.subtransaction.as_ref().filter(|open| open.wrote)?;
            Some((!matches!(open.catalog, CatalogView::Shared), link))
        });
        let Some((changed_catalog, link)) = writer else { return Ok(()) };
        let site = link.site;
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
                link.cancel().await;
                link.complete(&mut notices).await
            }
        };
        self.client.output.extend_from_slice(&notices);
        let outcome = match outcome {
            Err(cause) if link.broken => {
                let message =
                    "the connection was lost during the commit, which may or may not have happened";
                Err(SqlError::new(SqlState::OUTCOME_UNKNOWN, message)
                    .with_detail(cause.message.clone())
                    .with_hint("Look for the transaction's effects before you run it again."))
            }
            Ok(()) if link.tag != "COMMIT" => Err(internal("the site rolled back")),
            other => other,
        };
        if changed_catalog {
            self.scope = None;
            self.publish_catalog(site).await;
        }
        outcome
    }
}
