//! The one error type that clients see.

use std::fmt;
use std::ops::{Deref, DerefMut};

/// A five-character SQLSTATE.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SqlState([u8; 5]);

macro_rules! states {
    ($($name:ident = $code:literal,)*) => {
        impl SqlState {
            $(pub const $name: Self = Self::new($code);)*
        }
    };
}

states! {
    WARNING = b"01000",
    CONNECTION_FAILURE = b"08006",
    OUTCOME_UNKNOWN = b"08007",
    PROTOCOL_VIOLATION = b"08P01",
    FEATURE_NOT_SUPPORTED = b"0A000",
    CHARACTER_NOT_IN_REPERTOIRE = b"22021",
    INVALID_PARAMETER_VALUE = b"22023",
    ACTIVE_TRANSACTION = b"25001",
    READ_ONLY_TRANSACTION = b"25006",
    NO_ACTIVE_TRANSACTION = b"25P01",
    IN_FAILED_TRANSACTION = b"25P02",
    IDLE_IN_TRANSACTION_TIMEOUT = b"25P03",
    UNDEFINED_STATEMENT = b"26000",
    INVALID_AUTHORIZATION = b"28000",
    INVALID_PASSWORD = b"28P01",
    UNDEFINED_CURSOR = b"34000",
    UNDEFINED_SAVEPOINT = b"3B001",
    UNKNOWN_SITE = b"3D000",
    SERIALIZATION_FAILURE = b"40001",
    DEADLOCK = b"40P01",
    INSUFFICIENT_PRIVILEGE = b"42501",
    SYNTAX_ERROR = b"42601",
    UNDEFINED_OBJECT = b"42704",
    UNDEFINED_FUNCTION = b"42883",
    UNDEFINED_TABLE = b"42P01",
    DUPLICATE_CURSOR = b"42P03",
    DUPLICATE_STATEMENT = b"42P05",
    AMBIGUOUS_TABLE = b"42P09",
    TOO_MANY_CONNECTIONS = b"53300",
    LIMIT_EXCEEDED = b"54000",
    NOT_IN_PREREQUISITE_STATE = b"55000",
    LOCK_NOT_AVAILABLE = b"55P03",
    QUERY_CANCELED = b"57014",
    IO_ERROR = b"58030",
    INTERNAL_ERROR = b"XX000",
}

impl SqlState {
    pub const fn new(code: &[u8; 5]) -> Self {
        Self(*code)
    }

    /// Reads a code that a site sent. Anything malformed is an internal error.
    pub fn from_text(code: &str) -> Self {
        code.as_bytes().try_into().map_or(Self::INTERNAL_ERROR, Self)
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or("XX000")
    }
}

impl fmt::Debug for SqlState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

/// An error or notice, as Postgres reports one. Boxed, so that a `Result` stays small.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SqlError(Box<ErrorFields>);

/// The fields of a [`SqlError`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorFields {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    /// The way forward.
    pub hint: Option<String>,
    /// Where in the statement, in characters from 1.
    pub position: Option<usize>,
    /// The remaining fields by their protocol letter: table, column, constraint and so on.
    pub other: Vec<(u8, String)>,
}

impl SqlError {
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self(Box::new(ErrorFields {
            state,
            message: message.into(),
            detail: None,
            hint: None,
            position: None,
            other: Vec::new(),
        }))
    }

    /// 42501: the policy forbids it, or the guard cannot tell what it would touch.
    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
    }

    /// 0A000.
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(SqlState::FEATURE_NOT_SUPPORTED, message)
    }

    /// 08P01.
    pub fn protocol(message: impl Into<String>) -> Self {
        Self::new(SqlState::PROTOCOL_VIOLATION, message)
    }

    /// 08006.
    pub fn unreachable(site: &str, cause: impl fmt::Display) -> Self {
        Self::new(SqlState::CONNECTION_FAILURE, format!("site \"{site}\" is unreachable: {cause}"))
            .with_hint("Other sites still serve. Try again when this one is back.")
    }

    #[must_use]
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    #[must_use]
    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }
}

impl Deref for SqlError {
    type Target = ErrorFields;

    fn deref(&self) -> &ErrorFields {
        &self.0
    }
}

impl DerefMut for SqlError {
    fn deref_mut(&mut self) -> &mut ErrorFields {
        &mut self.0
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ({})", self.message, self.state.as_str())
    }
}

impl std::error::Error for SqlError {}
