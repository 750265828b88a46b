//! A transaction's way through its commit, as the lock manager sees it.
//!
//! It is in *mid-commit* from its clean round, or from COMMIT if it has no round, until it
//! finishes. Its place in the serial order is the start of that time. It is *overtaken* if
//! something that it read down changes meanwhile: the writer then comes after it, but may be
//! seen first. It is also overtaken if a writer of what it read down is, even an undecided one.

use smallvec::SmallVec;

use super::tier::{Stage, Want};
use super::{Answer, Cause, Core, Signal, Time, TransactionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Working,
    MidCommit {
        decided: bool,
        /// Whether it commits at several sites, and so can be seen half done.
        spanning: bool,
        overtaken: bool,
    },
}

/// The outcome of asking whether a transaction's read-downs still hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Round {
    /// They do, and it is now in mid-commit. Later signals do not count.
    Clean,
    Signalled(Vec<Signal>),
    /// A writer of what it watches is in mid-commit and undecided. Ask again on `Proceed`.
    Wait,
}

impl Phase {
    const UNDECIDED: Self = Self::MidCommit { decided: false, spanning: false, overtaken: false };

    pub fn is_decided(self) -> bool {
        matches!(self, Self::MidCommit { decided: true, .. })
    }

    pub fn is_spanning(self) -> bool {
        matches!(self, Self::MidCommit { spanning: true, .. })
    }

    pub fn is_overtaken(self) -> bool {
        matches!(self, Self::MidCommit { overtaken: true, .. })
    }
}

impl Core {
    /// Holds one confirmation round. Signals that are `ignored` do not stop it being clean.
    pub fn round(
        &mut self,
        id: TransactionId,
        ignored: impl Fn(&Signal) -> bool,
        now: Time,
    ) -> Result<Round, Cause> {
        self.now = now;
        let Some(transaction) = self.get(id) else { return Ok(Round::Clean) };
        transaction.doom.map_or(Ok(()), Err)?;
        if !transaction.signals.iter().all(ignored) {
            return Ok(Round::Signalled(transaction.signals.clone()));
        }
        let mut behind: SmallVec<[_; 2]> = self.undecided_writers(id).collect();
        if behind.is_empty() {
            return self.start_commit(id).map(|()| Round::Clean);
        }
        behind.sort_unstable();
        behind.dedup();
        let mut wait = self.new_wait(id, Want::default());
        (wait.stage, wait.behind) = (Stage::Round, behind);
        self.follow(id, wait);
        self.settle(now);
        Ok(Round::Wait)
    }

    /// The writers of what a transaction watches that already have their place before it, but
    /// have not yet signalled.
    fn undecided_writers(&self, id: TransactionId) -> impl Iterator<Item = TransactionId> {
        let watches = self.get(id).into_iter().flat_map(|transaction| &transaction.watches);
        let undecided =
            watches.flat_map(move |watch| self.writers(id, watch)).filter(|(_, _, writer)| {
                matches!(writer.phase, Phase::MidCommit { decided: false, .. })
            });
        undecided.map(|(writer, ..)| writer)
    }

    /// Whether a round held now would be clean without waiting.
    pub fn would_be_clean(&self, id: TransactionId) -> bool {
        self.signals(id).is_empty() && self.undecided_writers(id).next().is_none()
    }

    /// Enters mid-commit with no round.
    pub fn start_commit(&mut self, id: TransactionId) -> Result<(), Cause> {
        let Some(transaction) = self.get_mut(id) else { return Ok(()) };
        transaction.doom.map_or(Ok(()), Err)?;
        if transaction.phase == Phase::Working {
            transaction.phase = Phase::UNDECIDED;
        }
        Ok(())
    }

    /// For a decided transaction that must reach its site in the serial order: waits for the
    /// readers of what it wrote that are in mid-commit, and so come before it. Ask again on `Proceed`.
    pub fn yield_to_overtaken(&mut self, id: TransactionId, now: Time) -> Answer {
        self.now = now;
        let behind = self.overtaken_by(id);
        if behind.is_empty() {
            return Answer::Granted;
        }
        let mut wait = self.new_wait(id, Want::default());
        (wait.stage, wait.behind) = (Stage::Round, behind);
        self.follow(id, wait);
        self.settle(now);
        Answer::Wait
    }

    /// Decides to commit, before any site is told to, and signals whoever watches what it wrote.
    /// From here on it cannot be evicted. `spans` says whether it wrote at several sites.
    pub fn decide(&mut self, id: TransactionId, spans: bool, now: Time) -> Result<(), Cause> {
        self.now = now;
        self.start_commit(id)?;
        let Some(transaction) = self.get_mut(id) else { return Ok(()) };
        let overtaken = transaction.phase.is_overtaken();
        transaction.phase = Phase::MidCommit { decided: true, spanning: spans, overtaken };
        let followers = std::mem::take(&mut transaction.followers);
        self.tell_watchers(id);
        let before_round = |follower: &TransactionId| {
            let wait = self.get(*follower).and_then(|follower| follower.wait.as_ref());
            wait.is_some_and(|wait| wait.stage == Stage::Round)
        };
        let (woken, still) = followers.into_iter().partition(before_round);
        if let Some(transaction) = self.get_mut(id) {
            transaction.followers = still;
        }
        self.wake_followers(id, woken);
        Ok(())
    }
}
