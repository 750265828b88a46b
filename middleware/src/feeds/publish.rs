//! Writes the site's commits to this label's feed.
//!
//! The site forgets a commit only after the file that holds it is synced, and the file says how far
//! it reaches. So a crash at any point neither loses a transaction nor repeats one.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use tiergate_adapters::feed::{Capture, Captured, Cursor, FeedSite, Store, broken, shown};
use tiergate_config::Publish;
use tiergate_feeds::{Fault, FeedId, Listing, Mark, Paused, Piece, Retention, Writer};
use tokio::time::{Instant, sleep, sleep_until};

use super::board::{State, now};
use super::notes::{self, Copies, Note, Published};
use super::snapshot::Snapshots;
use super::trouble::{Backoff, Outcome, Trouble};
use super::{Aside, Context, POLL, aside, tables};

/// How often retention runs, and an idle site's tables are checked.
const UPKEEP: Duration = Duration::from_millis(500);
/// How far the site may move with nothing to publish before it is told that it may forget that.
const IDLE_SPAN: Cursor = 4 << 20;
const RESTART: &str = "raise feeds.generation here, and then at each label above";

pub async fn run(mut context: Context<'_>) {
    let (shared, mut backoff) = (context.shared, Backoff::default());
    loop {
        context.renew();
        match &shared.config.publish {
            Some(publish) => {
                let Err(trouble) = attempt(&mut context, publish).await;
                shared.outlet.report(&trouble);
            }
            None if retire(&context).await.is_ok() => return,
            None => {}
        }
        sleep_until(backoff.fail()).await;
    }
}

/// Frees what the site holds for a feed that is no longer configured.
async fn retire(context: &Context<'_>) -> Outcome<()> {
    let mut store = context.site().await?.store().await?;
    // A feed that failed to begin may have left a capture, and no note.
    store.end_capture().await?;
    if store.note(Published::KEY).await?.is_some() {
        store.set_note(Published::KEY, None).await?;
    }
    Ok(())
}

async fn attempt(context: &mut Context<'_>, publish: &Publish) -> Outcome<Infallible> {
    while !context.shared.level.load(Ordering::Acquire) {
        context.shared.outlet.say(State::Waiting, Some("the copies are not loaded yet".into()));
        sleep(POLL).await;
    }
    let site = context.site().await?;
    let mut store = site.store().await?;
    let copies = notes::read::<Copies>(&mut *store).await?;
    let origins = copies.iter().flat_map(|copies| &copies.origins);
    let relays = !context.shared.config.subscribe.is_empty();
    let lower: Vec<_> = origins.filter(|_| relays).map(|origin| origin.feed).collect();
    let Publish { segment_size, retain_size: size, retain_age: age, .. } = *publish;
    let (dir, retention) = (publish.dir.clone(), Retention { segment_size, size, age });

    let (note, files) = match notes::read::<Published>(&mut *store).await? {
        Some(note) if context.is_current(note.generation)? => {
            match aside(move || Ok(Paused::find(&dir, note.feed))).await? {
                Ok(Some(paused)) => (note, Files::Paused(paused)),
                Ok(None) => {
                    let (dir, feed) = (publish.dir.display(), note.feed);
                    let why = format!(
                        "{dir} lacks the files of feed {feed}; put them back, or {RESTART}"
                    );
                    return Err(Trouble::stopped(why));
                }
                Err(Fault::Ended(why)) => return ended(context, &mut *store, &why).await,
                Err(fault) => return Err(fault.into()),
            }
        }
        _ => begin(context, &*site, &mut *store, publish, retention, lower.clone()).await?,
    };
    context.guard(note.tables.iter().map(|table| &table.name));
    let mark = files.mark();
    context.shared.outlet.progress().position = mark.position;
    let capture = match follow(context, &*site, &mut *store, &note, &lower, mark).await {
        Err(trouble) if !trouble.broken => return Err(trouble),
        followed => followed,
    };
    let writer = aside(move || Ok(files.open(retention)?)).await?;
    let log = Aside::new(Log { writer, lower, held: None, relayed: false });
    let mut publisher = Publisher { site, store, note: Arc::new(note), log };
    let Err(trouble) = async { publisher.stream(context, publish, capture?, mark).await }.await;
    if !trouble.broken {
        return Err(trouble);
    }
    let why = trouble.why.clone();
    publisher.log.with(move |log| Ok(log.writer.end(&why)?)).await?;
    let Publisher { site, .. } = publisher;
    ended(context, &mut *site.store().await?, &trouble.why).await
}

enum Files {
    New(Writer),
    Paused(Paused),
}

impl Files {
    fn mark(&self) -> Mark {
        match self {
            Self::New(writer) => writer.mark(),
            Self::Paused(paused) => paused.mark(),
        }
    }

    fn open(self, retention: Retention) -> Result<Writer, Fault> {
        match self {
            Self::New(writer) => Ok(writer),
            Self::Paused(paused) => paused.resume(retention),
        }
    }
}

