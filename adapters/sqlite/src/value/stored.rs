//! Values as SQLite holds them, in files and between the operators of a statement.
//!
//! Each type has one normal form. Loading also accepts the forms that other programs write.

use rusqlite::types::{Value, ValueRef};

use super::time::{self, DAY, SECOND, UNIX_EPOCH};
use super::{Datum, Kind, Type, cast, mismatch, numeric, text, utf8};
use crate::error::{Result, error};
use crate::settings::DEFAULTS;

pub fn store(of: Type, value: Datum) -> Result<Value> {
    Ok(match value {
        Datum::Null => Value::Null,
        Datum::Int(moment) if of.kind.is_dated() || of.kind == Kind::Time => {
            Value::Text(time::format_plain(of.kind, moment)?)
        }
        Datum::Int(value) => Value::Integer(value),
        Datum::Float(value) => Value::Real(value),
        Datum::Text(text) => Value::Text(text),
        Datum::Bytes(bytes) => Value::Blob(bytes),
        value => Value::Text(text::format(of, &value, &DEFAULTS)?),
    })
}

pub fn load(of: Type, value: ValueRef<'_>) -> Result<Datum> {
    let parse = |text: &str| text::parse(of, text, &DEFAULTS);
    match (value, of.scalar()) {
        (ValueRef::Null, _) => Ok(Datum::Null),
        (ValueRef::Integer(value), Some(kind)) if kind.is_integer() => kind.integer(Some(value)),
        (ValueRef::Integer(value @ 0..=1), Some(Kind::Bool)) => Ok(Datum::Int(value)),
        (ValueRef::Integer(value), Some(kind)) if kind.is_dated() => {
            load_moment(kind, value as f64)
        }
        (ValueRef::Real(value), Some(kind)) if kind.is_dated() => load_moment(kind, value),
        (ValueRef::Integer(value), _) => parse(&value.to_string()),
        (ValueRef::Real(value), Some(Kind::Float8)) => Ok(Datum::Float(value)),
        (ValueRef::Real(value), Some(Kind::Float4)) => cast::narrow(value),
        (ValueRef::Real(value), Some(Kind::Numeric)) => {
            numeric::from_float(value, 15).map(Datum::Numeric)
        }
        (ValueRef::Real(value), _) => parse(&value.to_string()),
        (ValueRef::Blob(bytes) | ValueRef::Text(bytes), Some(Kind::Bytea)) => {
            Ok(Datum::Bytes(bytes.to_vec()))
        }
        (ValueRef::Blob(bytes), Some(Kind::Uuid)) => text::uuid(bytes).ok_or_else(mismatch),
        (ValueRef::Blob(_), _) => Err(mismatch()),
        (ValueRef::Text(_), Some(kind)) if kind.is_integer() || kind.is_float() => Err(mismatch()),
        // A word such as "now" is input, and no stored value.
        (ValueRef::Text([b'n' | b'N' | b't' | b'T' | b'y' | b'Y', ..]), Some(kind))
            if kind.is_dated() || kind == Kind::Time =>
        {
            Err(mismatch())
        }
        (ValueRef::Text(bytes), _) => parse(utf8(bytes)?),
    }
}

/// Loads a column's value, and names the column if the value does not fit.
pub fn load_column(of: Type, value: ValueRef<'_>, column: &str) -> Result<Datum> {
    // A string longer than its column allows is still a string, and SQLite programs write many.
    let fitted =
        |value| if of.kind == Kind::Numeric { cast::fit(of, value, false) } else { Ok(value) };
    load(of, value).and_then(fitted).map_err(|cause| {
        let state = if cause.state.as_str() == "22003" {
            cause.state
        } else {
            crate::error::SqlState::new(b"22P02")
        };
        let mut error =
            error!("22P02", "column \"{column}\" holds a value that does not fit its type, {of}");
        error.state = state;
        error.with_hint(
            "Another program stored it. Update the value, or change the column's declared type.",
        )
    })
}

/// A number in a date column is what SQLite takes it for: a Julian day if it can be, or else
/// seconds since 1970.
fn load_moment(kind: Kind, number: f64) -> Result<Datum> {
    const JULIAN_2000: f64 = 2_451_544.5;
    let moment = if (0.0..5_373_484.5).contains(&number) {
        time::shift(0, (((number - JULIAN_2000) * (DAY / 1000) as f64).round() * 1e3) as i64)?
    } else {
        time::shift(UNIX_EPOCH, (number * SECOND as f64).round() as i64)?
    };
    Ok(Datum::Int(if kind == Kind::Date { time::midnight(moment)? } else { moment }))
}

/// A value as a literal in SQLite's grammar.
pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::Integer(value @ ..0) => format!("({value})"),
        Value::Integer(value) => value.to_string(),
        Value::Real(value) if value.is_infinite() => format!("({}e999)", value.signum()),
        Value::Real(value) => format!("({value:e})"),
        Value::Text(text) => quote_text(text),
        Value::Blob(bytes) => format!("x'{}'", text::hex(bytes)),
    }
}

pub fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
