//! Statements that run at a site: where each goes, what it needs first, and what it changes.

use std::sync::{Arc, Weak};

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, LockWait, Plan, Schema, Scope, Statement};
use tiergate_config::SiteId;

use tiergate_core::schedule::{Claim, Reading, Request};

use super::Session;
use super::locking::Call;
use super::portals::Portal;
use super::transaction::outside_block;
use crate::link::{CatalogView, Link, Origin, Prepared};
use crate::settings::{self, Kind};
use crate::wire::Fault;

/// Where a statement goes.
#[derive(Clone)]
pub struct Route {
    pub site: SiteId,
    /// `None` for one that touches nothing new, such as a FETCH.
    pub plan: Option<Arc<Plan>>,
    /// In which it was planned.
    pub scope: Option<Arc<Scope>>,
    /// The prepared statement that an EXECUTE names.
    pub executes: Option<(Box<str>, Arc<Prepared>)>,
    /// Whether it has been admitted as a lone read, which may have to run again.
    pub lone: bool,
    /// What it asked the lock manager for, if it reads down and so may be replayed.
    pub request: Option<Arc<Request>>,
}

/// What the session can tell of the company that a statement keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Company {
    /// It runs at once, and nothing follows before the client's Sync.
    Alone,
    /// It ends a query of several statements.
    Last,
    /// It runs at once, but more may follow.
    First,
    Unknown,
}

pub fn is_remote(command: &Command) -> bool {
    match command {
        Command::Data
        | Command::Listen(_)
        | Command::Declare { .. }
        | Command::Execute { .. }
        | Command::Fetch { .. } => true,
        Command::Show(name) => name == "all",
        _ => false,
    }
}

impl Session {
    pub(super) async fn route(&mut self, statement: &Statement) -> Result<Route, Fault> {
        let unplanned = |site| {
            Ok(Route { site, plan: None, scope: None, executes: None, lone: false, request: None })
        };
        let mut executes = None;
        let planned = match statement.command() {
            Command::Fetch { name } => {
                self.recheck_portal(name).await?;
                return unplanned(self.portals.site_of(name)?);
            }
            Command::Show(_) => return unplanned(self.serving_home()?),
            Command::Listen(_) => return unplanned(self.listening_home()?),
            Command::Execute { name } => {
                let prepared = self.statements.get(name)?;
                // Its arguments are expressions too.
                self.plan(statement).await?;
                let (_, prepared) = executes.insert((name.as_str().into(), prepared));
                let from_sql = matches!(prepared.origin, Origin::Sql(_));
                let inner = prepared.statement.as_ref();
                inner.filter(|inner| from_sql || *inner.command() == Command::Data).ok_or_else(
                    || SqlError::unsupported("EXECUTE cannot run this kind of statement"),
                )?
            }
            _ => statement,
        };
        let plan = self.plan(planned).await?;
        self.proxy.feeds.permit(&self.proxy.config, self.tier.label, &plan)?;
        if matches!(statement.command(), Command::Declare { .. }) && !plan.sets.is_empty() {
            return Err(SqlError::refused("a cursor cannot call set_config")
                .with_hint("Use SET.")
                .into());
        }
        for set in &plan.sets {
            if settings::kind(&set.name)? == Kind::Own || set.name == "client_min_messages" {
                let message = format!("set_config cannot set \"{}\" through Tiergate", set.name);
                return Err(SqlError::refused(message).with_hint("Use SET.").into());
            }
            // The site shows only the value in force, and not the one that would outlast it.
            if plan.sets.iter().any(|other| other.name == set.name && other.local != set.local) {
                let message =
                    format!("one statement cannot set \"{}\" both locally and not", set.name);
                return Err(SqlError::unsupported(message).with_hint("Use two.").into());
            }
        }
        let scope = self.scope.as_ref().map(|(scope, _)| scope.clone());
        Ok(Route { site: plan.site, plan: Some(plan), scope, executes, lone: false, request: None })
    }

    /// The home site, if text at the session's label may go there.
    pub(super) fn serving_home(&self) -> Result<SiteId, SqlError> {
        let (config, label) = (&self.proxy.config, self.tier.label);
        let site = config.site(self.profile.home);
        if site.serves(label) {
            return Ok(self.profile.home);
        }
        let label = config.labels.name(label);
        Err(SqlError::refused(format!("site \"{}\" does not serve sessions at {label}", site.name))
            .with_hint("Choose another home with SET tiergate.site."))
    }

