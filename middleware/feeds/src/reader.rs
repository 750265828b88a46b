//! Reads a feed's entries in order, from files that may be late, partial or damaged.
//!
//! It goes by position alone. When its segment gives no more, it looks for a later one that starts
//! at or before its position, so it never depends on what a writer left torn.

use std::fs;
use std::path::{Path, PathBuf};

use crate::directory::{self, open_segment};
use crate::format::{END, MARK, PIECE};
use crate::frame::Source;
use crate::{Fault, FeedId, Listing, Mark, Piece};

/// A larger entry is not kept in memory, but read again when it is wanted.
const MOST_HELD: usize = 1 << 20;

/// A whole transaction, all of whose pieces have arrived and been checked.
#[derive(Clone, Debug)]
pub struct Entry {
    pub origin: FeedId,
    pub sequence: u64,
    /// When its origin committed it, in microseconds since 1970.
    pub committed: i64,
    /// A checksum of its changes, however they are cut into pieces.
    pub digest: u32,
    /// The bytes of its changes.
    pub size: usize,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    Held(Vec<Piece>),
    At(PathBuf, u64),
}

impl Entry {
    /// Its pieces, if that takes no reading.
    pub fn into_pieces(self) -> Result<Vec<Piece>, Pieces> {
        match self.body {
            Body::Held(pieces) => Ok(pieces),
            Body::At(path, offset) => Err(Pieces(Some(Source::at(path, offset)))),
        }
    }
}

/// The pieces of a large entry.
pub struct Pieces(Option<Source>);

impl Pieces {
    pub fn read(&mut self) -> Result<Option<Piece>, Fault> {
        let Some(source) = &mut self.0 else { return Ok(None) };
        let record = source.record()?.filter(|(kind, _)| *kind == PIECE);
        let piece = record.and_then(|(_, body)| Piece::decode(&body));
        let piece = piece.ok_or_else(|| source.damaged("it changed while it was being read"))?;
        self.0.take_if(|_| piece.committed.is_some());
        Ok(Some(piece))
    }
}

struct Segment {
    number: u64,
    source: Source,
    /// How many entries come before the next one here.
    position: u64,
    /// An entry whose last piece is still to come.
    partial: Option<(Entry, crc32fast::Hasher, u64)>,
}

impl Segment {
    fn open(dir: &Path, feed: FeedId, number: u64) -> Result<Option<(Self, u64)>, Fault> {
        Ok(open_segment(dir, feed, number)?.map(|(header, source)| {
            let position = header.start.position;
            (Self { number, source, position, partial: None }, header.previous_length)
        }))
    }

    fn entry(&mut self) -> Result<Option<Entry>, Fault> {
        loop {
            let offset = self.source.offset;
            let Some((kind, body)) = self.source.record()? else { return Ok(None) };
            let fault = match kind {
                PIECE => match Piece::decode(&body).map(|piece| self.add(piece, offset)) {
                    Some(Ok(None)) => continue,
                    Some(Ok(entry)) => return Ok(entry),
                    _ => None,
                },
                MARK => match Mark::decode(&body) {
                    Some(mark) if mark.position == self.position && self.partial.is_none() => {
                        continue;
                    }
                    _ => None,
                },
                END => Some(Fault::Ended(String::from_utf8_lossy(&body).into_owned())),
                _ => None,
            };
            // The same fault is found again next time.
            self.source = Source::at(self.source.path().to_owned(), offset);
            return Err(fault.unwrap_or_else(|| self.source.damaged("a record is out of place")));
        }
    }

    fn add(&mut self, piece: Piece, offset: u64) -> Result<Option<Entry>, ()> {
        let Piece { origin, sequence, committed, .. } = piece;
        let (entry, hasher, start) = self.partial.get_or_insert_with(|| {
            let body = Body::Held(Vec::new());
            let entry = Entry { origin, sequence, committed: 0, digest: 0, size: 0, body };
            (entry, crc32fast::Hasher::new(), offset)
        });
        if (entry.origin, entry.sequence) != (origin, sequence) {
            return Err(());
        }
        hasher.update(&piece.changes);
        entry.size += piece.changes.len();
        match &mut entry.body {
            Body::Held(pieces) if entry.size <= MOST_HELD && pieces.len() < 64 => {
                pieces.push(piece)
            }
            Body::Held(_) => entry.body = Body::At(self.source.path().to_owned(), *start),
            Body::At(..) => {}
        }
        let Some(committed) = committed else { return Ok(None) };
        self.position = self.position.checked_add(1).ok_or(())?;
        let whole = self.partial.take();
        Ok(whole.map(|(entry, hasher, _)| Entry { committed, digest: hasher.finalize(), ..entry }))
    }
}

