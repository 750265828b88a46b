//! What a signal handler sees, and what it answers.

use std::ffi::CStr;

use crate::Options;

/// Decides what a site does at commit, under ASEP, when something that it read down has changed.
///
/// One instance serves every session, from several threads at once, and must not block. An error
/// or a panic aborts the transaction that asked, and no other.
pub trait Handler: Sized + Send + Sync + 'static {
    const NAME: &CStr;

    fn new(options: &mut Options) -> Result<Self, String>;

    fn choose(&self, situation: &Situation) -> Result<Choice, String>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Situation<'a> {
    pub user: &'a str,
    pub label: &'a str,
    /// The signalled site.
    pub site: &'a str,
    /// The covering savepoint: the last one before the earliest read that changed.
    pub savepoint: &'a str,
    /// All that exist, oldest first, from `start`.
    pub savepoints: &'a [&'a str],
    /// The tables that changed.
    pub tables: &'a [&'a str],
    /// From 1.
    pub round: u32,
    /// Of this site, so far.
    pub rollbacks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Return the site to a savepoint, and run its statements again from there.
    Rollback = 1,
    /// Vote no.
    Abort = 2,
    /// Answer "no signal".
    Ignore = 3,
    /// Clear the signal and vote yes, with no rollback.
    Continue = 4,
}

/// Make one from an action: `Action::Abort.into()`, or `Action::Continue.run("UPDATE ...")`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub action: Action,
    /// For a rollback, in place of the covering savepoint.
    pub to: Option<String>,
    /// Statements to run at the site, after any rollback and before the replay.
    pub run: Vec<String>,
}

impl From<Action> for Choice {
    fn from(action: Action) -> Self {
        Self { action, to: None, run: Vec::new() }
    }
}

impl Action {
    pub(crate) const ALL: [Self; 4] = [Self::Rollback, Self::Abort, Self::Ignore, Self::Continue];

    pub fn run(self, statement: impl Into<String>) -> Choice {
        Choice::from(self).run(statement)
    }
}

impl Choice {
    pub fn rollback_to(savepoint: impl Into<String>) -> Self {
        Self { to: Some(savepoint.into()), ..Action::Rollback.into() }
    }

    #[must_use]
    pub fn run(mut self, statement: impl Into<String>) -> Self {
        self.run.push(statement.into());
        self
    }
}
