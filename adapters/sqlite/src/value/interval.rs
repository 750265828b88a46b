//! Intervals, in Postgres's own style of text.

use jiff::Span;
use jiff::tz::TimeZone;

use super::time::{self, DAY, HOUR, MINUTE, SECOND};
use crate::error::{Result, SqlError, error, fail, unsupported};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

fn overflow() -> SqlError {
    error!("22008", "interval out of range")
}

impl Interval {
    fn new(months: i128, days: i128, micros: i128) -> Result<Self> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Self { months, days, micros }),
            _ => Err(overflow()),
        }
    }

    fn parts(self) -> (i128, i128, i128) {
        (self.months.into(), self.days.into(), self.micros.into())
    }

    pub fn between(later: i64, earlier: i64) -> Result<Self> {
        if time::is_infinite(later) || time::is_infinite(earlier) {
            fail!("22008", "cannot subtract infinite timestamps");
        }
        let micros = later.checked_sub(earlier).ok_or_else(overflow)?;
        Self::new(0, (micros / DAY).into(), (micros % DAY).into())
    }

    /// The length by which intervals compare, with a month as 30 days.
    pub fn length(self) -> i128 {
        let (months, days, micros) = self.parts();
        (months * 30 + days) * i128::from(DAY) + micros
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        let (left, right) = (self.parts(), other.parts());
        Self::new(left.0 + right.0, left.1 + right.1, left.2 + right.2)
    }

    pub fn negated(self) -> Result<Self> {
        let (months, days, micros) = self.parts();
        Self::new(-months, -days, -micros)
    }

    /// Multiplies or divides each part, and passes fractions down to the smaller parts.
    pub fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Self> {
        let round = |value: f64| (value * 1e6).round_ties_even() / 1e6;
        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        let spilled = round(months.fract() * 30.0);
        let seconds = round((days.fract() + spilled.fract()) * 86_400.0);
        let carried = (seconds / 86_400.0).trunc();
        let micros = scale(self.micros as f64) + (seconds - carried * 86_400.0) * 1e6;
        if !micros.is_finite() {
            return Err(overflow());
        }
        let days = days.trunc() + spilled.trunc() + carried;
        Self::new(months as i128, days as i128, micros.round_ties_even() as i128)
    }

    /// Adds this to a moment. Months and days move by the calendar of `zone`.
    pub fn after(self, mut moment: i64, zone: &TimeZone) -> Result<i64> {
        if time::is_infinite(moment) {
            return Ok(moment);
        }
        for span in [Span::new().try_months(self.months), Span::new().try_days(self.days)] {
            let span = span.map_err(|_| time::out_of_range())?;
            if !span.is_zero() {
                let moved = time::to_civil(time::to_local(moment, zone)?)?.checked_add(span);
                moment = time::from_local(
                    time::from_civil(moved.map_err(|_| time::out_of_range())?),
                    zone,
                )?;
            }
        }
        time::shift(moment, self.micros)
    }

    pub fn format(self) -> String {
        let mut parts = Vec::new();
        let mut after_negative = false;
        for (count, unit) in
            [(self.months / 12, "year"), (self.months % 12, "mon"), (self.days, "day")]
        {
            if count != 0 {
                let sign = if after_negative && count > 0 { "+" } else { "" };
                parts.push(format!("{sign}{count} {unit}{}", if count == 1 { "" } else { "s" }));
                after_negative = count < 0;
            }
        }
        if self.micros != 0 || parts.is_empty() {
            let sign = if self.micros < 0 {
                "-"
            } else if after_negative {
                "+"
            } else {
                ""
            };
            parts.push(format!("{sign}{}", time::format_clock(self.micros.unsigned_abs())));
        }
        parts.join(" ")
    }

    pub fn parse(input: &str) -> Result<Self> {
        let invalid = || error!("22007", "invalid input syntax for type interval: \"{input}\"");
        if !input.contains(|letter: char| letter.is_ascii_digit()) {
            return Err(invalid());
        }
        let other_form = || {
            unsupported(format!("the interval \"{input}\""))
                .with_hint("Write it as 1 day 02:00:00.")
        };
        let lower = input.to_ascii_lowercase();
        let mut text = lower.trim_ascii().trim_start_matches('@').trim_ascii_start();
        let (mut total, mut seen) = (Self::default(), Vec::new());
        while !text.is_empty() {
            if text == "ago" {
                return total.negated();
            }
            let start = text;
            let negative = text.starts_with('-');
            text = text.strip_prefix(['+', '-']).unwrap_or(text);
            let (units, part) = match time::take_clock(&mut text) {
                Some((hours, minutes @ ..60, micros @ ..=MINUTE)) => {
                    let micros = hours * HOUR + minutes * MINUTE + micros;
                    (&["h", "m", "s", "ms", "us"][..], Ok(Self { micros, ..Self::default() }))
                }
                Some(_) => fail!("22015", "interval field value out of range: \"{input}\""),
                None => Self::take_quantity(&mut text).ok_or_else(other_form)?,
            };
            // Postgres reads `1:30.5` as minutes and seconds, and `2days3h` as one word.
            let ends_part = |next: char| {
                let short = ["y", "mon", "d", "h", "m", "s"];
                let unit =
                    start[..start.len() - text.len()].rsplit(|c: char| !c.is_alphabetic()).next();
                next.is_ascii_whitespace()
                    || (next.is_ascii_digit() && unit.is_some_and(|unit| short.contains(&unit)))
            };
            if !text.chars().next().is_none_or(ends_part) {
                return Err(other_form());
            }
            if units.iter().any(|unit| seen.contains(unit)) {
                return Err(invalid());
            }
            seen.extend(units);
            let part = part?;
            total = total.plus(if negative { part.negated()? } else { part })?;
            text = text.trim_ascii_start();
        }
        Ok(total)
    }

    /// Also gives the units that it sets, none of which may come twice.
    fn take_quantity(text: &mut &str) -> Option<(&'static [&'static str], Result<Self>)> {
        let after =
            text.trim_start_matches(|letter: char| letter.is_ascii_digit() || letter == '.');
        let count: f64 = text.strip_suffix(after).filter(|it| !it.ends_with('.'))?.parse().ok()?;
        let after = after.trim_ascii_start();
        *text = after.trim_start_matches(|letter: char| letter.is_ascii_alphabetic());
        let seconds: &[_] = if count.fract() == 0.0 { &["s"] } else { &["s", "ms", "us"] };
        let (units, months, days, micros): (&[_], _, _, _) = match after.strip_suffix(*text)? {
            "y" | "yr" | "yrs" | "year" | "years" => {
                return Some((&["y"], Self::new((count * 12.0).round_ties_even() as i128, 0, 0)));
            }
            "mon" | "mons" | "month" | "months" => (&["mon"], 1, 0, 0),
            "w" | "week" | "weeks" => (&["w"], 0, 7, 0),
            "d" | "day" | "days" => (&["d"], 0, 1, 0),
            "h" | "hr" | "hrs" | "hour" | "hours" => (&["h"], 0, 0, HOUR),
            "m" | "min" | "mins" | "minute" | "minutes" => (&["m"], 0, 0, MINUTE),
            "s" | "sec" | "secs" | "second" | "seconds" => (seconds, 0, 0, SECOND),
            "" if text.is_empty() => (seconds, 0, 0, SECOND),
            "ms" | "millisecond" | "milliseconds" => (&["ms"], 0, 0, 1000),
            "us" | "microsecond" | "microseconds" => (&["us"], 0, 0, 1),
            _ => return None,
        };
        Some((units, Self { months, days, micros }.scaled(|part| part * count)))
    }
}
