//! Ranks rights, and reduces a role to the few that decide how it compares.

use std::collections::BTreeMap;

use tiergate_config::{
    Config, FunctionEntry, LabelId, Labels, Method, Methods, Pattern, Role, SiteConfig,
};

/// Stands for "any other characters" in a made-up name. No entry spells it out.
const FILLER: char = '\0';

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Output,
    Change,
    Definition,
}

/// A method's kind, then its weight.
type Rank = (Kind, i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Right {
    /// `None`, which is below every label, for a function that touches no table.
    label: Option<LabelId>,
    rank: Rank,
}

impl Right {
    fn dominates(self, other: Self, labels: &Labels) -> bool {
        match (self.label, other.label) {
            (ours, theirs) if ours == theirs => self.rank >= other.rank,
            (Some(ours), Some(theirs)) => labels.dominates(ours, theirs),
            (ours, _) => ours.is_some(),
        }
    }
}

/// The rights in a set that no other in it outranks: at most one for each label. Two sets
/// dominate each other exactly when their summits are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Summit(Vec<Right>);

impl Summit {
    fn new(rights: impl IntoIterator<Item = Right>, labels: &Labels) -> Self {
        let mut best = BTreeMap::new();
        for Right { label, rank } in rights {
            best.entry(label).and_modify(|old| *old = rank.max(*old)).or_insert(rank);
        }
        let best: Vec<_> = best.into_iter().map(|(label, rank)| Right { label, rank }).collect();
        let is_top = |&right: &Right| {
            !best.iter().any(|&other| other != right && other.dominates(right, labels))
        };
        Self(best.iter().copied().filter(is_top).collect())
    }

    pub fn of_role(role: &Role, config: &Config) -> Self {
        let mut rights = Vec::new();
        for (pattern, methods) in role.entries() {
            for site in &config.sites {
                if let Some(rank) = table_rank(methods) {
                    let names = samples(pattern, site, site.tables().map(|(entry, _)| entry));
                    let tables = names.iter().filter_map(|(schema, name)| site.table(schema, name));
                    rights.extend(tables.map(|table| Right { label: Some(table.label), rank }));
                }
                if methods.contains(Method::Execute) {
                    let names = samples(pattern, site, site.functions().map(|(entry, _)| entry));
                    let found =
                        names.iter().filter_map(|(schema, name)| site.function(schema, name));
                    rights.extend(found.flat_map(|function| function_rights(function, site)));
                }
            }
        }
        Self::new(rights, &config.labels)
    }

    pub fn union<'a>(parts: impl Iterator<Item = &'a Self>, labels: &Labels) -> Self {
        Self::new(parts.flat_map(|part| part.0.iter().copied()), labels)
    }

    pub fn dominates(&self, other: &Self, labels: &Labels) -> bool {
        other.0.iter().all(|&theirs| self.0.iter().any(|ours| ours.dominates(theirs, labels)))
    }
}

/// The highest of the methods that apply to a table.
fn table_rank(methods: Methods) -> Option<Rank> {
    let kind = |method| match method {
        Method::Select => Some(Kind::Output),
        Method::Insert | Method::Update | Method::Delete | Method::Truncate => Some(Kind::Change),
        Method::Create | Method::Alter | Method::Drop => Some(Kind::Definition),
        Method::Execute => None,
    };
    methods.iter().filter_map(kind).max().map(|kind| (kind, 0))
}

/// A function has no label of its own, so it takes those of the tables that it touches.
fn function_rights(function: &FunctionEntry, site: &SiteConfig) -> Vec<Right> {
    let kind = if function.writes.is_empty() { Kind::Output } else { Kind::Change };
    let labels = function.reads.iter().chain(&function.writes).filter_map(|table| {
        let table = Pattern::parse(table).ok()?;
        Some(site.table(table.schema(), table.name())?.label)
    });
    let labels = labels.map(Some).chain([None]);
    labels.map(|label| Right { label, rank: (kind, function.weight) }).collect()
}

/// For each entry that shares a name with `right`, the least particular such name. Looking these
/// up, rather than taking the entries, leaves out an entry that a closer one always overrides.
fn samples<'a>(
    right: &Pattern,
    site: &SiteConfig,
    entries: impl Iterator<Item = &'a Pattern>,
) -> Vec<(String, String)> {
    // SQLite's names are in lower case, and rights are not folded to meet them.
    if site.location.is_sqlite() && right.written().bytes().any(|byte| byte.is_ascii_uppercase()) {
        return Vec::new();
    }
    if right.is_exact() {
        return vec![(right.schema().into(), right.name().into())];
    }
    let sample = |entry: &Pattern| {
        let (schema, name) =
            (blend(right.schema(), entry.schema()), blend(right.name(), entry.name()));
        (right.matches(&schema, &name) && entry.matches(&schema, &name)).then_some((schema, name))
    };
    entries.filter_map(sample).collect()
}

/// A name that matches both globs, if any does.
fn blend(a: &str, b: &str) -> String {
    fn parts(glob: &str) -> Option<[&str; 3]> {
        let (start, rest) = glob.split_once('*')?;
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        Some([start, middle, end])
    }
    let Some([a_start, a_middle, a_end]) = parts(a) else { return a.into() };
    let Some([b_start, b_middle, b_end]) = parts(b) else { return b.into() };
    let start = if a_start.len() > b_start.len() { a_start } else { b_start };
    let end = if a_end.len() > b_end.len() { a_end } else { b_end };
    let glob = [start, a_middle, b_middle, end].join("*");
    glob.chars().map(|letter| if letter == '*' { FILLER } else { letter }).collect()
}
