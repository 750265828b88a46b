//! What a transaction has done at the sites where it may read down, so that ASEP can do it again.
//!
//! A replay must not contradict the client. Each result leaves a digest, which the replay must
//! match if the result has been sent. One that is still in the output buffer is replaced instead.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;
use tiergate_adapters::SqlError;
use tiergate_config::SiteId;
use tiergate_core::schedule::{Mark, Table};

use super::Session;
use super::lone::preamble;
use super::remote::Route;
use crate::link::{HASHER, Prepared, SavepointId};
use crate::settings::Values;
use crate::wire::{Client, Fault};

#[derive(Default)]
pub struct Journal {
    pub entries: Vec<Entry>,
    bytes: usize,
    /// Why nothing before this mark can be replayed, if that is so.
    pub gap: Option<(Mark, &'static str)>,
}

pub struct Entry {
    pub site: SiteId,
    pub mark: Mark,
    pub savepoints: Arc<[SavepointId]>,
    pub settings: Values,
    pub work: Work,
    pub seen: Seen,
}

#[derive(Clone)]
pub enum Work {
    /// With the mark of the cursor that it uses, if it uses one.
    Query {
        text: Arc<str>,
        route: Route,
        cursor: Option<Mark>,
    },
    Bind {
        portal: Arc<str>,
        prepared: Arc<Prepared>,
        arguments: Arc<[u8]>,
        route: Route,
        cursor: Option<Mark>,
    },
    Execute {
        portal: Arc<str>,
        max_rows: i32,
        bound: Mark,
    },
    /// A portal was admitted again.
    Admit(Route),
    Close(Arc<str>),
    RollbackTo(SavepointId),
    /// A look at a setting that `set_config` changed, whose value has gone to other sites.
    ReadBack {
        name: Arc<str>,
        value: Option<String>,
    },
    /// Its data is not kept.
    CopyIn,
}

/// What the client knows, or will, of an entry's result.
#[derive(Default)]
pub struct Seen {
    /// `None` if there is no result, or the client has knowingly rolled it back.
    pub outcome: Option<Outcome>,
    pub unsent: Option<Unsent>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    /// Of its rows, notices and command tag.
    pub digest: u64,
    /// Of its error, if it failed.
    pub error: Option<u64>,
}

impl Outcome {
    /// An error's text can quote a value, so it counts as a result.
    pub fn digest_of(error: &SqlError) -> u64 {
        HASHER.hash_one((error.state.as_str(), &error.message, &error.detail, &error.hint))
    }
}

/// Where a result lies in the client's output, until the next flush.
pub struct Unsent {
    flushes: u64,
    range: Range<usize>,
    /// Whether `range` takes in the command tag. A query's last is written after the commit.
    pub has_tag: bool,
    pub replacement: Option<BytesMut>,
}

impl Work {
    fn size(&self) -> usize {
        match self {
            Self::Query { text, route, .. } => text.len() + route.size(),
            Self::Bind { prepared, arguments, route, .. } => {
                prepared.size() + arguments.len() + route.size()
            }
            Self::ReadBack { value, .. } => value.as_ref().map_or(0, String::len),
            _ => 0,
        }
    }

    fn reads(&self, table: &Table) -> bool {
        let (Self::Query { route, .. } | Self::Bind { route, .. }) = self else { return false };
        route.request.iter().flat_map(|request| &request.claims).any(|claim| claim.table == *table)
    }
}

impl Unsent {
    pub fn is_in(&self, client: &Client) -> bool {
        self.flushes == client.flushes
    }
}

impl Journal {
    /// Lets the results of the reads of `table` since `mark` differ, since the client has been
    /// shown their signal and has rolled them back.
    pub fn waive(&mut self, table: &Table, mark: Mark) {
        let mut portals = Vec::new();
        for entry in
            self.entries.iter_mut().filter(|entry| entry.mark >= mark && entry.site == table.site)
        {
            let waived = match &entry.work {
                Work::Bind { portal, .. } => {
                    portals.retain(|known| known != portal);
                    portals.extend(entry.work.reads(table).then(|| portal.clone()));
                    false
                }
                Work::Execute { portal, .. } => portals.contains(portal),
                work => work.reads(table),
            };
            if waived {
                entry.seen = Seen::default();
            }
        }
    }

