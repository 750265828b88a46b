//! From a new connection to its first ReadyForQuery.

use std::sync::Arc;

use bytes::BufMut;
use smallvec::SmallVec;
use tiergate_adapters::frame::backend::{self, Status};
use tiergate_adapters::{SqlError, SqlState, frame};
use tiergate_config::{LabelId, UserId};

use super::Session;
use super::observe::{Attempt, Observer};
use super::transaction::Transaction;
use crate::proxy::Proxy;
use crate::seats::Seat;
use crate::settings::{self, Kind, Profile, REPORTED, State, Values};
use crate::wire::{self, Client, Fault, Greeting};

/// How values are written. The client is told the home site's, so every site must use those.
const FORMATS: [&str; 3] = ["DateStyle", "IntervalStyle", "TimeZone"];

/// A client that has proved who it is.
pub struct Admitted {
    user: UserId,
    label: LabelId,
    /// The proxy's own settings, checked.
    own: Values,
    /// The sites' settings, not yet checked.
    pending: Vec<(String, String)>,
}

pub async fn admit(
    client: &mut Client,
    proxy: &Proxy,
    attempt: &mut Attempt,
) -> Result<(Admitted, Seat), Fault> {
    let startup = match wire::greet(client).await? {
        Greeting::Startup(startup) => startup,
        Greeting::Cancel(key) => {
            proxy.registry.cancel(key);
            return Err(Fault::Gone);
        }
    };
    let config = &proxy.config;
    attempt.user = config.user_named(&startup.user);
    // A reload may come while the client takes its time.
    let still_stands = |user| {
        proxy.latest().is_some_and(|latest| {
            let now = latest.config.user_named(&startup.user).map(|it| latest.config.user(it));
            now.is_some_and(|now| now.has_password_of(config.user(user)))
        })
    };
    let user = wire::authenticate(client, config, &startup.user, still_stands).await?;
    attempt.proved = true;
    client.max_message = config.limits.message_size;
    let mut admitted = Admitted {
        user,
        label: config.user(user).label,
        own: Values::default(),
        pending: Vec::new(),
    };
    let home = ("tiergate.site".to_owned(), startup.database);
    for (name, value) in [home].into_iter().chain(startup.settings) {
        match settings::kind(&name)? {
            Kind::Site => admitted.pending.push((name, value)),
            Kind::Own if name == "tiergate.label" => {
                admitted.label = super::set::permitted_label(config, user, &value)?;
            }
            Kind::Own if super::transaction::is_mode(&name) => {
                let message = format!("parameter \"{name}\" cannot be set at login");
                return Err(SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message)
                    .with_hint(format!("Set default_{name}."))
                    .into());
            }
            Kind::Own => {
                let value = settings::check_own(proxy, user, &name, &value)?;
                admitted.own = admitted.own.with(&name, Kind::Own, Some(&value));
            }
        }
    }
    let seat = proxy.seats.take(admitted.label)?;
    Ok((admitted, seat))
}

impl Session {
    pub(super) fn new(client: Client, proxy: Arc<Proxy>, admitted: &Admitted, seat: Seat) -> Self {
        let profile = Profile::new(&proxy, admitted.user, &admitted.own);
        let (registration, roles) = (proxy.registry.register(), profile.standing.roles());
        let who = (admitted.user, client.peer);
        Self {
            observer: Observer::new(&proxy, who, admitted.label, roles, &registration.alarm),
            client,
            registration,
            seat,
            user: admitted.user,
            tier: proxy.tier(admitted.label),
            initial: admitted.own.clone(),
            settings: State::of(&admitted.own),
            reported: admitted.own.clone(),
            transaction: Transaction::new(&profile, &admitted.own),
            profile,
            scope: None,
            statements: Default::default(),
            portals: Default::default(),
            links: SmallVec::new(),
            busy: None,
            ticket: None,
            lone: false,
            severed: None,
            replayed_tag: None,
            last_commit: None,
            admitted: None,
            skipping: false,
            proxy,
        }
    }

    /// Applies the start-up settings, and tells the client that it may begin.
    pub(super) async fn start(&mut self, admitted: Admitted) -> Result<(), Fault> {
        let mut values = admitted.own;
        for name in FORMATS {
            let default = self.site_default(name);
            values = values.with(&name.to_ascii_lowercase(), Kind::Site, default.as_deref());
        }
        for (name, value) in admitted.pending {
            self.apply(State::of(&values));
            let value = self.check_at_site(&name, &value).await?;
            values = values.with(&name, Kind::Site, Some(&value));
            values.check_size()?;
        }
        self.apply(State::of(&values));
        self.transaction = Transaction::new(&self.profile, &values);
        self.reported = values.clone();
        self.initial = values;
        for name in REPORTED {
            let value = self.reported_value(&self.initial, name);
            backend::parameter_status(&mut self.client.output, name, &value);
        }
        let (process, secret) = self.registration.key;
        frame::write(&mut self.client.output, b'K', |out| {
            out.put_i32(process);
            out.put_i32(secret);
        });
        backend::ready(&mut self.client.output, Status::Idle);
        Ok(())
    }
}
