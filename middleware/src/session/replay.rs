//! Runs a signalled site's handler, and carries out its choice: a rollback at that site alone,
//! statements of the handler's own, and the replay of the client's.

use std::sync::Arc;

use bytes::BytesMut;
use tiergate_adapters::frame::Reader;
use tiergate_adapters::frame::backend;
use tiergate_adapters::frame::frontend::Arguments;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::Command;
use tiergate_config::{Action, SiteId};
use tiergate_core::commit::Coordinator;
use tiergate_core::schedule::{Request, Signal};

use super::Session;
use super::journal::{Outcome, Work};
use super::locking::Call;
use super::lone::preamble;
use super::remote::Route;
use crate::handlers::Situation;
use crate::link::{CatalogView, Progress, SavepointId};
use crate::wire::Fault;

fn cannot(why: impl std::fmt::Display) -> Fault {
    SqlError::new(SqlState::SERIALIZATION_FAILURE, why.to_string()).into()
}

impl Session {
    /// An error is a vote of no, and its message says why.
    pub(super) async fn handle(
        &mut self,
        coordinator: &mut Coordinator,
        site: SiteId,
        signals: &[Signal],
    ) -> Result<(), Fault> {
        let (config, transaction) = (&self.proxy.config, &self.transaction);
        let earliest = signals.iter().map(|signal| signal.mark).min().unwrap_or(0);
        let (covering, covering_name) = transaction.covering(earliest);
        let situation = Situation {
            user: &config.user(self.user).name,
            label: config.labels.name(self.tier.label),
            site,
            savepoint: covering_name,
            savepoints: &transaction.savepoint_names(),
            tables: &signals
                .iter()
                .map(|signal| super::views::table_name(&signal.table.name))
                .collect::<Vec<_>>(),
            round: coordinator.round(),
            rollbacks: coordinator.participant(site).map_or(0, |it| it.rollbacks),
        };
        let choice = self
            .profile
            .handler
            .choose(&situation)
            .inspect_err(|_| self.observe_failed_handler(site))
            .map_err(|why| cannot(format!("its handler failed: {why}")))?;
        let to = match choice.to.as_deref().filter(|_| choice.action == Action::Rollback) {
            Some(name) => transaction.savepoint_named(name).ok_or_else(|| {
                cannot(format!("its handler chose the savepoint \"{name}\", which does not exist"))
            })?,
            None => covering,
        };
        let runs = !choice.run.is_empty();
        if !self.ask(|core, _, _| Ok(coordinator.handled(core, choice.action, to, runs)))? {
            return Ok(());
        }
        let rolls_back = choice.action == Action::Rollback;
        if rolls_back {
            self.return_to(site, to).await?;
        }
        for text in &choice.run {
            let wrote = self.run_for_handler(site, text, rolls_back.then_some(to)).await?;
            coordinator.participant(site).into_iter().for_each(|it| it.writes |= wrote);
        }
        if rolls_back {
            if runs {
                self.queue_on(site)?.move_savepoint();
            }
            self.replay(site, to).await?;
        }
        Ok(())
    }

    async fn return_to(&mut self, site: SiteId, to: SavepointId) -> Result<(), Fault> {
        if !self.is_journaled(site) {
            return Err(cannot("it did not start under ASEP, so its statements were not kept"));
        }
        if let Some((_, why)) = self.transaction.journal.gap.filter(|(from, _)| to < *from) {
            return Err(cannot(why));
        }
        // A site that has not heard of the savepoint has done nothing since, and hears of it now.
        let ids = &self.transaction.savepoint_ids;
        let kept = ids[..ids.partition_point(|&id| id <= to)].to_vec();
        let link = self.queue_on(site)?;
        link.roll_back_to(to);
        link.adopt_savepoints(&kept);
        self.scope = None;
        self.run_aside(site, false).await?.1.map_err(Fault::Error)
    }

