//! SET, RESET and `set_config`.
//!
//! The session keeps the values, and each link is brought into line before it is used. So a
//! setting follows its client to every site and connection, and reaches no other client.

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Modes, SetConfig};
use tiergate_config::{Config, LabelId, SiteId, UserId};

use super::Session;
use super::journal::Work;
use super::transaction::is_mode;
use crate::settings::{self, Kind, Profile, State};
use crate::wire::Fault;

/// The label that `text` names, if the user may take it.
pub fn permitted_label(config: &Config, user: UserId, text: &str) -> Result<LabelId, SqlError> {
    let label =
        config.labels.find(text).and_then(|label| config.may_take(user, label).map(|()| label));
    label.map_err(|why| {
        let name = &config.user(user).name;
        let message = format!("user \"{name}\" cannot take the label \"{text}\": {why}");
        SqlError::new(SqlState::INVALID_AUTHORIZATION, message).with_hint(
            "Choose a label that the configuration names, between your floor and your clearance.",
        )
    })
}

impl Session {
    /// Puts settings in force, with all that follows from them.
    pub(super) fn apply(&mut self, state: State) {
        if !state.in_force.is(&self.settings.in_force) {
            self.profile = Profile::new(&self.proxy, self.user, &state.in_force);
            self.scope = None;
        }
        self.settings = state;
    }

    fn store(
        &mut self,
        name: &str,
        kind: Kind,
        value: Option<&str>,
        local: bool,
    ) -> Result<(), SqlError> {
        let State { session, in_force } = &self.settings;
        let changed = in_force.with(name, kind, value);
        changed.check_size()?;
        let session = match local {
            true => session.clone(),
            false if session.is(in_force) => changed.clone(),
            false => session.with(name, kind, value),
        };
        self.apply(State { session, in_force: changed });
        Ok(())
    }

    /// Sets one setting, or with no value resets it.
    pub(super) async fn set(
        &mut self,
        name: &str,
        value: Option<&str>,
        local: bool,
    ) -> Result<(), Fault> {
        let kind = settings::kind(name)?;
        let value = match (kind, value) {
            _ if name == "tiergate.label" => return Ok(self.set_label(value, local)?),
            _ if is_mode(name) => {
                return Ok(self.transaction.set_mode(name, value, &self.profile)?);
            }
            (_, None) => self.initial.get(name).map(str::to_owned),
            (Kind::Own, Some(value)) => {
                Some(settings::check_own(&self.proxy, self.user, name, value)?)
            }
            (Kind::Site, Some(value)) => Some(self.check_at_site(name, value).await?),
        };
        Ok(self.store(name, kind, value.as_deref(), local)?)
    }

    pub(super) fn reset_all(&mut self) {
        self.apply(State::of(&self.initial));
    }

    pub(super) async fn set_default_modes(&mut self, modes: &Modes) -> Result<(), Fault> {
        let word = |flag: bool| if flag { "on" } else { "off" };
        let defaults = [
            ("default_transaction_isolation", modes.isolation),
            ("default_transaction_read_only", modes.read_only.map(word)),
            ("default_transaction_deferrable", modes.deferrable.map(word)),
        ];
        for (name, value) in defaults.into_iter().filter(|(_, value)| value.is_some()) {
            self.set(name, value, false).await?;
        }
        Ok(())
    }

    /// Raises the label. Nothing lowers it, since the client keeps what it has read.
    fn set_label(&mut self, text: Option<&str>, local: bool) -> Result<(), SqlError> {
        let Some(text) = text else { return Ok(()) };
        let config = &self.proxy.config;
        let (current, wanted) = (self.tier.label, permitted_label(config, self.user, text)?);
        if wanted == current {
            return Ok(());
        }
        if !config.labels.dominates(wanted, current) {
            let (current, wanted) = (config.labels.name(current), config.labels.name(wanted));
            let message = format!(
                "the session's label can only rise, and {wanted} does not dominate {current}"
            );
            return Err(SqlError::new(SqlState::INVALID_AUTHORIZATION, message)
                .with_hint(format!("Connect again with options='-c tiergate.label={wanted}'.")));
        }
        if local || self.transaction.explicit || self.transaction.started {
            let message = "the session's label cannot change inside a transaction";
            return Err(SqlError::new(SqlState::ACTIVE_TRANSACTION, message)
                .with_hint("End the transaction, then SET tiergate.label on its own."));
        }
        if !self.links.is_empty() {
            let message =
                "the session's label cannot change while it keeps a connection at this one";
            return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
                .with_hint("Drop its temporary tables, held cursors, LISTENs and advisory locks with DISCARD ALL."));
        }
        self.seat = self.proxy.seats.take(wanted)?;
        self.ticket = None;
        self.tier = self.proxy.tier(wanted);
        self.observe_standing();
        self.scope = None;
        Ok(())
    }

    /// Has a site check a value, and gives its canonical form.
    ///
    /// A SET never waits for a pool or fails for an outage. With no site at hand the value is
    /// taken as given, and a bad one fails the first statement that needs it.
    pub(super) async fn check_at_site(&mut self, name: &str, value: &str) -> Result<String, Fault> {
        let lower = value.to_ascii_lowercase();
        if name == "client_min_messages" && (lower.starts_with("debug") || lower == "log") {
            return Err(SqlError::refused("client_min_messages cannot go below notice")
                .with_detail("A site's debugging messages reveal the work of other sessions.")
                .into());
        }
        let plain = value.len() < 64 && value.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        let obvious = self.settings.in_force.get(name) == Some(value)
            || (name == "application_name" && plain);
        let site = self.serving_home().ok().filter(|&site| !self.proxy.sites.is_stale(site));
        if let Some(site) = site.filter(|_| !obvious)
            && let Some(link) = self.link_if_free(site).await?
        {
            link.try_setting(name, value);
            if let Some(canonical) = self.settle_and(|link| link.row.pop().flatten()).await? {
                return Ok(canonical);
            }
        }
        Ok(value.to_owned())
    }

    /// Learns what a statement's calls of `set_config` did.
    pub(super) async fn read_back(
        &mut self,
        site: SiteId,
        sets: &[SetConfig],
    ) -> Result<(), Fault> {
        let mut found = Vec::new();
        for set in sets {
            self.queue_on(site)?.read_setting(&set.name);
            self.busy = Some(site);
            let value = self.settle_and(|link| link.row.pop().flatten()).await?;
            self.record(site, || Work::ReadBack {
                name: set.name.as_str().into(),
                value: value.clone(),
            });
            found.push(value);
        }
        for (set, value) in sets.iter().zip(found) {
            self.store(&set.name, Kind::Site, value.as_deref(), set.local)?;
        }
        Ok(())
    }
}
