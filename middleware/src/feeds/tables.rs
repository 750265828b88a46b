//! Which of a site's tables the configuration publishes.

use tiergate_adapters::catalog::{Catalog, Name, Relation, RelationKind};
use tiergate_adapters::feed::shown;
use tiergate_config::{Config, Feeds, LabelId};

/// Why a table cannot hold the rows of `label` at the feeds' site, if it cannot.
pub(super) fn misfit(config: &Config, label: LabelId, name: &Name) -> Option<String> {
    let site = config.site(config.feeds.as_ref()?.site);
    let why = Feeds::misfit(site, &config.labels, label, &name.schema, &name.name)?;
    Some(format!("table {} {why}", shown(name)))
}

/// The partitions of a table, at every depth.
pub(super) fn partitions<'a>(catalog: &'a Catalog, table: &Name) -> Vec<&'a Name> {
    let children = |parent: &Name| {
        let all = catalog.relations.iter().filter(|relation| relation.parents.contains(parent));
        all.map(|relation| &relation.name).collect::<Vec<_>>()
    };
    let (mut found, mut next) = (children(table), 0);
    while let Some(&parent) = found.get(next) {
        let mut more = children(parent);
        more.retain(|name| !found.contains(name));
        found.extend(more);
        next += 1;
    }
    found
}

/// The tables to publish, in order of name. A partition goes as part of its table.
pub fn selected(config: &Config, catalog: &Catalog) -> Result<Vec<Name>, String> {
    let Some(feeds @ Feeds { publish: Some(publish), .. }) = &config.feeds else {
        return Ok(Vec::new());
    };
    let site = config.site(feeds.site);
    let is_own = |relation: &&Relation| {
        let Name { schema, name } = &relation.name;
        relation.kind == RelationKind::Table
            && schema != "tiergate"
            && site.table(schema, name).is_some_and(|entry| entry.label == feeds.label)
    };
    let mut chosen = Vec::new();
    for pattern in &publish.tables {
        let own = catalog.relations.iter().filter(is_own);
        let before = chosen.len();
        chosen.extend(own.filter(|it| pattern.matches(&it.name.schema, &it.name.name)));
        if chosen.len() == before {
            let (pattern, label) = (pattern.written(), config.labels.name(feeds.label));
            return Err(format!("no table labelled {label:?} matches {pattern:?}"));
        }
    }
    if let Some(bare) = chosen.iter().find(|it| it.columns.iter().all(|column| column.generated)) {
        return Err(format!("table {} has no column to publish", shown(&bare.name)));
    }
    let parts: Vec<_> = chosen.iter().flat_map(|it| partitions(catalog, &it.name)).collect();
    let mut names: Vec<_> = chosen.iter().map(|relation| &relation.name).collect();
    if let Some(why) = names.iter().chain(&parts).find_map(|it| misfit(config, feeds.label, it)) {
        return Err(why);
    }
    names.retain(|name| !parts.contains(name));
    names.sort_unstable();
    names.dedup();
    Ok(names.into_iter().cloned().collect())
}
