//! The names of a feed's files.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::format::SegmentHeader;
use crate::frame::{Source, UNFINISHED};
use crate::{Fault, FeedId};

const SEGMENT: &str = "segment";
const SNAPSHOT: &str = "snapshot";

pub fn segment(dir: &Path, feed: FeedId, number: u64) -> PathBuf {
    dir.join(format!("{feed}-{number:012}.{SEGMENT}"))
}

pub fn snapshot(dir: &Path, feed: FeedId, position: u64) -> PathBuf {
    dir.join(format!("{feed}-{position:012}.{SNAPSHOT}"))
}

/// A segment's header, once it has arrived, and the rest of the file.
pub fn open_segment(
    dir: &Path,
    feed: FeedId,
    number: u64,
) -> Result<Option<(SegmentHeader, Source)>, Fault> {
    let mut source = Source::at(segment(dir, feed, number), 0);
    Ok(source.header()?.map(|header| (header, source)))
}

pub fn remove(path: &Path) -> Result<(), Fault> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.map_err(Fault::io(path)),
    }
}

/// The files of feeds in a directory. Any other file is ignored.
#[derive(Default)]
pub struct Listing {
    segments: BTreeSet<(FeedId, u64)>,
    snapshots: BTreeSet<(FeedId, u64)>,
    pub(crate) unfinished: Vec<PathBuf>,
}

impl Listing {
    /// A directory that is not there is empty.
    pub fn of(dir: &Path) -> Result<Self, Fault> {
        let mut listing = Self::default();
        let entries = match fs::read_dir(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(listing),
            entries => entries.map_err(Fault::io(dir))?,
        };
        for entry in entries {
            let name = entry.map_err(Fault::io(dir))?.file_name();
            let Some((file, kind)) = name.to_str().and_then(parse) else { continue };
            match kind.split_once('.') {
                None if kind == SEGMENT => drop(listing.segments.insert(file)),
                None if kind == SNAPSHOT => drop(listing.snapshots.insert(file)),
                Some((SEGMENT | SNAPSHOT, UNFINISHED)) => listing.unfinished.push(dir.join(&name)),
                _ => {}
            }
        }
        Ok(listing)
    }

    /// The latest feed that has a file here.
    pub fn newest(&self) -> Option<FeedId> {
        self.segments.last().max(self.snapshots.last()).map(|(feed, _)| *feed)
    }

    /// The label that a feed's segments say is their publisher's.
    pub fn label(&self, dir: &Path, feed: FeedId) -> Option<String> {
        let header = |number| open_segment(dir, feed, number).ok()?;
        self.segments(feed).rev().find_map(header).map(|(header, _)| header.label)
    }

    /// The numbers of a feed's segments, rising.
    pub(crate) fn segments(&self, feed: FeedId) -> impl DoubleEndedIterator<Item = u64> {
        self.segments.range((feed, 0)..=(feed, u64::MAX)).map(|(_, number)| *number)
    }

    /// The positions of a feed's snapshots, rising.
    pub(crate) fn snapshots(&self, feed: FeedId) -> impl DoubleEndedIterator<Item = u64> {
        self.snapshots.range((feed, 0)..=(feed, u64::MAX)).map(|(_, position)| *position)
    }

    /// The files of the feeds before one. A later one may be that of a proxy that has taken over.
    pub(crate) fn earlier(&self, dir: &Path, own: FeedId) -> Vec<PathBuf> {
        let other = |(feed, _): &&(FeedId, u64)| *feed < own;
        let segments = self.segments.iter().filter(other).map(|&(id, at)| segment(dir, id, at));
        let snapshots = self.snapshots.iter().filter(other).map(|&(id, at)| snapshot(dir, id, at));
        segments.chain(snapshots).collect()
    }
}

fn parse(name: &str) -> Option<((FeedId, u64), &str)> {
    let (stem, kind) = name.split_once('.')?;
    let (feed, number) = stem.split_once('-')?;
    let (feed, number) = (FeedId(u64::from_str_radix(feed, 16).ok()?), number.parse().ok()?);
    (stem == format!("{feed}-{number:012}")).then_some(((feed, number), kind))
}
