//! What a session tells the audit log and the metrics.
//!
//! A transaction that does not wait costs two readings of the clock and a few relaxed additions.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{LabelId, Protocol, RoleId, SiteId, UserId};
use tiergate_core::commit::Report;

use super::remote::Route;
use super::{Session, table_name};
use crate::alarm::Alarm;
use crate::audit::{Actor, Event, Lane, Refusal, Via};
use crate::metrics::{Activity, LabelMetrics, Outcome, Presence, RoleMetrics, role_names};
use crate::proxy::Proxy;
use crate::wire::Fault;

type Roles = SmallVec<[Arc<RoleMetrics>; 2]>;

/// A session's handles on the audit log and the metrics.
pub struct Observer {
    place: Place,
    /// When the current transaction first reached the lock manager.
    began: Option<Instant>,
}

/// Where a session is listed and counted, while it keeps its label and roles.
struct Place {
    /// Its key in the label's list.
    id: u64,
    label: LabelId,
    role_ids: SmallVec<[RoleId; 4]>,
    presence: Arc<Presence>,
    lane: Arc<Lane>,
    metrics: Arc<LabelMetrics>,
    roles: Roles,
}

/// A wait that is under way.
pub struct Waiting {
    since: Instant,
    roles: Roles,
}

/// What is known of a client that is logging in.
#[derive(Default)]
pub struct Attempt {
    /// The user that it named. Any other name is never recorded, since it may be a mistyped password.
    pub user: Option<UserId>,
    /// Whether it has proved to be that user.
    pub proved: bool,
}

impl Attempt {
    pub fn failed(&self, proxy: &Proxy, peer: Option<SocketAddr>, fault: &Fault) {
        let (config, error) = (&proxy.config, fault.error());
        let reason = match (error.map(|error| error.state), self.user) {
            // A cancel request or a probe; or psql, which hangs up to ask for the password.
            (None, _) => return,
            (Some(SqlState::INVALID_PASSWORD), Some(_)) => "wrong_password",
            (Some(SqlState::INVALID_PASSWORD), None) => "unknown_user",
            (Some(SqlState::INVALID_AUTHORIZATION), _) if self.proved => "label",
            (Some(SqlState::UNKNOWN_SITE), _) => "unknown_site",
            (Some(SqlState::TOO_MANY_CONNECTIONS), _) => "too_many_clients",
            (Some(state), _) if state.as_str().starts_with("57") => "not_serving",
            _ if self.proved => "setting",
            _ => "protocol",
        };
        let user = self.user.map(|user| config.user(user));
        let actor = Arc::new(Actor { user: user.map(|it| it.name.clone()), session: None, peer });
        // It has no label yet, and could have been after any up to its clearance.
        let label = user.filter(|_| self.proved).map(|user| user.clearance);
        proxy
            .audit
            .lane(config, label)
            .record(&actor, Event::LoginFailed { via: Via::Postgres, reason });
        match (label, error) {
            (Some(label), Some(error)) => {
                if let Some(refusal) = Refusal::of(error, proxy) {
                    proxy.metrics.label(label).refused(&actor, &refusal);
                }
            }
            (None, Some(error)) if error.state == SqlState::INVALID_PASSWORD => {
                proxy.metrics.failed_logins.add(1);
            }
            _ => {}
        }
    }
}

impl Fault {
    fn error(&self) -> Option<&SqlError> {
        match self {
            Self::Error(error) | Self::Fatal(error) => Some(error),
            _ => None,
        }
    }
}

impl Observer {
    /// Lists a session, and records its login.
    pub fn new(
        proxy: &Proxy,
        (user, peer): (UserId, Option<SocketAddr>),
        label: LabelId,
        roles: &[RoleId],
        alarm: &Arc<Alarm>,
    ) -> Self {
        // Random, so that it tells nothing of other sessions.
        let id: u64 = rand::random();
        let user = Some(proxy.config.user(user).name.clone());
        let actor = Arc::new(Actor { user, session: Some(format!("{id:016x}")), peer });
        let place = Place::new(proxy, actor, label, roles, alarm);
        place.metrics.logins.add(1);
        place.record(Event::Login { via: Via::Postgres });
        Self { place, began: None }
    }
}

impl Place {
    fn new(
        proxy: &Proxy,
        actor: Arc<Actor>,
        label: LabelId,
        role_ids: &[RoleId],
        alarm: &Arc<Alarm>,
    ) -> Self {
        let (id, metrics) = (rand::random(), proxy.metrics.label(label));
        let presence = Arc::new(Presence {
            actor,
            roles: role_names(&proxy.config, role_ids),
            alarm: alarm.clone(),
            activity: (Activity::Running as u8).into(),
        });
        metrics.enter(id, presence.clone());
        let roles = role_ids.iter().copied().map(Some).chain(role_ids.is_empty().then_some(None));
        Self {
            id,
            label,
            role_ids: role_ids.into(),
            presence,
            lane: proxy.audit.lane(&proxy.config, Some(label)),
            roles: roles.map(|role| metrics.role(role)).collect(),
            metrics,
        }
    }

    fn record(&self, event: Event) {
        self.lane.record(&self.presence.actor, event);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.metrics.leave(self.id);
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let time = self.since.elapsed();
        for role in &self.roles {
            role.waits.observe(time);
            role.waiting.subtract(1);
        }
    }
}

