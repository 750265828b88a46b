//! Statements that run at a site: where each goes, what it needs first, and what it changes.

use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, Plan, Statement};
use tiergate_config::SiteId;

use super::Session;
use super::portals::Portal;
use super::transaction::outside_block;
use crate::link::{CatalogView, Link, Prepared};
use crate::settings::{self, Kind};
use crate::wire::Fault;

/// Where a statement goes.
#[derive(Clone)]
pub struct Route {
    pub site: SiteId,
    /// `None` for one that touches nothing new, such as a FETCH.
    pub plan: Option<Arc<Plan>>,
    /// The prepared statement that an EXECUTE names.
    executes: Option<(Box<str>, Arc<Prepared>)>,
}

/// What the session can tell of the company that a statement keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Company {
    /// It runs at once, and nothing follows before the client's Sync.
    Alone,
    /// It runs at once, but more may follow.
    First,
    Unknown,
}

pub fn is_remote(command: &Command) -> bool {
    match command {
        Command::Data
        | Command::Declare { .. }
        | Command::Execute { .. }
        | Command::Fetch { .. } => true,
        Command::Show(name) => name == "all",
        _ => false,
    }
}

impl Session {
    pub(super) async fn route(&mut self, statement: &Statement) -> Result<Route, Fault> {
        let unplanned = |site| Ok(Route { site, plan: None, executes: None });
        let mut executes = None;
        let planned = match statement.command() {
            Command::Fetch { name } => return unplanned(self.portals.site_of(name)?),
            Command::Show(_) => return unplanned(self.serving_home()?),
            Command::Declare { hold: true, .. } => {
                return Err(SqlError::unsupported("cursors WITH HOLD are not supported")
                    .with_hint("Declare the cursor inside a transaction, without HOLD.")
                    .into());
            }
            Command::Execute { name } => {
                let prepared = self.statements.get(name)?;
                // Its arguments are expressions too.
                self.plan(statement).await?;
                let (_, prepared) = executes.insert((name.as_str().into(), prepared));
                let inner = prepared.statement.as_ref();
                inner
                    .filter(|inner| {
                        matches!(inner.command(), Command::Data | Command::Prepare { .. })
                    })
                    .ok_or_else(|| {
                        SqlError::unsupported("EXECUTE cannot run this kind of statement")
                    })?
            }
            _ => statement,
        };
        let plan = self.plan(planned).await?;
        for set in &plan.sets {
            if settings::kind(&set.name)? == Kind::Own || set.name == "client_min_messages" {
                let message = format!("set_config cannot set \"{}\" through Tiergate", set.name);
                return Err(SqlError::refused(message).with_hint("Use SET.").into());
            }
        }
        Ok(Route { site: plan.site, plan: Some(plan), executes })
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

    /// Gets everything that a statement needs to run. Its site's link is then busy.
    pub(super) async fn admit(
        &mut self,
        statement: &Statement,
        company: Company,
    ) -> Result<Route, Fault> {
        let route = self.route(statement).await?;
        if let Command::Declare { name, .. } = statement.command() {
            if !self.transaction.explicit && company == Company::Alone {
                return Err(outside_block("DECLARE CURSOR").into());
            }
            self.portals.check_new(name, &self.proxy.config.limits)?;
        }
        let plan = route.plan.as_deref();
        let writes = plan.is_some_and(|plan| plan.writes);
        if writes {
            self.check_write(route.site)?;
        }
        let fresh = !self.transaction.explicit && !self.transaction.started;
        let bare = fresh
            && match (plan, company) {
                (None, Company::Alone) => true,
                (Some(plan), Company::Alone | Company::First) if plan.outside_transaction => true,
                (Some(plan), Company::Alone) => is_lone_read(plan) || !plan.takes_snapshot,
                _ => false,
            };
        if bare {
            self.settle().await?;
        } else {
            self.transaction.started = true;
        }
        self.transaction.queried |= plan.is_some_and(|plan| plan.takes_snapshot);
        let link = self.link(route.site, !bare).await?;
        route.expose(link);
        if let Some(plan) = plan {
            link.tainted |= plan.whole_site;
            if let Some(open) = &mut link.subtransaction {
                open.wrote |= writes;
            }
        }
        Ok(route)
    }

    fn check_write(&self, site: SiteId) -> Result<(), SqlError> {
        if self.transaction.modes.read_only {
            let message = "cannot change data in a read-only transaction";
            return Err(SqlError::new(SqlState::READ_ONLY_TRANSACTION, message));
        }
        let wrote = |link: &&Link| link.subtransaction.as_ref().is_some_and(|open| open.wrote);
        match self.links.iter().map(|held| &*held.link).find(wrote) {
            Some(other) if other.site != site => {
                let name = |site| &self.proxy.config.site(site).name;
                Err(SqlError::unsupported(format!(
                    "a transaction cannot write at both \"{}\" and \"{}\"",
                    name(other.site),
                    name(site)
                ))
                .with_hint("Commit the work at one site first."))
            }
            _ => Ok(()),
        }
    }

    /// Follows up on a statement that has been queued, settling it only if something hangs on it.
    pub(super) async fn follow_up(
        &mut self,
        command: &Command,
        route: &Route,
    ) -> Result<(), Fault> {
        let Some(plan) = &route.plan else { return Ok(()) };
        if let Command::Declare { name, .. } = command {
            self.settle().await?;
            self.portals.insert(
                name,
                Portal::Cursor(route.site),
                self.transaction.savepoint_serial,
            );
        }
        let open = self.held(route.site).and_then(|link| link.subtransaction.as_mut());
        match open {
            Some(open) if plan.changes_catalog => {
                open.catalog = CatalogView::Outdated;
                self.scope = None;
            }
            Some(_) => {}
            None => {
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

    /// Lets every session see DDL that has committed.
    pub(super) async fn publish_catalog(&mut self, site: SiteId) {
        // If this fails, the site is marked, and serves nothing until it succeeds.
        let _ = Box::pin(self.proxy.sites.refresh(site)).await;
    }
}

impl Route {
    /// Puts the statement that an EXECUTE names on the link.
    pub fn expose(&self, link: &mut Link) {
        if let Some((name, prepared)) = &self.executes {
            link.expose(name, prepared);
        }
    }
}

/// Whether it reads one snapshot and leaves nothing behind, and so needs no transaction.
fn is_lone_read(plan: &Plan) -> bool {
    !(plan.writes || plan.calls_function || plan.whole_site) && plan.sets.is_empty()
}
