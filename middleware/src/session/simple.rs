//! The simple query protocol. Each statement of a query is routed on its own.

use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::Formats;

use super::Session;
use super::journal::Work;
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
            let remote = is_remote(statement.command());
            let mut tag = if remote {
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
                self.replayed_tag = None;
                self.end_implicit().await?;
                tag = self.replayed_tag.take().filter(|_| remote).unwrap_or(tag);
            }
            let from = self.client.output.len();
            backend::command_complete(&mut self.client.output, &tag);
            self.transaction.journal.tag_written(&self.client, from);
        }
        Ok(())
    }

    /// Runs a statement at its site, and gives its command tag.
    pub(super) async fn run_as_query(
        &mut self,
        call: Call<'_>,
        company: Company,
    ) -> Result<String, Fault> {
        if self.transaction.modes.read_only {
            // Before it waits for locks that it could not use.
            let route = Box::pin(self.route(call.statement)).await?;
            self.check_writable(&route)?;
        }
        let route = self.admit(call, company).await?;
        self.check_writable(&route)?;
        let (before, own) = call.text.split_at(call.statement.range.start);
        let own = &own[..call.statement.range.len()];
        self.queue_on(route.site)?.query(own);
        self.count_down(route.site)?;
        let mut outcome = if route.lone {
            self.settle_lone(call, Sent::Query(own)).await
        } else if self.is_journaled(route.site) {
            let work = match route.plan.as_ref().is_some_and(|plan| plan.copy_in) {
                true => Work::CopyIn,
                false => Work::Query {
                    text: own.into(),
                    route: route.clone(),
                    cursor: self.portals.cursor_of(call.statement.command()),
                },
            };
            Box::pin(self.settle_recorded(route.site, work)).await
        } else {
            self.settle_and(|link| std::mem::take(&mut link.tag)).await
        };
        if let Err(Fault::Error(error)) = &mut outcome {
            error.position = error.position.map(|at| at + before.chars().count());
        }
        let tag = outcome?;
        self.follow_up(call.statement.command(), &route).await?;
        Ok(tag)
    }
}
