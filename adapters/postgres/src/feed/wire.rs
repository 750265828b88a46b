//! The proxy's own side of a bare connection, which the driver cannot take into replication.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tiergate_adapters::feed::{Cursor, discreet};
use tiergate_adapters::frame::{self, HEADER, backend, frontend};
use tiergate_adapters::{Backend, Connection, SqlError, Stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

/// The longest that a server may take to answer.
const SILENCE: Duration = Duration::from_secs(1800);
const BUFFER: usize = 64 << 10;

/// Values have one text form, whatever the site's defaults are.
const SETUP: &str = "SET search_path = pg_catalog, pg_temp; \
    SELECT count(set_config(name, value, false)) FROM pg_settings JOIN (VALUES \
    ('DateStyle', 'ISO, MDY'), ('TimeZone', 'UTC'), ('IntervalStyle', 'postgres'), \
    ('extra_float_digits', '3'), ('bytea_output', 'hex'), ('lc_monetary', 'C'), \
    ('xmloption', 'content'), ('array_nulls', 'on'), ('row_security', 'off'), ('jit', 'off'), \
    ('synchronous_commit', 'on'), ('client_min_messages', 'error'), ('lock_timeout', '30s'), \
    ('statement_timeout', '0'), ('transaction_timeout', '0'), ('idle_session_timeout', '0'), \
    ('idle_in_transaction_session_timeout', '0')) wanted (name, value) USING (name)";

/// After an error it must be dropped.
pub struct Wire {
    site: String,
    stream: Box<dyn Stream>,
    pub backend: Arc<dyn Backend>,
    input: BytesMut,
    pub out: BytesMut,
}

/// A row of text, in which NULL is empty.
pub struct Record(pub Vec<String>);

impl Record {
    pub fn get<T: FromStr>(&self, index: usize) -> Result<T, SqlError> {
        self.0.get(index).and_then(|text| text.parse().ok()).ok_or_else(unexpected)
    }

    pub fn flag(&self, index: usize) -> bool {
        self.0.get(index).is_some_and(|text| text == "t")
    }

    pub fn cursor(&self, index: usize) -> Result<Cursor, SqlError> {
        let half = |text| u32::from_str_radix(text, 16).ok().map(u64::from);
        let halves = self.0.get(index).and_then(|text| text.split_once('/'));
        halves.and_then(|(high, low)| Some(half(high)? << 32 | half(low)?)).ok_or_else(unexpected)
    }
}

pub fn unexpected() -> SqlError {
    SqlError::protocol("the site gave an answer that cannot be understood")
}

/// An array of text, as a parameter.
pub fn array<'a>(items: impl IntoIterator<Item = Option<&'a str>>) -> String {
    let mut out = String::from("{");
    for item in items {
        out.push_str(if out.len() > 1 { "," } else { "" });
        match item {
            None => out.push_str("NULL"),
            Some(text) if text.contains(['"', '\\']) => {
                out.extend(["\"", &text.replace('\\', "\\\\").replace('"', "\\\""), "\""]);
            }
            Some(text) => out.extend(["\"", text, "\""]),
        }
    }
    out + "}"
}

impl Wire {
    pub async fn new(site: &str, connection: Connection) -> Result<Self, SqlError> {
        let Connection { stream, backend } = connection;
        let (input, out) = Default::default();
        let mut wire = Self { site: site.to_owned(), stream, backend, input, out };
        wire.script(SETUP).await?;
        Ok(wire)
    }

    pub async fn send(&mut self) -> Result<(), SqlError> {
        let out = std::mem::take(&mut self.out);
        let write = async { self.stream.write_all(&out).await.and(self.stream.flush().await) };
        let written = timeout(SILENCE, write).await.unwrap_or_else(|late| Err(late.into()));
        written.map_err(|cause| SqlError::unreachable(&self.site, cause))
    }

    /// The next message that is no notice, unless the server is silent for this long.
    pub async fn poll(&mut self, patience: Duration) -> Result<Option<(u8, BytesMut)>, SqlError> {
        loop {
            match frame::header(&self.input)?.filter(|(_, size)| *size <= self.input.len()) {
                Some((tag, size)) => {
                    let mut body = self.input.split_to(size);
                    body.advance(HEADER);
                    match tag {
                        b'E' => return Err(discreet(&backend::read_report(&body).1)),
                        b'N' | b'S' => {}
                        _ => return Ok(Some((tag, body))),
                    }
                }
                None => {
                    self.input.reserve(BUFFER);
                    match timeout(patience, self.stream.read_buf(&mut self.input)).await {
                        Err(_) => return Ok(None),
                        Ok(Ok(0)) => return Err(self.lost("it closed the connection")),
                        Ok(Ok(_)) => {}
                        Ok(Err(cause)) => return Err(self.lost(&cause.to_string())),
                    }
                }
            }
        }
    }

    pub fn lost(&self, why: &str) -> SqlError {
        SqlError::unreachable(&self.site, why)
    }

    pub async fn receive(&mut self) -> Result<(u8, BytesMut), SqlError> {
        self.poll(SILENCE).await?.ok_or_else(|| self.lost("it has fallen silent"))
    }

    /// Sends what is queued, and gives the answer's rows and its last tag.
    async fn exchange(&mut self) -> Result<(Vec<Record>, String), SqlError> {
        self.send().await?;
        let (mut rows, mut tag) = (Vec::new(), String::new());
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        loop {
            match self.receive().await? {
                (b'D', body) => {
                    let values = backend::read_row(&body)?.into_iter();
                    rows.push(Record(values.map(|it| text(it.unwrap_or_default())).collect()));
                }
                (b'C', body) => tag = text(body.strip_suffix(b"\0").unwrap_or(&body)),
                (b'Z', _) => return Ok((rows, tag)),
                _ => {}
            }
        }
    }

    /// Runs a simple query, which is all that a replication connection takes.
    pub async fn script(&mut self, sql: &str) -> Result<Vec<Record>, SqlError> {
        frontend::query(&mut self.out, sql);
        Ok(self.exchange().await?.0)
    }

    async fn call(
        &mut self,
        sql: &str,
        values: &[&str],
    ) -> Result<(Vec<Record>, String), SqlError> {
        frontend::parse(&mut self.out, "", sql, &[]);
        let values: Vec<_> = values.iter().copied().map(Some).collect();
        frontend::bind_text(&mut self.out, "", "", &values);
        frontend::execute(&mut self.out, "", 0);
        frontend::sync(&mut self.out);
        self.exchange().await
    }

    pub async fn rows(&mut self, sql: &str, values: &[&str]) -> Result<Vec<Record>, SqlError> {
        Ok(self.call(sql, values).await?.0)
    }

    pub async fn one(&mut self, sql: &str, values: &[&str]) -> Result<Record, SqlError> {
        self.rows(sql, values).await?.pop().ok_or_else(unexpected)
    }

    /// Gives how many rows a statement changed.
    pub async fn execute(&mut self, sql: &str, values: &[&str]) -> Result<usize, SqlError> {
        let (_, tag) = self.call(sql, values).await?;
        Ok(tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0))
    }
}
