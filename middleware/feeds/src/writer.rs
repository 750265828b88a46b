//! Appends to a feed's log, and removes what retention no longer keeps.
//!
//! No byte is ever rewritten, since a copier may have carried it already. So a writer that starts
//! again begins a new segment at the last mark, and the site gives the same entries again from there.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tiergate_adapters::feed::Cursor;

use crate::directory::{self, open_segment};
use crate::format::{END, HEADER, MARK, PIECE, SegmentHeader};
use crate::frame::Sink;
use crate::{Fault, FeedId, Listing, Mark, Piece};

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub segment_size: u64,
    pub size: u64,
    pub age: Duration,
}

/// After an error it must be dropped.
pub struct Writer {
    dir: PathBuf,
    label: String,
    feed: FeedId,
    retention: Retention,
    number: u64,
    sink: Sink,
    /// When the open segment was first seen to hold a mark.
    in_use_since: Option<SystemTime>,
    start: Mark,
    mark: Mark,
    /// What has been written since `mark`, if anything.
    open: Option<Mark>,
}

/// A feed as its last writer left it. Nothing is written until it is resumed, so that files which
/// prove to be out of date can still be replaced.
pub struct Paused {
    dir: PathBuf,
    feed: FeedId,
    number: u64,
    header: SegmentHeader,
}

impl Paused {
    /// Finds a feed's last mark. Gives none if it has no segment here.
    pub fn find(dir: &Path, feed: FeedId) -> Result<Option<Self>, Fault> {
        let listing = Listing::of(dir)?;
        let Some(number) = listing.segments(feed).next_back() else { return Ok(None) };
        let Some((mut header, mut source)) = open_segment(dir, feed, number)? else {
            return Ok(None);
        };
        header.previous_length = source.offset;
        loop {
            match source.record() {
                Ok(Some((MARK, body))) => {
                    header.start = Mark::decode(&body).ok_or(source.damaged("a bad mark"))?;
                    header.previous_length = source.offset;
                }
                Ok(Some((END, why))) => {
                    return Err(Fault::Ended(String::from_utf8_lossy(&why).into_owned()));
                }
                Ok(Some(_)) => {}
                // If more than a torn end is lost, the site will not have the rest, and says so.
                Ok(None) | Err(Fault::Damaged { .. }) => break,
                Err(fault) => return Err(fault),
            }
        }
        // A writer that was killed may not have synced what has just been read.
        let synced = fs::File::open(source.path()).and_then(|file| file.sync_data());
        synced.map_err(Fault::io(source.path()))?;
        Ok(Some(Self { dir: dir.to_owned(), feed, number, header }))
    }

    pub fn mark(&self) -> Mark {
        self.header.start
    }

    /// Begins a new segment at the mark.
    pub fn resume(self, retention: Retention) -> Result<Writer, Fault> {
        let Self { dir, feed, number, header } = self;
        Listing::of(&dir)?.unfinished.iter().try_for_each(|path| directory::remove(path))?;
        Writer::at(&dir, feed, retention, number + 1, header)
    }
}

impl Writer {
    /// Starts a feed at a site's cursor.
    pub fn create(
        dir: &Path,
        label: &str,
        feed: FeedId,
        cursor: Cursor,
        retention: Retention,
    ) -> Result<Self, Fault> {
        fs::DirBuilder::new().recursive(true).mode(0o750).create(dir).map_err(Fault::io(dir))?;
        let start = Mark { cursor, ..Mark::default() };
        let header = SegmentHeader { label: label.to_owned(), start, previous_length: 0 };
        Self::at(dir, feed, retention, 1, header)
    }

    fn at(
        dir: &Path,
        feed: FeedId,
        retention: Retention,
        number: u64,
        header: SegmentHeader,
    ) -> Result<Self, Fault> {
        let path = directory::segment(dir, feed, number);
        let json = serde_json::to_vec(&header).map_err(|cause| Fault::io(&path)(cause.into()))?;
        let mut sink = Sink::create(path)?;
        sink.record(HEADER, &json)?;
        sink.reveal()?;
        let SegmentHeader { label, start, .. } = header;
        let (dir, mark, open, in_use_since) = (dir.to_owned(), start, None, None);
        Ok(Self { dir, label, feed, retention, number, sink, in_use_since, start, mark, open })
    }

