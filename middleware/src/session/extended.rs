//! The extended query protocol.
//!
//! A statement is planned again at each Bind, so it always meets the label, roles and catalog of
//! the moment. Bind is also where it is admitted, since that is where Postgres takes its snapshot.

use std::sync::{Arc, Weak};

use tiergate_adapters::frame::backend::{self, Bare};
use tiergate_adapters::frame::frontend::{Arguments, Formats, Message, Target};
use tiergate_adapters::frame::{self, Oid, Reader};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, Discard, Plan, Schema, Statement};
use tiergate_config::{SiteConfig, SiteId};

use super::Session;
use super::journal::Work;
use super::locking::Call;
use super::lone::Sent;
use super::portals::{LocalPortal, Portal, RemotePortal};
use super::remote::{Company, Route, is_remote};
use super::transaction::outside_block;
use crate::link::{Origin, Prepared};
use crate::wire::Fault;

/// The statement that a site runs for `prepared`, unless the session answers it itself.
fn remote(prepared: &Prepared) -> Option<&Statement> {
    let from_sql = matches!(prepared.origin, Origin::Sql(_));
    prepared.statement.as_ref().filter(|statement| from_sql || is_remote(statement.command()))
}

/// The messages that remain in a batch, up to any that is malformed.
pub fn messages(batch: &[u8]) -> impl Iterator<Item = Message<'_>> {
    frame::split(batch).map_while(|(tag, body)| Message::decode(tag, body).ok())
}

/// The company of a portal that is being bound, from the messages after its Bind.
fn company<'a>(name: &str, mut after: impl Iterator<Item = Message<'a>>) -> Company {
    let next = after
        .find(|message| !matches!(message, Message::Describe(Target::Portal, of) if *of == name));
    if !matches!(next, Some(Message::Execute { portal, .. }) if portal == name) {
        return Company::Unknown;
    }
    match after.find(|message| !matches!(message, Message::Close(..))) {
        Some(Message::Sync) => Company::Alone,
        _ => Company::First,
    }
}

/// If a statement that is being parsed is bound straight away, that Bind's arguments, as they
/// were sent, and the company of its portal.
fn bound_next(name: &str, batch: &[u8]) -> Option<(Vec<u8>, Company)> {
    let mut after = messages(batch);
    let next = after.find(
        |message| !matches!(message, Message::Describe(Target::Statement, of) if *of == name),
    );
    match next? {
        Message::Bind { portal, statement, arguments } if statement == name => {
            Some((arguments.raw.to_vec(), company(portal, after)))
        }
        _ => None,
    }
}

/// A parameter's type brings checks, casts and operators, and the analysis never sees that type.
fn check_types(types: &[Oid], schema: &Weak<Schema>, site: &SiteConfig) -> Result<(), SqlError> {
    /// `xid`, `xid8` and the row of `pg_class`, and the arrays of each.
    const TRANSACTION_IDS: [Oid; 6] = [28, 1011, 5069, 271, 83, 273];
    const FIRST_USER_OID: Oid = 16384;
    if site.uniform().is_none() && types.iter().any(|oid| TRANSACTION_IDS.contains(oid)) {
        return Err(SqlError::refused(
            "a transaction id as a parameter is not allowed at a site with several labels",
        )
        .with_hint("Keep a version number in a column of your own."));
    }
    let runs_code = |oid| schema.upgrade().is_none_or(|schema| schema.may_call_for_type(oid));
    if types.iter().any(|&oid| oid >= FIRST_USER_OID && runs_code(oid)) {
        return Err(SqlError::refused(
            "a parameter's type is not built in, and may call a function",
        )
        .with_hint("Leave the parameter's type unspecified, and cast it in the statement."));
    }
    Ok(())
}

impl Session {
    /// Sends a reply of the session's own, after any that a site still owes.
    async fn acknowledge(&mut self, reply: Bare) -> Result<(), Fault> {
        self.settle().await?;
        backend::bare(&mut self.client.output, reply);
        Ok(())
    }

