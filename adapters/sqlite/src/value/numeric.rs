//! Exact decimals with Postgres's rules for the scale of each result. NaN and infinity are refused.

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Signed, Zero};

use crate::error::{Result, division_by_zero, error, fail, invalid_input, refuse_if};

const MAX_WHOLE_DIGITS: i64 = 131_072;
pub const MAX_SCALE: i64 = 16_383;

pub fn scale(value: &BigDecimal) -> i64 {
    value.fractional_digit_count()
}

/// How many digits stand before the point; negative for leading zeros after it.
fn whole_digits(value: &BigDecimal) -> i64 {
    (value.digits() as i64).saturating_sub(scale(value))
}

/// Checks the range, and gives a scale that is not negative.
pub fn checked(value: BigDecimal) -> Result<BigDecimal> {
    if whole_digits(&value) > MAX_WHOLE_DIGITS || scale(&value) > MAX_SCALE {
        fail!("22003", "value overflows numeric format");
    }
    Ok(if scale(&value) < 0 { value.with_scale(0) } else { value })
}

pub fn parse(text: &str) -> Result<BigDecimal> {
    let trimmed = text.trim_ascii();
    let unsigned = trimmed.strip_prefix(['+', '-']).unwrap_or(trimmed);
    let special = ["nan", "inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word));
    refuse_if(special, "a numeric NaN or infinity")?;
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    if digits.len() as i64 > MAX_WHOLE_DIGITS + MAX_SCALE {
        fail!("22003", "value overflows numeric format");
    }
    let plain = digits.bytes().all(|byte| byte.is_ascii_digit());
    let (true, Ok(digits), Ok(exponent)) =
        (plain, digits.parse::<BigInt>(), exponent.parse::<i32>())
    else {
        return Err(invalid_input("numeric", text));
    };
    let digits = if trimmed.starts_with('-') { -digits } else { digits };
    checked(BigDecimal::new(digits, fraction.len() as i64 - i64::from(exponent)))
}

/// Converts as Postgres does, keeping only the digits that a float is sure of.
pub fn from_float(value: f64, digits: usize) -> Result<BigDecimal> {
    checked(parse(&format!("{value:.*e}", digits - 1))?.normalized())
}

pub fn format(value: &BigDecimal) -> String {
    let (digits, scale) = value.as_bigint_and_exponent();
    let scale = usize::try_from(scale).unwrap_or(0);
    let mut text = format!("{:0>width$}", digits.magnitude().to_string(), width = scale + 1);
    if scale > 0 {
        text.insert(text.len() - scale, '.');
    }
    if digits.is_negative() {
        text.insert(0, '-');
    }
    text
}

pub fn round(value: &BigDecimal, scale: i64, mode: RoundingMode) -> BigDecimal {
    let scale = scale.clamp(-MAX_WHOLE_DIGITS, MAX_SCALE);
    value.with_scale_round(scale, mode).with_scale(scale.max(0))
}

/// Fits a value to `numeric(precision, scale)`.
pub fn fit(value: &BigDecimal, precision: i32, scale: i32) -> Result<BigDecimal> {
    let value = round(value, scale.into(), RoundingMode::HalfUp);
    let room = precision - scale;
    if !value.is_zero() && whole_digits(&value) > room.into() {
        return Err(error!("22003", "numeric field overflow").with_detail(format!(
            "A field with precision {precision}, scale {scale} must round to an absolute value \
             less than 10^{room}."
        )));
    }
    Ok(value)
}

pub fn add(left: &BigDecimal, right: &BigDecimal) -> Result<BigDecimal> {
    checked((left + right).with_scale(scale(left).max(scale(right))))
}

pub fn multiply(left: &BigDecimal, right: &BigDecimal) -> Result<BigDecimal> {
    checked(round(&(left * right), scale(left) + scale(right), RoundingMode::HalfUp))
}

/// The weight and value of the first digit in base 10,000.
fn leading(value: &BigDecimal) -> (i64, BigInt) {
    if value.is_zero() {
        return (0, BigInt::zero());
    }
    let weight = (whole_digits(value) - 1).div_euclid(4);
    (weight, unscaled(&value.abs(), -4 * weight))
}

/// The value times ten to the `scale`, truncated.
pub fn unscaled(value: &BigDecimal, scale: i64) -> BigInt {
    value.with_scale(scale).into_bigint_and_exponent().0
}

pub fn divide(left: &BigDecimal, right: &BigDecimal) -> Result<BigDecimal> {
    if right.is_zero() {
        return Err(division_by_zero());
    }
    // Postgres aims for 16 significant digits, estimated from the leading digits alone.
    let ((left_weight, left_digit), (right_weight, right_digit)) = (leading(left), leading(right));
    let weight = left_weight - right_weight - i64::from(left_digit <= right_digit);
    let shared = scale(left).max(scale(right));
    let wanted = (16 - 4 * weight).max(shared).clamp(0, 1000);
    let quotient = unscaled(left, shared + wanted + 1) / unscaled(right, shared);
    checked(round(&BigDecimal::new(quotient, wanted + 1), wanted, RoundingMode::HalfUp))
}

pub fn remainder(left: &BigDecimal, right: &BigDecimal) -> Result<BigDecimal> {
    if right.is_zero() {
        return Err(division_by_zero());
    }
    let shared = scale(left).max(scale(right));
    Ok(BigDecimal::new(unscaled(left, shared) % unscaled(right, shared), shared))
}

/// Orders two texts of numerics. Anything else sorts after them, bytewise.
pub fn compare_texts(left: &str, right: &str) -> std::cmp::Ordering {
    // Conversion to a float keeps order, so it settles all but near ties.
    if let (Ok(left), Ok(right)) = (left.parse::<f64>(), right.parse::<f64>())
        && let Some(order) = left.partial_cmp(&right).filter(|order| order.is_ne())
    {
        return order;
    }
    parse(left).map_err(|_| left).cmp(&parse(right).map_err(|_| right))
}
