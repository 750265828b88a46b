//! The session's side of the lock manager: what it asks for, and how it waits.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tiergate_adapters::catalog::Name;
use tiergate_adapters::frame::Oid;
use tiergate_adapters::frame::frontend::Arguments;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{AccessKind, LockWait, Statement};
use tiergate_config::{Location, Methods};
use tiergate_core::schedule::{
    Answer, Cause, Claim, Core, Reading, Request, Table, Time, TransactionId, Use,
};

use super::Session;
use super::links::internal;
use super::remote::Route;
use crate::link::Prepared;
use crate::settings::{self, Kind, State, Values};
use crate::wire::Fault;

/// Stands for all of a uniform site. No real table has an empty name.
static WHOLE_SITE: LazyLock<Arc<Name>> = LazyLock::new(Arc::default);

/// One execution of a statement.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub statement: &'a Statement,
    /// The text that the statement is part of.
    pub text: &'a str,
    pub types: &'a [Oid],
    pub arguments: &'a Arguments<'a>,
}

impl<'a> Call<'a> {
    pub fn of(prepared: &'a Prepared, arguments: &'a Arguments<'a>) -> Result<Self, SqlError> {
        let statement =
            prepared.statement.as_ref().ok_or_else(|| internal("an empty statement was run"))?;
        Ok(Self { statement, text: &prepared.text, types: &prepared.types, arguments })
    }

    pub fn plain(statement: &'a Statement, text: &'a str) -> Self {
        Self { statement, text, types: &[], arguments: &Arguments::NONE }
    }
}

impl Session {
    /// How the current transaction's reads are protected.
    pub(super) fn reading(&self) -> Reading {
        match self.transaction.modes.isolation {
            "read committed" | "read uncommitted" => Reading::Committed,
            _ => Reading::Serializable,
        }
    }

    /// Whether a request leaves watches that can be signalled.
    pub(super) fn reads_down(&self, request: &Request) -> bool {
        request.reading == Reading::Serializable
            && request.claims.iter().any(|claim| claim.label != self.tier.label)
    }

    /// Adds what a call needs to `request`.
    pub(super) fn add_needs(&self, request: &mut Request, call: Call<'_>, route: &Route) {
        let (site, entry) = (route.site, self.proxy.config.site(route.site));
        request.connections.extend((!self.is_detached(site)).then_some(site));
        let Some(plan) = &route.plan else { return };
        for access in &plan.accesses {
            let claim = Claim {
                table: Table::new(site, access.table.clone()),
                label: access.label,
                usage: match access.kind {
                    // The site skips locked rows itself, and at this level nothing else depends on them.
                    AccessKind::Write
                        if plan.lock_wait == LockWait::Skip
                            && request.reading == Reading::Committed =>
                    {
                        Use::Read
                    }
                    AccessKind::Read => Use::Read,
                    AccessKind::Insert => Use::Insert,
                    AccessKind::Write => Use::Write,
                    AccessKind::Define => Use::Define,
                },
                // An EXECUTE's plan is of another statement, whose values are not at hand.
                keys: match route.is_execute() {
                    true => None,
                    false => access.keys(call.statement, call.text, call.types, call.arguments),
                },
                methods: access.methods,
            };
            let below = access.also_reads.iter().map(|&label| Claim {
                label,
                usage: Use::Read,
                ..claim.clone()
            });
            request.claims.extend(below);
            request.claims.push(claim);
        }
        // A statement whose footprint is unknown excludes all others, which announce themselves.
        if entry.uniform().is_some() && (plan.whole_site || !plan.accesses.is_empty()) {
            request.claims.push(Claim {
                table: Table::new(site, WHOLE_SITE.clone()),
                label: self.tier.label,
                usage: if plan.writes { Use::Write } else { Use::Read },
                keys: (!plan.whole_site).then(Default::default),
                methods: Methods::default(),
            });
        }
        if plan.writes
            && matches!(entry.location, Location::Sqlite { .. })
            && !request.files.contains(&site)
        {
            request.files.push(site);
        }
    }

