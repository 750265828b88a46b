//! The adapter against real servers.

mod catalog;
mod connections;
mod recovery;
mod stamp;
mod waits;

use bytes::BytesMut;
use tiergate_adapters::frame::{self, backend, frontend};
use tiergate_adapters::{Connection, Grant, Reach, Site, SqlError};
use tiergate_postgres::PostgresSite;
use tiergate_tests::{Database, Kind, within};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

async fn site_with(setup: &str) -> (Database, PostgresSite) {
    let database = Kind::Postgres.database(setup).await;
    let site = PostgresSite::new("main", &database.url()).unwrap();
    (database, site)
}

async fn connect(site: &PostgresSite) -> Result<Connection, SqlError> {
    site.connect(Grant::plain("low", |_, _| Reach::Write)).await
}

/// The first value of each row, and the SQLSTATE of each error or notice.
async fn ask(connection: &mut Connection, sql: &str) -> Vec<String> {
    let mut buffer = BytesMut::new();
    frontend::query(&mut buffer, sql);
    connection.stream.write_all_buf(&mut buffer).await.unwrap();
    while frame::split(&buffer).all(|(tag, _)| tag != b'Z') {
        assert!(within(sql, connection.stream.read_buf(&mut buffer)).await.unwrap() > 0);
    }
    let gist = |(tag, body)| match tag {
        b'D' => Some(String::from_utf8_lossy(backend::read_row(body).unwrap()[0]?).into_owned()),
        b'E' | b'N' => Some(backend::read_report(body).1.state.as_str().to_owned()),
        _ => None,
    };
    frame::split(&buffer).filter_map(gist).collect()
}