    /// The last mark.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Adds changes to the entry of the site's transaction. With a time, they are its last.
    pub fn own(&mut self, changes: Vec<u8>, committed: Option<i64>) -> Result<(), Fault> {
        let open = self.open.get_or_insert(self.mark);
        let piece = Piece { origin: self.feed, sequence: open.own + 1, committed, changes };
        open.own += u64::from(committed.is_some());
        self.relay(&piece)
    }

    /// Adds a piece that the site's transaction applied.
    pub fn relay(&mut self, piece: &Piece) -> Result<(), Fault> {
        self.open.get_or_insert(self.mark).position += u64::from(piece.committed.is_some());
        self.sink.record(PIECE, &piece.encode())
    }

    /// Ends the site's transaction, or records that it has come this far without one.
    pub fn commit(&mut self, cursor: Cursor) -> Result<(), Fault> {
        self.mark = Mark { cursor, ..self.open.take().unwrap_or(self.mark) };
        self.sink.record(MARK, &self.mark.encode())?;
        if self.sink.length >= self.retention.segment_size { self.rotate() } else { Ok(()) }
    }

    fn rotate(&mut self) -> Result<(), Fault> {
        self.sink.sync()?;
        let (label, previous_length) = (self.label.clone(), self.sink.length);
        let header = SegmentHeader { label, start: self.mark, previous_length };
        *self = Self::at(&self.dir, self.feed, self.retention, self.number + 1, header)?;
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), Fault> {
        self.sink.sync()
    }

    /// Tells every subscriber that nothing more will come, and why.
    pub fn end(&mut self, why: &str) -> Result<(), Fault> {
        self.sink.record(END, why.as_bytes())?;
        self.sink.sync()
    }

    /// Removes the segments that are past retention and that the newest snapshot does not need,
    /// and all that is older. Says whether a new snapshot is wanted.
    pub fn prune(&mut self, now: SystemTime) -> Result<bool, Fault> {
        let age = |time: SystemTime| now.duration_since(time).unwrap_or_default();
        if self.open.is_none()
            && self.mark != self.start
            && age(*self.in_use_since.get_or_insert(now)) >= self.retention.age / 4
        {
            self.rotate()?;
        }
        let (dir, feed) = (&self.dir, self.feed);
        let listing = Listing::of(dir)?;
        let path = directory::segment(dir, feed, self.number);
        // Otherwise entries would go on being written where nobody can read them.
        let written = fs::metadata(&path).map_err(Fault::io(&path))?.len();
        let mut snapshots = listing.snapshots(feed).rev();
        let Some(needed) = snapshots.next() else { return Ok(true) };
        let stale = snapshots.map(|position| directory::snapshot(dir, feed, position));
        stale.chain(listing.earlier(dir, feed)).try_for_each(|path| directory::remove(&path))?;

        let mut closed = Vec::new();
        for number in listing.segments(feed).filter(|&number| number < self.number) {
            let path = directory::segment(dir, feed, number);
            let facts = fs::metadata(&path).and_then(|it| Ok((it.len(), it.modified()?)));
            closed.push((number, facts.map_err(Fault::io(&path))?, path));
        }
        let mut total = closed.iter().map(|(_, (size, _), _)| size).sum::<u64>() + written;
        for (number, (size, modified), path) in closed {
            if total <= self.retention.size && age(modified) <= self.retention.age {
                break;
            }
            let next = open_segment(dir, feed, number + 1).ok().flatten();
            if next.map_or(self.start, |(header, _)| header.start).position > needed {
                return Ok(true);
            }
            directory::remove(&path)?;
            total -= size;
        }
        Ok(false)
    }
}
