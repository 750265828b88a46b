//! A connection's settings. A clone is a snapshot, which is how transactions undo changes.
//!
//! A value that cannot be honoured is still accepted: the statement that depends on it is refused.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::tz::{Offset, TimeZone};

use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::text::parse_bool;

/// What Postgres reports at login and whenever it changes.
pub const REPORTED: [(&str, &str); 11] = [
    ("application_name", ""),
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("default_transaction_read_only", "off"),
    ("in_hot_standby", "off"),
    ("integer_datetimes", "on"),
    ("IntervalStyle", "postgres"),
    ("server_encoding", "UTF8"),
    ("server_version", "15.0"),
    ("standard_conforming_strings", "on"),
    ("TimeZone", "UTC"),
];

const OTHERS: [(&str, &str); 34] = [
    ("array_nulls", "on"),
    ("bytea_output", "hex"),
    ("check_function_bodies", "on"),
    ("client_min_messages", "notice"),
    ("default_table_access_method", "heap"),
    ("default_tablespace", ""),
    ("default_transaction_deferrable", "off"),
    ("default_transaction_isolation", "read committed"),
    ("effective_cache_size", "4GB"),
    ("enable_indexscan", "on"),
    ("enable_seqscan", "on"),
    ("escape_string_warning", "on"),
    ("extra_float_digits", "1"),
    ("idle_in_transaction_session_timeout", "0"),
    ("idle_session_timeout", "0"),
    ("is_superuser", "off"),
    ("jit", "on"),
    ("lc_collate", "C"),
    ("lock_timeout", "0"),
    ("maintenance_work_mem", "64MB"),
    ("max_identifier_length", "63"),
    ("plan_cache_mode", "auto"),
    ("random_page_cost", "4"),
    ("row_security", "on"),
    ("search_path", "\"$user\", public"),
    ("server_version_num", "150000"),
    ("statement_timeout", "0"),
    ("synchronize_seqscans", "on"),
    ("synchronous_commit", "on"),
    ("transaction_deferrable", "off"),
    ("transaction_isolation", "read committed"),
    ("transaction_read_only", "off"),
    ("work_mem", "4MB"),
    ("xmloption", "content"),
];

const FIXED: [&str; 8] = [
    "in_hot_standby",
    "integer_datetimes",
    "is_superuser",
    "lc_collate",
    "max_identifier_length",
    "server_encoding",
    "server_version",
    "server_version_num",
];

const MAX_SETTINGS: usize = 1000;
const TIME_UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];

/// The defaults, under which values take their stored form.
pub static DEFAULTS: LazyLock<Settings> = LazyLock::new(|| {
    let mut settings = Settings::default();
    settings.derive();
    settings
});

#[derive(Clone, Default)]
pub struct Settings {
    values: Arc<Values>,
    /// When the transaction began.
    pub now: i64,
    pub statement_start: i64,
    /// The last serial key that this connection generated.
    pub last_key: Option<i64>,
    zone: Option<TimeZone>,
    iso_dates: bool,
    plain_intervals: bool,
    pub escape_bytea: bool,
    pub extra_float_digits: i32,
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub read_only: bool,
    /// Whether the transaction reads from one snapshot.
    pub repeatable: bool,
}

#[derive(Clone, Default)]
struct Values {
    session: BTreeMap<String, String>,
    local: BTreeMap<String, String>,
}

fn known(name: &str) -> Option<(&'static str, &'static str)> {
    REPORTED.iter().chain(&OTHERS).copied().find(|(known, _)| known.eq_ignore_ascii_case(name))
}

/// A setting's name as SHOW spells it.
pub fn spelling(name: &str) -> &str {
    known(name).map_or(name, |(spelling, _)| spelling)
}

impl Settings {
    pub fn find(&self, name: &str) -> Option<&str> {
        let name = name.to_ascii_lowercase();
        match self.values.local.get(&name).or_else(|| self.values.session.get(&name)) {
            Some(value) => Some(value),
            None if name.starts_with("transaction_") => self.find(&format!("default_{name}")),
            None => known(&name).map(|(_, default)| default),
        }
    }

    pub fn get(&self, name: &str) -> Result<&str> {
        self.find(name)
            .ok_or_else(|| error!("42704", "unrecognized configuration parameter \"{name}\""))
    }

    /// Sets a value, or with `None` resets it.
    pub fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<()> {
        let name = name.to_ascii_lowercase();
        if FIXED.contains(&name.as_str()) {
            fail!("55P02", "parameter \"{name}\" cannot be changed");
        }
        if !name.contains('.') && !name.starts_with("enable_") {
            self.get(&name)?;
        }
        let value = match value {
            Some(value) => self.normalise(&name, value)?,
            None => known(&name).map_or("", |(_, default)| default).to_owned(),
        };
        let values = Arc::make_mut(&mut self.values);
        if values.session.len() + values.local.len() >= MAX_SETTINGS {
            fail!("54000", "a connection can hold at most {MAX_SETTINGS} settings");
        }
        if local || name.starts_with("transaction_") {
            values.local.insert(name, value);
        } else {
            values.local.remove(&name);
            values.session.insert(name, value);
        }
        self.derive();
        Ok(())
    }

    pub fn reset_all(&mut self) {
        Arc::make_mut(&mut self.values).session.clear();
        self.derive();
    }

