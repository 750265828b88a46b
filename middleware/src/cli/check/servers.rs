//! Whether each Postgres server has room for the pools, and each login is confined enough.

use tiergate_adapters::catalog::Catalog;
use tiergate_config::{Config, Location, Problem, SiteConfig};

use super::survey::{CONTROL_CONNECTIONS, Survey, neighbours};
use super::{at_site, labels_at, list, session_labels};

/// Each connection that can write may have one transaction prepared, and the limit is the server's.
pub fn too_few_prepared(config: &Config, site: &SiteConfig, catalog: &Catalog) -> Option<Problem> {
    let allowed: usize = catalog.settings.get("max_prepared_transactions")?.parse().ok()?;
    let sharers = neighbours(&config.sites, site);
    let needed: usize = sharers.map(|it| it.pool_size * labels_at(config, it).len().max(1)).sum();
    (config.sites.len() > 1 && allowed < needed).then(|| {
        let effect = if allowed == 0 { "will fail" } else { "can fail under load" };
        let cause = format!(
            "its server has max_prepared_transactions = {allowed}, so a transaction that writes \
             here and at another site {effect}; set max_prepared_transactions = {needed} or more \
             (pool_size for each label, at each site on that server), and restart the server"
        );
        at_site(site, &["url"], cause)
    })
}

/// A publisher has a connection for its notes, its slot and a snapshot. A subscriber has one.
fn besides_pools(config: &Config, site: &SiteConfig) -> usize {
    let feeds = config.feeds.as_ref().filter(|feeds| config.site(feeds.site).name == site.name);
    let (publishes, subscribes) =
        feeds.map_or((false, false), |it| (it.publish.is_some(), !it.subscribe.is_empty()));
    CONTROL_CONNECTIONS + 3 * usize::from(publishes) + usize::from(subscribes)
}

/// What the sites on one server can open, and the room that it has.
struct Demand {
    sites: String,
    pooled: usize,
    pinned: usize,
    room: usize,
}

impl Demand {
    /// Given once for each server, for its first site.
    fn of(config: &Config, site: &SiteConfig, survey: &Survey) -> Option<Self> {
        let sharers = || neighbours(&config.sites, site);
        let labels = |it| session_labels(config, it).count();
        sharers().next().filter(|first| first.name == site.name)?;
        Some(Self {
            sites: list(sharers().map(|it| it.name.clone())),
            pooled: sharers().map(|it| it.pool_size * labels(it) + besides_pools(config, it)).sum(),
            pinned: sharers().map(|it| it.max_pinned * labels(it)).sum(),
            room: survey.connections?,
        })
    }
}

pub fn too_few_connections(config: &Config, site: &SiteConfig, survey: &Survey) -> Option<Problem> {
    let Demand { sites, pooled, pinned, room } = Demand::of(config, site, survey)?;
    (pooled > room).then(|| {
        let cause = format!(
            "the pools at {sites} can open {pooled} connections (pool_size for each label, \
             {CONTROL_CONNECTIONS} more for each site, and any for feeds), and max_pinned allows \
             {pinned} more, but max_connections leaves room for {room}, so one label can crowd out \
             another; lower pool_size, or raise max_connections"
        );
        at_site(site, &["pool_size"], cause)
    })
}

/// Only a note, since few sessions keep a connection.
pub fn too_few_to_pin(config: &Config, site: &SiteConfig, survey: &Survey) -> Option<Problem> {
    let Demand { sites, pooled, pinned, room } = Demand::of(config, site, survey)?;
    (pooled <= room && pooled + pinned > room).then(|| {
        let cause = format!(
            "the pools at {sites} can open {pooled} connections, and max_pinned allows {pinned} \
             more, but max_connections leaves room for {room}; if many sessions use temporary \
             tables, held cursors, LISTEN or advisory locks, lower max_pinned or raise \
             max_connections"
        );
        at_site(site, &["max_pinned"], cause)
    })
}

pub fn superuser(site: &SiteConfig, catalog: &Catalog) -> Option<Problem> {
    (catalog.superuser && !site.location.is_sqlite()).then(|| {
        let effect = match site.uniform() {
            Some(_) => "a session with every right at this uniform site can reach the whole server",
            None => {
                "nothing in Postgres limits a function or a statement that the proxy lets through"
            }
        };
        let login = &catalog.login;
        let cause = format!(
            "the login {login:?} is a superuser, so {effect}; log in as a role without SUPERUSER"
        );
        at_site(site, &["url"], cause)
    })
}

/// What a uniform site runs unanalysed has its login's powers, such as to alter that role.
pub fn shared_login(config: &Config, site: &SiteConfig) -> Option<Problem> {
    let login = |site: &SiteConfig| {
        let Location::Postgres { url } = &site.location else { return None };
        Some(tiergate_config::PostgresUrl::parse(url).ok()?.config.get_user().map(str::to_owned))
    };
    site.uniform()?;
    let others = neighbours(&config.sites, site)
        .filter(|other| other.name != site.name && login(other) == login(site));
    let others = list(others.map(|other| other.name.clone()));
    (!others.is_empty()).then(|| {
        let cause = format!(
            "this uniform site shares its login with {others}, so a session with every right here \
             can watch and disturb the work there; give this site a role of its own"
        );
        at_site(site, &["url"], cause)
    })
}
