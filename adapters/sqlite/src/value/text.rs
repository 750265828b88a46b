//! Values to and from Postgres's text format.

use std::num::IntErrorKind;

use bigdecimal::BigDecimal;

use super::interval::Interval;
use super::{Datum, Kind, Type, array, json, numeric, time};
use crate::error::{Result, error, fail, invalid_input, refuse_if};
use crate::settings::Settings;

/// Reads a value. The type's modifier is not applied.
pub fn parse(of: Type, text: &str, settings: &Settings) -> Result<Datum> {
    if of.array {
        let items = array::parse(text)?.into_iter();
        let item = |item: Option<String>| {
            item.map_or(Ok(Datum::Null), |item| parse(of.element(), &item, settings))
        };
        return items.map(item).collect::<Result<_>>().map(Datum::Array);
    }
    let invalid = || invalid_input(of.kind.sql_name(), text);
    let range = || error!("22003", "value \"{text}\" is out of range for type {of}");
    Ok(match of.kind {
        Kind::Bool => parse_bool(text).ok_or_else(invalid)?.into(),
        Kind::Int2 | Kind::Int4 | Kind::Oid | Kind::Int8 => {
            match text.trim_ascii().parse::<i64>() {
                Ok(value) if of.kind.holds(value) => Datum::Int(value),
                Err(cause)
                    if matches!(cause.kind(), IntErrorKind::Empty | IntErrorKind::InvalidDigit) =>
                {
                    return Err(invalid());
                }
                _ => return Err(range()),
            }
        }
        Kind::Float4 | Kind::Float8 => {
            let digits = text.trim_ascii();
            let value = match of.kind {
                Kind::Float4 => digits.parse::<f32>().map(f64::from),
                _ => digits.parse(),
            };
            let value = value.map_err(|_| invalid())?;
            let mantissa = digits.split(['e', 'E']).next().unwrap_or_default();
            if (value.is_infinite() || value == 0.0)
                && mantissa.contains(|digit| ('1'..='9').contains(&digit))
            {
                return Err(range());
            }
            float(value)?
        }
        Kind::Numeric => Datum::Numeric(numeric::parse(text)?),
        Kind::Unknown | Kind::Void | Kind::Bpchar | Kind::Varchar | Kind::Text => text.into(),
        Kind::Regclass | Kind::Regtype | Kind::Regnamespace => text.into(),
        Kind::Char => text.chars().take(1).collect::<String>().into(),
        Kind::Bytea => Datum::Bytes(parse_bytea(text)?),
        Kind::Date | Kind::Timestamp | Kind::Timestamptz | Kind::Time => {
            Datum::Int(time::parse(of.kind, text, settings)?)
        }
        Kind::Interval => {
            // Other styles give a leading sign another meaning.
            if text.contains('-') {
                settings.require_plain_intervals()?;
            }
            Datum::Interval(Interval::parse(text)?)
        }
        Kind::Uuid => {
            let bare =
                text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
            let grouped = bare.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0);
            let bytes = unhex(&bare.replace('-', "")).filter(|_| grouped);
            bytes.and_then(|bytes| uuid(&bytes)).ok_or_else(invalid)?
        }
        Kind::Json => json::open(text).map(|_| text.into())?,
        Kind::Jsonb => json::normalise(text)?.into(),
    })
}

/// Writes a value that is not NULL.
pub fn format(of: Type, value: &Datum, settings: &Settings) -> Result<String> {
    Ok(match value {
        Datum::Null => String::new(),
        Datum::Int(value) => match of.kind {
            Kind::Bool => if *value == 0 { "f" } else { "t" }.to_owned(),
            Kind::Time => time::format_plain(of.kind, *value)?,
            kind if kind.is_dated() => {
                settings.require_iso_dates()?;
                match kind {
                    Kind::Timestamptz => time::format_zoned(*value, settings.zone()?, false)?,
                    _ => time::format_plain(kind, *value)?,
                }
            }
            _ => value.to_string(),
        },
        Datum::Float(value) => format_float(of.kind, *value, settings.extra_float_digits),
        Datum::Numeric(value) => numeric::format(value),
        Datum::Text(text) => text.clone(),
        Datum::Bytes(bytes) if settings.escape_bytea => bytes
            .iter()
            .map(|&byte| match byte {
                b'\\' => "\\\\".to_owned(),
                b' '..=b'~' => char::from(byte).to_string(),
                _ => format!("\\{byte:03o}"),
            })
            .collect(),
        Datum::Bytes(bytes) => format!("\\x{}", hex(bytes)),
        Datum::Interval(value) => settings.require_plain_intervals().map(|()| value.format())?,
        Datum::Array(items) => {
            let item = |item: &Datum| {
                (!item.is_null()).then(|| format(of.element(), item, settings)).transpose()
            };
            array::format(&items.iter().map(item).collect::<Result<Vec<_>>>()?)
        }
    })
}

