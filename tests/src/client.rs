//! A tokio-postgres client, with shorthands that panic on surprise and name the statement.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio_postgres::error::DbError;
use tokio_postgres::tls::NoTlsStream;
use tokio_postgres::{AsyncMessage, Connection, Error, NoTls, SimpleQueryMessage};

use crate::{Login, within};

/// Dereferences to the driver's own client; wrap calls to that in [`within`]. Dropping it closes
/// the socket with no goodbye.
pub struct Client {
    driver: tokio_postgres::Client,
    connection: AbortHandle,
    notices: Arc<Mutex<Vec<DbError>>>,
}

impl Client {
    pub async fn connect(login: &Login) -> Result<Self, Error> {
        Self::connect_with(&settings(login)).await
    }

    pub async fn connect_with(config: &tokio_postgres::Config) -> Result<Self, Error> {
        within("a login", config.connect(NoTls)).await.map(Self::drive)
    }

    /// A query's rows, over a connection of its own. By the time it returns the backend has exited,
    /// so the server's views and limits no longer count it.
    pub(crate) async fn visit(login: &Login, sql: &str) -> Vec<String> {
        let socket = std::net::TcpStream::connect(("127.0.0.1", login.port))
            .unwrap_or_else(|cause| panic!("{login:?}: {cause}"));
        socket.set_nonblocking(true).and_then(|()| socket.set_nodelay(true)).unwrap();
        let [socket, mut twin] =
            [socket.try_clone().unwrap(), socket].map(|it| TcpStream::from_std(it).unwrap());
        let session = within("a login", settings(login).connect_raw(socket, NoTls)).await;
        let client = Self::drive(session.unwrap_or_else(|cause| panic!("{login:?}: {cause:?}")));
        let rows = client.rows(sql).await;
        drop(client);
        // Postgres leaves its end of the socket open until the backend's process is gone.
        twin.shutdown().await.ok();
        within("the backend to exit", twin.read_to_end(&mut Vec::new())).await.ok();
        rows
    }

    fn drive<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(
        (driver, mut connection): (tokio_postgres::Client, Connection<S, NoTlsStream>),
    ) -> Self {
        let notices = Arc::<Mutex<Vec<_>>>::default();
        let heard = Arc::clone(&notices);
        let connection = tokio::spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|cx| connection.poll_message(cx)).await
            {
                if let AsyncMessage::Notice(notice) = message {
                    heard.lock().unwrap().push(notice);
                }
            }
        });
        Self { driver, connection: connection.abort_handle(), notices }
    }

    /// Sends a simple query. Each row is its values joined by `|`, with NULL as `NULL`.
    pub async fn try_rows(&self, sql: &str) -> Result<Vec<String>, Error> {
        let messages = within(sql, self.driver.simple_query(sql)).await?;
        let rows = messages.iter().filter_map(|message| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            let values: Vec<_> = (0..row.len()).map(|at| row.get(at).unwrap_or("NULL")).collect();
            Some(values.join("|"))
        });
        Ok(rows.collect())
    }

    /// The rows of a query that must succeed.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        self.try_rows(sql).await.unwrap_or_else(|cause| panic!("{sql}: {cause:?}"))
    }

    /// A query's only row.
    pub async fn one(&self, sql: &str) -> String {
        only(sql, self.rows(sql).await)
    }

    /// Runs statements that must succeed.
    pub async fn run(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// `ok`, or the SQLSTATE.
    pub async fn outcome(&self, sql: &str) -> String {
        state(self.try_rows(sql).await)
    }

    /// The error of a statement that must fail with `state`.
    pub async fn fails(&self, state: &str, sql: &str) -> Refusal {
        let refusal = match self.try_rows(sql).await {
            Ok(rows) => panic!("{sql}: expected {state}, but it gave {rows:?}"),
            Err(error) => Refusal::from(error),
        };
        assert_eq!(refusal.state, state, "{sql}: {refusal:?}");
        refusal
    }

    /// The notices and warnings since the last call.
    pub fn take_notices(&self) -> Vec<DbError> {
        std::mem::take(&mut self.notices.lock().unwrap())
    }

    /// Sends a cancel request for this session.
    pub async fn cancel(&self) {
        within("a cancel request", self.cancel_token().cancel_query(NoTls)).await.unwrap();
    }
}

fn settings(login: &Login) -> tokio_postgres::Config {
    let mut config = tokio_postgres::Config::new();
    config.host("127.0.0.1").port(login.port).dbname(&login.database);
    config.user(&login.user).password(&login.password);
    if !login.options.is_empty() {
        config.options(&login.options);
    }
    config
}

pub(crate) fn only(sql: &str, mut rows: Vec<String>) -> String {
    assert_eq!(rows.len(), 1, "{sql}: expected one row, but it gave {rows:?}");
    rows.remove(0)
}

/// `ok`, or the SQLSTATE of the driver's error.
pub fn state<T>(result: Result<T, Error>) -> String {
    result.map_or_else(|error| Refusal::from(error).state, |_| "ok".into())
}

impl Deref for Client {
    type Target = tokio_postgres::Client;

    fn deref(&self) -> &Self::Target {
        &self.driver
    }
}

impl DerefMut for Client {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.driver
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

/// An error, as a user reads it. A field that was not sent is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Refusal {
    /// The SQLSTATE; `closed` for a lost connection; `driver` if the driver itself objected.
    pub state: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

impl Refusal {
    /// The message, the detail and the hint.
    pub fn text(&self) -> String {
        format!("{}\n{}\n{}", self.message, self.detail, self.hint)
    }

    /// Asserts that each of `words` stands somewhere in the text.
    #[track_caller]
    pub fn mentions(&self, words: &[&str]) -> &Self {
        for word in words {
            assert!(self.text().contains(word), "{word:?} is missing from {self:?}");
        }
        self
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let Some(sent) = error.as_db_error() else {
            let state = if error.is_closed() { "closed" } else { "driver" };
            return Self { state: state.into(), message: format!("{error:?}"), ..Self::default() };
        };
        Self {
            state: sent.code().code().into(),
            message: sent.message().into(),
            detail: sent.detail().unwrap_or_default().into(),
            hint: sent.hint().unwrap_or_default().into(),
        }
    }
}
