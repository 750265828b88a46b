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

impl Action {
    pub const ALL: [Self; 4] = [Self::Rollback, Self::Abort, Self::Ignore, Self::Continue];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rollback => "rollback",
            Self::Abort => "abort",
            Self::Ignore => "ignore",
            Self::Continue => "continue",
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| unknown("action", text, Self::ALL.map(Self::name)))
    }

    /// Whether it can go with this savepoint and these statements.
    pub fn check(self, to: Option<&str>, run: &[String]) -> Result<(), String> {
        if to.is_some() && self != Self::Rollback {
            Err(format!("`to` goes with the action \"rollback\", not {:?}", self.name()))
        } else if !run.is_empty() && self == Self::Abort {
            Err("the action \"abort\" would undo `run`; remove one of them".into())
        } else if run.iter().any(|text| text.trim().is_empty() || text.contains('\0')) {
            Err("a statement of `run` cannot be empty or hold a zero byte".into())
        } else {
            Ok(())
        }
    }
}
