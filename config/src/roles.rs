//! `[roles]`: rights by table or function name, and inheritance. A right holds at every site.

use crate::names::NameMap;
use crate::order;
use crate::problem::unknown;
use crate::reader::{Item, Place, Section};
use crate::{Methods, Pattern, RoleId, SiteConfig};

#[derive(Clone, Debug)]
pub struct Role {
    pub name: String,
    /// For the `priority` scheduler. Not inherited.
    pub priority: i64,
    /// Connections of each pool kept for this role. Not inherited.
    pub reserve: usize,
    /// Every role that it inherits, directly or not.
    pub inherits: Vec<RoleId>,
    /// Its own entries, then the inherited ones.
    rights: NameMap<Methods>,
    own_entries: usize,
    on_everything: Methods,
}

impl Role {
    /// What it may do to a table or a function: the union of every entry that matches.
    pub fn rights(&self, schema: &str, name: &str) -> Methods {
        self.rights.matching(schema, name).map(|(_, methods)| *methods).collect()
    }

    /// Its entries, with the inherited ones.
    pub fn entries(&self) -> impl Iterator<Item = (&Pattern, Methods)> {
        self.rights.iter().map(|(pattern, methods)| (pattern, *methods))
    }

    /// The entries that the file gives under this role itself.
    pub fn own_entries(&self) -> impl Iterator<Item = (&Pattern, Methods)> {
        self.entries().take(self.own_entries)
    }

    /// Stands in the place of a role that a reload has dropped.
    pub(crate) fn retired(&self) -> Self {
        Self {
            name: self.name.clone(),
            priority: 0,
            reserve: 0,
            inherits: Vec::new(),
            rights: NameMap::new(Vec::new()),
            own_entries: 0,
            on_everything: Methods::default(),
        }
    }

    /// Whether it has `all` on `*`, itself or by inheritance.
    pub fn has_all_on_everything(&self) -> bool {
        self.on_everything == Methods::ALL
    }
}

/// A role as the file states it, before inheritance.
struct Declared {
    priority: i64,
    reserve: usize,
    rights: Vec<(Pattern, Methods)>,
}

pub(crate) fn read(section: Section, sites: &[SiteConfig]) -> Vec<Role> {
    let place = section.place.clone();
    let (names, items): (Vec<String>, Vec<Item>) = section.entries().into_iter().unzip();
    let mut parents = Vec::new();
    let mut declared = Vec::new();
    for (name, item) in names.iter().zip(items) {
        if name.is_empty()
            || name.trim() != name
            || name.contains(|c: char| c == ',' || c.is_control())
        {
            item.place.error("a role's name must fit in a comma-separated list: rename it");
        }
        let mut section = item.section();
        parents.push(section.get_or("inherits", Vec::new(), |item| {
            let find = |parent: &String| item.place.check(position("role", parent, &names));
            Some(item.texts().iter().filter_map(find).collect())
        }));
        declared.push(Declared {
            priority: section.get_or("priority", 0, Item::integer),
            reserve: section.get_or("reserve", 0, |item| item.count(0..=10_000)),
            rights: read_rights(section.section("rights"), sites),
        });
        section.finish();
    }
    let reserved = declared.iter().map(|role| role.reserve).sum::<usize>();
    for site in sites.iter().filter(|site| site.pool_size <= reserved) {
        place.error(format!(
            "the roles reserve {reserved} connections and site {:?} has pools of {}, which leaves \
             none for other roles; lower `reserve` or raise `pool_size`",
            site.name, site.pool_size
        ));
    }

    let families = order::closure(&parents).unwrap_or_else(|cycle| {
        let cycle: Vec<&str> = cycle.iter().map(|&role| names[role].as_str()).collect();
        let cause = format!("a role cannot inherit itself: {}", cycle.join(" > "));
        place.child(cycle[0]).child("inherits").error(cause);
        order::unrelated(names.len())
    });
    let roles = names.into_iter().zip(families).enumerate().map(|(index, (name, family))| {
        let ancestors = || family.iter().filter(|&role| role != index);
        let lineage = [index].into_iter().chain(ancestors());
        let rights: Vec<_> = lineage.flat_map(|role| declared[role].rights.clone()).collect();
        let on_everything = rights.iter().filter(|(pattern, _)| pattern.is_everything());
        Role {
            name,
            priority: declared[index].priority,
            reserve: declared[index].reserve,
            inherits: ancestors().map(RoleId::from_index).collect(),
            own_entries: declared[index].rights.len(),
            on_everything: on_everything.map(|(_, methods)| *methods).collect(),
            rights: NameMap::new(rights),
        }
    });
    roles.collect()
}

/// Where a name stands among sorted names.
pub(crate) fn position(kind: &str, name: &str, names: &[impl AsRef<str>]) -> Result<usize, String> {
    let found = names.binary_search_by(|other| other.as_ref().cmp(name));
    found.map_err(|_| unknown(kind, name, names.iter().map(AsRef::as_ref)))
}

fn read_rights(section: Section, sites: &[SiteConfig]) -> Vec<(Pattern, Methods)> {
    let entries = section.entries();
    let keys: Vec<&String> = entries.iter().map(|(key, _)| key).collect();
    let read = |(key, item): &(String, Item)| {
        let words = item.texts();
        let methods = words.iter().filter_map(|word| item.place.check(Methods::parse(word)));
        let methods = methods.collect();
        let pattern = item.place.check(Pattern::parse(key))?;
        if keys.binary_search(&&key.to_ascii_lowercase()).is_err() {
            warn_of_capitals(&pattern, sites, &item.place);
        }
        Some((pattern, methods))
    };
    entries.iter().filter_map(read).collect()
}

/// A right holds at every site, so folding it for SQLite would widen it on Postgres.
fn warn_of_capitals(pattern: &Pattern, sites: &[SiteConfig], place: &Place) {
    let folded = pattern.clone().folded();
    let meant_for_postgres = (sites.iter())
        .any(|site| !site.location.is_sqlite() && site.lists(pattern.schema(), pattern.name()));
    let missed = sites.iter().filter(|site| site.location.is_sqlite()).find(|site| {
        site.tables()
            .any(|(entry, _)| entry.overlaps(&folded) && (entry.is_exact() || !meant_for_postgres))
    });
    if let Some(site) = missed {
        place.warn(format!(
            "this gives no right at the SQLite site {:?}, whose names are in lower case; write {:?}",
            site.name,
            pattern.written().to_ascii_lowercase()
        ));
    }
}
