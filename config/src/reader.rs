//! Walks the tree of values, reporting each fault under its key and carrying on.
//!
//! Deserialising a whole file stops at its first error, so serde is given one value at a time.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use config::{Value, ValueKind};
use serde::de::DeserializeOwned;

use crate::problem::{Problem, Report, child_key, nearest};
use crate::source::{Tree, parse_inline};

/// A key, to report problems under.
#[derive(Clone)]
pub(crate) struct Place<'r> {
    key: String,
    /// The environment variable that set it, if one did.
    variable: Option<String>,
    report: &'r Report,
}

impl Place<'_> {
    pub fn error(&self, cause: impl Into<String>) {
        self.report.error(self.problem(cause.into()));
    }

    pub fn warn(&self, cause: impl Into<String>) {
        self.report.warn(self.problem(cause.into()));
    }

    /// Reports the error of a result, if it has one.
    pub fn check<T>(&self, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.error(cause)).ok()
    }

    pub fn child(&self, part: &str) -> Self {
        Self { key: child_key(&self.key, part), ..self.clone() }
    }

    fn problem(&self, mut cause: String) -> Problem {
        if let Some(variable) = &self.variable {
            cause = format!("{cause} (set by {variable})");
        }
        Problem { key: self.key.clone(), cause }
    }
}

/// A value and its key. Each conversion reports its own failure and then gives `None`.
pub(crate) struct Item<'r> {
    pub place: Place<'r>,
    kind: ValueKind,
}

impl<'r> Item<'r> {
    fn new(mut place: Place<'r>, value: Value) -> Self {
        place.variable = value.origin().map(str::to_owned).or(place.variable);
        Self { place, kind: value.kind }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.kind, ValueKind::String(_))
    }

    pub fn text(&self) -> Option<String> {
        self.scalar(self.is_text(), "a quoted string")
            .inspect(|text: &String| self.place.report.conceal(text))
    }

    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.place.check(parse(&self.text()?))
    }

    /// Like [`Item::parse`], but a bare number reaches the parser, which can ask for its unit.
    pub fn quantity<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        match self.kind {
            ValueKind::I64(number) => self.place.check(parse(&number.to_string())),
            _ => self.parse(parse),
        }
    }

    /// Any single value, as text.
    pub fn spelling(&self) -> Option<String> {
        let single = !matches!(self.kind, ValueKind::Array(_) | ValueKind::Table(_));
        self.scalar(single, "a string, a number, true or false")
    }

    pub fn flag(&self) -> Option<bool> {
        self.scalar(matches!(self.kind, ValueKind::Boolean(_)), "true or false")
    }

    pub fn integer(&self) -> Option<i64> {
        match self.overriding_text().map(|text| text.trim().parse()) {
            // The crate would also take "on" for 1.
            Some(parsed) => self.place.check(parsed.map_err(|_| "expected a whole number".into())),
            None => self.scalar(matches!(self.kind, ValueKind::I64(_)), "a whole number"),
        }
    }

    pub fn count(&self, range: RangeInclusive<usize>) -> Option<usize> {
        let number = self.integer()?;
        let fitting = usize::try_from(number).ok().filter(|count| range.contains(count));
        self.place.check(fitting.ok_or_else(|| {
            format!("must be from {} to {}, not {number}", range.start(), range.end())
        }))
    }

    /// A list of strings. One string stands for a list of one, or in a variable, of its
    /// comma-separated parts.
    pub fn texts(&self) -> Vec<String> {
        let inline = self.overriding_text().and_then(parse_inline);
        match (inline.as_ref().unwrap_or(&self.kind), self.overriding_text()) {
            (ValueKind::Array(values), _) => (values.iter())
                .filter_map(|value| Item::new(self.place.clone(), value.clone()).text())
                .collect(),
            (ValueKind::String(text), Some(_)) => {
                self.place.report.conceal(text);
                let parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
                parts.map(str::to_owned).collect()
            }
            (ValueKind::String(_), None) => self.text().into_iter().collect(),
            _ => {
                self.mismatch("a list of strings");
                Vec::new()
            }
        }
    }

    /// The items of a list, each under a key such as `rules[0]`.
    pub fn list(self) -> Vec<Self> {
        let inline = self.overriding_text().and_then(parse_inline);
        let ValueKind::Array(values) = inline.as_ref().unwrap_or(&self.kind) else {
            self.mismatch("a list");
            return Vec::new();
        };
        let items = values.iter().enumerate().map(|(index, value)| {
            let key = format!("{}[{index}]", self.place.key);
            Self::new(Place { key, ..self.place.clone() }, value.clone())
        });
        items.collect()
    }

    pub fn section(mut self) -> Section<'r> {
        if let Some(inline) = self.overriding_text().and_then(parse_inline) {
            self.kind = inline;
        }
        if let ValueKind::Table(tree) = self.kind {
            return Section::new(self.place, tree);
        }
        self.mismatch("a table");
        Section { malformed: true, ..Section::new(self.place, Tree::new()) }
    }

    /// The text of a variable, which has no type of its own.
    fn overriding_text(&self) -> Option<&str> {
        match &self.kind {
            ValueKind::String(text) if self.place.variable.is_some() => Some(text),
            _ => None,
        }
    }

    fn scalar<T: DeserializeOwned>(&self, fits: bool, expected: &str) -> Option<T> {
        let value = (fits || self.overriding_text().is_some())
            .then(|| Value::new(None, self.kind.clone()).try_deserialize().ok())
            .flatten();
        if value.is_none() {
            self.mismatch(expected);
        }
        value
    }

    /// Names the type alone, since the value may be a password.
    fn mismatch(&self, expected: &str) {
        let found = match self.kind {
            ValueKind::Boolean(_) => "a boolean",
            ValueKind::String(_) => "a string",
            ValueKind::Table(_) => "a table",
            ValueKind::Array(_) => "a list",
            ValueKind::Float(_) => "a fraction",
            ValueKind::Nil => "null",
            _ => "a number",
        };
        self.place.error(format!("expected {expected}, found {found}"));
    }
}

