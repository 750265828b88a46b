//! Dates, times and timestamps, in ISO form, for the years 1 to 9999 and the two infinities.

use std::fmt::Write;

use jiff::civil::{self, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::Kind;
use crate::error::{Result, SqlError, error, unsupported};
use crate::settings::{Settings, find_zone};

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// The start of 1970.
pub const UNIX_EPOCH: i64 = -946_684_800 * SECOND;
const EPOCH: DateTime = civil::datetime(2000, 1, 1, 0, 0, 0, 0);

pub fn clock() -> i64 {
    Timestamp::now().as_microsecond() + UNIX_EPOCH
}

pub fn is_infinite(moment: i64) -> bool {
    moment == i64::MAX || moment == i64::MIN
}

pub fn out_of_range() -> SqlError {
    unsupported("a date outside the years 1 to 9999")
}

pub fn to_civil(moment: i64) -> Result<DateTime> {
    let civil = EPOCH.checked_add(SignedDuration::from_micros(moment)).ok();
    civil.filter(|civil| civil.year() >= 1).ok_or_else(out_of_range)
}

pub fn from_civil(civil: DateTime) -> i64 {
    civil.duration_since(EPOCH).as_micros() as i64
}

/// Moves a moment, leaving an infinite one where it is.
pub fn shift(moment: i64, by: i64) -> Result<i64> {
    if is_infinite(moment) {
        return Ok(moment);
    }
    let moved = moment.checked_add(by).ok_or_else(out_of_range)?;
    to_civil(moved).map(|_| moved)
}

pub fn midnight(moment: i64) -> Result<i64> {
    shift(moment, -moment.rem_euclid(DAY))
}

pub fn offset_at(moment: i64, zone: &TimeZone) -> i64 {
    let seconds = moment.saturating_sub(UNIX_EPOCH).div_euclid(SECOND);
    let instant = Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX);
    i64::from(zone.to_offset(instant).seconds()) * SECOND
}

pub fn to_local(moment: i64, zone: &TimeZone) -> Result<i64> {
    shift(moment, offset_at(moment, zone))
}

pub fn from_local(local: i64, zone: &TimeZone) -> Result<i64> {
    if is_infinite(local) {
        return Ok(local);
    }
    let offset = match zone.to_ambiguous_timestamp(to_civil(local)?).offset() {
        AmbiguousOffset::Unambiguous { offset }
        | AmbiguousOffset::Gap { before: offset, .. }
        | AmbiguousOffset::Fold { after: offset, .. } => offset,
    };
    shift(local, -i64::from(offset.seconds()) * SECOND)
}

/// A zone named in a value. Postgres reads a short name as an abbreviation with a fixed offset.
pub fn named_zone(name: &str) -> Result<TimeZone> {
    let utc = ["utc", "gmt", "z"].iter().any(|word| name.eq_ignore_ascii_case(word));
    let zone =
        if utc { Some(TimeZone::UTC) } else { find_zone(name).filter(|_| name.contains('/')) };
    zone.ok_or_else(|| unsupported(format!("time zone \"{name}\"")))
}

/// `HH:MM:SS` and any fraction. The hours may pass 24.
pub fn format_clock(micros: u64) -> String {
    let (seconds, fraction) = (micros / SECOND as u64, micros % SECOND as u64);
    let mut text = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    if fraction > 0 {
        text.push_str(format!(".{fraction:06}").trim_end_matches('0'));
    }
    text
}

/// The text without a zone, which sorts bytewise in the order of time.
pub fn format_plain(kind: Kind, moment: i64) -> Result<String> {
    let clock = || format_clock(moment.rem_euclid(DAY).unsigned_abs());
    Ok(match (kind, moment) {
        (Kind::Time, _) => format_clock(moment.unsigned_abs()),
        (_, i64::MAX) => "infinity".to_owned(),
        (_, i64::MIN) => "-infinity".to_owned(),
        (Kind::Date, _) => to_civil(moment)?.date().to_string(),
        _ => format!("{} {}", to_civil(moment)?.date(), clock()),
    })
}

/// A timestamp in `zone` with its offset, whose minutes are left out when zero unless `full`.
pub fn format_zoned(moment: i64, zone: &TimeZone, full: bool) -> Result<String> {
    let mut text = format_plain(Kind::Timestamp, to_local(moment, zone)?)?;
    if !is_infinite(moment) {
        let offset = offset_at(moment, zone);
        let clock = format_clock(offset.unsigned_abs());
        let clock = clock.strip_suffix(":00").unwrap_or(&clock);
        let clock = if full { clock } else { clock.strip_suffix(":00").unwrap_or(clock) };
        let _ = write!(text, "{}{clock}", if offset < 0 { '-' } else { '+' });
    }
    Ok(text)
}

fn number(text: &mut &str, widths: std::ops::RangeInclusive<usize>) -> Option<i64> {
    let width = text.bytes().take_while(u8::is_ascii_digit).count();
    let (digits, rest) = text.split_at(width);
    *text = rest;
    digits.parse().ok().filter(|_| widths.contains(&width))
}

fn skip(text: &mut &str, mark: char) -> Option<()> {
    *text = text.strip_prefix(mark)?;
    Some(())
}

