//! The commit protocols, and what a signal handler may choose.

use crate::problem::unknown;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Ep,
    Sep,
    Asep,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Ep, Self::Sep, Self::Asep];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ep => "ep",
            Self::Sep => "sep",
            Self::Asep => "asep",
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| unknown("commit protocol", text, Self::ALL.map(Self::name)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Return the site to a savepoint, and run its statements again from there.
    Rollback,
    /// Vote no.
    Abort,
    /// Answer "no signal".
    Ignore,
    /// Clear the signal and vote yes, with no rollback.
    Continue,
}
