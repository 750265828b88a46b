//! An immutable set of settings, cheap to copy and to compare.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use tiergate_adapters::{SqlError, SqlState};

use super::Kind;

/// The most settings, and bytes in them, that a session may have.
const MAX_SETTINGS: usize = 500;
const MAX_BYTES: usize = 256 << 10;

/// A value that no client can send, which stands for one that is not known.
const UNKNOWN: &str = "\0";

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Default)]
pub struct Values(Arc<Inner>);

#[derive(Clone, Default)]
struct Inner {
    /// By lower-case name. A setting at its default is absent.
    map: BTreeMap<Arc<str>, (Kind, Arc<str>)>,
    /// Keyed digests of the sites' settings: all, and those that can affect a parse.
    site_digest: u64,
    parsing_digest: u64,
}

impl Values {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.map.get(name).map(|(_, value)| &**value)
    }

    /// These values, with one changed.
    pub fn with(&self, name: &str, kind: Kind, value: Option<&str>) -> Self {
        let mut inner = Inner::clone(&self.0);
        let old = match value {
            Some(value) => inner.map.insert(name.into(), (kind, value.into())),
            None => inner.map.remove(name),
        };
        if kind == Kind::Site {
            for value in [old.as_ref().map(|(_, old)| &**old), value].into_iter().flatten() {
                let digest = HASHER.hash_one((name, value));
                inner.site_digest ^= digest;
                inner.parsing_digest ^= if name == "application_name" { 0 } else { digest };
            }
        }
        Self(Arc::new(inner))
    }

    /// These values, with one that matches no other.
    pub fn doubting(&self, name: &str) -> Self {
        self.with(name, Kind::Site, Some(UNKNOWN))
    }

    pub fn check_size(&self) -> Result<(), SqlError> {
        let bytes = self.0.map.iter().map(|(name, (_, value))| name.len() + value.len());
        if self.0.map.len() <= MAX_SETTINGS && bytes.sum::<usize>() <= MAX_BYTES {
            return Ok(());
        }
        let message =
            format!("a session may have {MAX_SETTINGS} settings, of {MAX_BYTES} bytes in all");
        Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message).with_hint("RESET some of them."))
    }

    /// Whether they are one and the same, and not merely equal.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn same_at_sites(&self, other: &Self) -> bool {
        self.0.site_digest == other.0.site_digest
    }

    pub fn site_digest(&self) -> u64 {
        self.0.site_digest
    }

    pub fn parsing_digest(&self) -> u64 {
        self.0.parsing_digest
    }

    /// What a site with these values must set, or reset, to have those `wanted`.
    pub fn changes_at_sites<'a>(
        &'a self,
        wanted: &'a Self,
    ) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        let reset = self.at_sites().filter(|name| wanted.get(name).is_none());
        let set = wanted.at_sites().filter(|name| self.get(name) != wanted.get(name));
        reset.chain(set).map(|name| (name, wanted.get(name)))
    }

    fn at_sites(&self) -> impl Iterator<Item = &str> {
        self.0.map.iter().filter(|(_, (kind, _))| *kind == Kind::Site).map(|(name, _)| &**name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(pairs: &[(&str, &str)]) -> Values {
        let set = |all: Values, (name, value): &(&str, &str)| {
            all.with(name, super::super::kind(name).unwrap(), Some(value))
        };
        pairs.iter().fold(Values::default(), set)
    }

    #[test]
    fn sites_hear_only_what_differs_and_is_theirs() {
        let had = values(&[("timezone", "UTC"), ("work_mem", "1MB"), ("jit", "off")]);
        let wanted = values(&[("jit", "off"), ("timezone", "CET"), ("tiergate.site", "b")]);
        let changes: Vec<_> = had.changes_at_sites(&wanted).collect();
        assert_eq!(changes, [("work_mem", None), ("timezone", Some("CET"))]);
        assert!(!had.same_at_sites(&wanted));
    }

    #[test]
    fn equality_ignores_the_order_of_setting() {
        let one = values(&[("jit", "on"), ("timezone", "UTC"), ("jit", "off")]);
        let other = values(&[("timezone", "UTC"), ("jit", "off"), ("tiergate.site", "b")]);
        assert!(one.same_at_sites(&other));
        assert!(!one.same_at_sites(&other.doubting("jit")));
    }
}