    /// Why a statement that names a cursor or another statement could not run now. Postgres parses,
    /// describes and binds it all the same, and fails only its Execute.
    fn obstacle(&mut self, prepared: &Prepared) -> Option<SqlError> {
        match prepared.command()? {
            Command::Execute { name } => self.statements.get(name).err(),
            Command::Fetch { name } => self.portals.site_of(name).err(),
            Command::Declare { hold: false, .. } if !self.transaction.explicit => {
                Some(outside_block("DECLARE CURSOR"))
            }
            Command::Declare { name, .. } => {
                self.portals.check_new(name, 0, &self.proxy.config.limits).err()
            }
            _ => None,
        }
    }

    pub(super) async fn parse(
        &mut self,
        name: &str,
        text: &str,
        types: &[Oid],
    ) -> Result<(), Fault> {
        let origin = if name.is_empty() { Origin::Unnamed } else { Origin::Named };
        if origin == Origin::Unnamed {
            self.statements.remove(name);
        }
        let mut script = self.read_script(text).await?;
        if script.len() > 1 {
            let message = "cannot insert multiple commands into a prepared statement";
            return Err(SqlError::new(SqlState::SYNTAX_ERROR, message).into());
        }
        let prepared = Arc::new(Prepared::new(text, types, script.pop(), origin));
        if prepared.statement.is_some() {
            self.transaction.permit(prepared.command())?;
        }
        self.statements.check_new(name, &prepared, &self.proxy.config.limits)?;
        // Postgres looks into other statements only when they run.
        let checked = remote(&prepared).filter(|statement| {
            matches!(statement.command(), Command::Data | Command::Declare { .. })
        });
        match checked {
            Some(statement) => self.parse_at_site(name, &prepared, statement).await?,
            None => self.acknowledge(Bare::ParseComplete).await?,
        }
        self.statements.insert(name, prepared);
        Ok(())
    }

    async fn parse_at_site(
        &mut self,
        name: &str,
        prepared: &Arc<Prepared>,
        statement: &Statement,
    ) -> Result<(), Fault> {
        let bound = bound_next(name, self.client.ahead());
        let site = match bound.filter(|_| self.obstacle(prepared).is_none()) {
            // Admitting it now keeps Parse and Bind in one round trip.
            Some((arguments, company)) => {
                if company != Company::Alone && !self.transaction.started {
                    Box::pin(self.foresee_batch(name, prepared, None)).await?;
                }
                let arguments = Arguments::read(&mut Reader(&arguments))?;
                let route = self.admit(Call::of(prepared, &arguments)?, company).await?;
                self.admitted.insert(route).site
            }
            None => {
                let site = self.route(statement).await?.site;
                // Some clients prepare synchronously on the thread that drives their other
                // connections, which may hold the whole pool. The site then checks it at Bind.
                if self.link_if_free(site).await?.is_none() {
                    return self.acknowledge(Bare::ParseComplete).await;
                }
                site
            }
        };
        let schema = self.schema_of(site);
        check_types(&prepared.types, &schema, self.proxy.config.site(site))?;
        self.queue_on(site)?.parse(prepared, &schema, Some(name));
        Ok(())
    }

    pub(super) async fn bind(
        &mut self,
        name: &str,
        statement_name: &str,
        arguments: &Arguments<'_>,
    ) -> Result<(), Fault> {
        let prepared = self.statements.get(statement_name)?;
        self.transaction.permit(prepared.command())?;
        let size = prepared.size() + arguments.raw.len();
        self.portals.check_new(name, size, &self.proxy.config.limits)?;
        let company = company(name, messages(self.client.ahead()));
        let blocked = self.obstacle(&prepared).is_some();
        let route = match (self.admitted.take(), remote(&prepared).filter(|_| !blocked)) {
            (Some(route), _) => Some(route),
            (None, Some(_)) => {
                if company != Company::Alone && !self.transaction.started {
                    Box::pin(self.foresee_batch(
                        statement_name,
                        &prepared,
                        Some((name, arguments)),
                    ))
                    .await?;
                }
                Some(self.admit(Call::of(&prepared, arguments)?, company).await?)
            }
            (None, None) => None,
        };
        // COPY FROM goes to the site as a simple query, where no Sync can be lost in its data.
        let portal = match route
            .filter(|route| !route.plan.as_ref().is_some_and(|plan| plan.copy_in))
        {
            Some(route) => {
                let schema = self.schema_of(route.site);
                check_types(&prepared.types, &schema, self.proxy.config.site(route.site))?;
                self.queue_on(route.site)?.bind(name, &prepared, &schema, arguments, true);
                let (arguments, unchecked) =
                    (Arc::<[u8]>::from(arguments.raw), company == Company::Unknown);
                let cursor = prepared.command().and_then(|command| self.portals.cursor_of(command));
                self.record(route.site, || Work::Bind {
                    portal: name.into(),
                    prepared: prepared.clone(),
                    arguments: arguments.clone(),
                    route: route.clone(),
                    cursor,
                });
                Portal::Remote(RemotePortal { prepared, route, arguments, unchecked })
            }
            None => {
                if arguments.count != prepared.types.len() {
                    return Err(SqlError::protocol(format!(
                        "bind message supplies {} parameters, but prepared statement \"{statement_name}\" requires {}",
                        arguments.count,
                        prepared.types.len()
                    ))
                    .into());
                }
                self.acknowledge(Bare::BindComplete).await?;
                let result_formats = arguments.result_formats.0.to_vec();
                Portal::Local(Box::new(LocalPortal {
                    prepared,
                    result_formats,
                    blocked,
                    progress: None,
                }))
            }
        };
        self.portals.insert(name, portal, self.transaction.savepoint_serial);
        Ok(())
    }