    /// The home site, if the session may listen there. A channel has no label, so on a mixed site
    /// it is for the lowest.
    fn listening_home(&self) -> Result<SiteId, SqlError> {
        let (config, home) = (&self.proxy.config, self.serving_home()?);
        if config.site(home).is_lowest(self.tier.label, &config.labels) {
            return Ok(home);
        }
        Err(SqlError::refused(
            "LISTEN is only for sessions at the lowest label that the site serves",
        )
        .with_hint("Connect at that label, or give this label a site of its own."))
    }

    /// Gets everything that a statement needs to run. Its site's link is then busy.
    pub(super) async fn admit(&mut self, call: Call<'_>, company: Company) -> Result<Route, Fault> {
        let fresh = !self.transaction.explicit && !self.transaction.started;
        let (route, bare) = loop {
            self.catch_up()?;
            let planned_under = (self.proxy.edition, self.proxy.sites.generation());
            let mut route = self.route(call.statement).await?;
            self.check(call.statement.command(), company)?;
            let plan = route.plan.as_deref();
            let alone = fresh
                && !pins(call.statement.command(), plan)
                && !matches!(call.statement.command(), Command::Declare { .. })
                && matches!(company, Company::Alone | Company::Last)
                && plan.is_none_or(is_lone_read);
            let bare = alone || (fresh && plan.is_some_and(|plan| needs_no_block(plan, company)));
            route.lone = alone && self.reading() == Reading::Serializable;
            let reading = match (route.lone, bare) {
                (true, _) => Reading::Snapshot,
                (false, true) => Reading::Committed,
                (false, false) => self.reading(),
            };
            if bare {
                self.settle().await?;
            } else {
                self.turn_to(route.site, true).await?;
                self.transaction.started = true;
            }
            let complete = fresh && company == Company::Alone;
            let mark = self.transaction.savepoint_serial;
            let mut request = Request { reading, mark, complete, ..Request::default() };
            self.add_needs(&mut request, call, &route);
            route.request = self.reads_down(&request).then(|| Arc::new(request.clone()));
            check_held_cursor(call.statement.command(), &route)?;
            match route.plan.as_ref().map(|plan| plan.lock_wait) {
                Some(LockWait::NoWait) => Box::pin(self.acquire_at_once(request)).await?,
                _ => self.acquire(request).await?,
            }
            // DDL publishes its catalog before it lets go of its locks.
            if planned_under == (self.proxy.edition, self.proxy.sites.generation()) {
                break (route, bare);
            }
            self.settle().await?;
            self.drop_idle_ticket();
        };
        self.observe_admitted(&route)?;
        self.transaction.queried |= route.plan.as_ref().is_some_and(|plan| plan.takes_snapshot);
        let link = self.granted_link(route.site, !bare).await?;
        route.expose(link);
        link.admit(route.plan.as_deref());
        if let Some(open) = &mut link.subtransaction {
            open.read_down |= route.request.is_some();
        }
        match route.plan.as_deref() {
            plan if pins(call.statement.command(), plan) => self.pin(route.site)?,
            Some(plan) if plan.unpins || plan.whole_site => self.pin_if_possible(route.site)?,
            _ => {}
        }
        Ok(route)
    }

    /// Checks that a statement may run at this point of the transaction.
    pub(super) fn check(&self, command: &Command, company: Company) -> Result<(), SqlError> {
        if let Command::Declare { name, hold } = command {
            if !hold && !self.transaction.explicit && company == Company::Alone {
                return Err(outside_block("DECLARE CURSOR"));
            }
            self.portals.check_new(name, 0, &self.proxy.config.limits)?;
        }
        Ok(())
    }

    /// Refuses a write in a read-only transaction. As in Postgres, it may be bound, but not run.
    pub(super) fn check_writable(&self, route: &Route) -> Result<(), SqlError> {
        if self.transaction.modes.read_only && route.plan.as_ref().is_some_and(|plan| plan.writes) {
            let message = "cannot change data in a read-only transaction";
            return Err(SqlError::new(SqlState::READ_ONLY_TRANSACTION, message));
        }
        Ok(())
    }

