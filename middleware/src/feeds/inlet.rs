//! The entries that have arrived in one feed, and a watch on how far each feed's files reach.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use tiergate_feeds::{Entry, FeedId, Head, Listing, Reader, Tail};
use tokio::time::{Instant, sleep};

use super::board::now;
use super::trouble::{Outcome, Trouble};
use super::{Aside, Shared};

/// How often a directory is listed.
const LOOK_AROUND: Duration = Duration::from_millis(250);
/// How much is read ahead, counting `ENTRY_COST` for each entry besides its changes.
const AHEAD: usize = 2 << 20;
const ENTRY_COST: usize = 256;

pub fn weight(entry: &Entry) -> usize {
    entry.size + ENTRY_COST
}

pub struct Inlet {
    /// Its place among the configured subscriptions.
    pub place: usize,
    pub queue: VecDeque<Entry>,
    /// Why nothing follows `queue`, if something should.
    pub trouble: Option<Trouble>,
    reader: Aside<Reader>,
    thorough: Instant,
}

impl Inlet {
    pub fn new(place: usize, dir: &Path, feed: FeedId, position: u64) -> Self {
        let reader = Aside::new(Reader::new(dir, feed, position));
        Self { place, queue: VecDeque::new(), trouble: None, reader, thorough: Instant::now() }
    }

    pub fn head(&self) -> Option<Head> {
        let &Entry { origin, sequence, digest, committed, .. } = self.queue.front()?;
        Some(Head { origin, sequence, digest, committed })
    }

    pub async fn fill(&mut self) -> Outcome<()> {
        let (thorough, mut held) =
            (self.thorough <= Instant::now(), self.queue.iter().map(weight).sum::<usize>());
        if held >= AHEAD / 2 || (self.trouble.is_some() && !thorough) {
            return Ok(());
        }
        let read = self.reader.with(move |reader| {
            let mut entries = Vec::new();
            while held < AHEAD {
                match reader.read(thorough) {
                    Ok(Some(entry)) => {
                        held += weight(&entry);
                        entries.push(entry);
                    }
                    other => return Ok((entries, other.err().map(Trouble::from))),
                }
            }
            Ok((entries, None))
        });
        let (entries, trouble) = read.await?;
        self.queue.extend(entries);
        self.trouble = trouble;
        if thorough {
            self.thorough = Instant::now() + LOOK_AROUND;
        }
        Ok(())
    }
}

/// Keeps each subscription's lag up to date, for ever, whatever the applier is doing.
pub async fn watch(shared: &Shared) {
    let tails: Vec<_> = shared.inlets.iter().map(|_| Aside::new(Tail::default())).collect();
    while !tails.is_empty() {
        for ((line, tail), wanted) in shared.inlets.iter().zip(&tails).zip(&shared.config.subscribe)
        {
            let (Some(feed), dir) = (line.progress().feed, wanted.dir.clone()) else { continue };
            let seen = tail.with(move |tail| {
                let listing = Listing::of(&dir)?;
                Ok((tail.position(&dir, &listing, feed), listing.newest() > Some(feed)))
            });
            if let Ok((end, superseded)) = seen.await {
                let mut progress = line.progress();
                (progress.end, progress.superseded) = (progress.end.max(end), superseded);
                if end > progress.position {
                    progress.oldest.get_or_insert_with(now);
                }
            }
        }
        sleep(LOOK_AROUND).await;
    }
}