    /// Calls the lock manager for the current transaction, which this starts there if need be.
    pub(super) fn ask<T>(
        &mut self,
        work: impl FnOnce(&mut Core, TransactionId, Time) -> Result<T, Cause>,
    ) -> Result<T, SqlError> {
        let (arbiter, alarm) = (&self.proxy.arbiter, &self.registration.alarm);
        alarm.forget_turn();
        let outcome = match &self.ticket {
            Some(ticket) => ticket.with(work),
            None => {
                let (ticket, outcome) =
                    arbiter.begin(self.tier.label, self.profile.standing.clone(), alarm, work);
                self.ticket = Some(ticket);
                outcome
            }
        };
        outcome.map_err(|cause| arbiter.explain(cause))
    }

    /// Has the sites bound their own waits, since no proxy sees a deadlock that runs through another.
    fn cap_site_waits(&mut self) {
        const NAME: &str = "lock_timeout";
        let limit = self.proxy.config.transactions.lock_timeout;
        let limit = limit.min(Duration::from_millis(i32::MAX as u64));
        let State { session, in_force } = &self.settings;
        if !settings::exceeds(in_force.get(NAME), limit) {
            return;
        }
        let value = format!("{}ms", limit.as_millis());
        let cap = |values: &Values| match settings::exceeds(values.get(NAME), limit) {
            true => values.with(NAME, Kind::Site, Some(&value)),
            false => values.clone(),
        };
        self.apply(match session.is(in_force) {
            true => State::of(&cap(session)),
            false => State { session: cap(session), in_force: cap(in_force) },
        });
    }

    /// Gets what `request` asks for.
    pub(super) async fn acquire(&mut self, request: Request) -> Result<(), Fault> {
        if self.profile.shared {
            self.cap_site_waits();
        }
        self.be_granted(request).await?;
        self.catch_up()?;
        self.registration.alarm.doom().map_or(Ok(()), |error| Err(error.into()))
    }

    async fn be_granted(&mut self, request: Request) -> Result<(), Fault> {
        // Work that is queued goes out before any wait, which may otherwise be for its sake.
        if self.busy.is_some() {
            if self.ask(|core, id, now| core.try_acquire(id, request.clone(), now))? {
                return Ok(());
            }
            self.settle().await?;
        }
        match self.ask(|core, id, now| core.acquire(id, request, now))? {
            Answer::Granted => Ok(()),
            Answer::Wait => self.wait_for_turn().await,
        }
    }

    /// As [`Session::acquire`], for NOWAIT: it may wait for a connection, but not for a lock.
    pub(super) async fn acquire_at_once(&mut self, request: Request) -> Result<(), Fault> {
        self.acquire(Request { connections: request.connections.clone(), ..Request::default() })
            .await?;
        // A read-down may still wait at the gate, for a commit that is under way.
        let locks = Request { in_advance: true, ..request.clone() };
        if !self.ask(|core, id, now| core.try_acquire(id, locks, now))? {
            return Err(SqlError::new(SqlState::LOCK_NOT_AVAILABLE, "could not obtain lock").into());
        }
        self.acquire(request).await
    }

    /// Waits until the lock manager says to go on, within the session's time limits.
    pub(super) async fn wait_for_turn(&mut self) -> Result<(), Fault> {
        let _waiting = self.observe_wait();
        let lock_timeout = self.profile.lock_timeout;
        let statement_timeout = self.profile.statement_timeout.filter(|&time| time < lock_timeout);
        let alarm = self.registration.alarm.clone();
        let turn = tokio::time::timeout(statement_timeout.unwrap_or(lock_timeout), alarm.turn());
        let fault = match self.interruptible(turn).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(_)) if statement_timeout.is_some() => {
                let message = "canceling statement due to statement timeout";
                SqlError::new(SqlState::QUERY_CANCELED, message).into()
            }
            Ok(Err(_)) => lock_timed_out().into(),
            Err(fault) => fault,
        };
        self.ask(|core, id, now| Ok(core.withdraw(id, now)))?;
        Err(fault)
    }
}

pub fn lock_timed_out() -> SqlError {
    SqlError::new(SqlState::LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout")
        .with_detail("It was waiting for a lock or a pooled connection.")
        .with_hint("Try again, or raise transactions.lock_timeout or the site's pool_size.")
}