fn take_date(text: &mut &str) -> Option<(i64, i64, i64)> {
    let mut rest = *text;
    let year = number(&mut rest, 4..=4)?;
    skip(&mut rest, '-')?;
    let month = number(&mut rest, 1..=2)?;
    skip(&mut rest, '-')?;
    let day = number(&mut rest, 1..=2)?;
    *text = rest;
    Some((year, month, day))
}

/// Reads `H:M[:S[.f]]` as hours, minutes and microseconds.
pub fn take_clock(text: &mut &str) -> Option<(i64, i64, i64)> {
    let mut rest = *text;
    let hours = number(&mut rest, 1..=9)?;
    skip(&mut rest, ':')?;
    let minutes = number(&mut rest, 1..=2)?;
    let mut micros = 0;
    if skip(&mut rest, ':').is_some() {
        micros = number(&mut rest, 1..=2)? * SECOND;
        if let Some(digits) = rest.strip_prefix('.') {
            let (fraction, after) =
                rest.split_at(1 + digits.bytes().take_while(u8::is_ascii_digit).count());
            micros += (fraction.parse::<f64>().ok()? * 1e6).round_ties_even() as i64;
            rest = after;
        }
    }
    *text = rest;
    Some((hours, minutes, micros))
}

fn parse_offset(text: &str) -> Option<i64> {
    let mut rest = text.strip_prefix(['+', '-'])?;
    let (hours, minutes, micros) = take_clock(&mut rest).or_else(|| {
        let long = rest.len() > 2;
        number(&mut rest, 1..=4).map(|n| if long { (n / 100, n % 100, 0) } else { (n, 0, 0) })
    })?;
    let sign = if text.starts_with('-') { -1 } else { 1 };
    (rest.is_empty() && hours < 16 && minutes < 60 && micros < MINUTE && !text.contains('.'))
        .then(|| sign * (hours * HOUR + minutes * MINUTE + micros))
}

pub fn parse(kind: Kind, input: &str, settings: &Settings) -> Result<i64> {
    let mut text = input.trim_ascii();
    if !text.contains(|letter: char| letter.is_ascii_digit()) {
        return parse_word(kind, input, settings);
    }
    let range = || error!("22008", "date/time field value out of range: \"{input}\"");
    let other_form = || {
        unsupported(format!("the date or time \"{input}\""))
            .with_hint("Write it as 2024-01-31 23:59:00+00.")
    };
    let day = match take_date(&mut text) {
        Some((year, month, day)) => {
            let date = civil::Date::new(year as i16, month as i8, day as i8).ok();
            from_civil(date.filter(|_| year > 0).ok_or_else(range)?.into())
        }
        None if kind == Kind::Time => 0,
        None => return Err(other_form()),
    };
    if text.starts_with('-') {
        return Err(other_form());
    }
    let after_mark = text.strip_prefix(['T', 't']);
    text = after_mark.unwrap_or(text).trim_ascii_start();
    let clock = match take_clock(&mut text) {
        Some((hours @ ..=24, minutes @ ..60, micros @ ..=MINUTE)) => {
            hours * HOUR + minutes * MINUTE + micros
        }
        Some(_) => return Err(range()),
        None if kind == Kind::Time || after_mark.is_some() => return Err(other_form()),
        None => 0,
    };
    if clock > DAY {
        return Err(range());
    }
    let (local, zone) = (shift(day, clock)?, text.trim_ascii_start());
    let instant = match parse_offset(zone) {
        Some(offset) => Some(shift(local, -offset)?),
        None if zone.is_empty() => None,
        None => Some(from_local(local, &named_zone(zone).map_err(|_| other_form())?)?),
    };
    match (kind, instant) {
        (Kind::Date, _) => Ok(day),
        (Kind::Time, _) => Ok(clock),
        (Kind::Timestamp, _) => Ok(local),
        (_, Some(instant)) => Ok(instant),
        (_, None) => from_local(local, settings.zone()?),
    }
}

fn parse_word(kind: Kind, input: &str, settings: &Settings) -> Result<i64> {
    let local = || to_local(settings.now, settings.zone()?);
    let days = match (input.trim_ascii().to_ascii_lowercase().as_str(), kind) {
        ("now", Kind::Timestamptz) => return Ok(settings.now),
        ("now", Kind::Timestamp) => return local(),
        ("now", Kind::Time) => return Ok(local()?.rem_euclid(DAY)),
        (_, Kind::Time) => None,
        ("infinity", _) => return Ok(i64::MAX),
        ("-infinity", _) => return Ok(i64::MIN),
        ("epoch", _) => return Ok(UNIX_EPOCH),
        ("now" | "today", _) => Some(0),
        ("tomorrow", _) => Some(1),
        ("yesterday", _) => Some(-1),
        _ => None,
    };
    let days = days.ok_or_else(|| {
        error!("22007", "invalid input syntax for type {}: \"{input}\"", kind.sql_name())
    })?;
    let day = shift(midnight(local()?)?, days * DAY)?;
    if kind == Kind::Timestamptz { from_local(day, settings.zone()?) } else { Ok(day) }
}
