//! `tiergate check`: the file, then each site's catalog against it. It changes no table.
//! It also shows the order of the roles.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::json;
use tiergate_adapters::catalog::{Catalog, Name, RelationKind};
use tiergate_config::{Config, LabelId, Location, Pattern, Problem, RoleId, SiteConfig, nearest};
use tiergate_core::significance::Significance;

/// The most names that one warning lists.
const MOST_LISTED: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Check the file alone, without opening the sites
    #[arg(long)]
    offline: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let findings = match tiergate_config::load(&args.config) {
        Ok(config) => examine(&config, args.offline).await,
        Err(errors) => Findings {
            errors: errors.iter().cloned().collect(),
            warnings: errors.warnings().to_vec(),
            role_order: Vec::new(),
        },
    };
    let report = if args.json { findings.json(&args.config) } else { findings.text(&args.config) };
    writeln!(io::stdout(), "{report}")?;
    Ok(if findings.errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

struct Findings {
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    /// The most significant first.
    role_order: Vec<Rung>,
}

/// Equally significant roles, and those that they outrank with no other between.
struct Rung {
    roles: Vec<String>,
    above: Vec<String>,
}

impl Findings {
    fn json(&self, file: &Path) -> String {
        let file = file.display().to_string();
        let one = |found: &Problem| json!({ "file": file, "key": found.key, "cause": found.cause });
        let all = |problems: &[Problem]| problems.iter().map(one).collect::<Vec<_>>();
        let rung = |rung: &Rung| json!({ "roles": rung.roles, "above": rung.above });
        let report = json!({
            "errors": all(&self.errors),
            "warnings": all(&self.warnings),
            "crown": null,
            "role_order": self.role_order.iter().map(rung).collect::<Vec<_>>(),
        });
        format!("{report:#}")
    }

    fn text(&self, file: &Path) -> String {
        let file = file.display();
        let mut lines = Vec::new();
        if !self.role_order.is_empty() {
            lines.push("roles, most significant first:".to_owned());
        }
        for Rung { roles, above } in &self.role_order {
            let sign = if above.is_empty() { "" } else { " > " };
            lines.push(format!("  {}{sign}{}", roles.join(" = "), above.join(", ")));
        }
        let mut totals = Vec::new();
        for (kind, problems) in [("error", &self.errors), ("warning", &self.warnings)] {
            lines.extend(problems.iter().map(|problem| format!("{kind}: {file}: {problem}")));
            let plural = if problems.len() == 1 { "" } else { "s" };
            totals.push(format!("{} {kind}{plural}", problems.len()));
        }
        lines.push(format!("{file}: {}", totals.join(", ")));
        lines.join("\n")
    }
}

async fn examine(config: &Config, offline: bool) -> Findings {
    let mut findings = Findings {
        errors: Vec::new(),
        warnings: config.warnings.clone(),
        role_order: role_order(config),
    };
    if let Err(cause) = crate::plugins::schedulers(config) {
        findings.errors.push(Problem::at(&["scheduler"], cause));
    }
    if let Err(cause) = crate::handlers::Handlers::load(&Arc::new(config.clone())) {
        findings.errors.push(Problem::at(&["handlers"], cause));
    }
    findings.warnings.extend(config.sites.iter().filter_map(|site| shared_file(config, site)));
    if offline {
        return findings;
    }
    let read = async |site| crate::sites::open(site)?.catalog().await;
    let mut catalogs = Vec::new();
    for (site, outcome) in config.sites.iter().zip(join_all(config.sites.iter().map(read)).await) {
        match outcome {
            Ok(catalog) => {
                findings.warnings.extend(compare(site, &catalog));
                findings.warnings.extend(too_few_prepared(config, site, &catalog));
                catalogs.push(catalog);
            }
            Err(error) => findings.errors.push(at_site(
                site,
                &["url"],
                format!("{}; correct the URL, or start or create the database", error.message),
            )),
        }
    }
    // A right may be meant for a site that could not be read.
    if catalogs.len() == config.sites.len() {
        findings.warnings.extend(idle_rights(config, &catalogs));
    }
    findings
}

fn role_order(config: &Config) -> Vec<Rung> {
    let names =
        |roles: &[RoleId]| roles.iter().map(|&role| config.role(role).name.clone()).collect();
    let rungs = Significance::new(config).role_order();
    rungs.iter().map(|rung| Rung { roles: names(&rung.roles), above: names(&rung.above) }).collect()
}

/// The labels that can write at a site.
fn labels_at(site: &SiteConfig) -> BTreeSet<LabelId> {
    site.tables().map(|(_, entry)| entry.label).collect()
}

/// Each connection that can write may have one transaction prepared, and the limit is the server's.
fn too_few_prepared(config: &Config, site: &SiteConfig, catalog: &Catalog) -> Option<Problem> {
    let server = |site: &SiteConfig| {
        let Location::Postgres { url } = &site.location else { return None };
        let url: tokio_postgres::Config = url.parse().ok()?;
        let port = url.get_ports().first().copied().unwrap_or(5432);
        Some((url.get_hosts().to_vec(), url.get_hostaddrs().to_vec(), port))
    };
    let own = Some(server(site)?);
    let allowed: usize = catalog.settings.get("max_prepared_transactions")?.parse().ok()?;
    let sharers = config.sites.iter().filter(|other| server(other) == own);
    let needed: usize = sharers.map(|it| it.pool_size * labels_at(it).len().max(1)).sum();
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

fn shared_file(config: &Config, site: &SiteConfig) -> Option<Problem> {
    let labels = labels_at(site);
    (site.location.is_sqlite() && labels.len() > 1).then(|| {
        let labels = list(labels.iter().map(|&label| config.labels.name(label).to_owned()));
        let cause = format!(
            "one SQLite file holds the labels {labels}. A file has one writer, so a session can \
             notice another label's writes by waiting for them; use one file for each label"
        );
        at_site(site, &["tables"], cause)
    })
}

/// The warnings from holding one site's entries against its catalog.
fn compare(site: &SiteConfig, catalog: &Catalog) -> Vec<Problem> {
    let mut warnings = Vec::new();
    if catalog.superuser && !site.location.is_sqlite() {
        let cause = format!(
            "the login {:?} is a superuser, so nothing in Postgres limits a function or a \
             statement that the proxy lets through; log in as a role without SUPERUSER",
            catalog.login
        );
        warnings.push(at_site(site, &["url"], cause));
    }

    let unlabelled = tables(catalog).filter(|name| site.table(&name.schema, &name.name).is_none());
    let unlabelled = list(unlabelled.map(entry_for));
    if !unlabelled.is_empty() {
        let cause = format!(
            "these tables have no label, so they are closed to everyone: {unlabelled}; add an \
             entry for each that clients need"
        );
        warnings.push(at_site(site, &["tables"], cause));
    }

    let mut hold = |key, kind, pattern: &Pattern, names: &[&Name]| {
        if let Some(cause) = unmatched(pattern, kind, names) {
            warnings.push(at_site(site, &[key, pattern.written()], cause));
        }
    };
    let names: Vec<&Name> = tables(catalog).collect();
    site.tables().for_each(|(pattern, _)| hold("tables", "table", pattern, &names));
    let names: Vec<&Name> = functions(catalog).collect();
    site.functions().for_each(|(pattern, _)| hold("functions", "function", pattern, &names));

    for (pattern, entry) in site.functions() {
        let closed = entry.reads.iter().chain(&entry.writes).filter(|table| {
            Pattern::parse(table).is_ok_and(|name| site.table(name.schema(), name.name()).is_none())
        });
        let closed = list(closed.cloned());
        if !closed.is_empty() {
            let cause = format!("nobody can call it until these tables have a label: {closed}");
            warnings.push(at_site(site, &["functions", pattern.written()], cause));
        }
    }
    warnings
}

/// Rights on names that no site has. Each is reported under the role that states it.
fn idle_rights(config: &Config, catalogs: &[Catalog]) -> Vec<Problem> {
    let names: Vec<&Name> =
        catalogs.iter().flat_map(|catalog| tables(catalog).chain(functions(catalog))).collect();
    let rights = (config.roles.iter())
        .flat_map(|role| role.own_entries().map(move |(pattern, _)| (role, pattern)));
    let warnings = rights.filter_map(|(role, pattern)| {
        let cause = unmatched(pattern, "table or function", &names)?;
        Some(Problem::at(&["roles", &role.name, "rights", pattern.written()], cause))
    });
    warnings.collect()
}

fn unmatched(pattern: &Pattern, kind: &str, names: &[&Name]) -> Option<String> {
    if pattern.is_everything() || names.iter().any(|name| pattern.matches(&name.schema, &name.name))
    {
        return None;
    }
    let entries: Vec<String> = names.iter().copied().map(entry_for).collect();
    let near = nearest(pattern.written(), entries.iter().map(String::as_str))
        .map_or_else(String::new, |near| format!(" (the nearest is {near:?})"));
    Some(format!("matches no {kind}{near}; correct or remove it, unless one will be created"))
}

/// The relations that need a label. An index or an owned sequence takes its table's.
fn tables(catalog: &Catalog) -> impl Iterator<Item = &Name> {
    let labelled = catalog.relations.iter().filter(|relation| {
        relation.owner.is_none()
            && !matches!(relation.kind, RelationKind::Index | RelationKind::CompositeType)
    });
    labelled.map(|relation| &relation.name)
}

fn functions(catalog: &Catalog) -> impl Iterator<Item = &Name> {
    catalog.functions.iter().map(|function| &function.name)
}

/// The key that would name exactly this in the file.
fn entry_for(name: &Name) -> String {
    if name.schema == "public" && !name.name.contains('.') {
        name.name.clone()
    } else {
        format!("{}.{}", name.schema, name.name)
    }
}

fn list(mut names: impl Iterator<Item = String>) -> String {
    let mut shown: Vec<_> =
        names.by_ref().take(MOST_LISTED).map(|name| format!("{name:?}")).collect();
    let more = names.count();
    if more > 0 {
        shown.push(format!("and {more} more"));
    }
    shown.join(", ")
}

fn at_site(site: &SiteConfig, keys: &[&str], cause: String) -> Problem {
    Problem::at(&[&["sites", site.name.as_str()], keys].concat(), cause)
}

#[cfg(test)]
mod tests {
    use tiergate_adapters::catalog::Relation;

    use super::*;

    fn config(url: &str, rest: &str) -> Config {
        let text = format!(
            "labels.levels = ['low', 'high']\n\
             users.ana = {{ password = 'pw', clearance = 'high' }}\n\
             [sites.main]\nurl = '{url}'\n{rest}"
        );
        Config::from_toml(&text, Path::new("tiergate.toml")).unwrap()
    }

    fn catalog(tables: &[&str]) -> Catalog {
        let relation = |name: &&str| Relation {
            name: Name { schema: "public".into(), name: (*name).into() },
            ..Relation::default()
        };
        Catalog { relations: tables.iter().map(relation).collect(), ..Catalog::default() }
    }

    #[test]
    fn a_site_that_fits_its_entries_has_no_warning() {
        let config = config("postgres://app@db/main", "tables = { wards = 'low', 'p*' = 'high' }");
        let mut catalog = catalog(&["wards", "patients", "wards_id_seq"]);
        catalog.relations[2].owner = Some(catalog.relations[0].name.clone());
        assert_eq!(compare(&config.sites[0], &catalog), []);
        assert_eq!(shared_file(&config, &config.sites[0]), None);
    }

    #[test]
    fn each_mismatch_is_reported_under_its_key() {
        let entries = "tables.ward = 'low'\nfunctions.admit.writes = ['beds']";
        let config = config("postgres://app@db/main", entries);
        let warnings =
            compare(&config.sites[0], &Catalog { superuser: true, ..catalog(&["wards"]) });
        let expected = [
            ("sites.main.url", "superuser"),
            ("sites.main.tables", "closed to everyone: \"wards\""),
            ("sites.main.tables.ward", "the nearest is \"wards\""),
            ("sites.main.functions.admit", "matches no function"),
            ("sites.main.functions.admit", "have a label: \"beds\""),
        ];
        assert_eq!(warnings.len(), expected.len(), "{warnings:#?}");
        for (warning, (key, words)) in warnings.iter().zip(expected) {
            assert!(warning.key == key && warning.cause.contains(words), "{warning}");
        }
    }

    #[test]
    fn a_server_must_have_room_to_prepare_for_all_its_pools() {
        let warning = |other: &str, allowed: &str| {
            let rest = format!("pool_size = 5\ntables = {{ a = 'low', b = 'high' }}\n{other}");
            let config = config("postgres://app@db/main", &rest);
            let settings = [("max_prepared_transactions".into(), allowed.into())].into();
            let site = config.site(config.site_named("main").unwrap());
            too_few_prepared(&config, site, &Catalog { settings, ..Catalog::default() })
        };
        assert_eq!(warning("", "0"), None);
        for (url, needed) in
            [("sqlite:a.db", 10), ("postgres://app@far/b", 10), ("postgres://app@db:5432/b", 26)]
        {
            let other = format!("[sites.other]\nurl = '{url}'\ntables.c = 'low'");
            assert_eq!(warning(&other, &needed.to_string()), None);
            for allowed in [0, needed - 1] {
                let cause = warning(&other, &allowed.to_string()).unwrap().cause;
                assert!(
                    cause.contains(&format!("set max_prepared_transactions = {needed} ")),
                    "{cause}"
                );
            }
        }
    }

    #[tokio::test]
    async fn a_handler_that_will_not_load_is_an_error() {
        let config = config("sqlite:a.db", "[handlers.mine]\nlibrary = 'absent.so'");
        let findings = examine(&config, true).await;
        let [error] = &findings.errors[..] else { panic!("{:?}", findings.errors) };
        assert!(error.key == "handlers" && error.cause.contains("absent.so"), "{error}");
    }

    #[test]
    fn a_right_on_nothing_is_reported_once() {
        let roles = "[roles]\na.rights = { ward = 'select', wards = 'all' }\nb.inherits = ['a']";
        let warnings = idle_rights(&config("sqlite:a.db", roles), &[catalog(&["wards"])]);
        let keys: Vec<_> = warnings.iter().map(|warning| &warning.key).collect();
        assert_eq!(keys, ["roles.a.rights.ward"]);
    }

    #[tokio::test]
    async fn the_order_of_roles_is_shown() {
        let rest = "tables = { wards = 'low', notes = 'high' }\n[roles]\n\
                    clerk.rights.wards = 'update'\nporter.rights.wards = 'insert'\n\
                    doctor.rights.notes = 'select'\nvisitor.rights.wards = 'select'";
        let findings = examine(&config("postgres://app@db/main", rest), true).await;
        let file = Path::new("tiergate.toml");
        let order = "first:\n  doctor > clerk, porter\n  clerk = porter > visitor\n  visitor\n";
        assert!(findings.text(file).contains(order), "{}", findings.text(file));
        let report: serde_json::Value = serde_json::from_str(&findings.json(file)).unwrap();
        assert_eq!(
            report["role_order"][1],
            json!({ "roles": ["clerk", "porter"], "above": ["visitor"] })
        );
    }

    #[tokio::test]
    async fn a_scheduler_that_will_not_load_is_an_error() {
        for (setting, words) in
            [("library = 'absent.so'", "absent.so"), ("options.patience = 'soon'", "patience")]
        {
            let findings =
                examine(&config("sqlite:a.db", &format!("[scheduler]\n{setting}")), true).await;
            let [error] = &findings.errors[..] else { panic!("{:?}", findings.errors) };
            assert!(error.key == "scheduler" && error.cause.contains(words), "{error}");
        }
    }

    #[tokio::test]
    async fn a_missing_file_is_an_error_unless_offline() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("absent.db");
        let url = format!("sqlite:{}", file.display());
        let config = config(&url, "tables = { a = 'low', b = 'high' }");

        let offline = examine(&config, true).await;
        assert_eq!(offline.errors, []);
        assert!(offline.warnings.iter().any(|found| found.cause.contains("one file for each")));
        assert_eq!(examine(&config, false).await.errors[0].key, "sites.main.url");
        assert!(!file.exists());
    }
}
