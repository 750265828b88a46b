//! SHOW, and the settings that a client is told of unasked.

use tiergate_adapters::frame::backend;

use super::Session;
use super::table::{Table, Type, row};
use super::views;
use crate::settings::{self, Kind, REPORTED, Values, canonical_name};
use crate::wire::Fault;

/// The columns of `SHOW name`, with no rows.
pub fn heading(name: &str) -> Table {
    Table::new(views::columns(name).unwrap_or(&[(canonical_name(name), Type::Text)]))
}

fn on_off(flag: bool) -> &'static str {
    if flag { "on" } else { "off" }
}

impl Session {
    pub(super) async fn show(&mut self, name: &str) -> Result<Table, Fault> {
        let mut table = heading(name);
        table.rows = match views::columns(name) {
            Some(_) => self.view(name).await?,
            None => vec![row![self.setting(name).await?]],
        };
        Ok(table)
    }

    async fn setting(&mut self, name: &str) -> Result<String, Fault> {
        let (config, modes) = (&self.proxy.config, self.transaction.modes);
        let known = match name {
            "tiergate.label" => config.labels.name(self.tier.label),
            "tiergate.roles" => {
                let roles =
                    self.profile.standing.roles().iter().map(|&role| &*config.role(role).name);
                return Ok(roles.collect::<Vec<_>>().join(","));
            }
            "tiergate.commit" => self.profile.protocol.name(),
            "tiergate.handler" => self.profile.handler.name(),
            "transaction_isolation" => modes.isolation,
            "transaction_read_only" => on_off(modes.read_only),
            "transaction_deferrable" => on_off(modes.deferrable),
            "default_transaction_isolation" => self.profile.isolation,
            "default_transaction_deferrable" => on_off(self.profile.deferrable),
            "role" => "none",
            _ if REPORTED.contains(&canonical_name(name)) => {
                return Ok(self.reported_value(&self.settings.in_force, canonical_name(name)));
            }
            _ => match (self.settings.in_force.get(name), settings::kind(name)) {
                (Some(value), _) => value,
                (None, Ok(Kind::Own)) => "0",
                (None, Err(unknown)) if name.starts_with("tiergate.") => return Err(unknown.into()),
                (None, _) => {
                    let link = self.link(self.serving_home()?, false).await?;
                    link.call("SELECT pg_catalog.current_setting($1)", &[Some(name)]);
                    let value = self.settle_and(|link| link.row.pop().flatten()).await?;
                    return Ok(value.unwrap_or_default());
                }
            },
        };
        Ok(known.to_owned())
    }

    /// The home site's default for one of [`REPORTED`], if the site has ever been reached.
    pub(super) fn site_default(&self, name: &str) -> Option<String> {
        self.proxy.sites.schema(self.profile.home)?.catalog().settings.get(name).cloned()
    }

    /// What one of [`REPORTED`] is, under `values`.
    pub(super) fn reported_value(&self, values: &Values, name: &str) -> String {
        if let Some(value) = values.get(&name.to_ascii_lowercase()) {
            return value.to_owned();
        }
        let from_site = |otherwise: &str| self.site_default(name).unwrap_or(otherwise.to_owned());
        match name {
            "application_name" => String::new(),
            "client_encoding" => "UTF8".to_owned(),
            "integer_datetimes" | "standard_conforming_strings" => "on".to_owned(),
            "session_authorization" => self.proxy.config.user(self.user).name.clone(),
            "DateStyle" => from_site("ISO, MDY"),
            "IntervalStyle" => from_site("postgres"),
            "TimeZone" => from_site("UTC"),
            "server_encoding" => from_site("UTF8"),
            "server_version" => from_site("15.0"),
            _ => "off".to_owned(),
        }
    }

    /// Tells the client of each reported setting that has changed.
    pub(super) fn report_settings(&mut self) {
        if self.reported.is(&self.settings.in_force) {
            return;
        }
        let before = std::mem::replace(&mut self.reported, self.settings.in_force.clone());
        for name in REPORTED {
            let value = self.reported_value(&self.reported, name);
            if value != self.reported_value(&before, name) {
                backend::parameter_status(&mut self.client.output, name, &value);
            }
        }
    }
}
