//! Date and time functions.

use bigdecimal::BigDecimal;
use jiff::civil;
use jiff::tz::TimeZone;

use super::{Call, Library, Volatility};
use crate::error::{Result, division_by_zero, fail, refuse_if, unsupported};
use crate::value::Kind::{
    self, Date, Float8, Int4, Interval, Numeric, Text, Time, Timestamp, Timestamptz,
};
use crate::value::time::{self, DAY, HOUR, MINUTE, SECOND, UNIX_EPOCH};
use crate::value::{Datum, cast, interval};

fn zone_for(kind: Kind, call: &Call<'_>) -> Result<TimeZone> {
    if kind == Timestamptz { call.settings.zone().cloned() } else { Ok(TimeZone::UTC) }
}

fn after(moment: &Datum, by: interval::Interval, call: &Call<'_>) -> Result<Datum> {
    if call.result == Time {
        return Ok(Datum::Int((moment.int()? + by.micros % DAY).rem_euclid(DAY)));
    }
    by.after(moment.int()?, &zone_for(call.result, call)?).map(Datum::Int)
}

fn add_days(date: &Datum, days: i64) -> Result<Datum> {
    time::shift(date.int()?, days.saturating_mul(DAY)).map(Datum::Int)
}

fn unit(value: &Datum) -> Result<String> {
    Ok(value.text()?.to_ascii_lowercase().trim_end_matches('s').to_owned())
}

fn truncate(values: &[Datum], call: &Call<'_>) -> Result<Datum> {
    let (moment, zone) = (values[1].int()?, zone_for(call.result, call)?);
    if time::is_infinite(moment) {
        return Ok(Datum::Int(moment));
    }
    let local = time::to_local(moment, &zone)?;
    let date = time::to_civil(local)?.date();
    let within = |size: i64| Ok(Datum::Int(moment - local.rem_euclid(size)));
    let start = |date: civil::Date| time::from_civil(date.into());
    let day = match unit(&values[0])?.as_str() {
        "microsecond" => return within(1),
        "millisecond" => return within(1000),
        "second" => return within(SECOND),
        "minute" => return within(MINUTE),
        "hour" => return within(HOUR),
        "day" => start(date),
        "week" => start(date) - i64::from(date.weekday().to_monday_zero_offset()) * DAY,
        "month" => start(date.first_of_month()),
        "quarter" => start(civil::date(date.year(), (date.month() - 1) / 3 * 3 + 1, 1)),
        "year" => start(date.first_of_year()),
        other => return Err(unsupported(format!("date_trunc to \"{other}\""))),
    };
    time::from_local(day, &zone).map(Datum::Int)
}

fn clock_field(unit: &str, micros: i64) -> Result<BigDecimal> {
    Ok(match unit {
        "hour" => (micros / HOUR).into(),
        "minute" => (micros % HOUR / MINUTE).into(),
        "second" => BigDecimal::new((micros % MINUTE).into(), 6),
        "millisecond" => BigDecimal::new((micros % MINUTE).into(), 3),
        "microsecond" => (micros % MINUTE).into(),
        other => return Err(unsupported(format!("extracting \"{other}\" from this type"))),
    })
}

