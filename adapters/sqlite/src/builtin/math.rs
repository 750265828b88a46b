//! Arithmetic that reports overflow and division by zero.

use bigdecimal::{RoundingMode, Signed};

use super::{Call, Library};
use crate::error::{Result, division_by_zero, fail};
use crate::value::Kind::{Float4, Float8, Int2, Int4, Int8, Numeric};
use crate::value::{Datum, cast, numeric, text};

/// A float result, which may be infinite only if an operand is.
pub fn finite(result: f64, operands: &[Datum]) -> Result<Datum> {
    if result.is_infinite() && operands.iter().all(|value| value.float().is_ok_and(f64::is_finite))
    {
        fail!("22003", "value out of range: overflow");
    }
    text::float(result)
}

fn floats(values: &[Datum], call: &Call<'_>, operate: fn(f64, f64) -> f64) -> Result<Datum> {
    let result = finite(operate(values[0].float()?, values[1].float()?), values)?;
    if call.result == Float4 { cast::narrow(result.float()?) } else { Ok(result) }
}

/// Like [`floats`], where a result of zero from other operands is an underflow.
fn product(values: &[Datum], call: &Call<'_>, operate: fn(f64, f64) -> f64) -> Result<Datum> {
    let result = floats(values, call, operate)?;
    let ordinary =
        |value: &Datum| value.float().is_ok_and(|value| value.is_finite() && value != 0.0);
    if result.float()? == 0.0 && values.iter().all(ordinary) {
        fail!("22003", "value out of range: underflow");
    }
    Ok(result)
}

fn divisor(value: &Datum) -> Result<i64> {
    Some(value.int()?).filter(|&value| value != 0).ok_or_else(division_by_zero)
}

fn rounded(values: &[Datum], mode: RoundingMode) -> Result<Datum> {
    let scale = values.get(1).map_or(Ok(0), Datum::int)?;
    numeric::checked(numeric::round(values[0].numeric()?, scale, mode)).map(Datum::Numeric)
}

fn logarithm(value: &Datum, of: fn(f64) -> f64) -> Result<Datum> {
    match value.float()? {
        0.0 => fail!("2201E", "cannot take logarithm of zero"),
        ..0.0 => fail!("2201E", "cannot take logarithm of a negative number"),
        value => Ok(Datum::Float(of(value))),
    }
}

pub fn add(library: &mut Library) {
    for kind in [Int2, Int4, Int8] {
        let pair = [kind, kind];
        library.add("+", &pair, kind, |v, call| {
            call.result.integer(v[0].int()?.checked_add(v[1].int()?))
        });
        library.add("-", &pair, kind, |v, call| {
            call.result.integer(v[0].int()?.checked_sub(v[1].int()?))
        });
        library.add("*", &pair, kind, |v, call| {
            call.result.integer(v[0].int()?.checked_mul(v[1].int()?))
        });
        library.add("/", &pair, kind, |v, call| {
            call.result.integer(v[0].int()?.checked_div(divisor(&v[1])?))
        });
        library.add("% mod", &pair, kind, |v, _| {
            Ok(Datum::Int(v[0].int()?.wrapping_rem(divisor(&v[1])?)))
        });
        library.add("&", &pair, kind, |v, _| Ok(Datum::Int(v[0].int()? & v[1].int()?)));
        library.add("|", &pair, kind, |v, _| Ok(Datum::Int(v[0].int()? | v[1].int()?)));
        library.add("#", &pair, kind, |v, _| Ok(Datum::Int(v[0].int()? ^ v[1].int()?)));
        library.add("~", &[kind], kind, |v, _| Ok(Datum::Int(!v[0].int()?)));
        library.add("-", &[kind], kind, |v, call| call.result.integer(v[0].int()?.checked_neg()));
        library
            .add("abs @", &[kind], kind, |v, call| call.result.integer(v[0].int()?.checked_abs()));
    }
    library.add("<<", &[Int2, Int4], Int2, |v, _| {
        Ok(Datum::Int(((v[0].int()? as i32).wrapping_shl(v[1].int()? as u32) as i16).into()))
    });
    library.add(">>", &[Int2, Int4], Int2, |v, _| {
        Ok(Datum::Int((v[0].int()? as i32).wrapping_shr(v[1].int()? as u32).into()))
    });
    library.add("<<", &[Int4, Int4], Int4, |v, _| {
        Ok(Datum::Int((v[0].int()? as i32).wrapping_shl(v[1].int()? as u32).into()))
    });
    library.add(">>", &[Int4, Int4], Int4, |v, _| {
        Ok(Datum::Int((v[0].int()? as i32).wrapping_shr(v[1].int()? as u32).into()))
    });
    library.add("<<", &[Int8, Int4], Int8, |v, _| {
        Ok(Datum::Int(v[0].int()?.wrapping_shl(v[1].int()? as u32)))
    });
    library.add(">>", &[Int8, Int4], Int8, |v, _| {
        Ok(Datum::Int(v[0].int()?.wrapping_shr(v[1].int()? as u32)))
    });
    for kind in [Int2, Int4, Int8, Numeric, Float4, Float8] {
        library.add("+", &[kind], kind, |v, _| Ok(v[0].clone()));
    }
    add_floats(library);
    add_numerics(library);
}

