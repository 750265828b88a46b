//! Where a site is, and whether two sites are the same place. No host is looked up or contacted.

use std::fmt;
use std::net::IpAddr;
use std::path::{Component, Path, PathBuf};

use tokio_postgres::config::Host;

use crate::url::anchor;
use crate::{PostgresUrl, settings};

/// Neither `Debug` nor `Display` shows a password.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    Postgres { url: String },
    Sqlite { path: PathBuf },
}

/// Equal for two locations that are surely one database.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Identity {
    Database { host: String, port: u16, name: String },
    Inode { device: u64, number: u64 },
    Path(PathBuf),
}

impl Location {
    pub(crate) fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        if let Some(rest) = url.strip_prefix("sqlite:") {
            let path = rest.strip_prefix("//").unwrap_or(rest);
            if path.is_empty() || path == ":memory:" || path.contains('?') {
                return Err("a SQLite site is a file, with no options; write sqlite:PATH".into());
            }
            return Ok(Self::Sqlite { path: settings::path(path, folder)? });
        }
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(
                "expected postgres://user:password@host:port/database or sqlite:PATH".into()
            );
        }
        let parsed = PostgresUrl::parse(url)?.config;
        if parsed.get_hosts().is_empty() && parsed.get_hostaddrs().is_empty() {
            return Err("the URL names no host; write postgres://user@host:port/database".into());
        }
        // An `@` past the first means that the rest of the password would be shown as the host.
        if parsed
            .get_hosts()
            .iter()
            .any(|host| matches!(host, Host::Tcp(name) if name.contains('@')))
        {
            return Err("the URL holds a second @; write %40 for one in the password".into());
        }
        Ok(Self::Postgres { url: anchor(url, folder)? })
    }

    pub fn is_sqlite(&self) -> bool {
        matches!(self, Self::Sqlite { .. })
    }

    pub(crate) fn identities(&self) -> Vec<Identity> {
        match self {
            Self::Sqlite { path } => vec![file_identity(path)],
            Self::Postgres { url } => {
                let databases = databases(url).into_iter();
                let identity = |(host, port, name): (String, u16, String)| {
                    // A server's socket and its loopback addresses share one port number.
                    let local = host.starts_with('/')
                        || host.eq_ignore_ascii_case("localhost")
                        || ["127.0.0.1", "::1"].contains(&host.as_str());
                    let host = if local { "localhost".into() } else { host.to_lowercase() };
                    Identity::Database { host, port, name }
                };
                databases.map(identity).collect()
            }
        }
    }
}

/// The host, port and database of each server that a URL lists.
fn databases(url: &str) -> Vec<(String, u16, String)> {
    let Ok(PostgresUrl { config: parsed, .. }) = PostgresUrl::parse(url) else { return Vec::new() };
    let hosts: Vec<String> = match parsed.get_hostaddrs() {
        [] => parsed.get_hosts().iter().map(host_name).collect(),
        addresses => addresses.iter().map(IpAddr::to_string).collect(),
    };
    let name = parsed.get_dbname().or(parsed.get_user()).unwrap_or_default();
    let ports = parsed.get_ports();
    // With one host, a `port` option follows the one implied by the host part, and wins.
    let ports = if hosts.len() == 1 { &ports[ports.len().saturating_sub(1)..] } else { ports };
    let port = |index: usize| ports.get(index).or(ports.first()).copied().unwrap_or(5432);
    hosts.into_iter().enumerate().map(|(index, host)| (host, port(index), name.into())).collect()
}

fn host_name(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        #[cfg(unix)]
        Host::Unix(folder) => folder.display().to_string(),
    }
}

fn file_identity(path: &Path) -> Identity {
    #[cfg(unix)]
    if let Ok(file) = path.metadata() {
        use std::os::unix::fs::MetadataExt;
        return Identity::Inode { device: file.dev(), number: file.ino() };
    }
    // The file does not exist yet, so resolve as much of its path as does.
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Identity::Path(resolved)
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite { path } => write!(out, "sqlite:{}", path.display()),
            Self::Postgres { url } => match databases(url).first() {
                Some((host, port, name)) => write!(out, "postgres://{host}:{port}/{name}"),
                None => out.write_str("postgres://"),
            },
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
