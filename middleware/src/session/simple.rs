//! The simple query protocol. Each statement of a query is routed on its own.

use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::Formats;

use super::Session;
use super::locking::Call;
use super::lone::Sent;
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
        for (index, statement) in script.iter().enumerate() {
            let last = index + 1 == script.len();
            let company = match (index, last) {
                (0, true) => Company::Alone,
                (_, true) => Company::Last,
                (_, false) => Company::Unknown,
            };
            self.relieve().await?;
            self.transaction.permit(Some(statement.command()))?;
            let tag = if is_remote(statement.command()) {
                if !last && !self.transaction.started {
                    Box::pin(self.foresee_script(&script[index..], text)).await?;
                }
                self.run_as_query(Call::plain(statement, text), company).await?
            } else {
                let answer = Box::pin(self.run_local(statement, text, company)).await?;
                if let Some(table) = &answer.table {
                    table.describe(&mut self.client.output, Formats::default());
                    table.write_rows(&mut self.client.output, Formats::default(), 0..usize::MAX);
                }
                answer.tag.to_owned()
            };
            // As in Postgres, the last statement is not called complete until it has committed.
            if last {
                self.end_implicit().await?;
            }
            backend::command_complete(&mut self.client.output, &tag);
        }
        Ok(())
    }

    /// Runs a statement at its site, and gives its command tag.
    pub(super) async fn run_as_query(
        &mut self,
        call: Call<'_>,
        company: Company,
    ) -> Result<String, Fault> {
        let route = self.admit(call, company).await?;
        let (before, own) = call.text.split_at(call.statement.range.start);
        let own = &own[..call.statement.range.len()];
        self.queue_on(route.site)?.query(own);
        let mut outcome = match route.lone {
            true => self.settle_lone(call, Sent::Query(own)).await,
            false => self.settle_and(|link| std::mem::take(&mut link.tag)).await,
        };
        if let Err(Fault::Error(error)) = &mut outcome {
            error.position = error.position.map(|at| at + before.chars().count());
        }
        let tag = outcome?;
        self.follow_up(call.statement.command(), &route).await?;
        Ok(tag)
    }
}
