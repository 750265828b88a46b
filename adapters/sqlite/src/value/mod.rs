//! Postgres's types and values, and their three forms: text, binary, and stored in SQLite.

pub mod array;
pub mod binary;
pub mod cast;
pub mod interval;
pub mod json;
pub mod numeric;
pub mod stored;
pub mod text;
pub mod time;

use std::fmt;

use bigdecimal::BigDecimal;

use self::interval::Interval;
use crate::error::{Result, SqlError, error, fail};

/// The largest value that a statement may make.
pub const MAX_VALUE_SIZE: usize = 256 << 20;

/// A scalar type. Within numbers and within dates, each converts implicitly to those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A string literal, NULL or parameter whose use has not yet decided its type.
    Unknown,
    Void,
    Bool,
    Int2,
    Int4,
    Oid,
    Int8,
    Numeric,
    Float4,
    Float8,
    Bpchar,
    Char,
    Varchar,
    Text,
    Bytea,
    Date,
    Timestamp,
    Timestamptz,
    Time,
    Interval,
    Uuid,
    Json,
    Jsonb,
    Regclass,
    Regtype,
    Regnamespace,
}

/// Kind, OID, array OID, size, internal name and SQL name; in the order of [`Kind`].
const KINDS: [(Kind, u32, u32, i16, &str, &str); 26] = [
    (Kind::Unknown, 705, 0, -2, "unknown", "unknown"),
    (Kind::Void, 2278, 0, 4, "void", "void"),
    (Kind::Bool, 16, 1000, 1, "bool", "boolean"),
    (Kind::Int2, 21, 1005, 2, "int2", "smallint"),
    (Kind::Int4, 23, 1007, 4, "int4", "integer"),
    (Kind::Oid, 26, 1028, 4, "oid", "oid"),
    (Kind::Int8, 20, 1016, 8, "int8", "bigint"),
    (Kind::Numeric, 1700, 1231, -1, "numeric", "numeric"),
    (Kind::Float4, 700, 1021, 4, "float4", "real"),
    (Kind::Float8, 701, 1022, 8, "float8", "double precision"),
    (Kind::Bpchar, 1042, 1014, -1, "bpchar", "character"),
    (Kind::Char, 18, 1002, 1, "char", "\"char\""),
    (Kind::Varchar, 1043, 1015, -1, "varchar", "character varying"),
    (Kind::Text, 25, 1009, -1, "text", "text"),
    (Kind::Bytea, 17, 1001, -1, "bytea", "bytea"),
    (Kind::Date, 1082, 1182, 4, "date", "date"),
    (Kind::Timestamp, 1114, 1115, 8, "timestamp", "timestamp without time zone"),
    (Kind::Timestamptz, 1184, 1185, 8, "timestamptz", "timestamp with time zone"),
    (Kind::Time, 1083, 1183, 8, "time", "time without time zone"),
    (Kind::Interval, 1186, 1187, 16, "interval", "interval"),
    (Kind::Uuid, 2950, 2951, 16, "uuid", "uuid"),
    (Kind::Json, 114, 199, -1, "json", "json"),
    (Kind::Jsonb, 3802, 3807, -1, "jsonb", "jsonb"),
    (Kind::Regclass, 2205, 2210, 4, "regclass", "regclass"),
    (Kind::Regtype, 2206, 2211, 4, "regtype", "regtype"),
    (Kind::Regnamespace, 4089, 4090, 4, "regnamespace", "regnamespace"),
];

impl Kind {
    pub fn all() -> impl Iterator<Item = Self> {
        KINDS.iter().map(|entry| entry.0)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let name = if name == "name" { "text" } else { name };
        KINDS.iter().skip(2).find(|entry| entry.4 == name).map(|entry| entry.0)
    }

