//! One-way feeds at a SQLite site. Each connection is a thread that takes one job at a time.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::{
    Begun, CHUNK, Capture, Captured, Change, Cursor, Edit, FeedSite, Shape, Snapshot, Store,
};
use tiergate_adapters::{Backend, Grant, Reach};
use tokio::sync::oneshot;

use crate::SqliteSite;
use crate::database::{Database, Program};
use crate::error::{Result, SqlError, undefined_table};
use crate::shared::Shared;
use crate::value::stored::{quote_name, quote_text};

const NOTES: &str = "tiergate_feeds_v1";
/// How soon an idle thread notices that it must end.
const HEED: Duration = Duration::from_millis(100);
/// Trimming takes the file's one write lock, so it is rare, and gives way to any other writer.
const TRIM_EVERY: Duration = Duration::from_secs(1);
const TRIM_PATIENCE: Duration = Duration::from_millis(50);

struct State {
    /// The table that a snapshot is reading, and whether that has ended.
    reading: Option<(Program, bool)>,
    database: Database,
}

type Job = Box<dyn FnOnce(&mut State) + Send>;

struct Worker {
    jobs: mpsc::SyncSender<Job>,
    shared: Arc<Shared>,
}

impl SqliteSite {
    async fn worker(&self) -> Result<Worker> {
        let shared = Arc::new(Shared::new(&self.name));
        self.enlist(&shared);
        let (jobs, inbox) = mpsc::sync_channel::<Job>(1);
        let (alive, worker) = (shared.live(), Worker { jobs, shared: Arc::clone(&shared) });
        self.on_thread(move |path, opened| {
            let _alive = alive;
            let mut state =
                match Database::open(path, &shared, Grant::plain("", |_, _| Reach::None)) {
                    Ok(database) => State { reading: None, database },
                    Err(error) => return drop(opened.send(Err(error))),
                };
            let _ = opened.send(Ok(()));
            while !shared.is_ending() {
                match inbox.recv_timeout(HEED) {
                    Ok(job) if !shared.is_ending() => job(&mut state),
                    Err(RecvTimeoutError::Timeout) => {}
                    _ => return,
                }
            }
        })
        .await?;
        Ok(worker)
    }
}

impl Worker {
    async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let ended = || SqlError::unreachable(&self.shared.site, "its connection was ended");
        let (sender, answer) = oneshot::channel();
        let job: Job = Box::new(move |state| drop(sender.send(work(state))));
        self.jobs.try_send(job).map_err(|_| ended())?;
        answer.await.map_err(|_| ended())?
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.ask(|state| work(&mut state.database)).await
    }

    async fn alone<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with(|database| {
            database.run("BEGIN IMMEDIATE")?;
            work(database).and_then(|done| database.run("COMMIT").map(|()| done))
        })
        .await
    }

    async fn note(&self, key: &str) -> Result<Option<String>> {
        let select = format!("SELECT note FROM {NOTES} WHERE key = {}", quote_text(key));
        self.with(move |database| match database.has_table(NOTES)? {
            true => Ok(database.rows(&select, |row| row.text(0))?.pop()),
            false => Ok(None),
        })
        .await
    }
}

#[async_trait]
impl FeedSite for SqliteSite {
    async fn store(&self) -> Result<Box<dyn Store>> {
        Ok(Box::new(Keeper { worker: self.worker().await?, relayed: Vec::new(), size: 0 }))
    }

    async fn follow(&self, _: &[Shape], cursor: Cursor, _: bool) -> Result<Box<dyn Capture>> {
        let worker = self.worker().await?;
        worker.with(move |database| database.check_outbox(cursor)).await?;
        Ok(Box::new(Outbox { worker, after: cursor, released: None, trimmed: Instant::now() }))
    }

    async fn snapshot(&self, _: &[Shape]) -> Result<Box<dyn Snapshot>> {
        let worker = self.worker().await?;
        let cursor = worker.with(|it| it.run("BEGIN").and_then(|()| it.horizon())).await?;
        Ok(Box::new(View { worker, cursor }))
    }

    async fn obstacles(&self, tables: &[Name], _: bool) -> Result<Vec<String>> {
        let tables = tables.to_vec();
        let find =
            move |it: &Database| Ok(tables.iter().filter_map(|name| it.obstacle(name)).collect());
        self.with_file(|mut database| database.with_schema(find)).await
    }
}

struct Keeper {
    worker: Worker,
    /// What is yet to be put in the outbox, and its size. The latest always is.
    relayed: Vec<Vec<u8>>,
    size: usize,
}

impl Keeper {
    async fn post(&mut self, last: bool) -> Result<()> {
        let relayed = std::mem::take(&mut self.relayed);
        self.size = 0;
        let post = move |database: &mut Database| {
            let count = if database.has_outbox()? { relayed.len() } else { 0 };
            let mut rows = (1..=count).zip(relayed);
            rows.try_for_each(|(place, bytes)| database.post(true, bytes, last && place == count))
        };
        self.worker.with(post).await
    }
}

#[async_trait]
impl Store for Keeper {
    async fn note(&mut self, key: &str) -> Result<Option<String>> {
        self.worker.note(key).await
    }