    /// Runs one of a handler's statements, with the session's authority. Says whether it wrote.
    /// `before` is the savepoint that will move past it, if the site has rolled back.
    async fn run_for_handler(
        &mut self,
        site: SiteId,
        text: &str,
        before: Option<SavepointId>,
    ) -> Result<bool, Fault> {
        let mut wrote = false;
        for statement in &self.read_script(text).await? {
            let route = match statement.command() {
                Command::Data => Some(self.route(statement).await?),
                _ => None,
            };
            let plain = |route: &Route| {
                let plan = route.plan.as_deref();
                plan.is_some_and(|plan| {
                    !(plan.changes_catalog || plan.copy_in) && plan.sets.is_empty()
                })
            };
            let Some(mut route) = route.filter(|route| route.site == site && plain(route)) else {
                return Err(cannot(
                    "a handler may only query and change rows, at the signalled site",
                ));
            };
            self.check(statement.command(), super::remote::Company::Unknown)?;
            self.check_writable(&route)?;
            let mark = self.transaction.savepoint_serial;
            let mut request = Request { reading: self.reading(), mark, ..Request::default() };
            self.add_needs(&mut request, Call::plain(statement, text), &route);
            route.request = Some(Arc::new(request.clone()));
            self.acquire(request).await?;
            self.observe_admitted(&route)?;
            wrote |= route.plan.as_ref().is_some_and(|plan| plan.writes);
            let settings = self.settings.in_force.clone();
            let link = self.queue_on(site)?;
            link.admit(route.plan.as_deref());
            link.adopt(&settings);
            let text = &text[statement.range.clone()];
            link.query(text);
            self.run_aside(site, false).await?.1?;
            self.record_repair(
                site,
                Work::Query { text: text.into(), route, cursor: None },
                before,
            );
        }
        Ok(wrote)
    }

    async fn replay(&mut self, site: SiteId, from: SavepointId) -> Result<(), Fault> {
        // A Bind's error was first seen at the Execute after it.
        let mut bind_error = None;
        for at in 0..self.transaction.journal.entries.len() {
            let entry = &self.transaction.journal.entries[at];
            if entry.site != site || entry.mark < from {
                continue;
            }
            let (work, savepoints, settings) =
                (entry.work.clone(), entry.savepoints.clone(), entry.settings.clone());
            let replaceable =
                entry.seen.unsent.as_ref().is_some_and(|unsent| unsent.is_in(&self.client));
            Box::pin(self.check_authority(&work)).await?;
            if let Work::Query { route, .. } | Work::Bind { route, .. } | Work::Admit(route) = &work
                && let Some(request) = &route.request
            {
                self.acquire(Request::clone(request)).await?;
            }
            if let Work::Query { route, .. } | Work::Bind { route, .. } = &work {
                self.check_meaning(route)?;
                self.observe_admitted(route)?;
            }
            if let Work::Admit(route) = &work {
                self.check_meaning(route)?;
            }
            let link = self.queue_on(site)?;
            if !matches!(work, Work::RollbackTo(_) | Work::ReadBack { .. }) {
                link.adopt_savepoints(&savepoints);
                link.adopt(&settings);
            }
            link.start_digest();
            link.admit(None);
            match &work {
                Work::Query { cursor: Some(made), .. }
                | Work::Bind { cursor: Some(made), .. }
                | Work::Execute { bound: made, .. }
                    if *made <= from =>
                {
                    return Err(cannot("a cursor opened before the savepoint has been read since"));
                }
                Work::CopyIn => return Err(cannot("COPY FROM cannot be replayed")),
                Work::Query { text, route, .. } => {
                    route.expose(link);
                    link.query(text);
                }
                Work::Bind { portal, prepared, arguments, route, .. } => {
                    route.expose(link);
                    link.bind(
                        portal,
                        prepared,
                        &route.schema(),
                        &Arguments::read(&mut Reader(arguments))?,
                        false,
                    );
                }
                Work::Execute { portal, max_rows, .. } => link.execute(portal, *max_rows),
                Work::Admit(_) => {}
                Work::Close(portal) => link.close_portal(portal),
                Work::RollbackTo(id) => link.roll_back_to(*id),
                Work::ReadBack { name, .. } => {
                    link.doubt_setting(name);
                    link.read_setting(name);
                }
            }
            let (mut result, outcome) = self.run_aside(site, replaceable).await?;
            let link = self.queue_on(site)?;
            let (digest, tag) = (link.take_digest(), std::mem::take(&mut link.tag));
            if matches!(&work, Work::ReadBack { value, .. } if *value != link.row.pop().flatten()) {
                return Err(cannot("a value given to set_config would now differ"));
            }
            let error = bind_error.take().or(outcome.as_ref().err().map(Outcome::digest_of));
            bind_error = error.filter(|_| matches!(work, Work::Bind { .. } | Work::Admit(_)));
            if let Work::RollbackTo(_) = work {
                outcome.clone()?;
            }
            let seen = &mut self.transaction.journal.entries[at].seen;
            match (&mut seen.unsent, outcome) {
                (Some(unsent), Ok(())) if replaceable => {
                    match (&work, unsent.has_tag) {
                        (Work::Query { .. }, true) => backend::command_complete(&mut result, &tag),
                        (Work::Query { .. }, false) => self.replayed_tag = Some(tag),
                        _ => {}
                    }
                    unsent.replacement = Some(result.split_off(preamble(&result)));
                }
                _ if seen.outcome.is_none_or(|first| first == Outcome { digest, error }) => {}
                (_, Err(error)) => {
                    return Err(cannot(format!("a statement now fails: {}", error.message)));
                }
                _ => return Err(cannot("a result that the client has seen would now differ")),
            }
        }
        // A handler's statement may have had the catalog read from before the DDL.
        if self.subtransaction(site).is_some_and(|open| open.ran_ddl) {
            self.queue_on(site)?.catalog = CatalogView::Outdated;
            self.scope = None;
        }
        match self.queue_on(site)?.is_in_failed_transaction() {
            true => Err(cannot("a statement now fails")),
            false => Ok(()),
        }
    }

