//! What a site's row security must know of the labels.

use ring::digest::{Context, SHA256};

use crate::{Config, LabelId, Labels, SiteId, TableEntry};

/// Rises when the SQL of a row policy changes its meaning, so that sites are provisioned again.
const POLICY_VERSION: &str = "1";

impl Config {
    /// The labels that a row of this table may have, sorted by name.
    pub fn row_labels(&self, site: SiteId, entry: &TableEntry) -> Vec<LabelId> {
        let held = |&row: &LabelId| self.labels.dominates(row, entry.label);
        // A row below the site's range is still below some session.
        let seen = |&row: &LabelId| {
            let mut served = self.labels.ids().filter(|&label| self.site(site).serves(label));
            served.any(|label| self.labels.dominates(label, row))
        };
        let mut rows: Vec<_> = self.labels.ids().filter(held).filter(seen).collect();
        rows.sort_by_key(|&row| self.labels.name(row));
        rows
    }

    /// Sixteen hex digits that change whenever this table's row policy must.
    pub fn row_policy_digest(&self, site: SiteId, entry: &TableEntry) -> String {
        let mut digest = Context::new(&SHA256);
        let mut add = |text: &str| {
            digest.update(text.as_bytes());
            digest.update(&[0]);
        };
        add(POLICY_VERSION);
        add(entry.row_label.as_deref().unwrap_or_default());
        add(self.labels.name(entry.label));
        add(if entry.append_up { "append" } else { "" });
        let rows = self.row_labels(site, entry);
        for &session in &rows {
            add(if self.site(site).serves(session) { ":served" } else { ":unserved" });
            add(self.labels.name(session));
            add(&self.labels.spelling_pattern(session));
            for &row in rows.iter().filter(|&&row| self.labels.dominates(session, row)) {
                add(self.labels.name(row));
            }
        }
        digest.finish().as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl Labels {
    /// A Postgres regular expression for every text that [`Labels::find`] takes for this label.
    /// It spells out cases and spaces, so that no locale has a say.
    pub fn spelling_pattern(&self, label: LabelId) -> String {
        let name = self.name(label);
        let (name, integrity) = name.split_once('/').map_or((name, None), |(a, b)| (a, Some(b)));
        let (level, list) = name.split_once(':').map_or((name, None), |(a, b)| (a, Some(b)));
        let mut pattern = format!("^{}", word(level));
        if let Some(list) = list {
            let mut categories: Vec<_> = list.split(',').map(word).collect();
            categories.sort();
            for category in &categories {
                pattern += &format!("(?=[^/]*[:,]{category}(?:[,/]|$))");
            }
            let any = categories.join("|");
            pattern += &format!(":(?:{any})(?:,(?:{any}))*");
        }
        match (integrity, self.lowest_integrity()) {
            (Some(stated), _) => pattern += &format!("/{}", word(stated)),
            (None, Some(lowest)) => pattern += &format!("(?:/{})?", word(lowest)),
            (None, None) => {}
        }
        pattern + "$"
    }
}

/// Unicode's white space, as a bracket expression.
pub const SPACE_PATTERN: &str =
    r"[\t-\r \u0085\u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]";

/// Matches a word in any case, once its spaces are gone.
fn word(text: &str) -> String {
    let letter = |c: char| {
        let lower: String = c.to_lowercase().collect();
        let upper = lower.to_uppercase();
        if c.is_ascii_alphabetic() {
            format!("[{lower}{upper}]")
        } else if c.is_ascii_punctuation() {
            format!("\\{c}")
        } else if c.is_ascii() {
            lower
        } else if upper.to_lowercase() == lower {
            format!("(?:{c}|{lower}|{upper})")
        } else {
            format!("(?:{c}|{lower})")
        }
    };
    text.chars().filter(|c| !c.is_whitespace()).map(letter).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::{Config, SiteId};

    fn digest(labels: &str, table: &str) -> String {
        let text = format!(
            "[labels]\n{labels}\n[users.ana]\npassword = 'secret'\nclearance = 'a'\n\
             [sites.main]\nurl = 'postgres://u@localhost/d'\n\
             tables = {{ notes = {{ {table} }} }}"
        );
        let config = Config::from_toml(&text, Path::new("tiergate.toml")).unwrap();
        let site = SiteId::from_index(0);
        config.row_policy_digest(site, config.site(site).table("public", "notes").unwrap())
    }

    #[test]
    fn the_digest_follows_what_the_policy_depends_on() {
        let (levels, table) = ("levels = ['a', 'b', 'c']", "label = 'a', row_label = 'm'");
        let first = digest(levels, table);
        assert_eq!(first, digest(levels, table));
        for other in [
            digest("levels = ['a', 'c', 'b']", table),
            digest("levels = ['a', 'b']", table),
            digest(levels, "label = 'b', row_label = 'm'"),
            digest(levels, "label = 'a', row_label = 'n'"),
        ] {
            assert_ne!(first, other);
        }
    }
}