    pub(super) async fn describe(&mut self, target: Target, name: &str) -> Result<(), Fault> {
        let (prepared, formats) = match target {
            Target::Statement => {
                let prepared = self.statements.get(name)?;
                let blocked = self.obstacle(&prepared).is_some()
                    && !matches!(prepared.command(), Some(Command::Declare { .. }));
                if let Some(statement) = remote(&prepared).filter(|_| !blocked) {
                    self.transaction.permit(prepared.command())?;
                    let route = match &self.admitted {
                        Some(route) => route.clone(),
                        None => self.route(statement).await?,
                    };
                    let schema = self.schema_of(route.site);
                    let link = self.link(route.site, false).await?;
                    route.expose(link);
                    link.describe_statement(&prepared, &schema);
                    return Ok(());
                }
                self.settle().await?;
                backend::parameter_description(&mut self.client.output, &prepared.types);
                (prepared, Vec::new())
            }
            Target::Portal => match self.portals.get(name)? {
                Portal::Local(local) => (local.prepared.clone(), local.result_formats.clone()),
                &mut (Portal::Remote(RemotePortal { route: Route { site, .. }, .. })
                | Portal::Cursor { site, .. }) => {
                    self.transaction.permit(None)?;
                    self.link(site, false).await?.describe_portal(name);
                    return Ok(());
                }
            },
        };
        self.settle().await?;
        match prepared.command() {
            Some(Command::Show(setting)) => {
                super::show::heading(setting).describe(&mut self.client.output, Formats(&formats));
            }
            _ => backend::bare(&mut self.client.output, Bare::NoData),
        }
        Ok(())
    }

    pub(super) async fn execute(&mut self, name: &str, max_rows: i32) -> Result<(), Fault> {
        let portal = self.portals.get(name)?;
        let command = portal.prepared().and_then(|prepared| prepared.command());
        if command.is_some() || portal.site().is_some() {
            self.transaction.permit(command)?;
        }
        self.transaction.pipelined |=
            !matches!(command, None | Some(Command::Discard(Discard::All)));
        match portal {
            Portal::Remote(portal) => {
                let (prepared, arguments) = (portal.prepared.clone(), portal.arguments.clone());
                let (mut route, unchecked) = (portal.route.clone(), portal.unchecked);
                let arguments = &Arguments::read(&mut Reader(&arguments))?;
                let call = Call::of(&prepared, arguments)?;
                if !route.lone {
                    self.recheck_portal(name).await?;
                    if let Command::Fetch { name } = call.statement.command() {
                        self.recheck_portal(name).await?;
                    }
                }
                if unchecked {
                    route = Box::pin(self.readmit(name, call, &route)).await?;
                }
                self.check_writable(&route)?;
                self.execute_at(route.site, route.plan.as_deref(), name, max_rows).await?;
                self.join_convoy(&prepared, &route).await;
                if route.lone {
                    self.settle_lone(
                        call,
                        Sent::Portal { name, prepared: &prepared, arguments, max_rows },
                    )
                    .await?;
                }
                self.follow_up(call.statement, &route).await
            }
            &mut Portal::Cursor { site, .. } => {
                self.recheck_portal(name).await?;
                self.execute_at(site, None, name, max_rows).await?;
                self.note_vote(site).await
            }
            Portal::Local(_) => Box::pin(self.execute_local(name, max_rows)).await,
        }
    }

