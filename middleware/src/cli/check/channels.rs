//! Where the sites' layout or a schema ties one label to another.

use std::collections::{BTreeMap, BTreeSet};

use tiergate_adapters::catalog::{
    Catalog, Event, ForeignKey, Name, Reached, Relation, RelationKind,
};
use tiergate_config::{Config, Pattern, Problem, SiteConfig, TableEntry};

use super::survey::Survey;
use super::{at_site, entry, entry_for, labels_at, list, same_column, with_entries};

pub fn shared_file(config: &Config, site: &SiteConfig) -> Option<Problem> {
    let labels = labels_at(config, site);
    (site.location.is_sqlite() && labels.len() > 1).then(|| {
        let labels = list(labels.iter().map(|&label| config.labels.name(label).to_owned()));
        let cause = format!(
            "one SQLite file holds the labels {labels}. A file has one writer, so a session can \
             notice another label's writes by waiting for them; use one file for each label"
        );
        at_site(site, &["tables"], cause)
    })
}

/// A site that shares a label with others, which also serve a label above its own `max`.
pub fn different_max(config: &Config) -> Vec<Problem> {
    let labels = &config.labels;
    let warning = |site: &SiteConfig| {
        let own: Vec<_> = labels.ids().filter(|&label| site.serves(label)).collect();
        let is_above = |label| !own.iter().any(|&it| labels.dominates(it, label));
        let higher = config.sites.iter().filter(|other| {
            own.iter().any(|&label| other.serves(label))
                && labels.ids().any(|label| other.serves(label) && is_above(label))
        });
        let higher = list(higher.map(|other| other.name.clone()));
        (!higher.is_empty()).then(|| {
            let cause = format!(
                "labels above this site's max are served at {higher}, so a transaction that uses \
                 both shows this site the delays and failures of one that holds higher data; give \
                 the sites the same `max`, or keep such transactions to one site"
            );
            at_site(site, &["max"], cause)
        })
    };
    config.sites.iter().filter_map(warning).collect()
}

/// At most one warning of each kind for each table.
pub fn in_schema(
    config: &Config,
    site: &SiteConfig,
    catalog: &Catalog,
    survey: &Survey,
) -> Vec<Problem> {
    let relations = catalog.relations.iter().map(|it| (&it.name, it)).collect();
    let schema = Labelled { config, site, relations };
    let (mut warnings, mut contested) = (Vec::new(), Vec::new());
    for (relation, own) in with_entries(site, catalog) {
        let keys = [schema.foreign_keys(relation, own), schema.unique_keys(relation, own, survey)];
        if own.append_up || keys.iter().any(Option::is_some) {
            contested.push(&relation.name);
        }
        let causes = [schema.parents(relation, own), schema.sources(relation, own)];
        let warning = |cause| at_site(site, &["tables", &entry_for(&relation.name)], cause);
        warnings.extend(causes.into_iter().chain(keys).flatten().map(warning));
    }
    if let Some(tables) = schema.show(contested).filter(|_| config.cluster.is_shared()) {
        let cause = format!(
            "a proxy cannot end another's transaction, so at site {:?} a lower session can wait \
             for a higher one, up to transactions.lock_timeout, through the keys or appends of \
             {tables}; remove those, or use \"failover\"",
            site.name
        );
        warnings.push(Problem::at(&["cluster", "mode"], cause));
    }
    warnings
}

struct Labelled<'a> {
    config: &'a Config,
    site: &'a SiteConfig,
    relations: BTreeMap<&'a Name, &'a Relation>,
}

