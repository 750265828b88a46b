//! Transactions that are sent whole. Their footprint is known before they start, so they ask for
//! all their locks and connections at once, and cannot deadlock on them.

use std::sync::Arc;

use tiergate_adapters::frame;
use tiergate_adapters::frame::frontend::{Arguments, Message};
use tiergate_analyse::{Command, Plan, Statement};
use tiergate_core::schedule::Request;

use super::Session;
use super::extended::messages;
use super::locking::Call;
use super::remote::is_remote;
use crate::link::{Origin, Prepared};
use crate::wire::Fault;

/// The most statements that are planned ahead. A longer transaction locks as it goes.
const MAX_FORESEEN: usize = 1000;

impl Session {
    /// Looks ahead in a simple query, from the first statement of a transaction to reach a site.
    pub(super) async fn foresee_script(
        &mut self,
        script: &[Statement],
        text: &str,
    ) -> Result<(), Fault> {
        let calls = script.iter().map(|statement| Call::plain(statement, text));
        self.foresee(&calls.take(MAX_FORESEEN).collect::<Vec<_>>(), script.len() <= MAX_FORESEEN)
            .await
    }

    /// Looks ahead in an extended-protocol batch, from the statement that is about to be bound.
    /// `arguments` are its own, unless its Bind is still ahead; it is then being parsed as `name`.
    pub(super) async fn foresee_batch(
        &mut self,
        name: &str,
        prepared: &Arc<Prepared>,
        arguments: Option<&Arguments<'_>>,
    ) -> Result<(), Fault> {
        // Most transactions of several statements send one in each batch.
        let count =
            |wanted| frame::split(self.client.ahead()).filter(|(tag, _)| *tag == wanted).count();
        if count(b'E') < 2 || count(b'S') == 0 {
            return Ok(());
        }
        let batch = self.client.ahead().to_vec();
        let mut parsed = vec![(name, prepared.clone())];
        let mut bound = Vec::from_iter(arguments.map(|arguments| (prepared.clone(), *arguments)));
        let mut synced = false;
        for message in messages(&batch) {
            match message {
                Message::Parse { name, text, types } => {
                    let Ok(mut script) = self.read_script(text).await else { break };
                    parsed.push((
                        name,
                        Arc::new(Prepared::new(text, &types, script.pop(), Origin::Unnamed)),
                    ));
                }
                Message::Bind { statement, arguments, .. } if bound.len() < MAX_FORESEEN => {
                    let recent = parsed
                        .iter()
                        .rfind(|(name, _)| *name == statement)
                        .map(|found| found.1.clone());
                    let Some(prepared) = recent.or_else(|| self.statements.get(statement).ok())
                    else {
                        break;
                    };
                    bound.push((prepared, arguments));
                }
                Message::Describe(..) | Message::Execute { .. } | Message::Close(..) => {}
                other => {
                    synced = matches!(other, Message::Sync);
                    break;
                }
            }
        }
        let calls =
            bound.iter().filter_map(|(prepared, arguments)| Call::of(prepared, arguments).ok());
        self.foresee(&calls.collect::<Vec<_>>(), synced).await
    }

    /// `calls` are what the client has sent, and `synced` whether an implicit commit follows them.
    async fn foresee(&mut self, calls: &[Call<'_>], synced: bool) -> Result<(), Fault> {
        let is_end = |call: &Call<'_>| {
            matches!(call.statement.command(), Command::Commit { .. } | Command::Rollback { .. })
        };
        let begins = |call: &Call<'_>| matches!(call.statement.command(), Command::Begin { .. });
        let body = match calls.iter().position(is_end) {
            Some(end) => &calls[..end],
            None if synced && !self.transaction.explicit && !calls.iter().any(begins) => calls,
            None => return Ok(()),
        };
        let mut request = Request {
            reading: self.reading(),
            complete: true,
            in_advance: true,
            ..Request::default()
        };
        for &call in body {
            match call.statement.command() {
                Command::Fetch { .. } => {}
                command if is_remote(command) => {
                    // An error is reported when the statement's turn comes.
                    let route = match self.route(call.statement).await {
                        Ok(route) => route,
                        Err(Fault::Error(_)) => return Ok(()),
                        Err(worse) => return Err(worse),
                    };
                    let unsettles = |plan: &Plan| {
                        plan.changes_catalog
                            || plan.copy_in
                            || plan.sets.iter().any(|set| set.name == "search_path")
                    };
                    if route.plan.as_deref().is_some_and(unsettles) {
                        return Ok(());
                    }
                    self.add_needs(&mut request, call, &route);
                }
                Command::Set { name, .. } if changes_plans(name) => return Ok(()),
                Command::ResetAll | Command::Prepare { .. } | Command::Deallocate(_) => {
                    return Ok(());
                }
                _ => {}
            }
        }
        self.settle().await?;
        self.transaction.started = true;
        self.transaction.foreseen = true;
        self.acquire(request).await.map(drop)
    }
}

/// Whether a setting decides what later statements mean, or may do.
fn changes_plans(name: &str) -> bool {
    matches!(name, "search_path" | "tiergate.site" | "tiergate.roles" | "tiergate.label")
}