fn field(kind: Kind, values: &[Datum], call: &Call<'_>) -> Result<BigDecimal> {
    let unit = unit(&values[0])?;
    if let Datum::Interval(span) = values[1] {
        // Postgres counts whole years as 365.25 days.
        let extra = i128::from(span.months / 12) * i128::from(DAY * 21 / 4);
        return match unit.as_str() {
            "epoch" => Ok(BigDecimal::new((span.length() + extra).into(), 6)),
            "year" => Ok((span.months / 12).into()),
            "month" => Ok((span.months % 12).into()),
            "day" => Ok(span.days.into()),
            _ => clock_field(&unit, span.micros),
        };
    }
    let moment = values[1].int()?;
    refuse_if(time::is_infinite(moment), "extracting from an infinite date")?;
    let local = time::to_local(moment, &zone_for(kind, call)?)?;
    let date = time::to_civil(local)?.date();
    Ok(match (unit.as_str(), kind) {
        ("epoch", Time) => BigDecimal::new(moment.into(), 6),
        (_, Time) => clock_field(&unit, moment)?,
        ("epoch", Date) => ((moment - UNIX_EPOCH) / SECOND).into(),
        ("epoch", _) => BigDecimal::new((moment - UNIX_EPOCH).into(), 6),
        ("year", _) => date.year().into(),
        ("isoyear", _) => date.iso_week_date().year().into(),
        ("quarter", _) => ((date.month() + 2) / 3).into(),
        ("month", _) => date.month().into(),
        ("week", _) => date.iso_week_date().week().into(),
        ("day", _) => date.day().into(),
        ("dow", _) => date.weekday().to_sunday_zero_offset().into(),
        ("isodow", _) => date.weekday().to_monday_one_offset().into(),
        ("doy", _) => date.day_of_year().into(),
        (_, Date) if call.result == Numeric => {
            return Err(unsupported(format!("extracting \"{unit}\" from a date")));
        }
        _ => clock_field(&unit, local.rem_euclid(DAY))?,
    })
}

fn extract(kind: Kind, values: &[Datum], call: &Call<'_>) -> Result<Datum> {
    let value = Datum::Numeric(field(kind, values, call)?);
    cast::cast(value, Numeric.into(), call.result.into(), true, call.settings)
}

/// `to_char` with the common patterns. Any other letter is refused, since it may be a pattern.
fn to_char(local: i64, mut pattern: &str) -> Result<Datum> {
    const PATTERNS: [(&str, &str); 16] = [
        ("YYYY", "%Y"),
        ("YY", "%y"),
        ("MM", "%m"),
        ("DDD", "%j"),
        ("DD", "%d"),
        ("HH24", "%H"),
        ("HH12", "%I"),
        ("HH", "%I"),
        ("MI", "%M"),
        ("SS", "%S"),
        ("MS", "%3f"),
        ("US", "%6f"),
        ("Mon", "%b"),
        ("Dy", "%a"),
        ("AM", "%p"),
        ("PM", "%p"),
    ];
    if time::is_infinite(local) || pattern.is_empty() {
        return Ok(Datum::Null);
    }
    let (civil, mut out) = (time::to_civil(local)?, String::new());
    refuse_if(pattern.contains("SSSS"), "this to_char pattern")?;
    while let Some(letter) = pattern.chars().next() {
        if let Some((name, format)) = PATTERNS.iter().find(|(name, _)| pattern.starts_with(name)) {
            out.push_str(&civil.strftime(format).to_string());
            pattern = &pattern[name.len()..];
        } else if let Some((quoted, rest)) =
            pattern.strip_prefix('"').and_then(|rest| rest.split_once('"'))
        {
            out.push_str(quoted);
            pattern = rest;
        } else {
            refuse_if(
                letter.is_ascii_alphabetic() || "\\\"".contains(letter),
                "this to_char pattern",
            )?;
            out.push(letter);
            pattern = &pattern[letter.len_utf8()..];
        }
    }
    Ok(out.into())
}

