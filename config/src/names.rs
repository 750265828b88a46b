//! Entries that name tables and functions, exactly or by pattern.

use std::cmp::Reverse;
use std::collections::HashMap;

/// The key of an entry: `name` in schema `public`, `schema.name`, or `*` for everything.
/// A `*` in either part stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    written: String,
    schema: String,
    name: String,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (schema, name) = match text.split_once('.') {
            Some(parts) => parts,
            None if text == "*" => ("*", "*"),
            None => ("public", text),
        };
        if schema.is_empty() || name.is_empty() || text.contains("**") {
            return Err(format!(
                "{text:?} is not a name; write name or schema.name, with one * for any characters"
            ));
        }
        Ok(Self { written: text.into(), schema: schema.into(), name: name.into() })
    }

    /// As the file has it.
    pub fn written(&self) -> &str {
        &self.written
    }

    pub fn schema(&self) -> &str {
        &self.schema
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_exact(&self) -> bool {
        !self.written.contains('*')
    }

    pub fn is_everything(&self) -> bool {
        self.schema == "*" && self.name == "*"
    }

    pub fn matches(&self, schema: &str, name: &str) -> bool {
        glob(&self.schema, schema) && glob(&self.name, name)
    }

    /// The same entry for a site that ignores ASCII case, as SQLite does.
    pub fn folded(mut self) -> Self {
        self.schema.make_ascii_lowercase();
        self.name.make_ascii_lowercase();
        self
    }

    /// Whether some name matches both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        globs_overlap(&self.schema, &other.schema) && globs_overlap(&self.name, &other.name)
    }

    /// Whether some name matches both while neither clearly wins: they are equally long, or which
    /// is longer depends on counting a `public.` that the file leaves out.
    fn ties_with(&self, other: &Self) -> bool {
        if self.is_exact() || other.is_exact() {
            return (&self.schema, &self.name) == (&other.schema, &other.name);
        }
        let in_full = self.length().cmp(&other.length());
        let as_written = self.written.chars().count().cmp(&other.written.chars().count());
        let plain = self.schema == other.schema || self.is_everything() || other.is_everything();
        (in_full.is_eq() || (!plain && in_full != as_written)) && self.overlaps(other)
    }

    /// Counts the schema even where it is left out, so that `w*` is longer than `public.*`.
    fn length(&self) -> usize {
        self.schema.chars().count() + self.name.chars().count()
    }
}

fn glob(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    // Taking each piece at its first place leaves the most room for the rest.
    inner
        .and_then(|inner| {
            middle.split('*').try_fold(inner, |left, piece| Some(left.split_once(piece)?.1))
        })
        .is_some()
}

fn globs_overlap(a: &str, b: &str) -> bool {
    fn ends(pattern: &str) -> Option<(&str, &str)> {
        Some((pattern.split_once('*')?.0, pattern.rsplit_once('*')?.1))
    }
    match (ends(a), ends(b)) {
        (None, _) => glob(b, a),
        (_, None) => glob(a, b),
        // Each one's stars can swallow the other's middle, so only the ends can disagree.
        (Some((a_start, a_end)), Some((b_start, b_end))) => {
            (a_start.starts_with(b_start) || b_start.starts_with(a_start))
                && (a_end.ends_with(b_end) || b_end.ends_with(a_end))
        }
    }
}

/// Values by pattern. Exact names are hashed.
#[derive(Clone, Debug)]
pub(crate) struct NameMap<T> {
    entries: Vec<(Pattern, T)>,
    /// By schema, then by name. `t` and `public.t` are two entries for one name.
    exact: HashMap<String, HashMap<String, Vec<usize>>>,
    /// The other entries, longest first.
    patterns: Vec<usize>,
}

impl<T> NameMap<T> {
    pub fn new(entries: Vec<(Pattern, T)>) -> Self {
        let mut map = Self { entries, exact: HashMap::new(), patterns: Vec::new() };
        for (index, (pattern, _)) in map.entries.iter().enumerate() {
            if pattern.is_exact() {
                let names = map.exact.entry(pattern.schema.clone()).or_default();
                names.entry(pattern.name.clone()).or_default().push(index);
            } else {
                map.patterns.push(index);
            }
        }
        map.patterns.sort_by_key(|&index| Reverse(map.entries[index].0.length()));
        map
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, &T)> {
        self.entries.iter().map(|(pattern, value)| (pattern, value))
    }

    /// The entries that match: the exact name first, then patterns from the longest.
    pub fn matching(&self, schema: &str, name: &str) -> impl Iterator<Item = &(Pattern, T)> {
        let patterns = self.patterns.iter().map(|&index| &self.entries[index]);
        (self.exactly(schema, name).iter().map(|&index| &self.entries[index]))
            .chain(patterns.filter(move |(pattern, _)| pattern.matches(schema, name)))
    }

    /// For each entry that ties with an earlier one of a different value, the two of them.
    pub fn conflicts(&self) -> impl Iterator<Item = (&Pattern, &Pattern)>
    where
        T: PartialEq,
    {
        self.entries.iter().enumerate().filter_map(|(index, (pattern, value))| {
            let rivals = match pattern.is_exact() {
                true => self.exactly(&pattern.schema, &pattern.name),
                false => &self.patterns,
            };
            (rivals.iter().filter(|&&rival| rival < index).map(|&rival| &self.entries[rival]))
                .find(|(other, other_value)| other_value != value && pattern.ties_with(other))
                .map(|(other, _)| (pattern, other))
        })
    }

    fn exactly(&self, schema: &str, name: &str) -> &[usize] {
        self.exact.get(schema).and_then(|names| names.get(name)).map_or(&[], Vec::as_slice)
    }
}
