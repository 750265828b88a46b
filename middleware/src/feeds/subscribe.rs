//! Applies the feeds beneath, many entries to one of the site's transactions.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tiergate_adapters::feed::Store;
use tiergate_core::significance::Standing;
use tiergate_feeds::{Entry, FeedId, Head, Origin, Piece, Step};
use tokio::time::{sleep, sleep_until};

use super::apply::Changes;
use super::board::State;
use super::inlet::{Inlet, weight};
use super::locks::{self, Locks};
use super::notes::{self, Copies, Position};
use super::trouble::{Backoff, Outcome, Trouble};
use super::{Aside, Context, POLL, load};

/// The most that one transaction applies, unless one entry is larger.
const BATCH: usize = 1 << 20;

struct Subscriber<'a> {
    context: Context<'a>,
    standing: Arc<Standing>,
    /// Kept until the site's transaction is certain to have ended.
    locks: Option<Locks>,
    /// The origins whose transactions cannot be applied. The others go on as far as they can.
    held: HashMap<FeedId, Hold>,
    /// How many more entries to apply one at a time, to find the one that spoiled a batch.
    singly: usize,
}

#[derive(Default)]
struct Hold {
    why: String,
    backoff: Backoff,
    /// Whether it is known to have failed in applying, so that only that can clear it.
    applying: bool,
}

/// The state of one connection to the site.
struct Run {
    origins: Vec<Origin>,
    position: Position,
    inlets: Vec<Inlet>,
    /// The origins whose copies have been checked, and under which version.
    checked: (HashSet<FeedId>, (u64, u64)),
}

pub async fn run(context: Context<'_>) {
    let (shared, standing) = (context.shared, locks::standing(&context.proxy));
    let mut own = Subscriber { context, standing, locks: None, held: HashMap::new(), singly: 0 };
    let mut backoff = Backoff::default();
    while !shared.inlets.is_empty() && own.context.renew() {
        let trouble = own.connect().await;
        if trouble.origin.is_some_and(|origin| own.held.contains_key(&origin) || own.singly > 0) {
            continue;
        }
        let lines = shared.inlets.iter().enumerate();
        let concerned = lines.filter(|(at, _)| trouble.inlet.is_none_or(|inlet| inlet == *at));
        concerned.for_each(|(_, line)| line.report(&trouble));
        sleep_until(backoff.fail()).await;
    }
}

/// For each feed that the copies came from, its place among the configured subscriptions.
pub fn subscriptions(context: &Context<'_>, copies: &Copies) -> Outcome<Vec<usize>> {
    let (labels, wanted) = (&context.proxy.config.labels, &context.shared.config.subscribe);
    let place =
        |(name, _): &(String, _)| wanted.iter().position(|it| labels.find(name) == Ok(it.label));
    let places: Option<Vec<_>> = copies.feeds.iter().map(place).collect();
    places.filter(|places| places.len() == wanted.len()).ok_or_else(|| {
        Trouble::stopped("the copies came from other subscriptions; raise feeds.generation")
    })
}

