//! SQLite files as Tiergate sites.
//!
//! A connection is a thread that plays a Postgres backend (`session`). It parses each statement
//! with Postgres's grammar, types it and writes it again for SQLite (`translate`), and runs it
//! behind a second check of the labels (`database`). Wherever SQLite's own operators would give
//! another answer, the generated SQL calls ours (`builtin`, `value`).

mod builtin;
mod database;
mod error;
mod feed;
mod lease;
mod pipe;
mod session;
mod settings;
mod shared;
mod system;
mod translate;
mod value;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use parking_lot::Mutex;
use tiergate_adapters::{
    Backend, Catalog, Connection, Grant, Lease, Reach, Site, SqlError, Verdict,
};
use tokio::sync::oneshot;

pub use crate::database::MAX_REDO_SIZE;
use crate::database::{Database, Forgotten, Stamper};
use crate::error::{Result, error};
use crate::lease::FileLease;
use crate::pipe::Wire;
use crate::session::Session;
use crate::shared::Shared;

/// Postgres's grammar rejects this, so no client's statement can be taken for it.
const CATALOG_QUERY: &str = "TIERGATE CATALOG";

/// Room for the parser, the translator and SQLite to recurse. Only what is used is ever mapped.
const STACK_SIZE: usize = 64 << 20;

/// One SQLite file. It is opened on each use and never created.
pub struct SqliteSite {
    name: String,
    path: PathBuf,
    stamper: Arc<Mutex<Stamper>>,
    forgotten: Arc<Forgotten>,
    leased: AtomicBool,
    /// The connections opened since the first lease, for the next lease to end.
    backends: Mutex<Vec<Weak<Shared>>>,
}

impl SqliteSite {
    pub fn new(name: &str, path: &Path) -> Self {
        // An absolute path is never one of SQLite's special names, such as `:memory:` or a URI.
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Self {
            name: name.to_owned(),
            path,
            stamper: Arc::default(),
            forgotten: Arc::default(),
            leased: AtomicBool::new(false),
            backends: Mutex::default(),
        }
    }

    /// Has the next lease end this connection.
    fn enlist(&self, shared: &Arc<Shared>) {
        if self.leased.load(Ordering::SeqCst) {
            let mut backends = self.backends.lock();
            backends.retain(|backend| backend.strong_count() > 0);
            backends.push(Arc::downgrade(shared));
        }
    }

    /// Starts `work` on a thread of its own, and waits for the answer that it sends.
    async fn on_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path, oneshot::Sender<Result<T>>) + Send + 'static,
    ) -> Result<T> {
        let (sender, answer) = oneshot::channel();
        let path = self.path.clone();
        let thread = std::thread::Builder::new().name("sqlite".to_owned()).stack_size(STACK_SIZE);
        thread
            .spawn(move || work(&path, sender))
            .map_err(|cause| SqlError::unreachable(&self.name, cause))?;
        answer.await.map_err(|_| SqlError::unreachable(&self.name, "its thread ended"))?
    }

    /// Runs our own work over a connection of its own.
    async fn with_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = Arc::new(Shared::new(&self.name));
        let grant = Grant::plain("", |_, _| Reach::None);
        self.on_thread(move |path, answer| {
            let _ = answer.send(Database::open(path, &shared, grant).and_then(work));
        })
        .await
    }
}

#[async_trait]
impl Site for SqliteSite {
    async fn connect(&self, grant: Grant) -> Result<Connection> {
        let shared = Arc::new(Shared::new(&self.name));
        let (stream, far_end) = pipe::new(&shared);
        let backend = Arc::clone(&shared);
        self.enlist(&shared);
        let (alive, forgotten) = (shared.live(), Arc::clone(&self.forgotten));
        self.on_thread(move |path, opened| {
            // Dropped last, once the file is closed.
            let _alive = alive;
            match Database::open(path, &shared, grant) {
                Ok(database) => {
                    let _ = opened.send(Ok(()));
                    Session::new(database, Wire::new(far_end, shared), forgotten).serve();
                }
                Err(error) => drop(opened.send(Err(error))),
            }
        })
        .await?;
        Ok(Connection { stream: Box::new(stream), backend })
    }

    async fn lease(&self) -> Result<Box<dyn Lease>> {
        let lease = FileLease::take(&self.name, &self.path)?;
        self.leased.store(true, Ordering::SeqCst);
        let earlier: Vec<_> = self.backends.lock().iter().filter_map(Weak::upgrade).collect();
        // One may be waiting for another's lock, so tell them all before waiting for any.
        earlier.iter().for_each(|backend| backend.order_end());
        for backend in earlier {
            backend.end().await?;
        }
        Ok(Box::new(lease))
    }

    async fn prepared(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn settle(&self, name: &str, verdict: Verdict<'_>) -> Result<()> {
        let Verdict::Commit { redo } = verdict else { return Ok(()) };
        let record = redo.map(<[u8]>::to_vec).ok_or_else(|| {
            error!("XX001", "transaction \"{name}\" has no redo record for site \"{}\"", self.name)
                .with_hint("Configure the site as it was when the transaction committed.")
        })?;
        let name = name.to_owned();
        self.with_file(move |database| database.redo(&name, &record)).await
    }

    fn forget(&self, names: &[String]) {
        self.forgotten.add(names);
    }

    async fn catalog(&self) -> Result<Catalog> {
        self.with_file(|mut database| database.catalog()).await
    }

    async fn catalog_stamp(&self) -> Result<String> {
        let (stamper, path) = (Arc::clone(&self.stamper), self.path.clone());
        let stamp = tokio::task::spawn_blocking(move || stamper.lock().stamp(&path)).await;
        stamp
            .unwrap_or_else(|cause| Err(cause.to_string()))
            .map_err(|cause| SqlError::unreachable(&self.name, cause))
    }

    fn feeds(self: Arc<Self>) -> Option<Arc<dyn tiergate_adapters::feed::FeedSite>> {
        Some(self)
    }

    fn catalog_query(&self) -> &str {
        CATALOG_QUERY
    }

    fn decode_catalog(&self, answer: &str) -> Result<Catalog> {
        serde_json::from_str(answer)
            .map_err(|cause| error!("XX000", "site \"{}\" gave a bad catalog: {cause}", self.name))
    }
}