pub fn add(library: &mut Library) {
    add_arithmetic(library);
    library.add("now transaction_timestamp", &[], Timestamptz, |_, call| {
        Ok(Datum::Int(call.settings.now))
    });
    library.add("statement_timestamp", &[], Timestamptz, |_, call| {
        Ok(Datum::Int(call.settings.statement_start))
    });
    library.add("clock_timestamp", &[], Timestamptz, |_, _| Ok(Datum::Int(time::clock())));
    library.mark("clock_timestamp", |builtin| builtin.volatility = Volatility::Volatile);
    for kind in [Timestamp, Timestamptz] {
        library.add("date_trunc", &[Text, kind], kind, |v, call| truncate(v, call));
    }
    for (name, result) in [("extract", Numeric), ("date_part", Float8)] {
        library.add(name, &[Text, Date], result, |v, call| extract(Date, v, call));
        library.add(name, &[Text, Time], result, |v, call| extract(Time, v, call));
        library.add(name, &[Text, Timestamp], result, |v, call| extract(Timestamp, v, call));
        library.add(name, &[Text, Timestamptz], result, |v, call| extract(Timestamptz, v, call));
        library.add(name, &[Text, Interval], result, |v, call| extract(Interval, v, call));
    }
    library.add("timezone", &[Text, Timestamptz], Timestamp, |v, _| {
        time::to_local(v[1].int()?, &time::named_zone(v[0].text()?)?).map(Datum::Int)
    });
    library.add("timezone", &[Text, Timestamp], Timestamptz, |v, _| {
        time::from_local(v[1].int()?, &time::named_zone(v[0].text()?)?).map(Datum::Int)
    });
    library.add("to_timestamp", &[Float8], Timestamptz, |v, _| {
        let micros = (v[0].float()? + (UNIX_EPOCH / SECOND) as f64) * 1e6;
        time::shift(0, micros.round_ties_even() as i64).map(Datum::Int)
    });
    library.add("to_char", &[Timestamp, Text], Text, |v, _| to_char(v[0].int()?, v[1].text()?));
    library.add("to_char", &[Timestamptz, Text], Text, |v, call| {
        to_char(time::to_local(v[0].int()?, call.settings.zone()?)?, v[1].text()?)
    });
    library.add("make_date", &[Int4, Int4, Int4], Date, |v, call| {
        let text = format!("{:04}-{}-{}", v[0].int()?, v[1].int()?, v[2].int()?);
        time::parse(Date, &text, call.settings).map(Datum::Int)
    });
}

fn add_arithmetic(library: &mut Library) {
    for (kind, result) in
        [(Date, Timestamp), (Timestamp, Timestamp), (Timestamptz, Timestamptz), (Time, Time)]
    {
        library.add("+", &[kind, Interval], result, |v, call| after(&v[0], v[1].interval()?, call));
        library.add("+", &[Interval, kind], result, |v, call| after(&v[1], v[0].interval()?, call));
        library.add("-", &[kind, Interval], result, |v, call| {
            after(&v[0], v[1].interval()?.negated()?, call)
        });
    }
    for kind in [Timestamp, Timestamptz, Time] {
        library.add("-", &[kind, kind], Interval, |v, _| {
            interval::Interval::between(v[0].int()?, v[1].int()?).map(Datum::Interval)
        });
    }
    library.add("+", &[Date, Int4], Date, |v, _| add_days(&v[0], v[1].int()?));
    library.add("+", &[Int4, Date], Date, |v, _| add_days(&v[1], v[0].int()?));
    library.add("-", &[Date, Int4], Date, |v, _| add_days(&v[0], -v[1].int()?));
    library.add("-", &[Date, Date], Int4, |v, _| {
        match interval::Interval::between(v[0].int()?, v[1].int()?) {
            Ok(span) => Ok(Datum::Int(span.days.into())),
            Err(_) => fail!("22008", "cannot subtract infinite dates"),
        }
    });
    library.add("+", &[Interval, Interval], Interval, |v, _| {
        v[0].interval()?.plus(v[1].interval()?).map(Datum::Interval)
    });
    library.add("-", &[Interval, Interval], Interval, |v, _| {
        v[0].interval()?.plus(v[1].interval()?.negated()?).map(Datum::Interval)
    });
    library.add("-", &[Interval], Interval, |v, _| v[0].interval()?.negated().map(Datum::Interval));
    library.add("*", &[Interval, Float8], Interval, |v, _| times(&v[0], v[1].float()?));
    library.add("*", &[Float8, Interval], Interval, |v, _| times(&v[1], v[0].float()?));
    library.add("/", &[Interval, Float8], Interval, |v, _| match v[1].float()? {
        0.0 => Err(division_by_zero()),
        divisor => v[0].interval()?.scaled(|part| part / divisor).map(Datum::Interval),
    });
}

fn times(span: &Datum, factor: f64) -> Result<Datum> {
    span.interval()?.scaled(|part| part * factor).map(Datum::Interval)
}
