//! The text that `init` prints. A name from a site passes through [`quoted`] or [`visible`].

use std::collections::{BTreeMap, BTreeSet};

use tiergate_adapters::catalog::{Name, Relation, RelationKind};

use super::{Found, LEVELS};
use crate::cli::check::{entry_for, has_exact_entry, labelled};

pub fn configuration(sites: &[Found], password: &str) -> String {
    let [lowest, .., highest] = LEVELS;
    let first = sites.first().map_or("", |site| &site.name);
    let (isolation, reason) = isolation(sites);
    let sections: String = sites.iter().map(site).collect();
    format!(
        r#"# Every table starts at "{lowest}". Raise the labels of those that need it, and run
#
#   tiergate check --config tiergate.toml
#   tiergate serve --config tiergate.toml
#   psql postgres://app@127.0.0.1:6543/{first}
#
# This file holds passwords, so keep it private.

[server]
listen = "127.0.0.1:6543"

[labels]
levels = {LEVELS:?}  # lowest first

[transactions]
isolation = "{isolation}"  # {reason}
{sections}
[roles.owner]
rights = {{ "*" = ["all"] }}  # labels still apply

[users.app]
password = "{password}"  # better: the output of `tiergate password`
clearance = "{highest}"  # the highest label that this user may take
label = "{lowest}"  # where a session starts, unless it asks with options=-c tiergate.label=...
roles = ["owner"]
"#
    )
}

/// One default covers every site, so the strictest of the Postgres sites' defaults is kept.
fn isolation(sites: &[Found]) -> (&'static str, &'static str) {
    let defaults: Vec<_> = sites.iter().filter_map(|it| it.survey.isolation.as_deref()).collect();
    if defaults.is_empty() {
        ("serializable", "as in SQLite")
    } else if defaults.iter().all(|level| level.starts_with("read ")) {
        ("read committed", "the default in Postgres here; or \"serializable\"")
    } else {
        ("serializable", "no weaker than any database's own default")
    }
}

fn site(site: &Found) -> String {
    let Found { name, url, pool_size, .. } = site;
    let mut lines = vec![
        format!("\n[sites.{name}]  # clients give this name as the database"),
        format!("url = {}", quoted(url)),
        format!("pool_size = {pool_size}  # connections for each label"),
        format!("\n[sites.{name}.tables]  # a table that no entry matches is closed to everyone"),
    ];
    let entries: BTreeMap<_, _> =
        labelled(&site.catalog).map(|it| (pattern_for(&it.name), remark(it))).collect();
    for (entry, remark) in entries {
        let remark = remark.map_or_else(String::new, |text| format!("  # {}", visible(&text)));
        lines.push(format!("{} = \"{}\"{remark}", key(&entry), LEVELS[0]));
    }
    if !site.functions.is_empty() {
        lines.push(format!(
            "\n[sites.{name}.functions]  # what each may touch; one with no entry is refused"
        ));
        lines.extend(functions(site));
    }
    lines.join("\n") + "\n"
}

/// The narrowest entry that matches a name.
fn pattern_for(name: &Name) -> String {
    if has_exact_entry(name) {
        return entry_for(name);
    }
    let mut pattern: Vec<char> =
        format!("{}.{}", name.schema.replace('.', "*"), name.name).chars().collect();
    pattern.dedup_by(|a, b| (*a, *b) == ('*', '*'));
    pattern.into_iter().collect()
}

fn remark(relation: &Relation) -> Option<String> {
    if !has_exact_entry(&relation.name) {
        return Some(
            "REVIEW: only a pattern can name this, and it may match new tables too".into(),
        );
    }
    if let Some(parent) = relation.parents.first() {
        return Some(format!("part of {}: give both one label", entry_for(parent)));
    }
    let kind = match relation.kind {
        RelationKind::View => "view",
        RelationKind::MaterializedView => "materialized view",
        RelationKind::Sequence => "sequence",
        RelationKind::Opaque => "foreign or virtual: usable only where `min` equals `max`",
        _ => return None,
    };
    Some(kind.into())
}

/// The application's own functions first, then each extension's.
fn functions(site: &Found) -> Vec<String> {
    let mut drafts: Vec<_> = site.functions.iter().collect();
    drafts.sort_by_key(|(_, draft)| &draft.extension);
    let (mut lines, mut extension) = (Vec::new(), &None);
    for (name, draft) in drafts {
        if draft.extension != *extension {
            extension = &draft.extension;
            lines.extend(extension.iter().map(|it| format!("\n# Extension {}", visible(it))));
        }
        let key = key(&entry_for(name));
        lines.push(match &draft.uses {
            Ok(uses) => {
                let lists = [list("reads", &uses.reads), list("writes", &uses.writes)];
                match lists.into_iter().flatten().collect::<Vec<_>>().join(", ").as_str() {
                    "" => format!("{key} = {{}}"),
                    lists => format!("{key} = {{ {lists} }}"),
                }
            }
            Err(why) => {
                format!("# {key} = {{ reads = [], writes = [] }}  # REVIEW: {}", visible(why))
            }
        });
    }
    lines
}

fn list(key: &str, tables: &BTreeSet<Name>) -> Option<String> {
    let names: Vec<_> = tables.iter().map(|table| quoted(&entry_for(table))).collect();
    (!names.is_empty()).then(|| format!("{key} = [{}]", names.join(", ")))
}

fn key(text: &str) -> String {
    let is_bare = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_bare { text.to_owned() } else { quoted(text) }
}

/// A TOML string.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", visible(&text.replace('\\', "\\\\").replace('"', "\\\"")))
}

/// Escapes whatever could end a line, or reorder it on the screen.
fn visible(text: &str) -> String {
    let escape = |c: char| match c {
        '\0'..='\x1f' | '\x7f'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            format!("\\u{:04X}", u32::from(c))
        }
        _ => c.to_string(),
    };
    text.chars().map(escape).collect()
}