/// The site's commits after a mark, unless the feed cannot go on from there.
async fn follow(
    context: &Context<'_>,
    site: &dyn FeedSite,
    store: &mut dyn Store,
    note: &Published,
    lower: &[FeedId],
    mark: Mark,
) -> Outcome<Box<dyn Capture>> {
    if lower != note.lower {
        return Err(broken("the feeds that it passes on have changed").into());
    }
    check_stamps(store, note).await?;
    check_labels(context, note)?;
    Ok(site.follow(&note.tables, mark.cursor, !lower.is_empty()).await?)
}

async fn ended(context: &Context<'_>, store: &mut dyn Store, why: &str) -> Outcome<Infallible> {
    context.guard([].into_iter());
    store.end_capture().await?;
    Err(Trouble::stopped(format!("it has ended: {why}; {RESTART}")))
}

/// Starts a new feed. Until the note is written, nobody can have begun to follow it.
async fn begin(
    context: &Context<'_>,
    site: &dyn FeedSite,
    store: &mut dyn Store,
    publish: &Publish,
    retention: Retention,
    lower: Vec<FeedId>,
) -> Outcome<(Published, Files)> {
    let (config, feeds) = (&context.proxy.config, &context.shared.config);
    let (label, dir) = (config.labels.name(feeds.label).to_owned(), publish.dir.clone());
    let earlier = aside(move || {
        let listing = Listing::of(&dir)?;
        Ok(listing.newest().map(|feed| (feed, listing.label(&dir, feed))))
    });
    let earlier = earlier.await?;
    if let Some((_, Some(other))) = &earlier
        && config.labels.find(other) != Ok(feeds.label)
    {
        let dir = publish.dir.display();
        return Err(Trouble::stopped(format!("{dir} holds the feed of {other:?}; use another")));
    }
    let schema = context.proxy.sites.schema(feeds.site);
    let schema = schema.ok_or_else(|| Trouble::waiting("the site's catalog has not been read"))?;
    let names = tables::selected(config, schema.catalog()).map_err(Trouble::stopped)?;
    let obstacles = site.obstacles(&names, !lower.is_empty()).await?;
    if !obstacles.is_empty() {
        let why = format!("the site cannot publish: {}", obstacles.join(". Also, "));
        return Err(Trouble::stopped(why));
    }
    context.guard(names.iter());
    let begun = store.begin_capture(&names).await?;
    // The time keeps feeds in order, and the random part keeps labels apart.
    let fresh = (now().cast_unsigned() / 1000) << 20 | rand::random_range(0..1 << 20);
    let feed = FeedId(earlier.map_or(0, |(FeedId(id), _)| id.saturating_add(1)).max(fresh));
    let (dir, name, cursor) = (publish.dir.clone(), label.clone(), begun.cursor);
    let writer = aside(move || Ok(Writer::create(&dir, &name, feed, cursor, retention)?)).await?;
    let (generation, tables, stamps) = (feeds.generation, begun.tables, begun.stamps);
    let note = Published { generation, label, feed, tables, stamps, lower };
    notes::write(store, &note).await?;
    Ok((note, Files::New(writer)))
}

struct Publisher {
    site: Arc<dyn FeedSite>,
    store: Box<dyn Store>,
    note: Arc<Published>,
    log: Aside<Log>,
}

impl Publisher {
    async fn stream(
        &mut self,
        context: &mut Context<'_>,
        publish: &Publish,
        mut capture: Box<dyn Capture>,
        mut mark: Mark,
    ) -> Outcome<Infallible> {
        let (shared, note) = (context.shared, self.note.clone());
        let (mut version, mut remark) = (context.version(), check_labels(context, &note)?);
        capture.release(mark.cursor).await?;
        let mut snapshots = Snapshots::new(self.site.clone(), note.clone(), &publish.dir);
        let (mut reached, mut upkeep, mut goal) = (mark.cursor, Instant::now(), None);
        loop {
            let read = capture.read().await;
            let due = upkeep <= Instant::now();
            // Whatever has been read is older than this check, and so than any change that it misses.
            let is_news = |it: &Captured| !matches!(it, Captured::Reached(_));
            if due || read.as_ref().map_or(true, |(found, _)| found.iter().any(is_news)) {
                self.check_stamps().await?;
                context.hold_site().await?;
            }
            context.renew();
            if std::mem::replace(&mut version, context.version()) != version {
                remark = check_labels(context, &note)?;
            }
            let (found, more) = read?;
            let mut latest = None;
            for captured in &found {
                match *captured {
                    Captured::Commit { cursor, time } => (reached, latest) = (cursor, Some(time)),
                    Captured::Reached(cursor) => reached = reached.max(cursor),
                    _ => {}
                }
            }
            let marks = match found.is_empty() {
                true => Vec::new(),
                false => self.log.with(|log| log.append(found)).await?,
            };
            snapshots.passed(&marks, reached);
            if let Some(&last) = marks.last() {
                mark = last;
                capture.release(mark.cursor).await?;
            }
            if due {
                upkeep = Instant::now() + UPKEEP;
                if self.log.with(|log| Ok(log.writer.prune(SystemTime::now())?)).await? {
                    snapshots.take(mark);
                }
            }
            {
                let mut progress = shared.outlet.progress();
                (progress.position, progress.end) =
                    (mark.position, mark.position + u64::from(more));
                progress.oldest = latest.or(progress.oldest).filter(|_| more);
            }
            shared.outlet.say(State::Streaming, snapshots.remark().or_else(|| remark.clone()));
            if shared.draining.load(Ordering::Acquire) {
                if goal.is_none() {
                    goal = Some(self.store.horizon().await?);
                }
                shared.draining.store(Some(reached) < goal, Ordering::Release);
            }
            if !more {
                sleep(POLL).await;
            }
        }
    }

