//! Turns the values that pin a primary key into one hash, however they are spelled.
//!
//! Equal keys must hash alike. Unequal keys may too: that only makes two statements conflict.
//! A spelling that is not understood gives no hash, and the statement locks the table.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use tiergate_adapters::catalog::{Column, Relation};
use tiergate_adapters::frame::Oid;
use tiergate_adapters::frame::frontend::Arguments;

/// The most rows of one table that a statement locks one by one.
pub const MAX_KEYS: usize = 64;

/// The pseudo-type of a parameter that the client left to the site.
const UNKNOWN_TYPE: Oid = 705;

/// A value for each column of a primary key, in the key's order.
pub type Key = Vec<(KeyType, Value)>;

/// A family of types whose values have one canonical form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeyType {
    Integer,
    Text,
    Uuid,
}

impl KeyType {
    fn of_oid(oid: Oid) -> Option<Self> {
        match oid {
            20 | 21 | 23 => Some(Self::Integer),
            25 | 1042 | 1043 => Some(Self::Text),
            2950 => Some(Self::Uuid),
            _ => None,
        }
    }

    pub fn of_column(column: &Column) -> Option<Self> {
        Self::of_oid(column.type_oid)
            .filter(|_| !column.loose_equality && column.user_type.is_none())
    }

    pub fn of_name(name: &str) -> Option<Self> {
        match name {
            "int2" | "int4" | "int8" => Some(Self::Integer),
            "text" | "varchar" => Some(Self::Text),
            "uuid" => Some(Self::Uuid),
            _ => None,
        }
    }
}

/// Where an execution finds a value. It names no literal's content, so it can be cached by shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub source: Source,
    pub cast: Option<KeyType>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// Counted from 0 among the statement's literals.
    Literal { index: usize, negated: bool },
    /// Counted from 0. If it is `repeated`, another use may have decided its type.
    Parameter { index: usize, repeated: bool },
}

/// What one execution supplies.
pub struct Inputs<'a> {
    pub literals: &'a [Range<u32>],
    pub text: &'a str,
    pub types: &'a [Oid],
    pub arguments: &'a Arguments<'a>,
}

#[derive(Hash)]
enum Canonical<'a> {
    Integer(i64),
    Text(&'a str),
    Uuid(u128),
}

impl Inputs<'_> {
    pub fn hash(&self, key: &Key) -> Option<u64> {
        // Its keys are fixed, so every thread agrees.
        let mut hasher = DefaultHasher::new();
        for &(kind, value) in key {
            match value.source {
                Source::Literal { index, negated } => {
                    let text = self.literal(kind, index, negated)?;
                    from_text(kind, &text)?.hash(&mut hasher);
                }
                Source::Parameter { index, repeated } => {
                    self.parameter(kind, index, repeated)?.hash(&mut hasher);
                }
            }
        }
        Some(hasher.finish())
    }

    fn literal(&self, kind: KeyType, index: usize, negated: bool) -> Option<Cow<'_, str>> {
        let span = self.literals.get(index)?;
        let written = self.text.get(span.start as usize..span.end as usize)?;
        if let Some(quoted) = written.strip_prefix('\'') {
            let inner = quoted.strip_suffix('\'').filter(|_| !negated)?;
            if !inner.contains('\'') {
                return Some(inner.into());
            }
            // A lone quote inside means that the string continues on another line.
            let whole = inner.split("''").all(|part| !part.contains('\''));
            return whole.then(|| inner.replace("''", "'").into());
        }
        (kind == KeyType::Integer)
            .then(|| if negated { format!("-{written}").into() } else { written.into() })
    }

    fn parameter(&self, kind: KeyType, index: usize, repeated: bool) -> Option<Canonical<'_>> {
        let fits = match self.types.get(index) {
            None | Some(&(0 | UNKNOWN_TYPE)) => !repeated,
            Some(&oid) => KeyType::of_oid(oid) == Some(kind),
        };
        let bytes = self.arguments.values().nth(index)?.filter(|_| fits)?;
        match (kind, self.arguments.formats.is_binary(index)) {
            (KeyType::Text, _) | (_, false) => from_text(kind, std::str::from_utf8(bytes).ok()?),
            (KeyType::Integer, true) => Some(Canonical::Integer(match *bytes {
                [a, b] => i16::from_be_bytes([a, b]).into(),
                [a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
                _ => i64::from_be_bytes(bytes.try_into().ok()?),
            })),
            (KeyType::Uuid, true) => {
                Some(Canonical::Uuid(u128::from_be_bytes(bytes.try_into().ok()?)))
            }
        }
    }
}

/// The hash that a statement which pins this row would have. `value` gives a column's text.
pub fn row_key<'a>(relation: &Relation, value: impl Fn(&str) -> Option<&'a str>) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    for name in &relation.primary_key {
        let column = relation.columns.iter().find(|column| column.name == *name)?;
        from_text(KeyType::of_column(column)?, value(name)?)?.hash(&mut hasher);
    }
    (!relation.primary_key.is_empty()).then(|| hasher.finish())
}

fn from_text(kind: KeyType, text: &str) -> Option<Canonical<'_>> {
    match kind {
        KeyType::Integer => text.trim_ascii().parse().ok().map(Canonical::Integer),
        // `char(n)` ignores trailing spaces, and `varchar(n)` cuts them to fit.
        KeyType::Text => Some(Canonical::Text(text.trim_end_matches(' '))),
        KeyType::Uuid => {
            let (mut value, mut digits) = (0_u128, 0_usize);
            for digit in text.chars().filter(|c| !matches!(c, '-' | '{' | '}')) {
                value = value << 4 | u128::from(digit.to_digit(16)?);
                digits += 1;
            }
            (digits == 32).then_some(Canonical::Uuid(value))
        }
    }
}
