//! The simple query protocol. Each statement of a query is routed on its own.

use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::Formats;
use tiergate_analyse::Statement;

use super::Session;
use super::remote::{Company, is_remote};
use crate::wire::Fault;

impl Session {
    pub(super) async fn query(&mut self, text: &str) -> Result<(), Fault> {
        self.statements.remove("");
        self.portals.remove("");
        let script = self.read_script(text).await?;
        if script.is_empty() {
            self.end_implicit().await?;
            backend::bare(&mut self.client.output, Bare::EmptyQuery);
        }
        let company = if script.len() == 1 { Company::Alone } else { Company::Unknown };
        for (index, statement) in script.iter().enumerate() {
            self.transaction.permit(Some(statement.command()))?;
            let tag = if is_remote(statement.command()) {
                self.run_as_query(statement, text, company).await?
            } else {
                let answer = Box::pin(self.run_local(statement, text, company)).await?;
                if let Some(table) = &answer.table {
                    table.describe(&mut self.client.output, Formats::default());
                    table.write_rows(&mut self.client.output, Formats::default(), 0..usize::MAX);
                }
                answer.tag.to_owned()
            };
            // As in Postgres, the last statement is not called complete until it has committed.
            if index + 1 == script.len() {
                self.end_implicit().await?;
            }
            backend::command_complete(&mut self.client.output, &tag);
        }
        Ok(())
    }

    /// Runs one statement of `text` at its site, and gives its command tag.
    pub(super) async fn run_as_query(
        &mut self,
        statement: &Statement,
        text: &str,
        company: Company,
    ) -> Result<String, Fault> {
        let route = self.admit(statement, company).await?;
        let (before, own) = text.split_at(statement.range.start);
        self.queue_on(route.site)?.query(&own[..statement.range.len()]);
        let mut outcome = self.settle_and(|link| std::mem::take(&mut link.tag)).await;
        if let Err(Fault::Error(error)) = &mut outcome {
            error.position = error.position.map(|at| at + before.chars().count());
        }
        let tag = outcome?;
        self.follow_up(statement.command(), &route).await?;
        Ok(tag)
    }
}