    /// Notes that the last result's command tag now follows it in the output.
    pub fn tag_written(&mut self, client: &Client, from: usize) {
        let has_result = |entry: &&mut Entry| !matches!(entry.work, Work::ReadBack { .. });
        let last =
            self.entries.iter_mut().rfind(has_result).and_then(|entry| entry.seen.unsent.as_mut());
        if let Some(unsent) =
            last.filter(|it| it.is_in(client) && it.range.end == from && !it.has_tag)
        {
            (unsent.range.end, unsent.has_tag) = (client.output.len(), true);
        }
    }

    /// Puts the replayed results in place of those that were waiting to be sent.
    pub fn patch(&mut self, client: &mut Client) {
        let unsent = self.entries.iter_mut().filter_map(|entry| entry.seen.unsent.as_mut());
        let mut patches =
            unsent.filter_map(|it| Some((it.range.clone(), it.replacement.take()?))).peekable();
        if patches.peek().is_none() {
            return;
        }
        let (old, mut copied) = (client.output.split(), 0);
        for (range, replacement) in patches {
            client.output.extend_from_slice(&old[copied..range.start]);
            client.output.extend_from_slice(&replacement);
            copied = range.end;
        }
        client.output.extend_from_slice(&old[copied..]);
    }
}

impl Session {
    pub(super) fn is_journaled(&mut self, site: SiteId) -> bool {
        self.subtransaction(site).is_some_and(|open| open.journaled)
    }

    /// Records work that has no result, if its site is journaled.
    pub(super) fn record(&mut self, site: SiteId, work: impl FnOnce() -> Work) {
        if self.is_journaled(site) {
            self.push_entry(site, work(), Seen::default());
        }
    }

    /// Records a handler's statement, so that a later round's rollback does not lose it. It ran
    /// just `before` a savepoint, or else after all the client's work.
    pub(super) fn record_repair(&mut self, site: SiteId, work: Work, before: Option<SavepointId>) {
        let Some(savepoint) = before else { return self.record(site, || work) };
        // Nothing can return to before `start`.
        let Some(mark) = savepoint.checked_sub(1) else { return };
        let savepoints =
            self.transaction.savepoint_ids.iter().copied().filter(|&id| id <= mark).collect();
        let (settings, entries) =
            (self.settings.in_force.clone(), &mut self.transaction.journal.entries);
        let at = entries.partition_point(|entry| entry.mark <= mark);
        entries.insert(at, Entry { site, mark, savepoints, settings, work, seen: Seen::default() });
    }

    fn push_entry(&mut self, site: SiteId, work: Work, seen: Seen) {
        let transaction = &mut self.transaction;
        let (mark, journal) = (transaction.savepoint_serial, &mut transaction.journal);
        let savepoints = match journal.entries.last() {
            Some(last) if *last.savepoints == *transaction.savepoint_ids => last.savepoints.clone(),
            _ => {
                journal.bytes += size_of_val(&*transaction.savepoint_ids);
                transaction.savepoint_ids.as_slice().into()
            }
        };
        journal.bytes += size_of::<Entry>() + work.size();
        journal.entries.push(Entry {
            site,
            mark,
            savepoints,
            settings: self.settings.in_force.clone(),
            work,
            seen,
        });
        if journal.bytes > self.proxy.config.limits.replay_memory {
            let why = "its statements are larger than limits.replay_memory";
            *journal = Journal { gap: Some((mark + 1, why)), ..Journal::default() };
        }
    }

    /// Settles the statement that has just been queued at a journaled site, and records it.
    /// Gives the command tag of a simple query.
    pub(super) async fn settle_recorded(
        &mut self,
        site: SiteId,
        work: Work,
    ) -> Result<String, Fault> {
        self.queue_on(site)?.start_digest();
        let (flushes, start) = (self.client.flushes, self.client.output.len());
        let outcome = self.settle_and(|link| std::mem::take(&mut link.tag)).await;
        let Some(digest) = self.held(site).map(|link| link.take_digest()) else { return outcome };
        let error = match &outcome {
            Err(Fault::Error(error)) => Some(Outcome::digest_of(error)),
            _ => None,
        };
        let unsent = (outcome.is_ok() && flushes == self.client.flushes).then(|| Unsent {
            flushes,
            range: start + preamble(&self.client.output[start..])..self.client.output.len(),
            has_tag: !matches!(work, Work::Query { .. }),
            replacement: None,
        });
        self.push_entry(site, work, Seen { outcome: Some(Outcome { digest, error }), unsent });
        outcome
    }
}