    pub fn same_values(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.values, &other.values)
    }

    pub fn restore(&mut self, snapshot: &Self) {
        if !self.same_values(snapshot) {
            self.values = Arc::clone(&snapshot.values);
            self.derive();
        }
    }

    pub fn end_transaction(&mut self) {
        if !self.values.local.is_empty() {
            Arc::make_mut(&mut self.values).local.clear();
            self.derive();
        }
    }

    pub fn zone(&self) -> Result<&TimeZone> {
        self.zone.as_ref().ok_or_else(|| unsupported("this TimeZone"))
    }

    pub fn require_iso_dates(&self) -> Result<()> {
        refuse_if(!self.iso_dates, "a DateStyle other than ISO")
    }

    pub fn require_plain_intervals(&self) -> Result<()> {
        refuse_if(!self.plain_intervals, "an IntervalStyle other than postgres")
    }

    fn derive(&mut self) {
        let this = self.clone();
        let value = |name| this.find(name).unwrap_or_default();
        let timeout =
            |name| milliseconds(value(name)).filter(|&ms| ms > 0).map(Duration::from_millis);
        self.zone = find_zone(value("timezone"));
        self.iso_dates = value("datestyle").starts_with("ISO");
        self.plain_intervals = value("intervalstyle") == "postgres";
        self.escape_bytea = value("bytea_output") == "escape";
        self.extra_float_digits = value("extra_float_digits").parse().unwrap_or(1);
        self.statement_timeout = timeout("statement_timeout");
        self.lock_timeout = timeout("lock_timeout");
        self.read_only = value("transaction_read_only") == "on";
        self.repeatable = !value("transaction_isolation").starts_with("read ");
    }

    fn normalise(&self, name: &str, value: &str) -> Result<String> {
        let lower = value.to_ascii_lowercase();
        let one_of = |choices: &[&str]| choices.contains(&lower.as_str()).then(|| lower.clone());
        let normal = match name {
            "timezone" => match find_zone(value) {
                Some(zone) => Some(
                    zone.iana_name()
                        .filter(|_| !value.contains(char::is_numeric))
                        .unwrap_or(value)
                        .to_owned(),
                ),
                None => value.contains(char::is_numeric).then(|| value.to_owned()),
            },
            "datestyle" => date_style(self.get(name)?, &lower),
            "intervalstyle" => {
                one_of(&["postgres", "postgres_verbose", "sql_standard", "iso_8601"])
            }
            "bytea_output" => one_of(&["hex", "escape"]),
            "extra_float_digits" => {
                value.parse::<i32>().ok().filter(|n| (-15..=3).contains(n)).map(|n| n.to_string())
            }
            "client_encoding" => {
                refuse_if(one_of(&["utf8", "utf-8", "unicode"]).is_none(), "this client_encoding")?;
                Some("UTF8".to_owned())
            }
            "standard_conforming_strings" | "array_nulls" => {
                refuse_if(parse_bool(value) != Some(true), &format!("turning off {name}"))?;
                Some("on".to_owned())
            }
            _ if name.contains('.') => Some(value.to_owned()),
            _ if name.ends_with("_isolation") => {
                one_of(&["read uncommitted", "read committed", "repeatable read", "serializable"])
            }
            _ if name.ends_with("_read_only") => {
                parse_bool(value).map(|on| if on { "on" } else { "off" }.to_owned())
            }
            _ if name.ends_with("_timeout") => milliseconds(value).map(|ms| {
                let unit = TIME_UNITS.iter().find(|(_, size)| ms > 0 && ms % size == 0);
                unit.map_or("0".to_owned(), |(unit, size)| format!("{}{unit}", ms / size))
            }),
            _ => Some(value.to_owned()),
        };
        normal.ok_or_else(|| {
            error!("22023", "invalid value for parameter \"{}\": \"{value}\"", spelling(name))
        })
    }
}

fn date_style(current: &str, wanted: &str) -> Option<String> {
    let (mut style, mut order) = current.split_once(", ")?;
    for word in wanted.split(',') {
        match word.trim() {
            "iso" => style = "ISO",
            "sql" => style = "SQL",
            "postgres" => style = "Postgres",
            "german" => (style, order) = ("German", "DMY"),
            "mdy" | "us" | "noneuropean" => order = "MDY",
            "dmy" | "euro" | "european" => order = "DMY",
            "ymd" => order = "YMD",
            _ => return None,
        }
    }
    Some(format!("{style}, {order}"))
}

fn milliseconds(value: &str) -> Option<u64> {
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let unit = if unit.is_empty() { "ms" } else { unit.trim() };
    let (_, size) = TIME_UNITS.iter().find(|(name, _)| *name == unit)?;
    let total = (number.trim().parse::<f64>().ok()? * *size as f64).round();
    (0.0..=f64::from(i32::MAX)).contains(&total).then_some(total as u64)
}

/// A zone by name, by POSIX rule, or by hours east.
pub fn find_zone(name: &str) -> Option<TimeZone> {
    if name.eq_ignore_ascii_case("utc") {
        return Some(TimeZone::UTC);
    }
    if let Ok(hours) = name.parse::<f64>() {
        let offset = Offset::from_seconds((hours * 3600.0) as i32).ok();
        return offset.filter(|_| hours.is_finite()).map(TimeZone::fixed);
    }
    let posix = if name.starts_with(['+', '-']) { format!("UTC{name}") } else { name.to_owned() };
    TimeZone::get(name).or_else(|_| TimeZone::posix(&posix)).ok()
}