    pub fn name(self) -> &'static str {
        KINDS[self as usize].4
    }

    pub fn sql_name(self) -> &'static str {
        KINDS[self as usize].5
    }

    pub fn is_integer(self) -> bool {
        (Self::Int2..=Self::Int8).contains(&self)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    pub fn is_number(self) -> bool {
        (Self::Int2..=Self::Float8).contains(&self)
    }

    pub fn is_string(self) -> bool {
        (Self::Bpchar..=Self::Text).contains(&self)
    }

    pub fn is_dated(self) -> bool {
        (Self::Date..=Self::Timestamptz).contains(&self)
    }

    pub fn is_json(self) -> bool {
        matches!(self, Self::Json | Self::Jsonb)
    }

    /// Checks an integer against this kind's range; `None` is an overflow of 64 bits.
    pub fn integer(self, value: Option<i64>) -> Result<Datum> {
        match value {
            Some(value) if self.holds(value) => Ok(Datum::Int(value)),
            _ => fail!("22003", "{} out of range", self.sql_name()),
        }
    }

    pub fn holds(self, value: i64) -> bool {
        match self {
            Self::Int2 => i16::try_from(value).is_ok(),
            Self::Oid => u32::try_from(value).is_ok(),
            Self::Int4 => i32::try_from(value).is_ok(),
            _ => true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub kind: Kind,
    /// A one-dimensional array of `kind`.
    pub array: bool,
    /// Postgres's type modifier, or -1.
    pub modifier: i32,
}

impl From<Kind> for Type {
    fn from(kind: Kind) -> Self {
        Self { kind, array: false, modifier: -1 }
    }
}

impl Type {
    pub fn array_of(kind: Kind) -> Self {
        Self { kind, array: true, modifier: -1 }
    }

    pub fn from_oid(oid: u32) -> Option<Self> {
        const NAME: u32 = 19;
        KINDS.iter().find_map(|&(kind, scalar, array, ..)| match oid {
            0 => Some(Kind::Unknown.into()),
            NAME => Some(Kind::Text.into()),
            _ => (oid == scalar || oid == array).then_some(Self {
                kind,
                array: oid == array,
                modifier: -1,
            }),
        })
    }

    pub fn oid(self) -> u32 {
        let (_, scalar, array, ..) = KINDS[self.kind as usize];
        if self.array { array } else { scalar }
    }

    pub fn size(self) -> i16 {
        if self.array { -1 } else { KINDS[self.kind as usize].3 }
    }

    /// The type as one integer, for generated SQL. Schemas hold these, so the layout is fixed.
    pub fn code(self) -> i64 {
        (i64::from(self.modifier) + 1) << 16 | i64::from(self.oid())
    }

    pub fn from_code(code: i64) -> Option<Self> {
        let modifier = i32::try_from((code >> 16) - 1).ok()?;
        Some(Self { modifier, ..Self::from_oid((code & 0xffff) as u32)? })
    }

    pub fn is(self, kind: Kind) -> bool {
        !self.array && self.kind == kind
    }

    /// The kind, unless this is an array.
    pub fn scalar(self) -> Option<Kind> {
        (!self.array).then_some(self.kind)
    }

    pub fn element(self) -> Self {
        Self { array: false, ..self }
    }

    pub fn unmodified(self) -> Self {
        Self { modifier: -1, ..self }
    }

    /// Applies the numbers in `varchar(10)` or `numeric(12, 2)`.
    pub fn with_modifiers(self, numbers: &[i32]) -> Result<Self> {
        let modifier = match (self.kind, numbers) {
            (_, []) => -1,
            (Kind::Bpchar | Kind::Varchar, &[length @ 1..=10_485_760]) => length + 4,
            (Kind::Numeric, &[precision @ 1..=1000]) => (precision << 16) + 4,
            (Kind::Numeric, &[precision @ 1..=1000, scale @ 0..=1000]) => {
                (precision << 16 | scale) + 4
            }
            (Kind::Timestamp | Kind::Timestamptz | Kind::Time, &[digits @ 0..=i32::MAX]) => {
                digits.min(6)
            }
            _ => return Err(crate::error::unsupported(format!("this modifier of type {self}"))),
        };
        Ok(Self { modifier, ..self })
    }

    /// The inverse of [`Type::with_modifiers`].
    pub fn modifiers(self) -> Vec<i32> {
        match self.kind {
            _ if self.modifier < 0 => Vec::new(),
            Kind::Bpchar | Kind::Varchar => vec![self.modifier - 4],
            Kind::Numeric => vec![(self.modifier - 4) >> 16, (self.modifier - 4) & 0xffff],
            _ => vec![self.modifier],
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.kind.sql_name(), if self.array { "[]" } else { "" })
    }
}

/// A value. Its type travels beside it.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Datum {
    #[default]
    Null,
    /// An integer; a boolean as 0 or 1; a date or timestamp in microseconds from 2000; a time in
    /// microseconds from midnight.
    Int(i64),
    Float(f64),
    Numeric(BigDecimal),
    /// A string, or the normal text of a UUID or JSON value.
    Text(String),
    Bytes(Vec<u8>),
    Interval(Interval),
    Array(Vec<Datum>),
}

macro_rules! accessors {
    ($($name:ident: $variant:ident($value:ident) -> $result:ty = $make:expr;)*) => {
        impl Datum {
            $(pub fn $name(&self) -> Result<$result> {
                if let Self::$variant($value) = self { Ok($make) } else { Err(mismatch()) }
            })*
        }
    };
}

accessors! {
    int: Int(value) -> i64 = *value;
    float: Float(value) -> f64 = *value;
    numeric: Numeric(value) -> &BigDecimal = value;
    text: Text(value) -> &str = value;
    bytes: Bytes(value) -> &[u8] = value;
    interval: Interval(value) -> Interval = *value;
    array: Array(value) -> &[Datum] = value;
}

impl Datum {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }
}

impl From<bool> for Datum {
    fn from(value: bool) -> Self {
        Self::Int(value.into())
    }
}

impl From<&str> for Datum {
    fn from(value: &str) -> Self {
        Self::Text(value.to_owned())
    }
}

impl From<String> for Datum {
    fn from(value: String) -> Self {
        Self::Text(value)
    }
}

pub fn mismatch() -> SqlError {
    error!("42804", "a stored value does not fit its declared type")
}

pub fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_SIZE {
        fail!("54000", "a value on a SQLite site can be at most {MAX_VALUE_SIZE} bytes");
    }
    Ok(())
}

/// Checks that bytes are a string that Postgres could hold.
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| error!("22021", "invalid byte sequence for encoding \"UTF8\""))
}
