//! A Postgres URL, with the TLS options of libpq that tokio-postgres does not read.

use std::error::Error;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use tokio_postgres::config::SslNegotiation;

use crate::settings;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
const SYSTEM: &str = "system";

/// libpq's `sslmode`, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// Whose word is taken for a server's certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Roots {
    System,
    File(PathBuf),
}

pub struct PostgresUrl {
    /// Everything but the options below.
    pub config: tokio_postgres::Config,
    pub mode: SslMode,
    pub roots: Option<Roots>,
    /// The files of the certificate and key that the server is shown.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl PostgresUrl {
    pub fn parse(url: &str) -> Result<Self, String> {
        let (base, options) = split(url);
        let (mut mode, mut roots, mut certificate, mut key) = (None, None, None, None);
        let mut others = Vec::new();
        for option in options {
            let (name, value) = decode(option);
            let file = (!value.is_empty()).then(|| PathBuf::from(&value));
            match name.as_str() {
                "sslmode" => mode = Some(SslMode::parse(&value)?),
                "sslrootcert" if value == SYSTEM => roots = Some(Roots::System),
                "sslrootcert" => roots = file.map(Roots::File),
                "sslcert" => certificate = file,
                "sslkey" => key = file,
                _ => others.push(option),
            }
        }
        let config: tokio_postgres::Config =
            join(base, &others).parse().map_err(|error: tokio_postgres::Error| {
                let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
                format!(
                    "not a Postgres URL: {cause}; percent-encode any @ / ? or % in the password"
                )
            })?;
        let system = roots == Some(Roots::System);
        let mode = mode.unwrap_or(if system { SslMode::VerifyFull } else { SslMode::Prefer });
        let conflict = if system && mode != SslMode::VerifyFull {
            "sslrootcert=system needs sslmode=verify-full, since anyone can get such a certificate"
        } else if mode >= SslMode::VerifyCa && roots.is_none() {
            "this sslmode checks the server's certificate; add sslrootcert=FILE or sslrootcert=system"
        } else if certificate.is_some() != key.is_some() {
            "sslcert and sslkey go together; give both"
        } else if config.get_ssl_negotiation() == SslNegotiation::Direct && mode < SslMode::Require
        {
            "sslnegotiation=direct needs sslmode=require or stronger"
        } else {
            return Ok(Self { config, mode, roots, identity: certificate.zip(key) });
        };
        Err(conflict.into())
    }
}

impl SslMode {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(match text {
            "disable" => Self::Disable,
            "allow" => Self::Allow,
            "prefer" => Self::Prefer,
            "require" => Self::Require,
            "verify-ca" => Self::VerifyCa,
            "verify-full" => Self::VerifyFull,
            _ => {
                let all = "disable, allow, prefer, require, verify-ca and verify-full";
                return Err(format!("sslmode must be one of {all}"));
            }
        })
    }
}

/// The URL, with each file that it names relative to `folder` made absolute.
pub(crate) fn anchor(url: &str, folder: &Path) -> Result<String, String> {
    let (base, options) = split(url);
    let anchored = options.into_iter().map(|option| {
        let (name, value) = decode(option);
        let is_file =
            name == "sslcert" || name == "sslkey" || name == "sslrootcert" && value != SYSTEM;
        if !is_file || value.is_empty() {
            return Ok(option.to_owned());
        }
        let file = settings::path(&value, folder)?;
        Ok(format!("{name}={}", percent_encode(file.as_os_str().as_bytes(), ESCAPED)))
    });
    Ok(join(base, &anchored.collect::<Result<Vec<_>, String>>()?))
}

/// Splits where tokio-postgres does: the password runs to the first `@`, even past a `?`.
fn split(url: &str) -> (&str, Vec<&str>) {
    let host = url.find('@').unwrap_or(0);
    match url[host..].find('?') {
        Some(mark) => (&url[..host + mark], url[host + mark + 1..].split('&').collect()),
        None => (url, Vec::new()),
    }
}

fn join<S: std::borrow::Borrow<str>>(base: &str, options: &[S]) -> String {
    if options.is_empty() { base.to_owned() } else { format!("{base}?{}", options.join("&")) }
}

/// An option with no `=` gets no name, and so is left for tokio-postgres to refuse.
fn decode(option: &str) -> (String, String) {
    let (name, value) = option.split_once('=').unwrap_or_default();
    let plain = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    (plain(name), plain(value))
}