    /// A replay reads new data, so a right that a reload has taken away is gone for it too.
    async fn check_authority(&mut self, work: &Work) -> Result<(), Fault> {
        let (Work::Query { route, .. } | Work::Bind { route, .. }) = work else { return Ok(()) };
        let config = &self.proxy.config;
        let Some(scope) = route.scope.as_ref().filter(|scope| !scope.is_under(config)) else {
            return Ok(());
        };
        let renewed = Arc::new(scope.under(config.clone(), self.profile.standing.roles()));
        let statements = match (&route.executes, work) {
            (Some((_, prepared)), _) | (None, Work::Bind { prepared, .. }) => {
                prepared.statement.iter().cloned().collect()
            }
            (None, Work::Query { text, .. }) => self.read_script(text).await?,
            _ => Default::default(),
        };
        for statement in &statements {
            self.plan_in(statement, renewed.clone()).await?;
        }
        Ok(())
    }

    /// The site resolves a replayed statement's names afresh, so they must mean what they did.
    fn check_meaning(&self, route: &Route) -> Result<(), Fault> {
        match (&route.scope, &route.plan, self.proxy.sites.schema(route.site)) {
            (Some(scope), Some(plan), Some(now)) if scope.may_be_hidden(plan, &now) => {
                Err(cannot("a name that it used may now stand for something else"))
            }
            _ => Ok(()),
        }
    }

    /// Runs what is queued at a site without relaying it. Gives the replies if they are to be
    /// kept, and how the statement ended.
    async fn run_aside(
        &mut self,
        site: SiteId,
        keep: bool,
    ) -> Result<(BytesMut, Result<(), SqlError>), Fault> {
        let link = self.links.iter_mut().find(|link| link.site == site);
        let link = link.ok_or_else(|| super::links::internal("a link is missing"))?;
        let mut replies = BytesMut::new();
        link.finish();
        while link.consume(&mut replies)? != Progress::Done {
            if !keep {
                replies.clear();
            } else if replies.len() > self.proxy.config.limits.replay_memory {
                return Err(cannot("a result is now larger than limits.replay_memory"));
            }
            tokio::select! {
                biased;
                ring = self.registration.alarm.rung() => return Err(Fault::Error(ring.into())),
                outcome = link.exchange(false) => outcome?,
                () = self.client.vanished() => return Err(Fault::Gone),
            }
        }
        let outcome = link.outcome();
        match outcome {
            Err(error) if link.broken => Err(error.into()),
            outcome => Ok((replies, outcome)),
        }
    }
}
