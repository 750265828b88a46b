//! Which casts exist, and what they do.

use bigdecimal::{RoundingMode, ToPrimitive};

use super::interval::Interval;
use super::json::{self, Json};
use super::time::{self, DAY};
use super::{Datum, Kind, Type, numeric, text};
use crate::error::{Result, fail};
use crate::settings::Settings;

/// How readily a cast applies. Each context allows those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Context {
    Implicit,
    Assignment,
    Explicit,
}

/// The first context in which `from` converts to `to`.
pub fn context(from: Type, to: Type) -> Option<Context> {
    let (source, target) = (from.kind, to.kind);
    let ranked = source.is_number() && target.is_number() || source.is_dated() && target.is_dated();
    Some(match (source, target) {
        (Kind::Unknown, _) => Context::Implicit,
        _ if from.array && !to.array && target.is_string() => Context::Assignment,
        _ if !from.array && to.array && source.is_string() => Context::Explicit,
        _ if from.array != to.array => return None,
        _ if source == target || source.is_string() && target.is_string() => Context::Implicit,
        _ if ranked && source < target => Context::Implicit,
        (Kind::Time, Kind::Interval) => Context::Implicit,
        _ if ranked || target.is_string() || source.is_json() && target.is_json() => {
            Context::Assignment
        }
        (Kind::Timestamp | Kind::Timestamptz, Kind::Time) => Context::Assignment,
        (Kind::Int4, Kind::Bool) | (Kind::Bool, Kind::Int4) | (Kind::Jsonb, Kind::Bool) => {
            Context::Explicit
        }
        _ if source.is_string() || source == Kind::Jsonb && target.is_number() => Context::Explicit,
        _ => return None,
    })
}

/// Whether a cast leaves every stored value as it is.
pub fn is_free(from: Type, to: Type) -> bool {
    let (source, target) = (from.kind, to.kind);
    let widens = source < target
        && (source.is_integer() && target.is_integer() || source.is_float() && target.is_float());
    let relabels =
        matches!(source, Kind::Text | Kind::Varchar) && target.is_string() && target != Kind::Char;
    from.array == to.array
        && (from == to || to.modifier < 0 && (source == target || widens || relabels))
}

pub fn cast(
    value: Datum,
    from: Type,
    to: Type,
    explicit: bool,
    settings: &Settings,
) -> Result<Datum> {
    let converted = match value {
        Datum::Null => value,
        Datum::Array(items) if to.array => {
            let item = |item| cast(item, from.element(), to.element(), explicit, settings);
            Datum::Array(items.into_iter().map(item).collect::<Result<_>>()?)
        }
        Datum::Array(_) => text::format(from, &value, settings)?.into(),
        _ if to.array => text::parse(to, value.text()?, settings)?,
        _ if from.kind == to.kind => value,
        _ => convert(value, from.kind, to.kind, settings)?,
    };
    fit(to, converted, explicit)
}

fn convert(value: Datum, from: Kind, to: Kind, settings: &Settings) -> Result<Datum> {
    let parse = |text: &str| text::parse(to.into(), text, settings);
    match (&value, to) {
        (Datum::Text(text), _) if from == Kind::Bpchar && to != Kind::Bytea => {
            parse(text.trim_end_matches(' '))
        }
        (Datum::Text(text), _) if from == Kind::Jsonb && (to.is_number() || to == Kind::Bool) => {
            match (json::open(text)?, to) {
                (Json::Bool(value), Kind::Bool) => Ok(value.into()),
                (Json::Number(number), _) if to.is_number() => {
                    convert(Datum::Numeric(numeric::parse(number)?), Kind::Numeric, to, settings)
                }
                _ => fail!("22023", "cannot cast this jsonb value to type {}", to.sql_name()),
            }
        }
        (Datum::Text(text), _) => parse(text),
        (Datum::Int(value), _) if from == Kind::Bool && to.is_string() => {
            Ok((*value != 0).to_string().into())
        }
        (_, Kind::Text | Kind::Varchar | Kind::Bpchar) => {
            text::format(from.into(), &value, settings).map(Datum::Text)
        }
        (&Datum::Int(micros), Kind::Interval) => {
            Ok(Datum::Interval(Interval { micros, ..Interval::default() }))
        }
        (&Datum::Int(moment), _) if from.is_dated() => {
            let local = if from == Kind::Timestamptz {
                time::to_local(moment, settings.zone()?)?
            } else {
                moment
            };
            Ok(Datum::Int(match to {
                Kind::Timestamptz => time::from_local(local, settings.zone()?)?,
                Kind::Date => time::midnight(local)?,
                Kind::Time if time::is_infinite(local) => return Ok(Datum::Null),
                Kind::Time => local.rem_euclid(DAY),
                _ => local,
            }))
        }
        (&Datum::Int(value), Kind::Bool) => Ok((value != 0).into()),
        (&Datum::Int(value), Kind::Numeric) => Ok(Datum::Numeric(value.into())),
        (&Datum::Int(value), Kind::Float4) => Ok(Datum::Float((value as f32).into())),
        (&Datum::Int(value), Kind::Float8) => Ok(Datum::Float(value as f64)),
        (&Datum::Int(value), _) => to.integer(Some(value)),
        (&Datum::Float(value), Kind::Float4) => narrow(value),
        (&Datum::Float(value), Kind::Numeric) => {
            numeric::from_float(value, if from == Kind::Float4 { 6 } else { 15 })
                .map(Datum::Numeric)
        }
        (Datum::Float(value), _) if to.is_integer() => to.integer(value.round_ties_even().to_i64()),
        (Datum::Numeric(value), _) if to.is_integer() => {
            to.integer(numeric::round(value, 0, RoundingMode::HalfUp).to_i64())
        }
        (Datum::Numeric(value), _) => parse(&numeric::format(value)),
        _ => Ok(value),
    }
}

/// Rounds to a `real`.
pub fn narrow(value: f64) -> Result<Datum> {
    match f64::from(value as f32) {
        narrow if narrow.is_infinite() && value.is_finite() => {
            fail!("22003", "value out of range: overflow")
        }
        0.0 if value != 0.0 => fail!("22003", "value out of range: underflow"),
        narrow => Ok(Datum::Float(narrow)),
    }
}

/// Applies a type's modifier. Only an explicit cast may cut a string short.
pub fn fit(of: Type, value: Datum, explicit: bool) -> Result<Datum> {
    Ok(match (value, of.modifiers().as_slice()) {
        (value, []) => value,
        (Datum::Array(items), _) => Datum::Array(
            items
                .into_iter()
                .map(|item| fit(of.element(), item, explicit))
                .collect::<Result<_>>()?,
        ),
        (Datum::Numeric(value), &[precision, scale]) => {
            Datum::Numeric(numeric::fit(&value, precision, scale)?)
        }
        (Datum::Text(mut text), &[limit]) => {
            let length = usize::try_from(limit).unwrap_or(0);
            if let Some((end, _)) = text.char_indices().nth(length) {
                if !explicit && text[end..].bytes().any(|byte| byte != b' ') {
                    fail!("22001", "value too long for type {of}({limit})");
                }
                text.truncate(end);
            } else if of.kind == Kind::Bpchar {
                text.push_str(&" ".repeat(length - text.chars().count()));
            }
            Datum::Text(text)
        }
        (Datum::Int(moment), &[digits @ 0..6]) if !time::is_infinite(moment) => {
            let unit = 10_i64.pow(6 - digits.unsigned_abs());
            Datum::Int((moment.abs() + unit / 2) / unit * unit * moment.signum())
        }
        (value, _) => value,
    })
}
