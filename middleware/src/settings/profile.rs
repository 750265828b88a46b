//! The settings that the proxy acts on: checked when set, and read into real types.

use std::sync::Arc;
use std::time::Duration;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Config, Isolation, Protocol, RoleId, SiteId, UserId};

use tiergate_core::significance::Standing;

use super::Values;
use crate::handlers::Handler;
use crate::proxy::Proxy;

/// What a session's settings mean to the proxy.
pub struct Profile {
    /// The user, and the roles in force.
    pub standing: Arc<Standing>,
    pub home: SiteId,
    pub protocol: Protocol,
    pub handler: Arc<Handler>,
    /// The default isolation level, by the name that the client gave it.
    pub isolation: &'static str,
    /// Whether other proxies serve too, so that no level above READ COMMITTED can be given.
    pub shared: bool,
    pub read_only: bool,
    pub deferrable: bool,
    /// The longest wait for a lock or a connection.
    pub lock_timeout: Duration,
    pub statement_timeout: Option<Duration>,
    /// The longest silence inside a transaction, and outside one.
    pub idle_timeout: Duration,
    pub idle_session_timeout: Option<Duration>,
}

impl Profile {
    /// `values` have passed [`check_own`], and name a site.
    pub fn new(proxy: &Proxy, user: UserId, values: &Values) -> Self {
        let config = &*proxy.config;
        let flag = |name| values.get(name) == Some("on");
        let time = |name| values.get(name).and_then(duration).filter(|time| !time.is_zero());
        let at_most = |name, limit: Duration| time(name).map_or(limit, |time| time.min(limit));
        // A reload may have taken some away. The rest stay a subset.
        let still_held = |list: &str| -> Vec<_> {
            list.split(',')
                .filter_map(|name| read_roles(config, user, name).ok())
                .flatten()
                .collect()
        };
        let roles = values.get("tiergate.roles").map(still_held);
        let home = values.get("tiergate.site").and_then(|name| config.site_named(name));
        let isolation = values.get("default_transaction_isolation").and_then(isolation_name);
        let protocol = values.get("tiergate.commit").and_then(|name| Protocol::parse(name).ok());
        let handler =
            values.get("tiergate.handler").and_then(|text| proxy.handlers.resolve(text).ok());
        Self {
            protocol: protocol.unwrap_or(config.transactions.commit),
            handler: handler.unwrap_or_else(|| proxy.handlers.default_handler()),
            standing: proxy
                .significance
                .standing(user, roles.as_ref().unwrap_or(&config.user(user).roles)),
            home: home.unwrap_or(SiteId::from_index(0)),
            isolation: isolation.unwrap_or(match config.transactions.isolation {
                Isolation::Serializable => "serializable",
                Isolation::ReadCommitted => "read committed",
            }),
            shared: config.cluster.is_shared(),
            read_only: flag("default_transaction_read_only"),
            deferrable: flag("default_transaction_deferrable"),
            lock_timeout: at_most("lock_timeout", config.transactions.lock_timeout),
            statement_timeout: time("statement_timeout"),
            idle_timeout: at_most(
                "idle_in_transaction_session_timeout",
                config.transactions.idle_timeout,
            ),
            idle_session_timeout: time("idle_session_timeout"),
        }
    }
}

/// Checks a value for one of the proxy's own settings, and gives its canonical form.
pub fn check_own(proxy: &Proxy, user: UserId, name: &str, value: &str) -> Result<String, SqlError> {
    let config = &*proxy.config;
    let canonical = match name {
        "tiergate.commit" => {
            Protocol::parse(value).map_err(|why| invalid(name, value).with_detail(why))?.name()
        }
        "tiergate.handler" => proxy.handlers.resolve(value).map(|_| value)?,
        "tiergate.roles" => {
            let roles = read_roles(config, user, value)?;
            let names: Vec<_> = roles.iter().map(|&role| &*config.role(role).name).collect();
            return Ok(names.join(","));
        }
        "tiergate.site" if config.site_named(value).is_some() => value,
        "tiergate.site" => {
            let names: Vec<_> = config.sites.iter().map(|site| &*site.name).collect();
            return Err(SqlError::new(
                SqlState::UNKNOWN_SITE,
                format!("site \"{value}\" does not exist"),
            )
            .with_hint(format!("The sites are: {}.", names.join(", "))));
        }
        "default_transaction_isolation" => {
            let level = read_isolation(name, value)?;
            check_unshared(level, config.cluster.is_shared()).map(|()| level)?
        }
        "default_transaction_read_only" | "default_transaction_deferrable" => {
            if boolean(name, value)? { "on" } else { "off" }
        }
        "standard_conforming_strings" if boolean(name, value)? => "on",
        "standard_conforming_strings" => {
            return Err(SqlError::refused("standard_conforming_strings must stay on")
                .with_detail(
                    "With it off, a site would read a different statement from the one checked.",
                )
                .with_hint("Write E'...' where a string needs backslash escapes."));
        }
        "client_encoding" => encoding(value)?,
        "role" if value.eq_ignore_ascii_case("none") => "none",
        "role" | "session_authorization" => {
            return Err(SqlError::refused(format!("{name} cannot be set through Tiergate"))
                .with_hint("Choose among your own roles with SET tiergate.roles."));
        }
        "transaction_timeout" if duration(value) != Some(Duration::ZERO) => {
            return Err(SqlError::unsupported("transaction_timeout is not supported")
                .with_hint("Use statement_timeout and idle_in_transaction_session_timeout."));
        }
        _ => duration(value).map(|_| value).ok_or_else(|| invalid(name, value))?,
    };
    Ok(canonical.to_owned())
}

