//! Runs the tour's steps as an ordinary client, shows each, and fails when one misbehaves.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::task::JoinHandle;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

pub const HOME_SITE: &str = "hospital";

const STEP_LIMIT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Guide {
    address: SocketAddr,
    chapters: usize,
}

/// One connection to the proxy.
pub struct Visitor {
    user: &'static str,
    prompt: &'static str,
    client: Client,
}

impl Guide {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, chapters: 0 }
    }

    pub fn say(&self, text: &str) -> anyhow::Result<()> {
        Ok(writeln!(io::stdout(), "{text}")?)
    }

    pub fn chapter(&mut self, title: &str, story: &str) -> anyhow::Result<()> {
        self.chapters += 1;
        self.say(&format!("\n{}. {title}\n   {story}", self.chapters))
    }

    /// Logs in at a label, or else at the user's default.
    pub async fn connect(
        &self,
        user: &'static str,
        label: Option<&str>,
    ) -> anyhow::Result<Visitor> {
        let mut login = tokio_postgres::Config::new();
        login.hostaddr(self.address.ip()).port(self.address.port());
        login.user(user).password(super::PASSWORD).dbname(HOME_SITE);
        if let Some(label) = label {
            login.options(format!("-c tiergate.label={label}"));
        }
        let (client, connection) = tokio::time::timeout(STEP_LIMIT, login.connect(NoTls))
            .await?
            .with_context(|| format!("{user} could not log in"))?;
        tokio::spawn(connection);
        Ok(Visitor { user, prompt: user, client })
    }
}

/// What a statement gave: each row as `a | b`, and the count in its command tag.
#[derive(Default)]
struct Answer {
    rows: Vec<String>,
    count: u64,
}

impl Visitor {
    /// Tells apart two connections of one user.
    pub fn shown_as(self, prompt: &'static str) -> Self {
        Self { prompt, ..self }
    }

    /// The statement must give exactly these rows, each written `a | b`.
    pub async fn reads(&self, sql: &str, expected: &[&str]) -> anyhow::Result<()> {
        let answer = self.send(sql).await?.context("this step should have worked")?;
        answer.rows.iter().try_for_each(|row| show(row))?;
        ensure!(answer.rows == expected, "this step should have given {expected:?}");
        Ok(())
    }

    /// The statement must change this many rows.
    pub async fn changes(&self, sql: &str, expected: u64) -> anyhow::Result<()> {
        let answer = self.send(sql).await?.context("this step should have worked")?;
        ensure!(answer.count == expected, "this step changed {} rows", answer.count);
        show(&format!("changed: {}", answer.count))
    }

    /// The policy must refuse the statement, with a reason that holds each of these words.
    pub async fn is_refused(&self, sql: &str, words: &[&str]) -> anyhow::Result<()> {
        self.fails(sql, &SqlState::INSUFFICIENT_PRIVILEGE, words).await
    }

    pub async fn fails(&self, sql: &str, state: &SqlState, words: &[&str]) -> anyhow::Result<()> {
        let Err(failure) = self.send(sql).await? else { bail!("this step should have failed") };
        let Some(error) = failure.as_db_error() else { return Err(failure.into()) };
        let mut lines = vec![format!("ERROR {}: {}", error.code().code(), error.message())];
        lines.extend(error.detail().map(|detail| format!("DETAIL: {detail}")));
        lines.extend(error.hint().map(|hint| format!("HINT: {hint}")));
        lines.iter().try_for_each(|line| show(line))?;

        let reason = lines.concat().to_lowercase();
        ensure!(error.code() == state, "this step should have failed with {}", state.code());
        ensure!(words.iter().all(|word| reason.contains(word)), "the reason should name {words:?}");
        Ok(())
    }

    /// The statement must wait for a lock, as `admin` sees. The task ends when it has run.
    pub async fn queues(
        self,
        sql: String,
        admin: &Self,
    ) -> anyhow::Result<JoinHandle<anyhow::Result<()>>> {
        self.echo(&sql)?;
        let user = self.user;
        let task = tokio::spawn(async move {
            self.ask(&sql).await?.map(drop).context("this step should have worked")
        });
        while !admin.sees_waiting(user).await? {
            if task.is_finished() {
                task.await??;
                bail!("this step should have waited");
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        show("waits")?;
        Ok(task)
    }

    async fn sees_waiting(&self, user: &str) -> anyhow::Result<bool> {
        let locks = self.ask("SHOW tiergate.locks").await??.rows;
        Ok(locks.iter().any(|lock| lock.split(" | ").nth(1) == Some(user) && lock.ends_with("| f")))
    }

    async fn send(&self, sql: &str) -> anyhow::Result<Result<Answer, tokio_postgres::Error>> {
        self.echo(sql)?;
        self.ask(sql).await
    }

    fn echo(&self, sql: &str) -> io::Result<()> {
        writeln!(io::stdout(), "   {}> {sql}", self.prompt)
    }

    async fn ask(&self, sql: &str) -> anyhow::Result<Result<Answer, tokio_postgres::Error>> {
        let outcome = tokio::time::timeout(STEP_LIMIT, self.client.simple_query(sql)).await;
        Ok(outcome.context("the proxy did not answer")?.map(|messages| {
            let mut answer = Answer::default();
            for message in messages {
                match message {
                    SimpleQueryMessage::Row(row) => {
                        let values = (0..row.len()).map(|column| row.get(column).unwrap_or("NULL"));
                        answer.rows.push(values.collect::<Vec<_>>().join(" | "));
                    }
                    SimpleQueryMessage::CommandComplete(count) => answer.count = count,
                    _ => {}
                }
            }
            answer
        }))
    }
}

fn show(line: &str) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "        {line}")?)
}