    async fn set_note(&mut self, key: &str, text: Option<&str>) -> Result<()> {
        let sql = match (quote_text(key), text.map(quote_text)) {
            (key, Some(text)) => format!("REPLACE INTO {NOTES} VALUES ({key}, {text})"),
            (key, None) => format!("DELETE FROM {NOTES} WHERE key = {key}"),
        };
        let create =
            format!("CREATE TABLE IF NOT EXISTS {NOTES} (key TEXT PRIMARY KEY, note TEXT)");
        self.worker
            .with(move |database| database.run(&create).and_then(|()| database.run(&sql)))
            .await
    }

    async fn begin_capture(&mut self, tables: &[Name]) -> Result<Begun> {
        let tables = tables.to_vec();
        self.worker.alone(move |database| database.begin_capture(&tables)).await
    }

    async fn end_capture(&mut self) -> Result<()> {
        match self.worker.with(|database| database.has_outbox()).await? {
            true => self.worker.alone(Database::end_capture).await,
            false => Ok(()),
        }
    }

    async fn stamps(&mut self, tables: &[Shape]) -> Result<Vec<String>> {
        let tables = tables.to_vec();
        self.worker.with(move |database| database.with_schema(|it| Ok(it.stamps(&tables)))).await
    }

    async fn horizon(&mut self) -> Result<Cursor> {
        self.worker.with(|database| database.horizon()).await
    }

    async fn begin(&mut self) -> Result<()> {
        self.worker.with(|database| database.run("BEGIN IMMEDIATE")).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.post(true).await?;
        self.worker.with(|database| database.run("COMMIT")).await
    }

    async fn make_copy(&mut self, table: &Shape, ours: bool) -> Result<()> {
        let shape = table.clone();
        self.worker.with(move |database| database.make_copy(&shape, ours)).await?;
        self.check_copy(table).await
    }

    async fn check_copy(&mut self, table: &Shape) -> Result<()> {
        let table = table.clone();
        self.worker
            .with(move |database| database.with_schema(|it| it.check_copy(&table).map(drop)))
            .await
    }

    async fn drop_copy(&mut self, name: &Name) -> Result<()> {
        let sql = format!("DROP TABLE IF EXISTS {}", quote_name(&name.name));
        self.worker.with(move |database| database.run(&sql)).await
    }

    async fn edit(&mut self, table: &Shape, edit: Edit) -> Result<()> {
        let table = table.clone();
        self.worker.with(move |database| database.edit_copy(&table, edit)).await
    }

    async fn relay(&mut self, bytes: Vec<u8>) -> Result<()> {
        if self.size >= CHUNK {
            self.post(false).await?;
        }
        self.size += bytes.len();
        self.relayed.push(bytes);
        Ok(())
    }

    async fn end(&mut self) -> Result<()> {
        self.worker.shared.end().await
    }
}

struct Outbox {
    worker: Worker,
    after: Cursor,
    /// What may be trimmed, and has not been.
    released: Option<Cursor>,
    trimmed: Instant,
}

#[async_trait]
impl Capture for Outbox {
    async fn read(&mut self) -> Result<(Vec<Captured>, bool)> {
        if let Some(cursor) = self.released.filter(|_| self.trimmed.elapsed() >= TRIM_EVERY) {
            let trim = move |database: &mut Database| {
                database.shared.settings.lock().lock_timeout = Some(TRIM_PATIENCE);
                database.shared.start_statement();
                let trimmed = database.trim_outbox(cursor);
                database.shared.end_statement();
                trimmed
            };
            match self.worker.with(trim).await {
                Err(error) if error.state.as_str() == "55P03" => {}
                outcome => outcome.map(|()| self.released = None)?,
            }
            self.trimmed = Instant::now();
        }
        let mut after = self.after;
        let read = move |database: &mut Database| Ok((database.read_outbox(&mut after)?, after));
        let (found, after) = self.worker.with(read).await?;
        self.after = after;
        Ok(found)
    }

    async fn release(&mut self, cursor: Cursor) -> Result<()> {
        self.released = Some(cursor);
        Ok(())
    }
}

struct View {
    worker: Worker,
    cursor: Cursor,
}

#[async_trait]
impl Snapshot for View {
    fn cursor(&self) -> Cursor {
        self.cursor
    }

    async fn note(&mut self, key: &str) -> Result<Option<String>> {
        self.worker.note(key).await
    }

    async fn rows(&mut self, table: &Shape, number: u32) -> Result<Option<Vec<u8>>> {
        let (name, key) = (table.name.name.to_ascii_lowercase(), table.key.clone());
        let read = move |State { reading, database }: &mut State| {
            let (mut rows, mut ended) = match reading.take() {
                Some(reading) => reading,
                None => (database.with_schema(|it| select(it, &name))?, false),
            };
            let stored = database.schema.tables.get(&name).ok_or_else(|| undefined_table(&name))?;
            let mut changes = Vec::new();
            while !ended && changes.len() < CHUNK {
                ended = !database.step(&mut rows)?;
                if !ended {
                    let row = stored.row(&key, (0..).map(|at| rows.column(at)))?;
                    Change::Insert { table: number, row }.encode(&mut changes);
                }
            }
            *reading = (!changes.is_empty()).then_some((rows, ended));
            Ok(reading.is_some().then_some(changes))
        };
        self.worker.ask(read).await
    }
}

fn select(database: &Database, name: &str) -> Result<Program> {
    let table = database.schema.tables.get(name).ok_or_else(|| undefined_table(name))?;
    let columns: Vec<_> = table.carried().map(|column| quote_name(&column.name)).collect();
    database.compile_own(&format!("SELECT {} FROM main.{}", columns.join(", "), quote_name(name)))
}