    async fn execute_at(
        &mut self,
        site: SiteId,
        plan: Option<&Plan>,
        name: &str,
        max_rows: i32,
    ) -> Result<(), Fault> {
        let link = self.link(site, false).await?;
        link.admit(plan);
        link.execute(name, max_rows);
        self.count_down(site)?;
        if self.is_journaled(site) {
            let work = Work::Execute {
                portal: name.into(),
                max_rows,
                bound: self.portals.made_after(name),
            };
            Box::pin(self.settle_recorded(site, work)).await?;
        }
        Ok(())
    }

    async fn readmit(&mut self, name: &str, call: Call<'_>, bound: &Route) -> Result<Route, Fault> {
        let mut route = self.admit(call, Company::Unknown).await?;
        if route.site != bound.site {
            let message = format!("portal \"{name}\" would now run at another site");
            return Err(SqlError::unsupported(message).with_hint("Bind it again.").into());
        }
        // A query's names keep the meaning that they had at its Bind.
        if let (Some(now), Some(then)) = (&mut route.plan, &bound.plan)
            && !Arc::ptr_eq(now, then)
        {
            *now = Arc::new(now.or(then));
        }
        if let Portal::Remote(portal) = self.portals.get(name)? {
            let scope = portal.route.scope.take();
            (portal.route, portal.unchecked) = (Route { scope, ..route.clone() }, false);
        }
        // Its new watches must be left again if it is replayed.
        self.record(route.site, || Work::Admit(route.clone()));
        Ok(route)
    }

    async fn execute_local(&mut self, name: &str, max_rows: i32) -> Result<(), Fault> {
        self.settle().await?;
        let Portal::Local(local) = self.portals.get(name)? else { return Ok(()) };
        let (prepared, formats) = (local.prepared.clone(), local.result_formats.clone());
        let Some(statement) = &prepared.statement else {
            return self.acknowledge(Bare::EmptyQuery).await;
        };
        let (answer, sent) = match local.progress.take() {
            Some((answer, sent)) if answer.table.is_some() => (answer, sent),
            Some(_) => {
                let message = format!("portal \"{name}\" cannot be run");
                return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message).into());
            }
            None if local.blocked => {
                let stale = || {
                    SqlError::unsupported(format!(
                        "portal \"{name}\" was bound before it could run"
                    ))
                    .with_hint("Bind it again.")
                };
                return Err(self.obstacle(&prepared).unwrap_or_else(stale).into());
            }
            None if is_remote(statement.command()) => {
                self.portals.remove(name);
                let tag = self
                    .run_as_query(Call::plain(statement, &prepared.text), Company::Unknown)
                    .await?;
                backend::command_complete(&mut self.client.output, &tag);
                return Ok(());
            }
            None => (self.run_local(statement, &prepared.text, Company::Alone).await?, 0),
        };
        let limit = usize::try_from(max_rows).ok().filter(|&rows| rows > 0).unwrap_or(usize::MAX);
        let out = &mut self.client.output;
        let rows = sent..sent.saturating_add(limit);
        let written =
            answer.table.as_ref().map_or(0, |table| table.write_rows(out, Formats(&formats), rows));
        if written == limit {
            backend::bare(out, Bare::PortalSuspended);
        } else {
            backend::command_complete(out, answer.tag);
        }
        if let Ok(Portal::Local(local)) = self.portals.get(name) {
            local.progress = Some((answer, sent + written));
        }
        Ok(())
    }

    pub(super) async fn close(&mut self, target: Target, name: &str) -> Result<(), Fault> {
        self.settle().await?;
        match target {
            Target::Statement => self.statements.remove(name),
            Target::Portal => self.close_portal(name).await?,
        }
        self.acknowledge(Bare::CloseComplete).await
    }

    pub(super) async fn close_portal(&mut self, name: &str) -> Result<(), Fault> {
        let site = self.portals.remove(name).and_then(|portal| portal.site());
        if let Some(site) = site
            && let Some(link) = self.held(site)
        {
            link.close_portal(name);
            link.doubt_pin();
            self.busy = Some(site);
            self.record(site, || Work::Close(name.into()));
        }
        self.settle().await
    }
}