fn add_floats(library: &mut Library) {
    for pair in [[Float8, Float8], [Float4, Float4], [Float4, Float8], [Float8, Float4]] {
        let kind = pair[0].max(pair[1]);
        library.add("+", &pair, kind, |v, call| floats(v, call, |left, right| left + right));
        library.add("-", &pair, kind, |v, call| floats(v, call, |left, right| left - right));
        library.add("*", &pair, kind, |v, call| product(v, call, |left, right| left * right));
        library.add("/", &pair, kind, |v, call| match v[1].float()? {
            0.0 => Err(division_by_zero()),
            _ => product(v, call, |left, right| left / right),
        });
    }
    for kind in [Float4, Float8] {
        library.add("-", &[kind], kind, |v, _| Ok(Datum::Float(-v[0].float()?)));
        library.add("abs @", &[kind], kind, |v, _| Ok(Datum::Float(v[0].float()?.abs())));
    }
    macro_rules! plain {
        ($($names:literal $method:ident,)*) => {
            $(library.add($names, &[Float8], Float8, |v, _| finite(v[0].float()?.$method(), v));)*
        };
    }
    plain! {
        "round" round_ties_even, "trunc" trunc, "floor" floor, "ceil ceiling" ceil,
        "cbrt" cbrt, "sin" sin, "cos" cos, "tan" tan, "asin" asin, "acos" acos, "atan" atan,
    }
    library.add("exp", &[Float8], Float8, |v, _| match v[0].float()? {
        power if power.is_finite() && power.exp() == 0.0 => {
            fail!("22003", "value out of range: underflow")
        }
        power => finite(power.exp(), v),
    });
    library.add("sign", &[Float8], Float8, |v, _| {
        v[0].float().map(|value| Datum::Float(if value == 0.0 { 0.0 } else { value.signum() }))
    });
    library.add("sqrt", &[Float8], Float8, |v, _| match v[0].float()? {
        ..0.0 => fail!("2201F", "cannot take square root of a negative number"),
        value => Ok(Datum::Float(value.sqrt())),
    });
    library.add("power pow ^", &[Float8, Float8], Float8, |v, call| {
        let (base, exponent) = (v[0].float()?, v[1].float()?);
        if base == 0.0 && exponent < 0.0 || base < 0.0 && exponent.floor() != exponent {
            fail!("2201F", "this power is undefined or complex");
        }
        product(v, call, f64::powf)
    });
    library.add("ln", &[Float8], Float8, |v, _| logarithm(&v[0], f64::ln));
    library.add("log log10", &[Float8], Float8, |v, _| logarithm(&v[0], f64::log10));
    library.add("pi", &[], Float8, |_, _| Ok(Datum::Float(std::f64::consts::PI)));
}

fn add_numerics(library: &mut Library) {
    let pair = [Numeric, Numeric];
    library.add("+", &pair, Numeric, |v, _| {
        numeric::add(v[0].numeric()?, v[1].numeric()?).map(Datum::Numeric)
    });
    library.add("-", &pair, Numeric, |v, _| {
        numeric::add(v[0].numeric()?, &-v[1].numeric()?.clone()).map(Datum::Numeric)
    });
    library.add("*", &pair, Numeric, |v, _| {
        numeric::multiply(v[0].numeric()?, v[1].numeric()?).map(Datum::Numeric)
    });
    library.add("/", &pair, Numeric, |v, _| {
        numeric::divide(v[0].numeric()?, v[1].numeric()?).map(Datum::Numeric)
    });
    library.add("% mod", &pair, Numeric, |v, _| {
        numeric::remainder(v[0].numeric()?, v[1].numeric()?).map(Datum::Numeric)
    });
    library.add("-", &[Numeric], Numeric, |v, _| Ok(Datum::Numeric(-v[0].numeric()?.clone())));
    library.add("abs @", &[Numeric], Numeric, |v, _| Ok(Datum::Numeric(v[0].numeric()?.abs())));
    library.add("sign", &[Numeric], Numeric, |v, _| Ok(Datum::Numeric(v[0].numeric()?.signum())));
    library.add("floor", &[Numeric], Numeric, |v, _| rounded(v, RoundingMode::Floor));
    library.add("ceil ceiling", &[Numeric], Numeric, |v, _| rounded(v, RoundingMode::Ceiling));
    for arguments in [&[Numeric][..], &[Numeric, Int4]] {
        library.add("round", arguments, Numeric, |v, _| rounded(v, RoundingMode::HalfUp));
        library.add("trunc", arguments, Numeric, |v, _| rounded(v, RoundingMode::Down));
    }
    // Postgres computes these exactly, so falling back on floats would change the answer.
    let inexact: super::Run = |_, _| {
        Err(crate::error::unsupported("a root, power or logarithm of a numeric")
            .with_hint("Cast the argument to float8."))
    };
    library.add("sqrt exp ln log log10", &[Numeric], Numeric, inexact);
    library.add("power pow ^ log", &pair, Numeric, inexact);
}
