//! Lock modes, and what can be locked.

use tiergate_config::SiteId;

use super::{Claim, Use};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Resource {
    Table(u64),
    /// A table, and the hash of a primary key that may or may not exist.
    Key(u64, u64),
    /// The one writer of a SQLite file.
    File(SiteId),
}

/// A key is held in `Read` or `Write`, under one of the `Key` modes on its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    KeyRead,
    KeyInsert,
    KeyWrite,
    Read,
    /// Adds rows whose keys are not known, so it conflicts with a reader of any key.
    Insert,
    Write,
    Define,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes(u8);

impl Modes {
    pub const WRITES: Self =
        Self::of(&[Mode::KeyInsert, Mode::KeyWrite, Mode::Insert, Mode::Write, Mode::Define]);

    const fn of(modes: &[Mode]) -> Self {
        match modes {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u8 | Self::of(rest).0),
        }
    }

    pub fn insert(&mut self, mode: Mode) {
        self.0 |= 1 << mode as u8;
    }

    pub fn contains(self, mode: Mode) -> bool {
        self.0 & 1 << mode as u8 != 0
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Mode> {
        Mode::ALL.into_iter().filter(move |&mode| self.contains(mode))
    }

    /// Whether holding these makes `mode` needless, on the resource and on any key under it.
    pub fn covers(self, mode: Mode) -> bool {
        let stronger = match mode {
            Mode::Define => const { Self::of(&[Mode::Define]) },
            Mode::Read | Mode::KeyRead => {
                const { Self::of(&[Mode::Read, Mode::Write, Mode::Define]) }
            }
            Mode::Insert | Mode::KeyInsert => {
                const { Self::of(&[Mode::Insert, Mode::Write, Mode::Define]) }
            }
            _ => const { Self::of(&[Mode::Write, Mode::Define]) },
        };
        self.meets(stronger)
    }
}

impl Mode {
    const ALL: [Self; 7] = [
        Self::KeyRead,
        Self::KeyInsert,
        Self::KeyWrite,
        Self::Read,
        Self::Insert,
        Self::Write,
        Self::Define,
    ];

    pub(super) fn conflicts(self) -> Modes {
        use Mode::{Define, Insert, KeyInsert, KeyRead, KeyWrite, Read, Write};
        match self {
            KeyRead => const { Modes::of(&[Insert, Write, Define]) },
            KeyInsert => const { Modes::of(&[Read, Write, Define]) },
            KeyWrite => const { Modes::of(&[Read, Insert, Write, Define]) },
            Read => Modes::WRITES,
            Insert => const { Modes::of(&[KeyRead, KeyWrite, Read, Write, Define]) },
            Write | Define => const { Modes::of(&Mode::ALL) },
        }
    }

    /// Whether it only announces locks on keys. Two such modes never conflict.
    pub(super) fn is_intent(self) -> bool {
        matches!(self, Self::KeyRead | Self::KeyInsert | Self::KeyWrite)
    }
}

impl Claim {
    /// Its mode on the table, and its keys with their mode.
    pub(super) fn modes(&self, by_key: bool) -> (Mode, &[u64], Mode) {
        match (self.usage, self.keys.as_deref().filter(|_| by_key)) {
            (Use::Read, Some(keys)) => (Mode::KeyRead, keys, Mode::Read),
            (Use::Insert, Some(keys)) => (Mode::KeyInsert, keys, Mode::Write),
            (Use::Write, Some(keys)) => (Mode::KeyWrite, keys, Mode::Write),
            (Use::Read, None) => (Mode::Read, &[], Mode::Read),
            (Use::Insert, None) => (Mode::Insert, &[], Mode::Write),
            (Use::Write, None) => (Mode::Write, &[], Mode::Write),
            (Use::Define, _) => (Mode::Define, &[], Mode::Write),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conflict_is_symmetric() {
        for (a, b) in Mode::ALL.into_iter().flat_map(|a| Mode::ALL.map(|b| (a, b))) {
            assert_eq!(a.conflicts().contains(b), b.conflicts().contains(a), "{a:?} {b:?}");
            assert!(!(a.is_intent() && b.is_intent() && a.conflicts().contains(b)));
        }
    }

    #[test]
    fn a_covering_mode_excludes_all_that_the_covered_one_would() {
        for (held, wanted) in Mode::ALL.into_iter().flat_map(|a| Mode::ALL.map(|b| (a, b))) {
            if Modes::of(&[held]).covers(wanted) {
                assert!(wanted.conflicts().iter().all(|rival| held.conflicts().contains(rival)));
            }
        }
    }
}
