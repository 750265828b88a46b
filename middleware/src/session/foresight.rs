//! Transactions that are sent whole. Their footprint is known before they start, so they ask for
//! all their locks and connections at once, and cannot deadlock on them. And each site
//! can be sent its PREPARE along with its last statement.

use std::sync::Arc;

use tiergate_adapters::frame::frontend::{Arguments, Message, Target};
use tiergate_adapters::{SqlError, frame};
use tiergate_analyse::{Command, LockWait, Plan, Statement};
use tiergate_config::SiteId;
use tiergate_core::commit::Participant;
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
        self.foresee(
            &calls.take(MAX_FORESEEN).collect::<Vec<_>>(),
            script.len() <= MAX_FORESEEN,
            true,
        )
        .await
    }

    /// Looks ahead in an extended-protocol batch, from the statement that is about to be bound.
    /// `binding` is its portal and arguments, unless its Bind is still ahead; it is then being parsed as `name`.
    pub(super) async fn foresee_batch(
        &mut self,
        name: &str,
        prepared: &Arc<Prepared>,
        binding: Option<(&str, &Arguments<'_>)>,
    ) -> Result<(), Fault> {
        // Most transactions of several statements send one in each batch.
        let count =
            |wanted| frame::split(self.client.ahead()).filter(|(tag, _)| *tag == wanted).count();
        if count(b'E') < 2 || count(b'S') == 0 {
            return Ok(());
        }
        let batch = self.client.ahead().to_vec();
        let mut parsed = vec![(name, prepared.clone())];
        let mut bound =
            Vec::from_iter(binding.map(|(_, arguments)| (prepared.clone(), *arguments)));
        let mut synced = false;
        // Whether each statement is bound and then run to its end, with nothing else going on.
        let mut regular = true;
        let mut open_portal = binding.map(|(portal, _)| portal);
        let mut unbound = binding.is_none().then_some(name);
        for message in messages(&batch) {
            match message {
                Message::Parse { name, text, types } => {
                    regular &= unbound.replace(name).is_none() && open_portal.is_none();
                    let Ok(mut script) = self.read_script(text).await else { break };
                    parsed.push((
                        name,
                        Arc::new(Prepared::new(text, &types, script.pop(), Origin::Unnamed)),
                    ));
                }
                Message::Bind { portal, statement, arguments } if bound.len() < MAX_FORESEEN => {
                    regular &= open_portal.replace(portal).is_none()
                        && unbound.take().is_none_or(|name| name == statement);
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
                Message::Execute { portal, max_rows } => {
                    regular &= open_portal.take() == Some(portal) && max_rows == 0
                }
                Message::Describe(Target::Portal, portal) => regular &= open_portal == Some(portal),
                Message::Describe(Target::Statement, name) => regular &= unbound == Some(name),
                Message::Close(..) => regular = false,
                other => {
                    synced = matches!(other, Message::Sync);
                    break;
                }
            }
        }
        let calls =
            bound.iter().filter_map(|(prepared, arguments)| Call::of(prepared, arguments).ok());
        self.foresee(
            &calls.collect::<Vec<_>>(),
            synced,
            regular && open_portal.is_none() && unbound.is_none(),
        )
        .await
    }

    /// `calls` are what the client has sent, and `synced` whether an implicit commit follows them.
    /// They are `regular` if a site hears nothing more once its last statement has run.
    async fn foresee(
        &mut self,
        calls: &[Call<'_>],
        synced: bool,
        regular: bool,
    ) -> Result<(), Fault> {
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
        let ends_well = calls
            .get(body.len())
            .is_none_or(|end| matches!(end.statement.command(), Command::Commit { .. }));
        let plain = |call: &Call<'_>| *call.statement.command() == Command::Data || begins(call);
        let may_prepare_early = regular
            && ends_well
            && body.iter().all(plain)
            && self.transaction.savepoint_ids.is_empty();
        let mut parts: Vec<(Participant, usize)> = Vec::new();
        let mut reads_back = false;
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
                            || plan.pins
                            || plan.unpins
                            || plan.lock_wait != LockWait::Wait
                            || plan.sets.iter().any(|set| set.name == "search_path")
                    };
                    if route.plan.as_deref().is_some_and(unsettles) {
                        return Ok(());
                    }
                    let mut own = Request { reading: request.reading, ..Request::default() };
                    self.add_needs(&mut own, call, &route);
                    let at = parts
                        .iter()
                        .position(|(part, _)| part.site == route.site)
                        .unwrap_or_else(|| {
                            parts.push((Participant::new(route.site), 0));
                            parts.len() - 1
                        });
                    let (part, statements) = &mut parts[at];
                    *statements += 1;
                    part.low_reader |= self.reads_down(&own);
                    part.writes |= route.plan.as_ref().is_some_and(|plan| plan.writes);
                    reads_back |= route.plan.as_ref().is_some_and(|plan| !plan.sets.is_empty());
                    request.absorb(own);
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
        if may_prepare_early
            && !reads_back
            && parts.iter().filter(|(part, _)| part.writes).count() > 1
        {
            let early = parts.iter().filter(|(part, _)| part.prepares_early(self.profile.protocol));
            self.transaction.countdown =
                early.map(|(part, statements)| (part.site, *statements)).collect();
        }
        self.acquire(request).await
    }

    /// Notes that a statement has been queued. If it is its site's last, PREPARE goes with it.
    pub(super) fn count_down(&mut self, site: SiteId) -> Result<(), SqlError> {
        let Some((_, left)) =
            self.transaction.countdown.iter_mut().find(|(known, _)| *known == site)
        else {
            return Ok(());
        };
        *left = left.saturating_sub(1);
        if *left == 0 { self.queue_prepare(site) } else { Ok(()) }
    }
}

/// Whether a setting decides what later statements mean, or may do.
fn changes_plans(name: &str) -> bool {
    matches!(name, "search_path" | "tiergate.site" | "tiergate.roles" | "tiergate.label")
}
