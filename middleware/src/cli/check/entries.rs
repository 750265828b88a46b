//! Whether the entries of the file fit what the sites hold.

use std::collections::BTreeMap;

use tiergate_adapters::catalog::{Catalog, Name, Reached, RelationKind};
use tiergate_config::{Config, Pattern, Problem, SiteConfig, nearest};

use super::{at_site, entry_for, functions, labelled, list, tables, with_entries};

/// The warnings from holding one site's entries against its catalog.
pub fn compare(site: &SiteConfig, catalog: &Catalog) -> Vec<Problem> {
    let mut warnings = Vec::new();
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
            let cause = format!(
                "nobody can call it until these tables have a label: {closed}; add an entry for each"
            );
            warnings.push(at_site(site, &["functions", pattern.written()], cause));
        }
    }
    warnings
}

/// Rights on names that no site has. Each is reported under the role that states it.
pub fn idle_rights(config: &Config, catalogs: &[Catalog]) -> Vec<Problem> {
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

/// Entries that cannot mean what they say.
pub fn misfits(site: &SiteConfig, catalog: &Catalog) -> Vec<Problem> {
    let mut errors = Vec::new();
    for (relation, entry) in with_entries(site, catalog) {
        let table = entry_for(&relation.name);
        let is_view = matches!(relation.kind, RelationKind::View | RelationKind::MaterializedView);
        if entry.declassifies && !is_view {
            let cause =
                "it is not a view; remove `declassifies`, or put it on a view of this table";
            errors.push(at_site(site, &["tables", &table, "declassifies"], cause.into()));
        }
        let Some(column) = &entry.row_label else { continue };
        if relation.kind != RelationKind::Table {
            let cause = "it is not a table; put `row_label` on the tables that it reads";
            errors.push(at_site(site, &["tables", &table, "row_label"], cause.into()));
        } else if !relation.columns.iter().any(|it| super::same_column(site, &it.name, column)) {
            let cause = format!(
                "the table has no column {column:?}; correct the name, or add a text column that \
                 holds each row's label"
            );
            errors.push(at_site(site, &["tables", &table, "row_label"], cause));
        }
    }
    errors
}

/// Row labels on Postgres rest on the row security that `provision` installs.
pub fn unprovisioned(config: &Config, site: &SiteConfig, catalog: &Catalog) -> Option<Problem> {
    let id = config.site_named(&site.name)?;
    let bare = with_entries(site, catalog).filter(|(relation, entry)| {
        let policy = || format!("tiergate_rows_{}", config.row_policy_digest(id, entry));
        entry.row_label.is_some()
            && !(catalog.provisioned && relation.row_security == Some(policy()))
    });
    let bare = list(bare.map(|(relation, _)| entry_for(&relation.name)));
    (!site.location.is_sqlite() && !bare.is_empty()).then(|| {
        let cause = format!(
            "these tables have row labels but are not provisioned for this file, so they are \
             refused: {bare}; run `tiergate provision --apply`"
        );
        at_site(site, &["tables"], cause)
    })
}

/// Functions with no entry that a trigger, a view, a default or a constraint calls.
pub fn undeclared(site: &SiteConfig, catalog: &Catalog) -> Vec<Problem> {
    let mut callers = BTreeMap::<&Name, Vec<String>>::new();
    for relation in labelled(catalog).filter(|it| super::entry(site, &it.name).is_some()) {
        for effect in &relation.effects {
            if let Reached::Function(name) = &effect.reaches
                && site.function(&name.schema, &name.name).is_none()
                && functions(catalog).any(|each| each == name)
            {
                let source = effect.source.replace('"', "");
                let caller = format!("{source} of {}", entry_for(&relation.name));
                callers.entry(name).or_default().push(caller);
            }
        }
    }
    let warning = |(name, mut callers): (&Name, Vec<String>)| {
        callers.dedup();
        let cause = format!(
            "the function {:?} is not declared, so statements that set off {} are refused; add \
             an entry with its `reads` and `writes`, which `tiergate init` can draft",
            entry_for(name),
            list(callers.into_iter())
        );
        at_site(site, &["functions"], cause)
    };
    callers.into_iter().map(warning).collect()
}
