//! What a connection's thread shares with SQLite's callbacks and with the proxy's side of the pipe.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::thread::Thread;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::{Condvar, Mutex};
use tiergate_adapters::Backend;
use tokio::sync::watch;

use crate::error::{Result, SqlError, error, fail};
use crate::settings::{DEFAULTS, Settings};

const MAX_BUSY_WAIT: Duration = Duration::from_secs(30);
const MAX_END_WAIT: Duration = Duration::from_secs(10);

pub struct Shared {
    pub site: String,
    pub id: i32,
    pub settings: Mutex<Settings>,
    /// The rows that the running upsert has inserted or updated.
    pub touched: Mutex<HashSet<String>>,
    /// Why a callback failed the running statement.
    failure: Mutex<Option<SqlError>>,
    /// How many bytes the proxy has sent.
    pub sent: AtomicU64,
    /// Where in those bytes the message being served starts.
    pub serving: AtomicU64,
    /// A cancel hits only messages that start before this, so never one sent after it.
    cancel_before: AtomicU64,
    closed: AtomicBool,
    /// The running statement's limits, or none between statements.
    running: Mutex<Option<Limits>>,
    wake: Condvar,
    /// Set when the thread must serve no further message.
    ending: AtomicBool,
    /// The thread, which parks while it waits for the pipe.
    pub thread: Mutex<Option<Thread>>,
    alive: watch::Sender<bool>,
}

/// Held for as long as a connection's thread may touch the file.
pub struct Alive(Arc<Shared>);

impl Drop for Alive {
    fn drop(&mut self) {
        self.0.alive.send_replace(false);
    }
}

#[derive(Clone, Copy)]
struct Limits {
    deadline: Option<Instant>,
    busy_wait: Option<Duration>,
}

impl Shared {
    pub fn new(site: &str) -> Self {
        static NEXT_ID: AtomicI32 = AtomicI32::new(1);
        Self {
            site: site.to_owned(),
            id: NEXT_ID.fetch_add(1, SeqCst) & i32::MAX,
            settings: Mutex::new(DEFAULTS.clone()),
            touched: Mutex::default(),
            failure: Mutex::default(),
            sent: AtomicU64::new(0),
            serving: AtomicU64::new(0),
            cancel_before: AtomicU64::new(0),
            closed: AtomicBool::new(false),
            running: Mutex::default(),
            wake: Condvar::new(),
            ending: AtomicBool::new(false),
            thread: Mutex::default(),
            alive: watch::Sender::new(true),
        }
    }

    pub fn live(self: &Arc<Self>) -> Alive {
        Alive(Arc::clone(self))
    }

    /// Stops the running statement, and has the thread roll back and leave.
    pub fn order_end(&self) {
        self.ending.store(true, SeqCst);
        self.close();
        if let Some(thread) = &*self.thread.lock() {
            thread.unpark();
        }
    }

    pub fn is_ending(&self) -> bool {
        self.ending.load(SeqCst)
    }

    /// Starts the part of a statement that a cancel or a timeout can stop.
    pub fn start_statement(&self) {
        let mut settings = self.settings.lock();
        settings.statement_start = crate::value::time::clock().max(settings.now);
        let deadline = settings.statement_timeout.map(|timeout| Instant::now() + timeout);
        *self.running.lock() = Some(Limits { deadline, busy_wait: settings.lock_timeout });
    }

    pub fn end_statement(&self) {
        *self.running.lock() = None;
    }

    /// A cancel fails one statement only.
    pub fn spend_cancel(&self) {
        self.cancel_before.store(0, SeqCst);
    }

    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        self.rouse();
    }

    fn rouse(&self) {
        let _sleeper_is_waiting_or_yet_to_check = self.running.lock();
        self.wake.notify_all();
    }

    pub fn check_stop(&self) -> Result<()> {
        self.check(*self.running.lock())
    }

    fn check(&self, running: Option<Limits>) -> Result<()> {
        let Some(Limits { deadline, .. }) = running else { return Ok(()) };
        if self.closed.load(SeqCst) || self.serving.load(SeqCst) < self.cancel_before.load(SeqCst) {
            fail!("57014", "canceling statement due to user request");
        }
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            fail!("57014", "canceling statement due to statement timeout");
        }
        Ok(())
    }

    pub fn sleep(&self, length: Duration) -> Result<()> {
        let end = Instant::now() + length;
        let mut running = self.running.lock();
        while self.check(*running).map(|()| Instant::now() < end)? {
            let deadline = running.and_then(|limits| limits.deadline);
            self.wake.wait_until(&mut running, deadline.map_or(end, |deadline| deadline.min(end)));
        }
        Ok(())
    }

    /// Pauses before another try at a lock that was first wanted at `since`.
    pub fn wait_for_lock(&self, since: Instant) -> Result<()> {
        let limit = self.running.lock().and_then(|limits| limits.busy_wait);
        let waited = since.elapsed();
        if waited >= limit.unwrap_or(MAX_BUSY_WAIT).min(MAX_BUSY_WAIT) {
            return Err(error!("55P03", "site \"{}\" is locked by another writer", self.site)
                .with_hint(
                    "A SQLite file has one writer at a time. Try again when it has finished.",
                ));
        }
        self.sleep((waited / 8).clamp(Duration::from_micros(50), Duration::from_millis(5)))
    }

    /// Passes a callback's result to SQLite, keeping the error, which SQLite would flatten to text.
    pub fn report<T>(&self, result: Result<T>) -> rusqlite::Result<T> {
        result.map_err(|error| {
            self.failure.lock().get_or_insert_with(|| error.clone());
            rusqlite::Error::UserFunctionError(Box::new(error))
        })
    }

    pub fn take_failure(&self) -> Option<SqlError> {
        self.failure.lock().take()
    }
}

#[async_trait]
impl Backend for Shared {
    fn id(&self) -> i32 {
        self.id
    }

    async fn cancel(&self) -> io::Result<()> {
        self.cancel_before.store(self.sent.load(SeqCst), SeqCst);
        self.rouse();
        Ok(())
    }

    async fn end(&self) -> Result<()> {
        self.order_end();
        let mut alive = self.alive.subscribe();
        let ended = tokio::time::timeout(MAX_END_WAIT, alive.wait_for(|alive| !alive)).await;
        ended.map(drop).map_err(|_| SqlError::unreachable(&self.site, "a connection will not end"))
    }
}
