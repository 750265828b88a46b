//! Values to and from Postgres's binary format.

use bigdecimal::{BigDecimal, Signed, Zero};
use bytes::{BufMut, BytesMut};
use tiergate_adapters::frame::Reader;

use super::interval::Interval;
use super::time::{self, DAY};
use super::{Datum, Kind, Type, mismatch, numeric, text, utf8};
use crate::error::{Result, SqlError, error, fail, refuse_if, unsupported};
use crate::settings::DEFAULTS;

const NEGATIVE: u16 = 0x4000;

fn malformed() -> SqlError {
    error!("22P03", "incorrect binary data format")
}

fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| malformed())
}

pub fn parse(of: Type, bytes: &[u8]) -> Result<Datum> {
    if of.array {
        return parse_array(of.element(), Reader(bytes));
    }
    let int8 = || exactly(bytes).map(i64::from_be_bytes);
    Ok(match of.kind {
        Kind::Bool => (exactly(bytes)? != [0]).into(),
        Kind::Int2 => Datum::Int(i16::from_be_bytes(exactly(bytes)?).into()),
        Kind::Int4 => Datum::Int(i32::from_be_bytes(exactly(bytes)?).into()),
        Kind::Oid => Datum::Int(u32::from_be_bytes(exactly(bytes)?).into()),
        kind if kind >= Kind::Regclass => return Err(unsupported(format!("{of} in binary"))),
        Kind::Int8 => Datum::Int(int8()?),
        Kind::Float4 => text::float(f32::from_be_bytes(exactly(bytes)?).into())?,
        Kind::Float8 => text::float(f64::from_be_bytes(exactly(bytes)?))?,
        Kind::Numeric => Datum::Numeric(parse_numeric(Reader(bytes))?),
        Kind::Bytea => Datum::Bytes(bytes.to_vec()),
        Kind::Date => Datum::Int(match i32::from_be_bytes(exactly(bytes)?) {
            i32::MAX => i64::MAX,
            i32::MIN => i64::MIN,
            days => time::shift(0, i64::from(days).saturating_mul(DAY))?,
        }),
        Kind::Timestamp | Kind::Timestamptz => Datum::Int(time::shift(int8()?, 0)?),
        Kind::Time => match int8()? {
            micros @ 0..=DAY => Datum::Int(micros),
            _ => fail!("22008", "time out of range"),
        },
        Kind::Interval => {
            let all = i128::from_be_bytes(exactly(bytes)?);
            Datum::Interval(Interval {
                micros: (all >> 64) as i64,
                days: (all >> 32) as i32,
                months: all as i32,
            })
        }
        Kind::Uuid => text::uuid(bytes).ok_or_else(malformed)?,
        Kind::Jsonb => {
            text::parse(of, utf8(bytes.strip_prefix(&[1]).ok_or_else(malformed)?)?, &DEFAULTS)?
        }
        _ => text::parse(of, utf8(bytes)?, &DEFAULTS)?,
    })
}

fn parse_array(element: Type, mut body: Reader<'_>) -> Result<Datum> {
    let (dimensions, flags, oid) = (body.i32()?, body.i32()?, body.i32()?);
    if dimensions < 0 || flags & !1 != 0 {
        return Err(malformed());
    }
    refuse_if(dimensions > 1, "an array of several dimensions")?;
    if Type::from_oid(oid.cast_unsigned()) != Some(element.unmodified()) {
        fail!("42804", "binary data has array element type {oid} instead of expected {element}");
    }
    let (count, start) = if dimensions == 1 { (body.i32()?, body.i32()?) } else { (0, 1) };
    if count < 0 {
        return Err(malformed());
    }
    refuse_if(start != 1 && count > 0, "an array that does not start at 1")?;
    let items =
        (0..count).map(|_| body.value()?.map_or(Ok(Datum::Null), |item| parse(element, item)));
    let items = items.collect::<Result<_>>()?;
    body.finish().map(|()| Datum::Array(items))
}

