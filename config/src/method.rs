//! The ways of using a table or a function that a role can be given.

use std::fmt;
use std::ops::{BitOr, BitOrAssign};

use crate::problem::unknown;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Method {
    Select,
    Insert,
    Update,
    Delete,
    Truncate,
    Create,
    Alter,
    Drop,
    Execute,
}

impl Method {
    pub const ALL: [Method; 9] = [
        Self::Select,
        Self::Insert,
        Self::Update,
        Self::Delete,
        Self::Truncate,
        Self::Create,
        Self::Alter,
        Self::Drop,
        Self::Execute,
    ];

    /// As the configuration writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Truncate => "truncate",
            Self::Create => "create",
            Self::Alter => "alter",
            Self::Drop => "drop",
            Self::Execute => "execute",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// A set of methods. Displays as `select, update`, and as nothing when empty.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Methods(u16);

impl Methods {
    pub const ALL: Self = Self((1 << Method::ALL.len()) - 1);

    pub fn contains(self, method: Method) -> bool {
        self.includes(method.into())
    }

    pub fn includes(self, other: Methods) -> bool {
        other.0 & !self.0 == 0
    }

    pub fn insert(&mut self, method: Method) {
        *self |= method;
    }

    pub fn iter(self) -> impl Iterator<Item = Method> {
        Method::ALL.into_iter().filter(move |&method| self.contains(method))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// One method's name, or `all`.
    pub(crate) fn parse(word: &str) -> Result<Self, String> {
        let words = Method::ALL.map(|method| (method.name(), Self::from(method)));
        let words = words.into_iter().chain([("all", Self::ALL)]);
        let found = words.clone().find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
        found
            .map(|(_, methods)| methods)
            .ok_or_else(|| unknown("method", word, words.map(|(name, _)| name)))
    }
}

impl From<Method> for Methods {
    fn from(method: Method) -> Self {
        Self(1 << method as u16)
    }
}

impl<T: Into<Methods>> BitOr<T> for Methods {
    type Output = Self;

    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Methods>> BitOrAssign<T> for Methods {
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}

impl<T: Into<Methods>> FromIterator<T> for Methods {
    fn from_iter<I: IntoIterator<Item = T>>(parts: I) -> Self {
        parts.into_iter().fold(Self::default(), BitOr::bitor)
    }
}

impl fmt::Display for Methods {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.iter().map(Method::name).collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Debug for Methods {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{{{self}}}")
    }
}