impl Subscriber<'_> {
    async fn connect(&mut self) -> Trouble {
        let opened = async { self.context.site().await?.store().await };
        let mut store = match opened.await {
            Ok(store) => store,
            Err(error) => return error.into(),
        };
        let Err(trouble) = self.follow(&mut *store).await;
        // A COMMIT may be under way. Neither readers nor the next connection may see around it.
        let mut backoff = Backoff::default();
        while let Err(error) = store.end().await {
            let trouble = error.into();
            self.context.shared.inlets.iter().for_each(|line| line.report(&trouble));
            sleep_until(backoff.fail()).await;
        }
        self.locks = None;
        trouble
    }

    async fn resume(&mut self, store: &mut dyn Store) -> Outcome<Run> {
        let context = &self.context;
        let copies = loop {
            match notes::read::<Copies>(store).await? {
                Some(copies) if context.is_current(copies.generation)? => {
                    context.guard_copies(&copies);
                    break copies;
                }
                earlier => {
                    context.shared.level.store(false, Ordering::Release);
                    let locks = self.locks.insert(Locks::new(context, &self.standing));
                    load::load(context, store, locks, earlier).await?;
                    self.locks = None;
                    context.site().await?;
                }
            }
        };
        let position = notes::read::<Position>(store).await?;
        let position = position.filter(|position| position.feeds.len() == copies.feeds.len());
        let position =
            position.ok_or_else(|| Trouble::stopped("the site has lost its position"))?;
        let mut inlets = Vec::new();
        for (at, place) in subscriptions(context, &copies)?.into_iter().enumerate() {
            let (dir, feed) = (&context.shared.config.subscribe[place].dir, copies.feeds[at].1);
            context.shared.inlets[place].progress().feed = Some(feed);
            inlets.push(Inlet::new(place, dir, feed, position.feeds[at]));
        }
        Ok(Run { origins: copies.origins, position, inlets, checked: Default::default() })
    }

    async fn follow(&mut self, store: &mut dyn Store) -> Outcome<Infallible> {
        let mut run = self.resume(store).await?;
        while self.context.renew() {
            self.context.hold_site().await?;
            self.check_copies(store, &mut run).await?;
            for inlet in &mut run.inlets {
                inlet.fill().await?;
            }
            self.report(&run);
            let before = run.position.feeds.clone();
            let batch = self.next_batch(&mut run);
            if run.position.feeds == before {
                sleep(POLL).await;
                continue;
            }
            let (count, origins): (_, Vec<_>) =
                (batch.len(), batch.iter().map(|it| it.origin).collect());
            if let Err(trouble) = self.apply(store, &run, batch).await {
                self.singly = if count > 1 && trouble.origin.is_some() { count } else { 0 };
                return Err(if count > 1 { trouble } else { self.hold(trouble, true) });
            }
            self.singly = self.singly.saturating_sub(count);
            self.held.retain(|origin, _| !origins.contains(origin));
        }
        Err(Trouble::waiting("the proxy is stopping"))
    }

    fn hold(&mut self, trouble: Trouble, applying: bool) -> Trouble {
        if let Some(origin) = trouble.origin {
            let hold = self.held.entry(origin).or_default();
            hold.backoff.fail();
            (hold.why, hold.applying) = (trouble.why.clone(), applying);
        }
        trouble
    }

    async fn check_copies(&mut self, store: &mut dyn Store, run: &mut Run) -> Outcome<()> {
        if run.checked.1 != self.context.version() {
            run.checked = (HashSet::new(), self.context.version());
        }
        for origin in &run.origins {
            let is_due = self.held.get(&origin.feed).is_none_or(|hold| hold.backoff.is_due());
            if !is_due || run.checked.0.contains(&origin.feed) {
                continue;
            }
            let checks = async {
                load::check_labels(&self.context, origin)?;
                for table in &origin.tables {
                    store.check_copy(table).await?;
                }
                Ok::<_, Trouble>(())
            };
            checks.await.map_err(|trouble| self.hold(trouble.of_origin(origin.feed), false))?;
            self.held.retain(|held, hold| *held != origin.feed || hold.applying);
            run.checked.0.insert(origin.feed);
        }
        Ok(())
    }

    /// Takes what can go from the inlets, and moves the position past it.
    fn next_batch(&self, run: &mut Run) -> Vec<Entry> {
        let (mut batch, mut size) = (Vec::new(), 0);
        let careful = self.singly > 0 || self.held.keys().any(|it| run.checked.0.contains(it));
        while size < BATCH && (batch.is_empty() || !careful) {
            let heads = run.heads();
            let (feeds, applies) = match run.position.merge.step(&heads) {
                Step::Apply(feeds) => (feeds, true),
                Step::Skip(feed) => (vec![feed], false),
                _ => break,
            };
            let mut taken = None;
            for feed in feeds {
                run.position.feeds[feed] += 1;
                taken = run.inlets[feed].queue.pop_front();
            }
            size += taken.as_ref().map_or(0, weight);
            batch.extend(taken.filter(|_| applies));
        }
        batch
    }

    async fn apply(&mut self, store: &mut dyn Store, run: &Run, batch: Vec<Entry>) -> Outcome<()> {
        let context = &self.context;
        let locks = self.locks.insert(Locks::new(context, &self.standing));
        locks.take_file(context).await?;
        store.begin().await?;
        let mut changes = Changes::new(context, &run.origins);
        let relays = context.shared.config.publish.is_some();
        for entry in batch {
            let origin = entry.origin;
            match entry.into_pieces() {
                Ok(pieces) => {
                    for piece in pieces {
                        take(&mut changes, store, piece, relays).await?;
                    }
                }
                Err(pieces) => {
                    let pieces = Aside::new(pieces);
                    let blame = |trouble: Trouble| trouble.of_origin(origin);
                    while let Some(piece) = pieces.with(|it| Ok(it.read()?)).await.map_err(blame)? {
                        take(&mut changes, store, piece, relays).await?;
                    }
                }
            }
        }
        changes.flush(store).await?;
        notes::write(store, &run.position).await?;
        locks.decide(changes.claims()?).await?;
        store.commit().await?;
        self.locks = None;
        Ok(())
    }

    /// Tells of a position that has been committed.
    fn report(&self, run: &Run) {
        let (shared, merge) = (self.context.shared, &run.position.merge);
        let level = merge.is_level();
        shared.level.store(level, Ordering::Release);
        let step = merge.clone().step(&run.heads());
        for (at, inlet) in run.inlets.iter().enumerate() {
            let (line, head) = (&shared.inlets[inlet.place], inlet.head());
            let superseded = {
                let mut progress = line.progress();
                progress.position = run.position.feeds[at];
                progress.end = progress.end.max(progress.position + inlet.queue.len() as u64);
                let behind = progress.end > progress.position;
                progress.oldest =
                    head.map(|it| it.committed).or(progress.oldest).filter(|_| behind);
                progress.superseded
            };
            let carries = |origin: &FeedId| merge.carriers(*origin).any(|feed| feed == at);
            let held = self.held.iter().filter(|(origin, _)| carries(origin)).min_by_key(|it| it.0);
            let why = match (&step, held) {
                _ if superseded => Some(SUPERSEDED),
                (_, Some((_, hold))) => Some(hold.why.as_str()),
                (Step::OutOfSequence(feed), _) if *feed == at => Some(OUT_OF_SEQUENCE),
                (Step::Conflict(feeds), _) if feeds.contains(&at) => Some(CONFLICT),
                _ => inlet.trouble.as_ref().map(|trouble| trouble.why.as_str()),
            };
            let awaited = head.filter(|_| step == Step::Wait).and_then(|head| {
                let late =
                    merge.carriers(head.origin).find(|&it| run.inlets[it].head() != Some(head))?;
                let label = shared.config.subscribe[run.inlets[late].place].label;
                Some(format!(
                    "waiting for the feed of {:?}",
                    self.context.proxy.config.labels.name(label)
                ))
            });
            match why {
                Some(why) => line.say(State::Stopped, Some(why.to_owned())),
                None if level => line.say(State::Streaming, awaited),
                None => {
                    line.say(State::Loading, Some("catching up with the newest snapshot".into()))
                }
            }
        }
    }
}

const SUPERSEDED: &str = "its publisher has started a new feed; raise feeds.generation to load it";
const OUT_OF_SEQUENCE: &str = "a transaction is out of sequence; raise feeds.generation";
const CONFLICT: &str = "it disagrees with another feed on the order or the content of \
                        transactions; give every proxy the same labels, and raise feeds.generation";

impl Run {
    /// An origin whose copies are not known to be fit has no head.
    fn heads(&self) -> Vec<Option<Head>> {
        let is_known = |head: &Head| self.origins.iter().any(|origin| origin.feed == head.origin);
        let usable = |head: &Head| self.checked.0.contains(&head.origin) || !is_known(head);
        self.inlets.iter().map(|inlet| inlet.head().filter(usable)).collect()
    }
}

async fn take(
    changes: &mut Changes<'_>,
    store: &mut dyn Store,
    piece: Piece,
    relays: bool,
) -> Outcome<()> {
    changes.add(store, piece.origin, &piece.changes).await?;
    if relays {
        store.relay(piece.encode()).await?;
    }
    Ok(())
}