    /// Follows up on a statement that has been queued, settling it only if something hangs on it.
    pub(super) async fn follow_up(
        &mut self,
        statement: &Statement,
        route: &Route,
    ) -> Result<(), Fault> {
        if self.subtransaction(route.site).is_some_and(|open| open.read_down) {
            self.note_vote(route.site).await?;
        }
        let Some(plan) = &route.plan else { return Ok(()) };
        if let &Command::Declare { ref name, hold } = statement.command() {
            self.settle().await?;
            self.portals.insert(
                name,
                Portal::Cursor {
                    site: route.site,
                    hold,
                    declaration: statement.clone(),
                    scope: route.scope.clone(),
                },
                self.transaction.savepoint_serial,
            );
        }
        match self.subtransaction(route.site) {
            Some(open) if plan.changes_catalog => {
                open.ran_ddl = true;
                let link = self.queue_on(route.site)?;
                link.catalog = CatalogView::Outdated;
                link.doubt_pin();
                self.scope = None;
            }
            Some(_) => {}
            None => {
                // CONCURRENTLY may have changed a temporary relation, which no other catalog shows.
                if plan.changes_catalog
                    && let Some(link) = self.held(route.site)
                    && !matches!(link.catalog, CatalogView::Shared)
                {
                    link.catalog = CatalogView::Outdated;
                    self.scope = None;
                }
                let outcome = self.settle().await;
                if plan.changes_catalog {
                    self.publish_catalog(route.site).await;
                }
                outcome?;
            }
        }
        if !plan.sets.is_empty() {
            let link = self.queue_on(route.site)?;
            plan.sets.iter().for_each(|set| link.doubt_setting(&set.name));
            Box::pin(self.read_back(route.site, &plan.sets)).await?;
        }
        Ok(())
    }

    /// Under EP, a site's vote stands as of the end of its last statement.
    pub(super) async fn note_vote(&mut self, site: SiteId) -> Result<(), Fault> {
        self.settle().await?;
        let signalled = self.ask(|core, id, _| {
            Ok(core.signals(id).iter().any(|signal| signal.table.site == site))
        })?;
        self.subtransaction(site).into_iter().for_each(|open| open.signalled = signalled);
        Ok(())
    }

    /// Lets every session see DDL that has committed.
    pub(super) async fn publish_catalog(&mut self, site: SiteId) {
        // If this fails, the site is marked, and serves nothing until it succeeds.
        let _ = Box::pin(self.proxy.sites.refresh(site)).await;
    }
}

impl Route {
    /// Roughly the memory that it holds.
    pub fn size(&self) -> usize {
        let claims = self.request.iter().flat_map(|request| &request.claims);
        let keys = |claim: &Claim| claim.keys.as_deref().map_or(0, size_of_val);
        let executed = self.executes.as_ref().map_or(0, |(_, prepared)| prepared.size());
        executed + claims.map(|claim| size_of::<Request>() + keys(claim)).sum::<usize>()
    }

    pub fn is_execute(&self) -> bool {
        self.executes.is_some()
    }

    /// Identifies the catalog that it was planned against.
    pub fn schema(&self) -> Weak<Schema> {
        self.scope.as_ref().map_or_else(Weak::new, |scope| scope.schema_of(self.site))
    }

    /// Puts the statement that an EXECUTE names on the link.
    pub fn expose(&self, link: &mut Link) {
        if let Some((name, prepared)) = &self.executes {
            link.expose(name, prepared, &self.schema());
        }
    }
}

/// A held cursor runs to its end at COMMIT, when a change below can no longer be signalled. Its own
/// query keeps its snapshot, but a function takes a new one.
fn check_held_cursor(command: &Command, route: &Route) -> Result<(), SqlError> {
    let calls = route.plan.as_ref().is_some_and(|plan| plan.calls_function);
    if calls && route.request.is_some() && matches!(command, Command::Declare { hold: true, .. }) {
        let message = "a serializable cursor WITH HOLD cannot both read down and call a function";
        return Err(
            SqlError::unsupported(message).with_hint("Leave out WITH HOLD, or use READ COMMITTED.")
        );
    }
    Ok(())
}

/// Whether it may leave state on its connection that outlasts the transaction.
fn pins(command: &Command, plan: Option<&Plan>) -> bool {
    matches!(command, Command::Listen(_) | Command::Declare { hold: true, .. })
        || plan.is_some_and(|plan| plan.pins)
}

/// Whether Postgres would run it outside a transaction block, where it behaves differently.
fn needs_no_block(plan: &Plan, company: Company) -> bool {
    match company {
        Company::Alone => plan.outside_transaction || !plan.takes_snapshot,
        Company::First => plan.outside_transaction,
        Company::Last | Company::Unknown => false,
    }
}

/// Whether it reads one snapshot and leaves nothing behind, and so needs no transaction.
fn is_lone_read(plan: &Plan) -> bool {
    !(plan.writes || plan.calls_function || plan.whole_site || plan.steered)
        && plan.takes_snapshot
        && plan.sets.is_empty()
}