    async fn check_stamps(&mut self) -> Outcome<()> {
        check_stamps(&mut *self.store, &self.note).await
    }
}

pub async fn check_stamps(store: &mut dyn Store, note: &Published) -> Outcome<()> {
    let stamps = store.stamps(&note.tables).await?;
    let mut tables = note.tables.iter().enumerate();
    match tables.find(|(at, _)| stamps.get(*at) != note.stamps.get(*at)) {
        Some((_, table)) => {
            let name = shown(&table.name);
            Err(broken(format!("the schema or the capture of table {name} has changed")).into())
        }
        None => Ok(()),
    }
}

/// Fails unless the configuration still publishes each table, at this label. Remarks on any more.
fn check_labels(context: &Context<'_>, note: &Published) -> Outcome<Option<String>> {
    let (config, feeds) = (&context.proxy.config, &context.shared.config);
    let refuse = |why: String| Err(Trouble::stopped(format!("{why}; undo that, or {RESTART}")));
    if config.labels.find(&note.label) != Ok(feeds.label) {
        return refuse(format!("the site's feed is that of {:?}", note.label));
    }
    let schema = context.proxy.sites.schema(feeds.site);
    let patterns = || feeds.publish.iter().flat_map(|publish| &publish.tables);
    for name in note.tables.iter().map(|table| &table.name) {
        let parts = schema.iter().flat_map(|schema| tables::partitions(schema.catalog(), name));
        let misfit = |part| tables::misfit(config, feeds.label, part);
        if let Some(why) = [name].into_iter().chain(parts).find_map(misfit) {
            return refuse(why);
        }
        if !patterns().any(|pattern| pattern.matches(&name.schema, &name.name)) {
            return refuse(format!("table {} has left feeds.publish.tables", shown(name)));
        }
    }
    let selected = schema.and_then(|schema| tables::selected(config, schema.catalog()).ok());
    let mut selected = selected.into_iter().flatten();
    let new = selected.find(|name| note.tables.iter().all(|table| table.name != *name));
    Ok(new.map(|name| format!("table {} joins the feed at its next generation", shown(&name))))
}

/// Makes entries of the site's transactions.
struct Log {
    writer: Writer,
    lower: Vec<FeedId>,
    /// Changes that may be their transaction's last.
    held: Option<Vec<u8>>,
    /// Whether the transaction is one that applied lower ones.
    relayed: bool,
}

impl Log {
    /// Gives the marks that are now durable.
    fn append(&mut self, found: Vec<Captured>) -> Outcome<Vec<Mark>> {
        let foreign = || broken("something other than Tiergate has added to what is passed on");
        let mut marks = Vec::new();
        for captured in found {
            let cursor = match captured {
                Captured::Changes(changes) if !self.relayed => {
                    self.held.replace(changes).map_or(Ok(()), |it| self.writer.own(it, None))?;
                    continue;
                }
                Captured::Relayed(bytes) if self.held.is_none() => {
                    let piece = Piece::decode(&bytes).filter(|it| self.lower.contains(&it.origin));
                    self.writer.relay(&piece.ok_or_else(foreign)?)?;
                    self.relayed = true;
                    continue;
                }
                Captured::Changes(_) | Captured::Relayed(_) => return Err(foreign().into()),
                Captured::Commit { cursor, time } => match self.held.take() {
                    Some(last) => self.writer.own(last, Some(time)).map(|()| cursor)?,
                    None if std::mem::take(&mut self.relayed) => cursor,
                    None if self.is_far(cursor) => cursor,
                    None => continue,
                },
                Captured::Reached(cursor) if self.is_far(cursor) => cursor,
                Captured::Reached(_) => continue,
            };
            self.writer.commit(cursor)?;
            marks.push(self.writer.mark());
        }
        if !marks.is_empty() {
            self.writer.sync()?;
        }
        Ok(marks)
    }

    fn is_far(&self, cursor: Cursor) -> bool {
        cursor.saturating_sub(self.writer.mark().cursor) >= IDLE_SPAN
    }
}
