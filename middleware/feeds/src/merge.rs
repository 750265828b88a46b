//! The order in which a subscriber applies what its feeds bring.
//!
//! A transaction is applied once it heads every feed that carries its origin. So the merged order
//! contains each feed's own, and a transaction that comes by several paths is applied once. Unless
//! the labels have a crown, the feeds never contradict each other, and some head can always go.
//!
//! A subscriber that starts from snapshots has some transactions before a feed brings them. Those
//! are skipped, and its state is *level* once every feed has brought all that it has.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::FeedId;

/// How many transactions of each origin.
type Counts = BTreeMap<FeedId, u64>;

/// The next transaction in a feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub origin: FeedId,
    pub sequence: u64,
    pub digest: u32,
    /// Of two that can go, the earlier does.
    pub committed: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Apply the transaction that heads these feeds, and take it from each.
    Apply(Vec<usize>),
    /// Take the head of this feed, which has been applied already.
    Skip(usize),
    /// Nothing can go until more arrives.
    Wait,
    /// This feed's head is not the next transaction of an origin that it carries.
    OutOfSequence(usize),
    /// These feeds disagree, so that none of their heads can ever go.
    Conflict(Vec<usize>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Merge {
    applied: Counts,
    /// By feed, for the origins that it carries.
    brought: Vec<Counts>,
}

impl Merge {
    /// Starts from each feed's snapshot, having each origin as far as any of them does.
    pub fn new(brought: Vec<Counts>) -> Self {
        let mut applied = Counts::new();
        for (origin, count) in brought.iter().flatten() {
            let most = applied.entry(*origin).or_default();
            *most = (*most).max(*count);
        }
        Self { applied, brought }
    }

    pub fn applied(&self, origin: FeedId) -> u64 {
        self.applied.get(&origin).copied().unwrap_or(0)
    }

    /// Whether a feed has yet to bring something that is applied.
    fn is_behind(&self, feed: usize) -> bool {
        let mut counts = self.brought.get(feed).into_iter().flatten();
        counts.any(|(origin, count)| *count < self.applied(*origin))
    }

    /// Whether what is applied is a state that every feed's publisher has been in.
    pub fn is_level(&self) -> bool {
        (0..self.brought.len()).all(|feed| !self.is_behind(feed))
    }

    /// The feeds that carry an origin.
    pub fn carriers(&self, origin: FeedId) -> impl Iterator<Item = usize> {
        (0..self.brought.len()).filter(move |&feed| self.brought[feed].contains_key(&origin))
    }

    /// Decides what to do, given each feed's head, and counts it as done.
    pub fn step(&mut self, heads: &[Option<Head>]) -> Step {
        let head = |feed: usize| heads.get(feed).copied().flatten();
        let present = || (0..self.brought.len()).filter_map(|feed| Some((feed, head(feed)?)));
        let is_next = |feed: usize, it: Head| {
            let count = self.brought[feed].get(&it.origin);
            count.is_some_and(|count| count.checked_add(1) == Some(it.sequence))
        };
        let has = |it: Head| it.sequence <= self.applied(it.origin);
        let ready = |it: Head| {
            self.carriers(it.origin).all(|feed| head(feed) == Some(it) && is_next(feed, it))
        };
        let sound = || present().filter(|&(feed, it)| is_next(feed, it));
        let (step, feeds, taken) = if let Some((feed, it)) = sound().find(|(_, it)| has(*it)) {
            (Step::Skip(feed), vec![feed], it)
        } else if let Some((_, it)) =
            sound().filter(|(_, it)| ready(*it)).min_by_key(|(_, it)| it.committed)
        {
            let feeds: Vec<_> = self.carriers(it.origin).collect();
            (Step::Apply(feeds.clone()), feeds, it)
        } else if let Some((feed, _)) = present().find(|&(feed, it)| !is_next(feed, it)) {
            return Step::OutOfSequence(feed);
        } else {
            return self.deadlock(present().collect());
        };
        for feed in feeds {
            self.brought[feed].insert(taken.origin, taken.sequence);
        }
        self.applied.insert(taken.origin, self.applied(taken.origin).max(taken.sequence));
        step
    }

    /// Finds the feeds whose heads each wait for another of them to move.
    fn deadlock(&self, mut stuck: BTreeMap<usize, Head>) -> Step {
        let is_free = |stuck: &BTreeMap<usize, Head>, it: &Head| {
            self.carriers(it.origin).all(|feed| stuck.get(&feed).is_none_or(|other| other == it))
        };
        while let Some((&feed, _)) = stuck.iter().find(|(_, it)| is_free(&stuck, it)) {
            stuck.remove(&feed);
        }
        if stuck.is_empty() { Step::Wait } else { Step::Conflict(stuck.into_keys().collect()) }
    }
}