fn parse_numeric(mut body: Reader<'_>) -> Result<BigDecimal> {
    let (count, weight, sign, scale) =
        (body.u16()?, body.u16()?.cast_signed(), body.u16()?, body.u16()?);
    refuse_if(sign & !NEGATIVE != 0, "a numeric NaN or infinity")?;
    let mut digits = if sign == NEGATIVE { "-0" } else { "0" }.to_owned();
    for _ in 0..count {
        match body.u16()? {
            digit @ ..10_000 => digits.push_str(&format!("{digit:04}")),
            _ => return Err(malformed()),
        }
    }
    body.finish()?;
    let exponent = 4 * (i64::from(weight) + 1 - i64::from(count));
    let value = BigDecimal::new(digits.parse().map_err(|_| malformed())?, -exponent);
    numeric::checked(value.with_scale(scale.into()))
}

/// Appends a value with its length before it.
pub fn put(of: Type, value: &Datum, out: &mut BytesMut) -> Result<()> {
    let start = out.len();
    out.put_i32(-1);
    match (value, of.kind) {
        (Datum::Null, _) => return Ok(()),
        (Datum::Int(value), Kind::Bool) => out.put_u8(*value as u8),
        (Datum::Int(value), Kind::Int2) => out.put_i16(*value as i16),
        (Datum::Int(value), Kind::Int4 | Kind::Oid) => out.put_i32(*value as i32),
        (Datum::Text(text), Kind::Char) => out.put_u8(text.bytes().next().unwrap_or(0)),
        (_, kind) if kind >= Kind::Regclass => return Err(unsupported(format!("{of} in binary"))),
        (Datum::Int(i64::MAX), Kind::Date) => out.put_i32(i32::MAX),
        (Datum::Int(i64::MIN), Kind::Date) => out.put_i32(i32::MIN),
        (Datum::Int(value), Kind::Date) => out.put_i32((value / DAY) as i32),
        (Datum::Int(value), _) => out.put_i64(*value),
        (Datum::Float(value), Kind::Float4) => out.put_f32(*value as f32),
        (Datum::Float(value), _) => out.put_f64(*value),
        (Datum::Numeric(value), _) => put_numeric(value, out),
        (Datum::Text(uuid), Kind::Uuid) => {
            out.put_slice(&text::unhex(&uuid.replace('-', "")).ok_or_else(mismatch)?)
        }
        (Datum::Text(text), kind) => {
            out.put_bytes(1, usize::from(kind == Kind::Jsonb));
            out.put_slice(text.as_bytes());
        }
        (Datum::Bytes(bytes), _) => out.put_slice(bytes),
        (Datum::Interval(value), _) => {
            out.put_i64(value.micros);
            out.put_i32(value.days);
            out.put_i32(value.months);
        }
        (Datum::Array(items), _) => {
            out.put_i32((!items.is_empty()).into());
            out.put_i32(items.iter().any(Datum::is_null).into());
            out.put_u32(of.element().oid());
            if !items.is_empty() {
                out.put_i32(items.len() as i32);
                out.put_i32(1);
            }
            items.iter().try_for_each(|item| put(of.element(), item, out))?;
        }
    }
    let length = (out.len() - start - 4) as i32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

fn put_numeric(value: &BigDecimal, out: &mut BytesMut) {
    let fraction_groups = (numeric::scale(value) + 3) / 4;
    let text = numeric::unscaled(value, fraction_groups * 4).magnitude().to_string();
    let group =
        |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit & 15));
    let mut groups: Vec<u16> = text.as_bytes().rchunks(4).rev().map(group).collect();
    let weight = if value.is_zero() { 0 } else { groups.len() as i64 - fraction_groups - 1 };
    while groups.pop_if(|group| *group == 0).is_some() {}
    out.put_u16(groups.len() as u16);
    out.put_i16(weight as i16);
    out.put_u16(if value.is_negative() { NEGATIVE } else { 0 });
    out.put_u16(numeric::scale(value) as u16);
    groups.into_iter().for_each(|group| out.put_u16(group));
}
