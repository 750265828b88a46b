//! Names as a statement writes them, and as Postgres reads them out of a string.

use std::fmt;

use tiergate_adapters::catalog::Name;

/// The session's own temporary schema. Its tables have the session's label, and need no right.
pub const TEMPORARY: &str = "pg_temp";

/// Postgres cuts identifiers to this many bytes.
const MAX_NAME_BYTES: usize = 63;

/// A name that has not been resolved.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Written {
    pub schema: Option<String>,
    pub name: String,
}

impl Written {
    pub fn bare(name: &str) -> Self {
        Self { schema: None, name: name.into() }
    }

    /// From the parts of a dotted name. A third part from the end names the database, and the
    /// site accepts only its own there.
    pub fn from_parts<S: AsRef<str>>(parts: &[S]) -> Self {
        let mut parts = parts.iter().rev().map(|part| part.as_ref().to_owned());
        Self { name: parts.next().unwrap_or_default(), schema: parts.next() }
    }

    /// Reads a name as a cast to `regclass` does. That takes a number or a dash for an OID.
    pub fn from_text(text: &str) -> Option<Self> {
        let is_oid = text == "-" || text.bytes().all(|byte| byte.is_ascii_digit());
        let parts = split_identifiers(text, '.').filter(|parts| !is_oid && !parts.is_empty())?;
        Some(Self::from_parts(&parts))
    }
}

impl fmt::Display for Written {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(out, "{schema}.{}", self.name),
            None => out.write_str(&self.name),
        }
    }
}

/// A resolved name, as the configuration writes it.
pub fn shown(name: &Name) -> String {
    match name.schema.as_str() {
        "public" => name.name.clone(),
        schema => format!("{schema}.{}", name.name),
    }
}

/// Splits a list of identifiers, folding those without quotes to lower case.
pub fn split_identifiers(text: &str, separator: char) -> Option<Vec<String>> {
    let is_space = |c: char| c.is_ascii_whitespace();
    let mut names = Vec::new();
    let mut rest = text.trim_start_matches(is_space);
    if rest.is_empty() {
        return Some(names);
    }
    loop {
        let mut name = String::new();
        if rest.starts_with('"') {
            let mut parts = Vec::new();
            while let Some(quoted) = rest.strip_prefix('"') {
                let (part, after) = quoted.split_once('"')?;
                parts.push(part);
                rest = after;
            }
            name.push_str(&parts.join("\""));
        } else {
            let end = rest.find(|c| c == separator || is_space(c)).unwrap_or(rest.len());
            let (word, after) = rest.split_at(end);
            // Versions of Postgres disagree on whether a vertical tab is a space.
            if word.is_empty() || word.contains('\x0b') {
                return None;
            }
            name.push_str(&word.to_ascii_lowercase());
            rest = after;
        }
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
        names.push(name);
        rest = rest.trim_start_matches(is_space);
        if rest.is_empty() {
            return Some(names);
        }
        rest = rest.strip_prefix(separator)?.trim_start_matches(is_space);
    }
}
