//! `[sites]`: each database, the labels it may serve, and its tables and functions.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::bits::Bits;
use crate::labels::Bound;
use crate::names::NameMap;
use crate::problem::Report;
use crate::reader::{Item, Section};
use crate::{LabelId, Labels, Location, Pattern, Problem};

/// Postgres cuts longer names, so a longer entry would never match its table.
const LONGEST_POSTGRES_NAME: usize = 63;

#[derive(Clone, Debug)]
pub struct SiteConfig {
    pub name: String,
    pub location: Location,
    /// Connections for each label.
    pub pool_size: usize,
    /// Further connections for each label, which sessions keep for state that cannot move.
    pub max_pinned: usize,
    /// The most reads by key that share one round trip, and the time that they should fit in.
    pub convoy_size: usize,
    pub convoy_time: Duration,
    range: Range,
    range_text: String,
    served: Bits,
    uniform: Option<LabelId>,
    tables: NameMap<TableEntry>,
    functions: NameMap<FunctionEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableEntry {
    /// With row labels, the lowest that may use the table, and the lowest that a row may have.
    pub label: LabelId,
    /// The column that holds each row's label.
    pub row_label: Option<String>,
    /// Whether it is a view that is trusted to show less than it reads.
    pub declassifies: bool,
    /// Whether lower sessions may insert into it, blind.
    pub append_up: bool,
}

/// What a user-defined function may touch. Each table is `name` or `schema.name`, never a pattern.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FunctionEntry {
    pub reads: Vec<String>,
    pub writes: Vec<String>,
    pub weight: i64,
}

impl SiteConfig {
    /// Whether the site's range holds this label.
    pub fn serves(&self, label: LabelId) -> bool {
        self.served.contains(label.index())
    }

    /// Whether every label that the site serves dominates this one. What has no label there, such
    /// as a notification or an advisory lock, is for that label alone.
    pub fn is_lowest(&self, label: LabelId, labels: &Labels) -> bool {
        labels.ids().all(|other| !self.serves(other) || labels.dominates(other, label))
    }

    /// The range, for messages: `"public" to "secret"`.
    pub fn range_text(&self) -> String {
        self.range_text.clone()
    }

    /// The one label of a site whose `min` and `max` are the same, and which serves no other.
    pub fn uniform(&self) -> Option<LabelId> {
        self.uniform
    }

    /// The entry that decides a table's label. With none, the table is closed to everyone.
    pub fn table(&self, schema: &str, name: &str) -> Option<&TableEntry> {
        self.find(&self.tables, schema, name).map(|(_, entry)| entry)
    }

    pub fn function(&self, schema: &str, name: &str) -> Option<&FunctionEntry> {
        self.find(&self.functions, schema, name).map(|(_, entry)| entry)
    }

    pub fn tables(&self) -> impl Iterator<Item = (&Pattern, &TableEntry)> {
        self.tables.iter()
    }

    pub fn functions(&self) -> impl Iterator<Item = (&Pattern, &FunctionEntry)> {
        self.functions.iter()
    }

    /// Whether a table has an entry under its exact name.
    pub(crate) fn lists(&self, schema: &str, name: &str) -> bool {
        self.find(&self.tables, schema, name).is_some_and(|(pattern, _)| pattern.is_exact())
    }