/// A TOML table. End with [`Section::finish`] if its keys are fixed, or with
/// [`Section::entries`] if they are names.
#[must_use]
pub(crate) struct Section<'r> {
    pub place: Place<'r>,
    values: BTreeMap<String, Value>,
    valid_keys: Vec<&'static str>,
    /// It was not a table. That is reported, so its missing keys are not.
    malformed: bool,
}

impl<'r> Section<'r> {
    pub fn root(tree: Tree, report: &'r Report) -> Self {
        Self::new(Place { key: String::new(), variable: None, report }, tree)
    }

    fn new(place: Place<'r>, tree: Tree) -> Self {
        Self { place, values: tree.into_iter().collect(), valid_keys: Vec::new(), malformed: false }
    }

    pub fn take(&mut self, key: &'static str) -> Option<Item<'r>> {
        self.valid_keys.push(key);
        // A variable may spell a fixed key in any case, and the file may not.
        let overriding = (self.values.iter())
            .find(|(name, value)| value.origin().is_some() && name.eq_ignore_ascii_case(key))
            .map(|(name, _)| name.clone());
        let value = self.values.remove(overriding.as_deref().unwrap_or(key))?;
        Some(Item::new(self.place.child(key), value))
    }

    pub fn require(&mut self, key: &'static str, example: &str) -> Option<Item<'r>> {
        let item = self.take(key);
        if item.is_none() && !self.malformed {
            self.place.child(key).error(format!("missing; add, for example, {key} = {example}"));
        }
        item
    }

    /// The value of a key, or the default if it is absent or at fault.
    pub fn get_or<T>(
        &mut self,
        key: &'static str,
        default: T,
        convert: impl FnOnce(&Item<'r>) -> Option<T>,
    ) -> T {
        self.take(key).as_ref().and_then(convert).unwrap_or(default)
    }

    /// The table under a key, which is empty if the key is absent.
    pub fn section(&mut self, key: &'static str) -> Section<'r> {
        self.take(key).map_or_else(|| Self::new(self.place.child(key), Tree::new()), Item::section)
    }

    /// Reports this cause if the table has no keys.
    pub fn require_entries(&self, cause: &str) {
        if self.values.is_empty() && !self.malformed {
            self.place.error(cause);
        }
    }

    /// Every key with its value, sorted by key.
    pub fn entries(self) -> Vec<(String, Item<'r>)> {
        let entries = self.values.into_iter().map(|(name, value)| {
            let item = Item::new(self.place.child(&name), value);
            (name, item)
        });
        entries.collect()
    }

    /// Every key with its single value as text, for a plugin to read.
    pub fn spellings(self) -> Vec<(String, String)> {
        self.entries().into_iter().filter_map(|(key, item)| Some((key, item.spelling()?))).collect()
    }

    /// Reports each key that nothing asked for.
    pub fn finish(mut self) {
        let valid_keys = std::mem::take(&mut self.valid_keys);
        for (name, item) in self.entries() {
            let near = nearest(&name, valid_keys.iter().copied()).unwrap_or_default();
            item.place.error(format!("unknown key; the nearest valid one is {near:?}"));
        }
    }
}
