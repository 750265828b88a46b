//! The simple query protocol. Each statement of a query is routed on its own.

use smallvec::SmallVec;
use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::Formats;
use tiergate_analyse::Lookup;

use super::Session;
use super::journal::Work;
use super::locking::Call;
use super::lone::Sent;
use super::remote::{Company, Route, is_remote};
use crate::lookups::Key;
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
            self.catch_up()?;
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

    /// Whether a statement that has been admitted may go to its site as a prepared one.
    ///
    /// A prepared SELECT fails if its columns have changed, so it must be free to run again. A
    /// SQLite site shares compiled statements by itself, so there it helps only a read, which can
    /// then join a convoy.
    fn lookup(&mut self, call: Call<'_>, route: &Route) -> Option<Key> {
        let is_sqlite = self.proxy.config.site(route.site).location.is_sqlite();
        let plan = route.plan.as_ref()?;
        let key = Key::of(call.statement, call.text, plan, || self.schema_of(route.site))?;
        let fits = match key.kind {
            Lookup::Rows => !self.transaction.started,
            Lookup::Change => !is_sqlite,
        };
        fits.then_some(key)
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
        let lookup = self.lookup(call, &route);
        let (before, own) = call.text.split_at(call.statement.range.start);
        let own = &own[..call.statement.range.len()];
        let prepared = lookup.as_ref().and_then(|key| self.tier.lookups.find(key));
        let (start, flushes) = (self.client.output.len(), self.client.flushes);
        match prepared.as_ref().zip(lookup.as_ref()) {
            Some((prepared, key)) => {
                let values: SmallVec<[_; 6]> =
                    call.statement.literals(call.text).map(Some).collect();
                self.queue_on(route.site)?.look_up(prepared, &key.schema, &values, key.kind);
            }
            None => self.queue_on(route.site)?.query(own),
        }
        self.count_down(route.site)?;
        if let Some(prepared) = &prepared {
            self.join_convoy(prepared, &route).await;
        }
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
        match (&lookup, &prepared, &mut outcome) {
            (Some(key), None, Ok(_)) => {
                self.tier.lookups.succeeded(key, call.statement, call.text, &self.tier.analyser)
            }
            // The table has been changed behind the proxy's back.
            (Some(key), Some(_), Err(Fault::Error(error)))
                if ["0A", "42"].iter().any(|class| error.state.as_str().starts_with(class)) =>
            {
                self.tier.lookups.failed(key);
                error.position = None;
                if key.kind == Lookup::Rows
                    && !self.transaction.started
                    && flushes == self.client.flushes
                {
                    self.client.output.truncate(start);
                    return Box::pin(self.run_as_query(call, company)).await;
                }
            }
            _ => {}
        }
        if let Err(Fault::Error(error)) = &mut outcome {
            error.position = error.position.map(|at| at + before.chars().count());
        }
        let tag = outcome?;
        self.follow_up(call.statement, &route).await?;
        Ok(tag)
    }
}