fn invalid(name: &str, value: &str) -> SqlError {
    let message = format!("invalid value for parameter \"{name}\": \"{value}\"");
    SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

fn read_roles(config: &Config, user: UserId, list: &str) -> Result<Vec<RoleId>, SqlError> {
    let user = config.user(user);
    let read = |name: &str| {
        config.role_named(name).filter(|role| user.roles.contains(role)).ok_or_else(|| {
            let held: Vec<_> = user.roles.iter().map(|&role| &*config.role(role).name).collect();
            SqlError::refused(format!("user \"{}\" does not have the role \"{name}\"", user.name))
                .with_hint(format!("Choose among: {}.", held.join(", ")))
        })
    };
    let names = list.split(',').map(str::trim).filter(|name| !name.is_empty());
    let mut roles = names.map(read).collect::<Result<Vec<_>, _>>()?;
    roles.sort_unstable();
    roles.dedup();
    Ok(roles)
}

fn isolation_name(value: &str) -> Option<&'static str> {
    ["serializable", "repeatable read", "read committed", "read uncommitted"]
        .into_iter()
        .find(|level| level.eq_ignore_ascii_case(value))
}

pub fn read_isolation(name: &str, value: &str) -> Result<&'static str, SqlError> {
    isolation_name(value).ok_or_else(|| invalid(name, value))
}

/// Refuses a level that needs every lock to be in one proxy.
pub fn check_unshared(level: &str, shared: bool) -> Result<(), SqlError> {
    if !shared || level.starts_with("read ") {
        return Ok(());
    }
    let level = level.to_ascii_uppercase();
    Err(SqlError::unsupported(format!("{level} is not available while several proxies serve"))
        .with_detail("With cluster.mode = \"shared\", no proxy sees the locks of the others.")
        .with_hint("Use READ COMMITTED, or run one proxy at a time with \"failover\"."))
}

/// Whether a timeout with this value lets a wait last longer than `limit`.
pub fn exceeds(value: Option<&str>, limit: Duration) -> bool {
    // A site rounds to milliseconds, and takes zero for no limit.
    value.and_then(duration).is_none_or(|time| !(1..=limit.as_millis()).contains(&time.as_millis()))
}

/// Reads a Boolean as Postgres does: any unambiguous prefix of its words.
pub fn boolean(name: &str, value: &str) -> Result<bool, SqlError> {
    let word = value.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|whole| whole.starts_with(&word));
    match (starts(["true", "yes", "on", "1"]), starts(["false", "no", "off", "0"])) {
        (true, false) => Ok(true),
        (false, true) => Ok(false),
        _ => {
            let message = format!("parameter \"{name}\" requires a Boolean value");
            Err(SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message))
        }
    }
}

/// SQL_ASCII asks for no conversion, so it too gets UTF-8.
fn encoding(value: &str) -> Result<&'static str, SqlError> {
    let letters = value.chars().filter(char::is_ascii_alphanumeric);
    match letters.collect::<String>().to_ascii_uppercase().as_str() {
        "UTF8" | "UNICODE" => Ok("UTF8"),
        "SQLASCII" => Ok("SQL_ASCII"),
        _ => Err(SqlError::unsupported(format!("client encoding \"{value}\" is not supported"))
            .with_hint("Use UTF8.")),
    }
}

/// Reads a time as Postgres writes one. With no unit it is in milliseconds.
fn duration(value: &str) -> Option<Duration> {
    let number = value.trim().trim_end_matches(char::is_alphabetic);
    let seconds = match &value.trim()[number.len()..] {
        "us" => 1e-6,
        "" | "ms" => 1e-3,
        "s" => 1.0,
        "min" => 60.0,
        "h" => 3600.0,
        "d" => 86400.0,
        _ => return None,
    };
    let time = Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()?;
    (time.as_millis() <= i32::MAX as u128).then_some(time)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_read_as_in_postgres() {
        assert_eq!(duration("250"), Some(Duration::from_millis(250)));
        assert_eq!(duration(" 1.5 min"), Some(Duration::from_secs(90)));
        for bad in ["", "s", "-1", "1 week", "1e400", "99999d", "NaN"] {
            assert_eq!(duration(bad), None, "{bad}");
        }
    }

    #[test]
    fn booleans_take_unambiguous_prefixes() {
        assert_eq!(boolean("x", "Tr"), Ok(true));
        assert_eq!(boolean("x", "of"), Ok(false));
        assert!(boolean("x", "o").is_err() && boolean("x", "").is_err());
    }
}
