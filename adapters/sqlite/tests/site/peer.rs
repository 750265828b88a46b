use std::path::PathBuf;

use bytes::BytesMut;
use tempfile::TempDir;
use tiergate_adapters::frame::{self, backend, frontend};
use tiergate_adapters::{Connection, Grant, Reach, Site, SqlError};
use tiergate_sqlite::SqliteSite;
use tiergate_tests::within;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub struct File {
    _folder: TempDir,
    pub path: PathBuf,
    pub site: SqliteSite,
}

/// Tables named `high*` are out of reach, and those named `low*` can only be read.
pub fn grant() -> Grant {
    let reach = |_: &str, table: &str| match table {
        _ if table.starts_with("high") => Reach::None,
        _ if table.starts_with("low") => Reach::Read,
        _ => Reach::Write,
    };
    Grant::plain("mid", reach)
}

impl File {
    /// A file that SQLite itself has set up.
    pub fn new(setup: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("site.db");
        rusqlite::Connection::open(&path).unwrap().execute_batch(setup).unwrap();
        Self { site: SqliteSite::new("lite", &path), path, _folder: folder }
    }

    pub async fn connect(&self) -> Peer {
        self.connect_as(grant()).await
    }

    pub async fn connect_as(&self, grant: Grant) -> Peer {
        Peer {
            connection: self.site.connect(grant).await.unwrap(),
            input: BytesMut::new(),
            last_error: None,
        }
    }
}

pub struct Peer {
    pub connection: Connection,
    input: BytesMut,
    pub last_error: Option<SqlError>,
}

/// What must match in a message: all but a column's table, and the wording of an error.
pub fn gist(tag: u8, body: &[u8]) -> String {
    let mut reader = frame::Reader(body);
    let text = |bytes: &[u8]| {
        std::str::from_utf8(bytes)
            .map_or_else(|_| format!("{bytes:?}"), |text| text.replace('\0', "␀"))
    };
    let detail = match tag {
        b'E' | b'N' => backend::read_report(body).1.state.as_str().to_owned(),
        b'C' => reader.text().unwrap().to_owned(),
        b'D' => backend::read_row(body)
            .unwrap()
            .iter()
            .map(|value| value.map_or("∅".into(), text))
            .collect::<Vec<_>>()
            .join("|"),
        b'T' => {
            let fields = (0..reader.u16().unwrap()).map(|_| {
                let name = reader.text().unwrap();
                reader.take(6).unwrap();
                format!(
                    "{name}:{}:{:?}",
                    reader.i32().unwrap(),
                    (reader.u16().unwrap() as i16, reader.i32().unwrap(), reader.u16().unwrap())
                )
            });
            fields.collect::<Vec<_>>().join(" ")
        }
        b't' => format!("{body:?}"),
        _ => text(body),
    };
    format!("{} {detail}", tag as char)
}

impl Peer {
    pub async fn send(&mut self, fill: impl FnOnce(&mut BytesMut)) {
        let mut out = BytesMut::new();
        fill(&mut out);
        self.connection.stream.write_all(&out).await.unwrap();
    }

    /// The messages up to and including the next ReadyForQuery.
    pub async fn replies(&mut self) -> Vec<(u8, Vec<u8>)> {
        let mut replies = Vec::new();
        while !matches!(replies.last(), Some((b'Z', _))) {
            match frame::header(&self.input).unwrap() {
                Some((tag, size)) if size <= self.input.len() => {
                    replies.push((tag, self.input.split_to(size)[frame::HEADER..].to_vec()))
                }
                _ => assert_ne!(
                    within("a reply", self.connection.stream.read_buf(&mut self.input))
                        .await
                        .unwrap(),
                    0
                ),
            }
        }
        replies
    }

    /// The rows and the error of the next request, on one line.
    pub async fn outcome(&mut self) -> String {
        let replies = self.replies().await;
        self.last_error = replies
            .iter()
            .find(|(tag, _)| *tag == b'E')
            .map(|(_, body)| backend::read_report(body).1);
        let shown = replies.iter().filter(|(tag, _)| b"DE".contains(tag));
        shown.map(|(tag, body)| gist(*tag, body)[2..].to_owned()).collect::<Vec<_>>().join(", ")
    }

    pub async fn ask(&mut self, sql: &str) -> String {
        self.send(|out| frontend::query(out, sql)).await;
        self.outcome().await
    }

    pub async fn expect(&mut self, cases: &[(&str, &str)]) {
        for (sql, wanted) in cases {
            assert_eq!(self.ask(sql).await, *wanted, "{sql}: {:?}", self.last_error);
        }
    }
}