/// SQLite would turn a NaN into NULL.
pub fn float(value: f64) -> Result<Datum> {
    refuse_if(value.is_nan(), "NaN").map(|()| Datum::Float(value))
}

pub fn parse_bool(text: &str) -> Option<bool> {
    let word = text.trim_ascii().to_ascii_lowercase();
    let starts = |whole: &str| !word.is_empty() && whole.starts_with(&word);
    match word.as_str() {
        "1" | "on" => Some(true),
        "0" | "of" | "off" => Some(false),
        _ if starts("true") || starts("yes") => Some(true),
        _ if starts("false") || starts("no") => Some(false),
        _ => None,
    }
}

/// The fewest digits that read back as `value`, in scientific form. Unlike Rust, Postgres rounds
/// a tie to even, and will not use a number that lies just halfway to the next float.
fn shortest(kind: Kind, value: f64) -> String {
    let (narrow, single) = (kind == Kind::Float4, value as f32);
    let (first, neighbours, whole_from) = if narrow {
        (format!("{single:e}"), [single.next_down(), single.next_up()].map(f64::from), 1e7)
    } else {
        (format!("{value:e}"), [value.next_down(), value.next_up()], 1e15)
    };
    let halfway = |text: &str| {
        let exact = |value: f64| BigDecimal::try_from(value).ok();
        let twice = text.parse::<BigDecimal>().ok().map(|number| number.double());
        neighbours.iter().any(|&other| exact(other).zip(exact(value)).map(|(a, b)| a + b) == twice)
    };
    let fits = |text: &String| {
        let same = if narrow { text.parse() == Ok(single) } else { text.parse() == Ok(value) };
        same && !(value.abs() > whole_from && halfway(text))
    };
    let least = first.bytes().take_while(|&byte| byte != b'e').filter(u8::is_ascii_digit).count();
    let rounded = |digits: usize| format!("{value:.*e}", digits.saturating_sub(1));
    let mut tries = [rounded(least), first].into_iter().chain((least + 1..17).map(rounded));
    tries.find(fits).unwrap_or_else(|| rounded(17))
}

/// Writes a number with a small exponent out in full.
fn positional(mantissa: &str, exponent: i32) -> String {
    let sign = if mantissa.starts_with('-') { "-" } else { "" };
    let zeros = "0".repeat(exponent.min(0).unsigned_abs() as usize);
    let point = exponent.max(0) as usize + 1;
    let digits = format!("{:0<point$}", zeros + &mantissa.replace(['-', '.'], ""));
    let (whole, fraction) = digits.split_at(point);
    format!("{sign}{whole}.{}", fraction.trim_end_matches('0')).trim_end_matches('.').to_owned()
}

fn format_float(kind: Kind, value: f64, extra_digits: i32) -> String {
    if value.is_infinite() {
        return if value > 0.0 { "Infinity" } else { "-Infinity" }.to_owned();
    }
    let sure = if kind == Kind::Float4 { 6 } else { 15 };
    let digits = (sure + extra_digits.min(0)).max(1);
    let scientific = match (extra_digits > 0, kind) {
        (true, _) => shortest(kind, value),
        (false, _) => format!("{value:.*e}", digits as usize - 1),
    };
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if (-4..digits).contains(&exponent) {
        return positional(mantissa, exponent);
    }
    format!("{}e{exponent:+03}", mantissa.trim_end_matches('0').trim_end_matches('.'))
}

pub fn hex(bytes: &[u8]) -> String {
    let digit = |value: u8| char::from(b"0123456789abcdef"[usize::from(value)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let pairs = text.as_bytes().chunks(2);
    pairs.map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8)).collect()
}

pub fn uuid(bytes: &[u8]) -> Option<Datum> {
    let text = hex(<&[u8; 16]>::try_from(bytes).ok()?);
    Some([&text[..8], &text[8..12], &text[12..16], &text[16..20], &text[20..]].join("-").into())
}

fn parse_bytea(text: &str) -> Result<Vec<u8>> {
    if let Some(digits) = text.strip_prefix("\\x") {
        // Spaces may stand between bytes, but not inside one.
        let groups: Option<Vec<_>> = digits.split([' ', '\t', '\n', '\r']).map(unhex).collect();
        return groups
            .map(|groups| groups.concat())
            .ok_or_else(|| error!("22023", "invalid hexadecimal data"));
    }
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high & 7) << 6 | (middle & 7) << 3 | low & 7, rest)
            }
            [b'\\', ..] => fail!("22P02", "invalid input syntax for type bytea"),
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
    }
}
