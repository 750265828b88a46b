//! Picks the one site that a statement goes to.

use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::SiteId;

use crate::builtins;
use crate::names::Written;
use crate::outline::{IfMissing, Outline};
use crate::scope::{Found, Scope};

pub fn route(outline: &Outline, scope: &Scope) -> Result<SiteId, SqlError> {
    let home = scope.identity.inputs.home;
    let site_name = |site| &scope.config.site(site).name;
    let mut chosen: Option<(SiteId, &Written)> = None;
    for table in outline.tables.iter().filter(|table| table.if_missing == IfMissing::Fail) {
        let name = &table.name;
        let Some(site) = locate(name, scope)? else { continue };
        if outline.defines && site != home {
            return Err(SqlError::unsupported(format!(
                "relation \"{name}\" is at site \"{}\", but DDL runs at the home site, \"{}\"",
                site_name(site),
                site_name(home)
            ))
            .with_hint(format!("Run SET tiergate.site = '{}' first.", site_name(site))));
        }
        let (first_site, first) = *chosen.get_or_insert((site, name));
        if first_site != site {
            return Err(SqlError::unsupported(format!(
                "one statement cannot use two sites: \"{first}\" is at \"{}\" and \"{name}\" is at \"{}\"",
                site_name(first_site),
                site_name(site)
            ))
            .with_hint("Use one statement for each site."));
        }
    }
    Ok(chosen.map_or(home, |(site, _)| site))
}

/// The site that has a relation, or none for a system catalog, which any site can answer for.
fn locate(name: &Written, scope: &Scope) -> Result<Option<SiteId>, SqlError> {
    let home = scope.identity.inputs.home;

    match scope.site(home).resolve(name) {
        Some(Found::Relation(_)) => return Ok(Some(home)),
        Some(Found::System(_)) => return Ok(None),
        None if claim(name, home, scope).is_some() => return Err(unreached(home, scope)),
        None => {}
    }
    let has_it =
        |&site: &SiteId| matches!(scope.site(site).resolve(name), Some(Found::Relation(_)));
    let holders: Vec<_> = scope.config.site_ids().filter(has_it).collect();
    let claims = scope.config.site_ids().filter_map(|site| Some((claim(name, site, scope)?, site)));
    match (&holders[..], claims.max()) {
        ([], Some((_, site))) | ([_], Some((Claim::Exact, site))) => Err(unreached(site, scope)),
        ([site], _) => Ok(Some(*site)),
        ([], None) => Err(missing(name, scope)),
        (_, _) => {
            let quoted = |&site: &SiteId| format!("\"{}\"", scope.config.site(site).name);
            let sites = holders.iter().map(quoted).collect::<Vec<_>>().join(", ");
            let message = format!("relation \"{name}\" is at several sites: {sites}");
            Err(SqlError::new(SqlState::AMBIGUOUS_TABLE, message)
                .with_hint("Make one of them the home site, with SET tiergate.site."))
        }
    }
}

/// How firmly the configuration says that a site has a table.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Pattern,
    Exact,
}

/// The claim of a site that has never been reached, whose catalog cannot say.
fn claim(name: &Written, site: SiteId, scope: &Scope) -> Option<Claim> {
    let view = Some(scope.site(site)).filter(|view| view.schema.is_none())?;
    let config = scope.config.site(site);
    let is_sqlite = config.location.is_sqlite();
    let table = if is_sqlite { name.name.to_ascii_lowercase() } else { name.name.clone() };
    let spaces = || view.searched(name).iter().filter(|space| !is_sqlite || *space == "public");
    let patterns = config.tables().map(|(pattern, _)| pattern);
    patterns
        .filter(|pattern| spaces().any(|space| pattern.matches(space, &table)))
        .map(|pattern| if pattern.is_exact() { Claim::Exact } else { Claim::Pattern })
        .max()
}

pub fn unreached(site: SiteId, scope: &Scope) -> SqlError {
    SqlError::unreachable(&scope.config.site(site).name, "its tables have not been read yet")
}

pub fn missing(name: &Written, scope: &Scope) -> SqlError {
    let has_sqlite = scope.config.sites.iter().any(|site| site.location.is_sqlite());
    if has_sqlite && builtins::is_sqlite_internal(&name.name.to_ascii_lowercase()) {
        return super::verdict::internal_table(&name.name);
    }
    SqlError::new(SqlState::UNDEFINED_TABLE, format!("relation \"{name}\" does not exist"))
}
