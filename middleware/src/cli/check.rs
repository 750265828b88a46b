//! `tiergate check`: the file, then each site's catalog against it. It changes no table.
//! It also shows the order of the roles, and any crown among the labels.

mod channels;
mod cluster;
mod entries;
mod feeds;
mod servers;
pub mod survey;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use serde_json::json;
use tiergate_adapters::catalog::{Catalog, Name, Relation, RelationKind};
use tiergate_config::{
    Config, ConfigErrors, Crown, LabelId, Labels, Problem, RoleId, SiteConfig, TableEntry, UserId,
};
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
    /// Draw the order of labels, with any crown marked
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let loaded = tiergate_config::load(&args.config);
    let mut findings = match &loaded {
        Ok(config) => examine(config, args.offline).await,
        Err(errors) => Findings {
            errors: errors.iter().cloned().collect(),
            warnings: fold_passwords(errors.warnings()),
            ..Findings::default()
        },
    };
    let labels = loaded.as_ref().map_or_else(ConfigErrors::labels, |config| Some(&config.labels));
    let crown = labels.and_then(Crown::smallest);
    if let (Some(labels), Some(crown)) = (labels, &crown) {
        findings.crown = Some(crown.ring().map(|label| labels.name(label).to_owned()).collect());
        // With feeds, loading has reported the crown as an error.
        if loaded.as_ref().is_ok_and(|config| config.feeds.is_none()) {
            let harmless = "this does no harm while one proxy orders everything";
            findings.notes.push(format!("{} (without [feeds], {harmless})", crown.explain(labels)));
        }
    }
    if let Some(file) = &args.svg
        && let Err(cause) = draw(file, &args.config, labels, crown.as_ref())
    {
        findings.errors.push(Problem::at(&[], format!("cannot draw {}: {cause}", file.display())));
    }
    let report = if args.json { findings.json(&args.config) } else { findings.text(&args.config) };
    writeln!(io::stdout(), "{report}")?;
    Ok(if findings.errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn draw(
    file: &Path,
    config: &Path,
    labels: Option<&Labels>,
    crown: Option<&Crown>,
) -> anyhow::Result<()> {
    let labels = labels.context("the labels could not be read")?;
    let is_config = fs::canonicalize(file).ok() == Some(fs::canonicalize(config)?);
    ensure!(!is_config, "that is the configuration; give --svg another file");
    let all: Vec<_> = labels.ids().collect();
    Ok(fs::write(file, crate::diagram::svg(labels, &all, crown))?)
}

#[derive(Default)]
struct Findings {
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    /// What is worth knowing, but needs no change.
    notes: Vec<String>,
    /// The labels of a smallest crown, in their order around it.
    crown: Option<Vec<String>>,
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
            "crown": self.crown,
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
        lines.extend(self.notes.iter().map(|note| format!("note: {file}: {note}")));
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
        warnings: fold_passwords(&config.warnings),
        role_order: role_order(config),
        ..Findings::default()
    };
    if let Err(cause) = crate::plugins::schedulers(config) {
        findings.errors.push(Problem::at(&["scheduler"], cause));
    }
    if let Err(cause) = crate::handlers::Handlers::load(&Arc::new(config.clone())) {
        findings.errors.push(Problem::at(&["handlers"], cause));
    }
    for site in &config.sites {
        findings.warnings.extend(channels::shared_file(config, site));
        findings.warnings.extend(servers::shared_login(config, site));
    }
    findings.warnings.extend(channels::different_max(config));
    findings.warnings.extend(cluster::uneven_commits(config));
    if offline {
        return findings;
    }
    let log = cluster::log_place(config).await.unwrap_or_else(|problem| {
        findings.errors.push(problem);
        None
    });
    let read = async |site| {
        let catalog = async { crate::sites::open(site)?.catalog().await };
        let catalog = catalog.await.map_err(|error| error.message.clone())?;
        let survey = survey::survey(site).await.map_err(|error| format!("{error:#}"))?;
        Ok::<_, String>((catalog, survey))
    };
    let mut catalogs = Vec::new();
    for (site, outcome) in config.sites.iter().zip(join_all(config.sites.iter().map(read)).await) {
        match outcome {
            Ok((catalog, survey)) => {
                findings.errors.extend(cluster::holds_log(site, &survey, log.as_ref()));
                let crowded = servers::too_few_to_pin(config, site, &survey);
                findings.notes.extend(crowded.as_ref().map(Problem::to_string));
                findings.errors.extend(entries::misfits(site, &catalog));
                findings.errors.extend(feeds::obstacles(config, site, &catalog).await);
                let warnings = &mut findings.warnings;
                warnings.extend(servers::superuser(site, &catalog));
                warnings.extend(servers::too_few_prepared(config, site, &catalog));
                warnings.extend(servers::too_few_connections(config, site, &survey));
                warnings.extend(entries::compare(site, &catalog));
                warnings.extend(entries::undeclared(site, &catalog));
                warnings.extend(entries::unprovisioned(config, site, &catalog));
                warnings.extend(channels::in_schema(config, site, &catalog, &survey));
                catalogs.push(catalog);
            }
            Err(error) => findings.errors.push(at_site(
                site,
                &["url"],
                format!("{error}; correct the URL, or start or create the database"),
            )),
        }
    }
    // A right may be meant for a site that could not be read.
    if catalogs.len() == config.sites.len() {
        findings.warnings.extend(entries::idle_rights(config, &catalogs));
    }
    findings
}

