//! Durations and sizes, written as Postgres writes them.

use std::time::Duration;

const DAY: u64 = 86_400_000;

/// From a millisecond to a year, so that every wait is bounded and no deadline overflows.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let units =
        [("ms", 1), ("s", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000), ("d", DAY)];
    match scaled(text, &units) {
        Some(millis) if (1..=365 * DAY).contains(&millis) => Ok(Duration::from_millis(millis)),
        Some(_) => Err(format!("must be from 1ms to 365d, not {text:?}")),
        None => Err(format!(
            "{text:?} is not a duration; write a number and a unit (ms, s, m, h or d), as in \"30s\""
        )),
    }
}

/// In bytes, from a kilobyte to `most_gigabytes`.
pub(crate) fn size(text: &str, most_gigabytes: u64) -> Result<usize, String> {
    let units = [("", 1), ("b", 1), ("kb", 1 << 10), ("mb", 1 << 20), ("gb", 1 << 30)];
    let bytes = scaled(text, &units).ok_or_else(|| {
        format!(
            "{text:?} is not a size; write a number and a unit (B, kB, MB or GB), as in \"64MB\""
        )
    })?;
    usize::try_from(bytes)
        .ok()
        .filter(|_| (1 << 10..=most_gigabytes << 30).contains(&bytes))
        .ok_or_else(|| format!("must be from 1kB to {most_gigabytes}GB, not {text:?}"))
}

fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let (_, scale) =
        units.iter().find(|(unit, _)| unit.eq_ignore_ascii_case(&text[number.len()..]))?;
    // The cast saturates, and each caller refuses both extremes.
    Some((number.trim().parse::<f64>().ok()? * *scale as f64).round() as u64)
}
