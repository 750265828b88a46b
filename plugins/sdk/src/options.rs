//! The `options` table of the configuration.

use std::str::FromStr;
use std::time::Duration;

/// A plugin takes the options that it knows. Any that it leaves stop the proxy from starting.
pub struct Options<'a> {
    left: Vec<(&'a str, &'a str)>,
}

impl<'a> Options<'a> {
    pub(crate) fn new(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        Self { left: pairs.collect() }
    }

    pub fn text(&mut self, key: &str) -> Option<&'a str> {
        let at = self.left.iter().position(|(known, _)| *known == key)?;
        Some(self.left.remove(at).1)
    }

    pub fn parse<T: FromStr<Err: std::fmt::Display>>(
        &mut self,
        key: &str,
    ) -> Result<Option<T>, String> {
        let read = |text: &str| text.parse().map_err(|cause| format!("{key} = {text:?}: {cause}"));
        self.text(key).map(read).transpose()
    }

    /// A number and a unit: `us`, `ms`, `s`, `m` or `h`.
    pub fn duration(&mut self, key: &str) -> Result<Option<Duration>, String> {
        let read = |text: &str| {
            duration(text.trim()).ok_or_else(|| {
                format!("{key} = {text:?} is not a time, such as \"500ms\" or \"1s\"")
            })
        };
        self.text(key).map(read).transpose()
    }

    pub(crate) fn finish(self) -> Result<(), String> {
        self.left.first().map_or(Ok(()), |(key, _)| Err(format!("unknown option {key:?}")))
    }
}

fn duration(text: &str) -> Option<Duration> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let seconds = match &text[number.len()..] {
        "us" => 1e-6,
        "ms" => 1e-3,
        "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => return None,
    };
    let time = Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()?;
    // So that it can be added to a time in nanoseconds.
    (time.as_nanos() < 1 << 62).then_some(time)
}
