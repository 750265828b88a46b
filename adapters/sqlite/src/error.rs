//! Short ways to make the errors that Postgres would give.

use std::fmt::Display;

pub use tiergate_adapters::{SqlError, SqlState};

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

/// An error with a SQLSTATE and a formatted message.
macro_rules! error {
    ($state:literal, $($message:tt)*) => {
        $crate::error::SqlError::new(
            $crate::error::SqlState::from_text($state),
            format!($($message)*),
        )
    };
}

/// Returns an [`error!`].
macro_rules! fail {
    ($($all:tt)*) => { return Err($crate::error::error!($($all)*)) };
}

pub(crate) use {error, fail};

/// 0A000, for something whose answer here could differ from Postgres's.
pub fn unsupported(what: impl Display) -> SqlError {
    SqlError::unsupported(format!("{what} is not supported on a SQLite site"))
        .with_hint("Write the statement without it, or keep these tables on a Postgres site.")
}

/// Refuses `what` if it is `present`.
pub fn refuse_if(present: bool, what: &str) -> Result<()> {
    if present { Err(unsupported(what)) } else { Ok(()) }
}

pub fn invalid_input(type_name: &str, text: &str) -> SqlError {
    error!("22P02", "invalid input syntax for type {type_name}: \"{text}\"")
}

pub fn division_by_zero() -> SqlError {
    error!("22012", "division by zero")
}

pub fn undefined_table(name: &str) -> SqlError {
    error!("42P01", "relation \"{name}\" does not exist")
}
