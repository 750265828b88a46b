//! Writes snapshots beside the log, without holding it up.
//!
//! The site fixes a view and names its cursor. The log's marks then say which position that is.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tiergate_adapters::feed::{Cursor, FeedSite};
use tiergate_feeds::{Manifest, Mark, Origin, Rows, SnapshotWriter};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::notes::{self, Copies, Note, Position, Published};
use super::publish::check_stamps;
use super::trouble::{Backoff, Outcome, Trouble};
use super::{Aside, POLL, aside};

/// How many commits may pass while the site is fixing its view.
const MAX_MARKS: usize = 1 << 20;

/// The marks since a snapshot was asked for.
#[derive(Default)]
struct Trail {
    marks: Vec<Mark>,
    reached: Cursor,
    /// The view's cursor, once that is known. Only the last mark up to it is then kept.
    wanted: Option<Cursor>,
}

pub struct Snapshots {
    job: Arc<Job>,
    task: JoinSet<Outcome<()>>,
    failure: Option<String>,
    backoff: Backoff,
}

struct Job {
    site: Arc<dyn FeedSite>,
    note: Arc<Published>,
    dir: PathBuf,
    trail: Mutex<Trail>,
}

impl Snapshots {
    pub fn new(site: Arc<dyn FeedSite>, note: Arc<Published>, dir: &Path) -> Self {
        let job = Arc::new(Job { site, note, dir: dir.to_owned(), trail: Mutex::default() });
        Self { job, task: JoinSet::new(), failure: None, backoff: Backoff::default() }
    }

    /// Starts one, unless one is under way or has only just failed.
    pub fn take(&mut self, mark: Mark) {
        if self.task.is_empty() && self.backoff.is_due() {
            *self.job.trail.lock() = Trail { marks: vec![mark], ..Trail::default() };
            let job = self.job.clone();
            self.task.spawn(async move { job.write().await });
        }
    }

    /// Says that the log durably has these marks, and every commit up to `reached`.
    pub fn passed(&mut self, marks: &[Mark], reached: Cursor) {
        if self.task.is_empty() {
            return;
        }
        let trail = &mut *self.job.trail.lock();
        trail.marks.extend(marks);
        trail.reached = reached;
        if let Some(wanted) = trail.wanted {
            let last = trail.marks.iter().rfind(|mark| mark.cursor <= wanted).copied();
            trail.marks = last.into_iter().collect();
        } else if trail.marks.len() > MAX_MARKS {
            self.task.abort_all();
        }
    }

    /// What is under way, or why the last one failed.
    pub fn remark(&mut self) -> Option<String> {
        if let Some(done) = self.task.try_join_next() {
            let late = |_| Err(Trouble::waiting("the site was too slow to fix a view"));
            let failure = done.unwrap_or_else(late).err().map(|trouble| trouble.why);
            if let Some(why) = failure.as_ref().filter(|_| failure != self.failure) {
                tracing::warn!("the feed's snapshot failed: {why:?}");
            }
            match failure {
                Some(_) => _ = self.backoff.fail(),
                None => self.backoff = Backoff::default(),
            }
            self.failure = failure;
        }
        let failure = self.failure.as_ref().map(|why| format!("its snapshot failed: {why}"));
        failure.or_else(|| (!self.task.is_empty()).then(|| "writing a snapshot".into()))
    }
}

impl Job {
    async fn mark_at(&self, cursor: Cursor) -> Outcome<Mark> {
        self.trail.lock().wanted = Some(cursor);
        while self.trail.lock().reached < cursor {
            sleep(POLL).await;
        }
        let found = self.trail.lock().marks.iter().rfind(|mark| mark.cursor <= cursor).copied();
        found.ok_or_else(|| Trouble::stopped("the site's view is older than the feed"))
    }

    async fn write(&self) -> Outcome<()> {
        let Published { label, feed, tables, lower, .. } = &*self.note;
        let mut store = self.site.store().await?;
        let copies = notes::read::<Copies>(&mut *store).await?;
        let mut origins = copies.map_or_else(Vec::new, |copies| copies.origins);
        origins.retain(|origin| lower.contains(&origin.feed));
        origins.push(Origin {
            label: label.clone(),
            feed: *feed,
            tables: tables.clone(),
            sequence: 0,
        });
        let all: Vec<_> = origins.iter().flat_map(|origin| origin.tables.clone()).collect();

        let mut view = self.site.snapshot(&all).await?;
        let applied = notes::parse::<Position>(view.note(Position::KEY).await?)?;
        let mark = self.mark_at(view.cursor()).await?;
        for origin in &mut origins {
            let below = applied.as_ref().map_or(0, |it| it.merge.applied(origin.feed));
            origin.sequence = if origin.feed == *feed { mark.own } else { below };
        }
        let manifest = Manifest { label: label.clone(), position: mark.position, origins };
        let (dir, feed, header) = (self.dir.clone(), *feed, manifest.clone());
        let file = aside(move || Ok(SnapshotWriter::create(&dir, feed, &header)?)).await?;
        let file = Aside::new(file);
        for origin in &manifest.origins {
            for (number, table) in (0..).zip(&origin.tables) {
                if origin.feed != feed {
                    store.check_copy(table).await?;
                }
                while let Some(changes) = view.rows(table, number).await? {
                    let rows = Rows { origin: origin.feed, changes };
                    file.with(move |file| Ok(file.add(&rows)?)).await?;
                }
            }
        }
        check_stamps(&mut *store, &self.note).await?;
        file.with(|file| Ok(file.finish()?)).await
    }
}
