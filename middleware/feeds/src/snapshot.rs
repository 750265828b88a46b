//! A file of every table that a publisher sees, at one position of its feed.

use std::fs;
use std::path::Path;

use crate::format::{END, HEADER, ROWS, take};
use crate::frame::{OVERHEAD, Sink, Source};
use crate::{Fault, FeedId, Listing, Manifest, directory};

/// Encoded inserts into one origin's tables.
#[derive(Debug, PartialEq, Eq)]
pub struct Rows {
    pub origin: FeedId,
    pub changes: Vec<u8>,
}

/// Dropping it unfinished leaves nothing.
pub struct SnapshotWriter(Sink);

impl SnapshotWriter {
    pub fn create(dir: &Path, feed: FeedId, manifest: &Manifest) -> Result<Self, Fault> {
        let path = directory::snapshot(dir, feed, manifest.position);
        let json = serde_json::to_vec(manifest).map_err(|cause| Fault::io(&path)(cause.into()))?;
        let mut sink = Sink::create(path)?;
        sink.record(HEADER, &json)?;
        Ok(Self(sink))
    }

    pub fn add(&mut self, rows: &Rows) -> Result<(), Fault> {
        self.0.record(ROWS, &[&rows.origin.0.to_be_bytes()[..], &rows.changes].concat())
    }

    pub fn finish(&mut self) -> Result<(), Fault> {
        self.0.record(END, &[])?;
        self.0.reveal()
    }
}

pub struct SnapshotReader {
    pub manifest: Manifest,
    /// The file's size in bytes.
    pub size: u64,
    source: Source,
}

impl SnapshotReader {
    /// The newest snapshot that has arrived whole.
    pub fn newest(dir: &Path, listing: &Listing, feed: FeedId) -> Result<Option<Self>, Fault> {
        for position in listing.snapshots(feed).rev() {
            let path = directory::snapshot(dir, feed, position);
            let mut source = Source::at(path.clone(), 0);
            let Some(manifest) = source.header::<Manifest>()? else { continue };
            let size = fs::metadata(&path).map_err(Fault::io(&path))?.len();
            let last = Source::at(path, size.saturating_sub(OVERHEAD as u64)).record();
            if matches!(last, Ok(Some((END, _)))) {
                source.keep_open()?;
                return Ok(Some(Self { manifest, size, source }));
            }
        }
        Ok(None)
    }

    /// How many of its bytes have been read.
    pub fn progress(&self) -> u64 {
        self.source.offset
    }

    /// The next rows, until the end.
    pub fn read(&mut self) -> Result<Option<Rows>, Fault> {
        let rows = |mut body: &[u8]| {
            let origin = FeedId(u64::from_be_bytes(take(&mut body)?));
            Some(Rows { origin, changes: body.to_vec() })
        };
        match self.source.record()? {
            Some((END, _)) => Ok(None),
            Some((ROWS, body)) if let Some(rows) = rows(&body) => Ok(Some(rows)),
            _ => Err(self.source.damaged("rows are missing")),
        }
    }
}
