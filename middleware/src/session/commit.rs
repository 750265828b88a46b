//! Commits a transaction, which has written at one site at most.

use tiergate_adapters::{SqlError, SqlState};

use super::Session;
use crate::link::CatalogView;
use crate::wire::Fault;

impl Session {
    /// Commits, and starts afresh whether or not that worked.
    pub(super) async fn commit(&mut self) -> Result<(), Fault> {
        let outcome = self.commit_at_writer().await;
        // The other sites only read, so it makes no difference how they end.
        self.release_all().await;
        self.close_transaction(outcome.is_ok());
        Ok(outcome?)
    }

    async fn commit_at_writer(&mut self) -> Result<(), SqlError> {
        let writer = self.links.iter_mut().find_map(|held| {
            let open = held.link.subtransaction.as_ref().filter(|open| open.wrote)?;
            Some((!matches!(open.catalog, CatalogView::Shared), &mut held.link))
        });
        let Some((changed_catalog, link)) = writer else { return Ok(()) };
        let site = link.site;
        if !link.is_alive() {
            return Err(link.lose("it closed the connection, and nothing was committed"));
        }
        link.end("COMMIT");
        let outcome = match link.complete(&mut self.client.output).await {
            Err(cause) if link.broken => {
                let message =
                    "the connection was lost during the commit, which may or may not have happened";
                Err(SqlError::new(SqlState::OUTCOME_UNKNOWN, message)
                    .with_detail(cause.message.clone())
                    .with_hint("Look for the transaction's effects before you run it again."))
            }
            Ok(()) if link.tag != "COMMIT" => Err(super::links::internal("the site rolled back")),
            other => other,
        };
        if changed_catalog {
            self.scope = None;
            self.publish_catalog(site).await;
        }
        outcome
    }
}