impl Labelled<'_> {
    /// The tables, each with its label. None if there are none.
    fn show<'n>(&self, names: impl IntoIterator<Item = &'n Name>) -> Option<String> {
        let names: BTreeSet<_> = names.into_iter().collect();
        let shown = list(names.into_iter().filter_map(|name| {
            let label = self.config.labels.name(entry(self.site, name)?.label);
            Some(format!("{} ({label})", entry_for(name)))
        }));
        Some(shown).filter(|shown| !shown.is_empty())
    }

    fn parents_of(&self, name: &Name) -> impl Iterator<Item = &Relation> {
        let parents = self.relations.get(name).into_iter().flat_map(|it| &it.parents);
        parents.filter_map(|parent| self.relations.get(parent).copied())
    }

    fn parents(&self, relation: &Relation, own: &TableEntry) -> Option<String> {
        let differs = |parent: &&Name| entry(self.site, parent).is_some_and(|its| its != own);
        let parents = self.show(relation.parents.iter().filter(differs))?;
        Some(format!(
            "its rows are also those of {parents}, whose entry differs, so statements that reach \
             both are refused; give both the same entry"
        ))
    }

    fn sources(&self, view: &Relation, own: &TableEntry) -> Option<String> {
        let is_view = matches!(view.kind, RelationKind::View | RelationKind::MaterializedView);
        if !is_view || own.declassifies {
            return None;
        }
        let (mut open, mut seen) = (vec![view], BTreeSet::new());
        while let Some(relation) = open.pop() {
            for name in self.read_by(relation) {
                let is_trusted = entry(self.site, &name).is_some_and(|it| it.declassifies);
                let next = self.relations.get(&name).filter(|_| !is_trusted).copied();
                if seen.insert(name) {
                    open.extend(next);
                }
            }
        }
        let is_above = |name: &&Name| {
            let source = entry(self.site, name);
            source.is_some_and(|it| !self.config.labels.dominates(own.label, it.label))
        };
        let sources = self.show(seen.iter().filter(is_above))?;
        Some(format!(
            "the view is labelled below its sources, {sources}, so sessions at its label are \
             refused; raise its label, or set `declassifies = true` if it shows nothing of theirs \
             that is secret"
        ))
    }

    /// What reading a relation reads at first hand, itself or through declared functions.
    fn read_by(&self, relation: &Relation) -> Vec<Name> {
        let mut names = Vec::new();
        for effect in relation.effects.iter().filter(|it| it.on.contains(&Event::Select)) {
            match &effect.reaches {
                Reached::Relation(name, _) => names.push(name.clone()),
                Reached::Function(name) => {
                    let entry = self.site.function(&name.schema, &name.name).into_iter();
                    let tables = entry.flat_map(|it| it.reads.iter().chain(&it.writes));
                    names.extend(tables.filter_map(|table| {
                        let table = Pattern::parse(table).ok()?;
                        Some(Name { schema: table.schema().into(), name: table.name().into() })
                    }));
                }
                Reached::Sql(_) | Reached::Unknown => {}
            }
        }
        names
    }

    fn foreign_keys(&self, relation: &Relation, own: &TableEntry) -> Option<String> {
        // Postgres copies a key to each partition, at either end.
        let is_copy = |key: &ForeignKey| {
            let has = |table: &Relation, target: &Name| {
                table
                    .foreign_keys
                    .iter()
                    .any(|it| it.columns == key.columns && it.target == *target)
            };
            self.parents_of(&relation.name).any(|parent| has(parent, &key.target))
                || self.parents_of(&key.target).any(|parent| has(relation, &parent.name))
        };
        let crosses = |key: &ForeignKey| {
            let Some(its) = entry(self.site, &key.target) else { return false };
            match (&own.row_label, &its.row_label) {
                (None, None) => own.label != its.label || own.append_up,
                (Some(from), Some(to)) => !(key.columns.iter().zip(&key.target_columns))
                    .any(|(a, b)| same_column(self.site, a, from) && same_column(self.site, b, to)),
                _ => true,
            }
        };
        let keys = relation.foreign_keys.iter().filter(|key| crosses(key) && !is_copy(key));
        let targets = self.show(keys.map(|key| &key.target))?;
        Some(format!(
            "a foreign key crosses labels, to {targets}. Its checks lock rows at the other label, \
             and its cascades change them, so some writes wait or are refused; drop the key, or \
             give both ends one label (with row labels, put that column in the key)"
        ))
    }

    fn unique_keys(&self, table: &Relation, own: &TableEntry, survey: &Survey) -> Option<String> {
        if own.row_label.is_none() && !own.append_up {
            return None;
        }
        let is_label = |column: &String| {
            own.row_label.as_ref().is_some_and(|label| same_column(self.site, column, label))
        };
        let keys = (survey.unique_keys.iter())
            .filter(|key| key.table == table.name && !key.columns.iter().any(is_label))
            // With row labels, gaps in a generated key count the hidden rows.
            .filter(|key| !(key.generated && own.append_up));
        let keys = Some(list(keys.map(|key| key.name.clone()))).filter(|it| !it.is_empty())?;
        Some(match &own.row_label {
            Some(column) => format!(
                "the unique keys {keys} omit the row label, so a duplicate shows that a hidden \
                 row exists; add {column:?} to each"
            ),
            None => format!(
                "the unique keys {keys} are on an append_up table, so a duplicate shows a lower \
                 session that a row exists; drop them, or on Postgres make their column \
                 GENERATED ALWAYS AS IDENTITY"
            ),
        })
    }
}
