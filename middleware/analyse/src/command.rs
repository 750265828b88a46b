//! What kind of statement this is, as far as a session must tell them apart.

use tiergate_adapters::SqlError;

/// Only `Data`, `Prepare` and `Declare` need a plan. The session handles the rest itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Anything that a site runs as it stands: DML, DDL, COPY, EXPLAIN, VACUUM, LOCK, CALL, DO.
    Data,
    Begin {
        modes: Modes,
        tag: &'static str,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetTransaction(Modes),
    SetSessionCharacteristics(Modes),
    /// `name` is in lower case. `value` is fit for `set_config`; none means the default.
    Set {
        name: String,
        value: Option<String>,
        local: bool,
        tag: &'static str,
    },
    ResetAll,
    /// The name is in lower case.
    Show(String),
    Discard(Discard),
    /// Its plan is that of the statement it prepares.
    Prepare {
        name: String,
    },
    /// Also EXPLAIN EXECUTE. Its arguments hold only constants, built-in casts and the names of
    /// built-in operators. Planning it checks that the home site has not overloaded those.
    Execute {
        name: String,
    },
    /// None means all.
    Deallocate(Option<String>),
    /// Its plan is that of its query.
    Declare {
        name: String,
        hold: bool,
    },
    /// Also MOVE.
    Fetch {
        name: String,
    },
    /// None means all.
    Close(Option<String>),
    Listen(String),
    /// None means all.
    Unlisten(Option<String>),
    /// Parsed, but never allowed. The error is raised when the statement's turn comes.
    Refused(SqlError),
}

/// The characteristics of a transaction that a statement sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    /// In lower case, as SHOW gives it: `read committed`.
    pub isolation: Option<&'static str>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

/// What DISCARD names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    All,
    Plans,
    Sequences,
    Temp,
}
