//! The `[cluster]` section: where the decision log is, and how this proxy shares its sites.

use std::path::Path;
use std::time::Duration;

use crate::problem::unknown;
use crate::reader::{Item, Section};
use crate::{Isolation, Location, SiteConfig, Transactions, units};

const LEASE_TIMEOUTS: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub mode: ClusterMode,
    /// The Postgres database that holds the decision log. With none, that is a file.
    pub log: Option<Location>,
    /// What other proxies call this one in their logs. The default is its host's name.
    pub name: Option<String>,
    /// How long a proxy may be silent before another takes its place.
    pub lease_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterMode {
    /// One proxy. A second refuses to start.
    Single,
    /// One proxy serves, and the others wait to take its place.
    Failover,
    /// All serve at once, at READ COMMITTED.
    Shared,
}

impl ClusterMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Single => "single",
            Self::Failover => "failover",
            Self::Shared => "shared",
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let all = [Self::Single, Self::Failover, Self::Shared];
        let found = all.into_iter().find(|mode| mode.name() == text);
        found.ok_or_else(|| unknown("mode", text, all.map(Self::name)))
    }
}

impl Cluster {
    pub(crate) fn read(
        mut section: Section,
        sites: &[SiteConfig],
        transactions: &Transactions,
        folder: &Path,
    ) -> Self {
        let mode =
            section.get_or("mode", ClusterMode::Single, |item| item.parse(ClusterMode::parse));
        let log = match mode {
            ClusterMode::Single => section.take("log"),
            _ => section.require("log", "\"postgres://user:password@host/tiergate_log\""),
        };
        let cluster = Self {
            mode,
            log: log.and_then(|item| read_log(&item, sites, folder)),
            name: section.take("name").and_then(|item| item.parse(name)),
            lease_timeout: section
                .get_or("lease_timeout", Duration::from_secs(4), |item| item.quantity(timeout)),
        };
        let place = section.place.child("mode");
        for site in sites.iter().filter(|it| mode != ClusterMode::Single && it.location.is_sqlite())
        {
            place.error(format!(
                "site {:?} is a SQLite file, which another machine can neither share nor take \
                 from a frozen proxy; move it to Postgres, or use \"single\"",
                site.name
            ));
        }
        if cluster.is_shared() && transactions.isolation != Isolation::ReadCommitted {
            place.error(
                "proxies that serve together cannot see each other's locks; set \
                 transactions.isolation = \"read committed\", or use \"failover\"",
            );
        }
        section.finish();
        cluster
    }

    /// Whether other proxies serve the same sites at the same time.
    pub fn is_shared(&self) -> bool {
        self.mode == ClusterMode::Shared
    }
}

fn read_log(item: &Item, sites: &[SiteConfig], folder: &Path) -> Option<Location> {
    let log = item.parse(|url| match url.starts_with("postgres") {
        true => Location::parse(url, folder),
        false => Err("expected postgres://user:password@host:port/database".into()),
    })?;
    let places = log.identities();
    let holds_log = |site: &&SiteConfig| {
        site.location.identities().iter().any(|identity| places.contains(identity))
    };
    if let Some(site) = sites.iter().find(holds_log) {
        item.place.error(format!(
            "this is the database of site {:?}, whose clients could reach the log; give the log \
             a database of its own",
            site.name
        ));
    }
    Some(log)
}

fn name(text: &str) -> Result<String, String> {
    match (1..=63).contains(&text.len()) && !text.chars().any(char::is_control) {
        true => Ok(text.to_owned()),
        false => Err("must be from 1 to 63 bytes, with no control characters".into()),
    }
}

fn timeout(text: &str) -> Result<Duration, String> {
    let time = Some(units::duration(text)?).filter(|time| LEASE_TIMEOUTS.contains(time));
    time.ok_or_else(|| format!("must be from 1s to 1h, not {text:?}"))
}