/// It only reads. After a fault it may be asked again, and goes on if the files have been mended.
pub struct Reader {
    dir: PathBuf,
    feed: FeedId,
    position: u64,
    segment: Option<Segment>,
}

impl Reader {
    /// Starts after this many entries.
    pub fn new(dir: &Path, feed: FeedId, position: u64) -> Self {
        Self { dir: dir.to_owned(), feed, position, segment: None }
    }

    /// The next entry, or none if it has not arrived. Unless it is `thorough`, it does not list the
    /// directory, and so does not see past a missing segment.
    pub fn read(&mut self, thorough: bool) -> Result<Option<Entry>, Fault> {
        loop {
            let mut fault = None;
            if let Some(segment) = &mut self.segment {
                match segment.entry() {
                    Ok(Some(_)) if segment.position <= self.position => continue,
                    Ok(Some(entry)) => {
                        self.position += 1;
                        return Ok(Some(entry));
                    }
                    Ok(None) => {}
                    Err(found) => fault = Some(found),
                }
            }
            match self.later_segment(thorough) {
                Ok(Some(segment)) => self.segment = Some(segment),
                Ok(None) => return fault.map_or(Ok(None), Err),
                Err(found) => return Err(fault.unwrap_or(found)),
            }
        }
    }

    fn later_segment(&self, thorough: bool) -> Result<Option<Segment>, Fault> {
        let current = self.segment.as_ref().map(|segment| segment.number);
        let later: Vec<_> = match current {
            Some(number) if !thorough => vec![number.saturating_add(1)],
            _ => {
                Listing::of(&self.dir)?.segments(self.feed).filter(|&n| Some(n) > current).collect()
            }
        };
        let (mut found, mut fault, mut arriving) = (None, None, false);
        for number in later {
            match Segment::open(&self.dir, self.feed, number) {
                Ok(Some((segment, _))) if segment.position <= self.position => {
                    (found, fault, arriving) = (Some(segment), None, false);
                }
                Ok(Some((segment, previous_length))) => {
                    if found.is_none() && fault.is_none() && !arriving {
                        self.explain_shortfall(&segment, previous_length)?;
                    }
                    break;
                }
                Ok(None) => arriving = true,
                Err(found) => fault = fault.or(Some(found)),
            }
        }
        fault.filter(|_| found.is_none()).map_or(Ok(found), Err)
    }

    /// `next` starts beyond the position. That is no fault while what comes before is arriving.
    fn explain_shortfall(&self, next: &Segment, previous_length: u64) -> Result<(), Fault> {
        let gap = Fault::Gap { after: self.position, until: next.position };
        let Some(own) = self.segment.as_ref().filter(|own| own.number + 1 == next.number) else {
            return Err(gap);
        };
        match fs::metadata(directory::segment(&self.dir, self.feed, own.number)) {
            Ok(_) if own.source.offset < previous_length => Ok(()),
            _ => Err(gap),
        }
    }
}

/// Follows the end of a feed, to tell how far its readers are behind.
#[derive(Default)]
pub struct Tail(Option<(FeedId, Segment)>);

impl Tail {
    /// The furthest position that the files are known to reach.
    pub fn position(&mut self, dir: &Path, listing: &Listing, feed: FeedId) -> u64 {
        let known = self.0.as_ref().filter(|(id, _)| *id == feed).map(|(_, it)| it.number);
        let mut newer = listing.segments(feed).rev().take_while(|&number| Some(number) > known);
        if let Some((segment, _)) = newer.find_map(|it| Segment::open(dir, feed, it).ok()?) {
            self.0 = Some((feed, segment));
        }
        let Some((_, segment)) = self.0.as_mut().filter(|(id, _)| *id == feed) else { return 0 };
        while let Ok(Some(_)) = segment.entry() {}
        segment.position
    }
}
