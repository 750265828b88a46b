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

/// Reported once for each server, under its first site.
pub fn too_few_connections(config: &Config, site: &SiteConfig, survey: &Survey) -> Option<Problem> {
    let room = survey.connections?;
    let sharers = || neighbours(&config.sites, site);
    let pools = |it: &SiteConfig| it.pool_size * session_labels(config, it).count();
    let needed: usize = sharers().map(|it| pools(it) + CONTROL_CONNECTIONS).sum();
    (sharers().next()?.name == site.name && needed > room).then(|| {
        let cause = format!(
            "the pools at {} can open {needed} connections (pool_size for each label, and \
             {CONTROL_CONNECTIONS} more for each site), but max_connections leaves room for \
             {room}, so one label can crowd out another; lower pool_size, or raise max_connections",
            list(sharers().map(|it| it.name.clone()))
        );
        at_site(site, &["pool_size"], cause)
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