fn role_order(config: &Config) -> Vec<Rung> {
    let names =
        |roles: &[RoleId]| roles.iter().map(|&role| config.role(role).name.clone()).collect();
    let rungs = Significance::new(config).role_order();
    rungs.iter().map(|rung| Rung { roles: names(&rung.roles), above: names(&rung.above) }).collect()
}

/// Makes one warning of all those about plain-text passwords.
fn fold_passwords(warnings: &[Problem]) -> Vec<Problem> {
    let (plain, rest): (Vec<_>, Vec<_>) =
        warnings.iter().cloned().partition(|warning| warning.key.ends_with(".password"));
    let mut plain = plain.into_iter();
    let mut first = plain.next();
    let others = list(plain.map(|warning| warning.key));
    if let Some(first) = first.as_mut().filter(|_| !others.is_empty()) {
        first.cause += &format!("; likewise {others}");
    }
    first.into_iter().chain(rest).collect()
}

/// The labels at which some user may use a site. Each has a pool.
fn session_labels(config: &Config, site: &SiteConfig) -> impl Iterator<Item = LabelId> {
    config.labels.ids().filter(|&label| {
        let mut users = (0..config.users.len()).map(UserId::from_index);
        site.serves(label) && users.any(|user| config.may_take(user, label).is_ok())
    })
}

/// The labels that can write at a site.
fn labels_at(config: &Config, site: &SiteConfig) -> BTreeSet<LabelId> {
    let dominates = |a, b| config.labels.dominates(a, b);
    let guests = session_labels(config, site).filter(|&label| {
        site.tables().any(|(_, entry)| {
            (entry.row_label.is_some() && dominates(label, entry.label))
                || (entry.append_up && dominates(entry.label, label))
        })
    });
    site.tables().map(|(_, entry)| entry.label).chain(guests).collect()
}

/// The relations that need a label. An index or an owned sequence takes its table's.
pub fn labelled(catalog: &Catalog) -> impl Iterator<Item = &Relation> {
    catalog.relations.iter().filter(|relation| {
        relation.owner.is_none()
            && relation.name.schema != "tiergate"
            && !matches!(relation.kind, RelationKind::Index | RelationKind::CompositeType)
    })
}

fn tables(catalog: &Catalog) -> impl Iterator<Item = &Name> {
    labelled(catalog).map(|relation| &relation.name)
}

fn entry<'a>(site: &'a SiteConfig, table: &Name) -> Option<&'a TableEntry> {
    site.table(&table.schema, &table.name)
}

fn with_entries<'a>(
    site: &'a SiteConfig,
    catalog: &'a Catalog,
) -> impl Iterator<Item = (&'a Relation, &'a TableEntry)> {
    labelled(catalog).filter_map(|relation| Some((relation, entry(site, &relation.name)?)))
}

fn same_column(site: &SiteConfig, a: &str, b: &str) -> bool {
    a == b || (site.location.is_sqlite() && a.eq_ignore_ascii_case(b))
}

/// Whether [`entry_for`] gives a key that matches this name and no other.
pub fn has_exact_entry(name: &Name) -> bool {
    !name.schema.contains(['.', '*']) && !name.name.contains('*') && !name.name.is_empty()
}

fn functions(catalog: &Catalog) -> impl Iterator<Item = &Name> {
    catalog.functions.iter().map(|function| &function.name)
}

/// The key that would name exactly this in the file.
pub fn entry_for(name: &Name) -> String {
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
