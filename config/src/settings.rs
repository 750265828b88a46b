//! The sections that hold plain settings: `[server]`, `[transactions]` and `[limits]`.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::problem::unknown;
use crate::reader::{Item, Section};
use crate::units;
use crate::{HandlerConfig, Protocol, ServerTls};

#[derive(Clone, Debug)]
pub struct Server {
    /// `host:port`. Port 0 takes any free port.
    pub listen: String,
    /// Absolute. It may not exist yet.
    pub state_dir: PathBuf,
    /// The folder for a Unix socket. Absolute.
    pub socket_dir: Option<PathBuf>,
    pub tls: Option<ServerTls>,
    /// `host:port` for metrics, health and the status page.
    pub http: Option<String>,
    /// How long open transactions get to finish when the proxy is told to stop.
    pub shutdown_timeout: Duration,
}

impl Server {
    pub(crate) fn read(mut section: Section, folder: &Path) -> Self {
        let server = Self {
            listen: section.get_or("listen", "127.0.0.1:6543".into(), |item| item.parse(address)),
            state_dir: section.get_or("state_dir", folder.join("state"), |item| {
                item.parse(|text| path(text, folder))
            }),
            socket_dir: section
                .take("socket_dir")
                .and_then(|item| item.parse(|text| path(text, folder))),
            shutdown_timeout: section.get_or("shutdown_timeout", Duration::from_secs(30), duration),
            http: section.take("http").and_then(|item| item.parse(address)),
            tls: section.take("tls").and_then(|item| ServerTls::read(item.section(), folder)),
        };
        if server.tls.is_none() && server.http.as_deref().is_some_and(|it| !is_loopback(it)) {
            section.place.child("http").warn(
                "admins' passwords would cross the network in clear; set `server.tls`, or listen on 127.0.0.1",
            );
        }
        section.finish();
        server
    }
}

fn is_loopback(address: &str) -> bool {
    address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_loopback())
        || address.to_ascii_lowercase().starts_with("localhost:")
}

fn address(text: &str) -> Result<String, String> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'))
    {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') => {
            host.parse::<std::net::Ipv4Addr>().is_ok()
        }
        None => host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    };
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(text.to_owned()),
        _ => Err(format!(
            "{text:?} is not host:port; write, for example, \"127.0.0.1:6543\" or \"[::1]:6543\""
        )),
    }
}

/// A path from the file, which is relative to the file's folder.
pub(crate) fn path(text: &str, folder: &Path) -> Result<PathBuf, String> {
    if text.is_empty() || text.contains('\0') {
        return Err("a path cannot be empty or hold a zero byte".into());
    }
    Ok(folder.join(text).components().collect())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Isolation {
    Serializable,
    ReadCommitted,
}

impl Isolation {
    /// As `SHOW transaction_isolation` gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Serializable => "serializable",
            Self::ReadCommitted => "read committed",
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let all = [Self::Serializable, Self::ReadCommitted];
        all.into_iter().find(|level| level.name().eq_ignore_ascii_case(text.trim())).ok_or_else(
            || {
                unknown("isolation", text, all.map(Self::name))
                    + ", of \"serializable\" and \"read committed\""
            },
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transactions {
    pub isolation: Isolation,
    pub commit: Protocol,
    /// The most confirmation rounds under ASEP, unless the handler says otherwise.
    pub max_rounds: u32,
    /// A name among the handlers.
    pub handler: Option<String>,
    pub lock_timeout: Duration,
    /// For an open transaction that sends nothing.
    pub idle_timeout: Duration,
}

impl Transactions {
    pub(crate) fn read(mut section: Section, handlers: &[(String, HandlerConfig)]) -> Self {
        let handler = |name: &str| {
            let names = handlers.iter().map(|(known, _)| known.as_str());
            let found = names.clone().find(|&known| known == name);
            found.map(str::to_owned).ok_or_else(|| unknown("handler", name, names))
        };
        let transactions = Self {
            isolation: section
                .get_or("isolation", Isolation::Serializable, |item| item.parse(Isolation::parse)),
            commit: section.get_or("commit", Protocol::Asep, protocol),
            max_rounds: section.get_or("max_rounds", 8, rounds),
            handler: section.take("handler").and_then(|item| item.parse(handler)),
            lock_timeout: section.get_or("lock_timeout", Duration::from_secs(30), duration),
            idle_timeout: section.get_or("idle_timeout", Duration::from_secs(300), duration),
        };
        section.finish();
        transactions
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// At each label.
    pub clients: usize,
    /// Connections that have yet to log in.
    pub logins: usize,
    pub login_timeout: Duration,
    /// The bytes of one protocol message from a client.
    pub message_size: usize,
    /// How deeply a statement may nest.
    pub statement_depth: usize,
    /// For each session. It bounds portals and savepoints too.
    pub prepared_statements: usize,
    /// The bytes that one session's prepared statements may hold.
    pub prepared_memory: usize,
    /// The most keys that one transaction locks or watches before it takes whole tables.
    pub row_locks: usize,
    /// The bytes of statements that one transaction keeps for ASEP to replay.
    pub replay_memory: usize,
}

impl Limits {
    pub(crate) fn read(mut section: Section) -> Self {
        let up_to = |most| move |item: &Item| item.count(1..=most);
        let gigabytes = |most| move |item: &Item| item.quantity(|text| units::size(text, most));
        let limits = Self {
            clients: section.get_or("clients", 20_000, up_to(10_000_000)),
            logins: section.get_or("logins", 1000, up_to(1_000_000)),
            login_timeout: section.get_or("login_timeout", Duration::from_secs(10), duration),
            // Postgres takes no larger message.
            message_size: section.get_or("message_size", 64 << 20, gigabytes(1)),
            statement_depth: section.get_or("statement_depth", 1000, up_to(10_000)),
            prepared_statements: section.get_or("prepared_statements", 10_000, up_to(10_000_000)),
            prepared_memory: section.get_or("prepared_memory", 64 << 20, gigabytes(64)),
            replay_memory: section.get_or("replay_memory", 16 << 20, gigabytes(64)),
            row_locks: section.get_or("row_locks", 4096, up_to(10_000_000)),
        };
        section.finish();
        limits
    }
}

fn protocol(item: &Item) -> Option<Protocol> {
    let protocol = item.parse(Protocol::parse)?;
    if protocol == Protocol::Ep {
        item.place.warn("under \"ep\", a transaction that reads down at two sites may not be serializable; use \"sep\" or \"asep\"");
    }
    Some(protocol)
}

pub(crate) fn rounds(item: &Item) -> Option<u32> {
    item.count(1..=1000).map(|count| count as u32)
}

fn duration(item: &Item) -> Option<Duration> {
    item.quantity(units::duration)
}
