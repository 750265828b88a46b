//! Where a site is, and how to open a socket to it.
//!
//! No error quotes the URL or its host: a mistyped URL can put a password in any part.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tiergate_adapters::{SqlError, SqlState, Stream};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, Host, SslMode, TargetSessionAttrs};

/// The settings that the proxy relies on, whatever the URL and the database say.
pub const PINNED: [(&str, &str); 4] = [
    ("client_encoding", "UTF8"),
    ("standard_conforming_strings", "on"),
    ("default_transaction_isolation", "read committed"),
    ("application_name", "tiergate"),
];

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer that has vanished is noticed after about a minute.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_RETRIES: u32 = 3;

/// A site's checked URL.
pub struct Endpoint {
    pub site: String,
    pub user: String,
    pub config: Config,
    host: Host,
    port: u16,
}

/// The very server that a connection reached, since a host name can stand for several.
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Endpoint {
    pub fn parse(site: &str, url: &str) -> Result<Self, SqlError> {
        let invalid = |why: &str| {
            let message = format!("the URL of site \"{site}\" {why}");
            SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message).with_hint(
                "Write postgres://user:password@host:port/database, and percent-encode \
                 any of @ : / ? % in the password.",
            )
        };
        let no_tls = || {
            SqlError::unsupported(format!(
                "the URL of site \"{site}\" requires TLS, which Tiergate does not speak to sites"
            ))
            .with_hint("Use a Unix socket or an encrypted tunnel, with sslmode=disable.")
        };
        let config: Config = url.parse().map_err(|_| {
            let tls = ["sslmode=require", "sslmode=verify", "sslrootcert=", "sslcert="];
            if tls.iter().any(|option| url.contains(option)) {
                no_tls()
            } else {
                invalid("is malformed, or has an unknown option")
            }
        })?;
        if !matches!(config.get_ssl_mode(), SslMode::Disable | SslMode::Prefer)
            || config.get_channel_binding() == ChannelBinding::Require
        {
            return Err(no_tls());
        }
        if config.get_target_session_attrs() != TargetSessionAttrs::Any {
            return Err(invalid("sets target_session_attrs, but a site is one server"));
        }
        let host = match (config.get_hosts(), config.get_hostaddrs()) {
            ([] | [_], [address]) => Host::Tcp(address.to_string()),
            ([Host::Tcp(name)], []) if name.is_empty() => return Err(invalid("names no host")),
            ([host], []) => host.clone(),
            ([], []) => return Err(invalid("names no host")),
            _ => return Err(invalid("names several hosts, but a site is one server")),
        };
        // A `port` option follows the one implied by the host part, and wins.
        let port = config.get_ports().last().copied().unwrap_or(DEFAULT_PORT);
        let user = config.get_user().filter(|user| !user.is_empty());
        let user = user.ok_or_else(|| invalid("names no user"))?.to_owned();
        Ok(Self { site: site.to_owned(), user, config, host, port })
    }

    /// How long connecting and logging in may take, together.
    pub fn connect_timeout(&self) -> Duration {
        self.config.get_connect_timeout().copied().unwrap_or(DEFAULT_CONNECT_TIMEOUT)
    }

    /// Opens a socket that is ready for a startup message. The caller bounds the wait.
    pub async fn open(&self) -> io::Result<(Box<dyn Stream>, Address)> {
        let addresses: Vec<Address> = match &self.host {
            Host::Tcp(name) => {
                lookup_host((name.as_str(), self.port)).await?.map(Address::Tcp).collect()
            }
            Host::Unix(folder) => {
                vec![Address::Unix(folder.join(format!(".s.PGSQL.{}", self.port)))]
            }
        };
        // One silent address must not use up the time of the others.
        let share = self.connect_timeout() / addresses.len().clamp(1, 4) as u32;
        let mut failure = io::Error::other("its host has no address");
        for address in addresses {
            match timeout(share, address.open()).await {
                Ok(Ok(stream)) => return Ok((stream, address)),
                Ok(Err(cause)) => failure = cause,
                Err(_) => failure = io::ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
    }

    /// Runs `work`, turning its failure or its lateness into 08006.
    pub async fn bounded<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, SqlError> {
        let cause = match timeout(limit, work).await {
            Ok(Ok(value)) => return Ok(value),
            // A driver's error says only "db error"; its source has the server's words.
            Ok(Err(cause)) => cause.source().map_or_else(|| cause.to_string(), |it| it.to_string()),
            Err(_) => format!("no answer within {} s", limit.as_secs()),
        };
        Err(SqlError::unreachable(&self.site, cause))
    }
}

/// Why a site could not be used.
pub type Failure = Box<dyn Error + Send + Sync>;

impl Address {
    pub async fn open(&self) -> io::Result<Box<dyn Stream>> {
        match self {
            Self::Tcp(address) => {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                let keepalive = TcpKeepalive::new()
                    .with_time(KEEPALIVE_IDLE)
                    .with_interval(KEEPALIVE_INTERVAL)
                    .with_retries(KEEPALIVE_RETRIES);
                SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
                Ok(Box::new(socket))
            }
            Self::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        }
    }
}