impl Session {
    /// Moves the session's listing, if its label or roles have changed.
    pub(super) fn observe_standing(&mut self) {
        let (place, label) = (&self.observer.place, self.tier.label);
        let roles = self.profile.standing.roles();
        if place.label == label && place.role_ids[..] == *roles {
            return;
        }
        let (actor, from) = (place.presence.actor.clone(), place.label);
        self.observer.place =
            Place::new(&self.proxy, actor, label, roles, &self.registration.alarm);
        if from != label {
            let from = self.proxy.config.labels.name(from).to_owned();
            self.observer.place.record(Event::LabelChange { from });
        }
    }

    /// Notes that a batch has arrived.
    pub(super) fn observe_busy(&self) {
        self.observer.place.presence.set(Activity::Running);
    }

    /// Notes that the session has answered all that it was sent.
    pub(super) fn observe_idle(&mut self) {
        self.observe_standing();
        let open = self.transaction.explicit || self.transaction.started;
        let activity = if open { Activity::IdleInTransaction } else { Activity::Idle };
        self.observer.place.presence.set(activity);
    }

    /// Notes a statement that is about to run. Refuses one that must be recorded and cannot be.
    pub(super) fn observe_admitted(&mut self, route: &Route) -> Result<(), SqlError> {
        if self.observer.began.is_none() {
            self.observe_standing();
            self.observer.began = Some(Instant::now());
        }
        let place = &self.observer.place;
        for view in route.plan.iter().flat_map(|plan| &plan.declassifies) {
            let site = self.proxy.config.site(route.site).name.clone();
            let event = Event::Declassification { site, view: table_name(view) };
            if self.proxy.audit.is_failing() || !place.lane.offer(&place.presence.actor, event) {
                let view = table_name(view);
                let message =
                    format!("view \"{view}\" declassifies, and its use cannot be audited now");
                return Err(SqlError::refused(message)
                    .with_detail(
                        "The audit log cannot be written, or this label's queue for it is full.",
                    )
                    .with_hint("Try again later. The proxy's own log tells of a failing disk."));
            }
            place.metrics.declassifications.add(1);
        }
        Ok(())
    }

    /// Notes a wait, which lasts until the result is dropped.
    pub(super) fn observe_wait(&mut self) -> Waiting {
        self.observe_standing();
        let (since, roles) = (Instant::now(), self.observer.place.roles.clone());
        self.observer.began.get_or_insert(since);
        roles.iter().for_each(|role| role.waiting.add(1));
        Waiting { since, roles }
    }

    /// Notes the end of a transaction.
    pub(super) fn observe_end(&mut self, committed: bool) {
        let Some(began) = self.observer.began.take() else { return };
        let (time, place) = (began.elapsed(), &self.observer.place);
        place.roles.iter().for_each(|role| role.transactions.observe(time));
        if !committed {
            place.metrics.rollbacks.add(1);
        }
    }

    pub(super) fn counters(&self) -> &LabelMetrics {
        &self.observer.place.metrics
    }

    pub(super) fn observe_commit(&self, report: &Report) {
        let (protocol, place) = (report.protocol, &self.observer.place);
        let (reason, handler) = match (report.traded, report.missed_signal) {
            (true, _) => ("handler", self.handler_name()),
            (false, true) => ("missed_signal", None),
            (false, false) => return place.metrics.commits(protocol, Outcome::Committed).add(1),
        };
        place.metrics.commits(protocol, Outcome::NotSerializable).add(1);
        place.record(Event::NotSerializable { protocol: protocol.name(), reason, handler });
    }

    pub(super) fn observe_failed_commit(&self, protocol: Protocol, fault: &Fault) {
        let unknown = fault.error().is_some_and(|error| error.state == SqlState::OUTCOME_UNKNOWN);
        let outcome = if unknown { Outcome::Unknown } else { Outcome::Aborted };
        self.counters().commits(protocol, outcome).add(1);
    }

    /// The plugin's own words are left out, since they may quote the statements that it chose.
    pub(super) fn observe_failed_handler(&self, site: SiteId) {
        let site = self.proxy.config.site(site).name.clone();
        self.counters().handler_failures.add(1);
        self.observer.place.record(Event::HandlerFailed { handler: self.handler_name(), site });
    }

    /// `None` for one written in place, whose name is its whole text.
    fn handler_name(&self) -> Option<String> {
        let mut names = self.proxy.config.handlers.iter().map(|(name, _)| name);
        names.find(|&name| name == self.profile.handler.name()).cloned()
    }

    /// Notes an error that the client is about to be sent.
    pub(super) fn observe_error(&self, error: &SqlError) {
        let place = &self.observer.place;
        if error.state == SqlState::DEADLOCK {
            place.metrics.deadlocks.add(1);
        } else if let Some(refusal) = Refusal::of(error, &self.proxy) {
            place.metrics.refused(&place.presence.actor, &refusal);
            place.record(Event::Refusal(refusal));
        }
    }

    /// Notes why the session is ending.
    pub(super) fn observe_farewell(&mut self, fault: &Fault) {
        fault.error().into_iter().for_each(|error| self.observe_error(error));
        self.observe_end(false);
    }
}