    fn find<'a, T>(
        &self,
        map: &'a NameMap<T>,
        schema: &str,
        name: &str,
    ) -> Option<&'a (Pattern, T)> {
        map.matching(&self.fold(schema), &self.fold(name)).next()
    }

    fn fold<'a>(&self, name: &'a str) -> Cow<'a, str> {
        if self.location.is_sqlite() && name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            Cow::Owned(name.to_ascii_lowercase())
        } else {
            Cow::Borrowed(name)
        }
    }

    /// Works out which labels the site serves, once no more will be named.
    pub(crate) fn seal(&mut self, labels: &Labels, report: &Report) {
        self.served = Bits::from_fn(labels.count(), |index| {
            self.range.holds(LabelId::from_index(index), labels)
        });
        let (Some(min), Some(max)) = (self.range.min, self.range.max) else { return };
        if min.label != max.label {
            return;
        }
        // A uniform site is spared checks that only matter between labels, so it must have one.
        match labels.ids().find(|&label| label != min.label && self.serves(label)) {
            None => self.uniform = Some(min.label),
            Some(other) => report.warn(Problem::at(
                &["sites", &self.name, "min"],
                format!(
                    "the site is mixed, because a range that omits integrity also holds \"{}\"; \
                     give `min` and `max` an integrity to make it uniform",
                    labels.name(other)
                ),
            )),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Range {
    min: Option<Bound>,
    max: Option<Bound>,
}

impl Range {
    fn read(section: &mut Section, labels: &mut Labels) -> Self {
        let mut bound = |key| section.take(key).and_then(|item| labels.read_bound(&item));
        let range = Self { min: bound("min"), max: bound("max") };
        if let (Some(min), Some(max)) = (range.min, range.max)
            && !labels.at_or_above(max, min)
        {
            let (min, max) = (labels.bound_name(min), labels.bound_name(max));
            let cause = format!("\"{max}\" does not dominate the site's min, \"{min}\"");
            section.place.child("max").error(cause);
            return Self::default();
        }
        range
    }

    fn holds(self, label: LabelId, labels: &Labels) -> bool {
        self.min.is_none_or(|min| labels.at_or_above(label, min))
            && self.max.is_none_or(|max| labels.at_or_above(max, label))
    }

    fn text(self, labels: &Labels) -> String {
        match [self.min, self.max].map(|end| end.map(|bound| labels.bound_name(bound))) {
            [None, None] => "any label".into(),
            [Some(min), None] => format!("\"{min}\" and above"),
            [None, Some(max)] => format!("\"{max}\" and below"),
            [Some(min), Some(max)] if min == max => format!("\"{min}\" only"),
            [Some(min), Some(max)] => format!("\"{min}\" to \"{max}\""),
        }
    }
}

pub(crate) fn read(section: Section, labels: &mut Labels, folder: &Path) -> Vec<SiteConfig> {
    section.require_entries("no site is declared; add, for example, [sites.main] with a url");
    let mut owners = HashMap::new();
    let mut sites = Vec::new();
    for (name, item) in section.entries() {
        if name.is_empty() || name.contains(char::is_control) {
            item.place.error("a site's name cannot be empty or hold control characters");
        }
        let mut section = item.section();
        let location = section.require("url", "\"sqlite:data.db\"").and_then(|item| {
            let location = item.parse(|url| Location::parse(url, folder))?;
            let rival = (location.identities().into_iter())
                .filter_map(|identity| owners.insert(identity, name.clone()))
                .find(|owner| *owner != name);
            if let Some(rival) = rival {
                item.place.error(format!(
                    "this is the same database as site {rival:?}, so its tables could have two \
                     labels and two sets of locks; make them one site"
                ));
            }
            Some(location)
        });
        sites.push(read_site(name, location, section, labels));
    }
    sites
}

fn read_site(
    name: String,
    location: Option<Location>,
    mut section: Section,
    labels: &mut Labels,
) -> SiteConfig {
    let pool_size = section.get_or("pool_size", 16, |item| item.count(1..=10_000));
    let max_pinned = section.get_or("max_pinned", 16, |item| item.count(0..=10_000));
    let convoy_size = section.get_or("convoy_size", 8, |item| item.count(1..=64));
    let convoy_time = section.get_or("convoy_time", Duration::from_millis(2), |item| {
        item.quantity(crate::units::duration)
    });
    let range = Range::read(&mut section, labels);
    let range_text = range.text(labels);
    let tables = read_entries(section.section("tables"), location.as_ref(), |item| {
        read_table(item, range, labels)
    });
    let functions = read_entries(section.section("functions"), location.as_ref(), |item| {
        Some(read_function(item.section(), location.as_ref()))
    });
    section.finish();
    SiteConfig {
        name,
        location: location.unwrap_or(Location::Sqlite { path: PathBuf::new() }),
        pool_size,
        max_pinned,
        convoy_size,
        convoy_time,
        range,
        range_text,
        served: Bits::default(),
        uniform: None,
        tables,
        functions,
    }
}

fn read_entries<T: PartialEq>(
    section: Section,
    location: Option<&Location>,
    mut read_entry: impl FnMut(Item) -> Option<T>,
) -> NameMap<T> {
    let place = section.place.clone();
    let entries = section.entries().into_iter().filter_map(|(key, item)| {
        let pattern = item.place.check(pattern_at(&key, location));
        pattern.zip(read_entry(item))
    });
    let map = NameMap::new(entries.collect());
    for (pattern, other) in map.conflicts() {
        let other = other.written();
        place.child(pattern.written()).error(if pattern.is_exact() {
            format!("{other:?} is the same name, and says something different; remove one")
        } else {
            format!(
                "a name can match both this and {other:?}, which says something different, and \
                 neither is clearly the longer; lengthen one, or replace it with exact names"
            )
        });
    }
    map
}

/// An entry's key as this site compares names.
fn pattern_at(key: &str, location: Option<&Location>) -> Result<Pattern, String> {
    let pattern = Pattern::parse(key)?;
    let too_long = |part: &str| part.replace('*', "").len() > LONGEST_POSTGRES_NAME;
    match location {
        Some(Location::Sqlite { .. }) => {
            let pattern = pattern.folded();
            if !pattern.overlaps(&Pattern::parse("public.*")?) {
                return Err(format!(
                    "a SQLite site has only the schema \"public\"; leave the schema out, or write \
                     \"public.{key}\" if the dot is part of the name"
                ));
            }
            Ok(pattern)
        }
        Some(Location::Postgres { .. })
            if too_long(pattern.schema()) || too_long(pattern.name()) =>
        {
            Err(format!("Postgres cuts names at {LONGEST_POSTGRES_NAME} bytes; write the cut name"))
        }
        _ => Ok(pattern),
    }
}

fn read_table(item: Item, range: Range, labels: &mut Labels) -> Option<TableEntry> {
    let (mut row_label, mut declassifies, mut append_up) = (None, false, false);
    let item = if item.is_text() {
        item
    } else {
        let mut section = item.section();
        // TOML reads `billing.invoices = ...` without quotes as a table, which lands here.
        let label = section.require("label", "\"public\", or put quotes around a key with a dot");
        row_label = section.take("row_label").and_then(|item| {
            item.parse(|column| match column.is_empty() || column.contains('\0') {
                true => Err("expected the name of a column".to_owned()),
                false => Ok(column.to_owned()),
            })
        });
        declassifies = section.get_or("declassifies", false, Item::flag);
        append_up = section.get_or("append_up", false, Item::flag);
        if u8::from(row_label.is_some()) + u8::from(declassifies) + u8::from(append_up) > 1 {
            section.place.error("choose one of `row_label`, `declassifies` and `append_up`");
        }
        section.finish();
        label?
    };
    let label = labels.read_label(&item)?;
    if !range.holds(label, labels) {
        item.place.error(format!(
            "\"{}\" is outside the site's range, which is {}; change the label, `min` or `max`",
            labels.name(label),
            range.text(labels)
        ));
    }
    Some(TableEntry { label, row_label, declassifies, append_up })
}

fn read_function(mut section: Section, location: Option<&Location>) -> FunctionEntry {
    let table = |name: String| match pattern_at(&name, location)? {
        pattern if !pattern.is_exact() => Err(format!("{name:?} is a pattern; list each table")),
        _ if location.is_some_and(Location::is_sqlite) => Ok(name.to_ascii_lowercase()),
        _ => Ok(name),
    };
    let tables = |item: &Item| {
        Some(item.texts().into_iter().filter_map(|name| item.place.check(table(name))).collect())
    };
    let entry = FunctionEntry {
        reads: section.get_or("reads", Vec::new(), tables),
        writes: section.get_or("writes", Vec::new(), tables),
        weight: section.get_or("weight", 0, Item::integer),
    };
    section.finish();
    entry
}
