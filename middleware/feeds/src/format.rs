//! What the records of a feed's files say.

use std::fmt;
use std::path::Path;

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use tiergate_adapters::feed::{Cursor, Shape};

/// The kinds of record. A segment has a header, then pieces and marks, and perhaps an end. A
/// snapshot has a header, rows and an end.
pub const HEADER: u8 = b'H';
pub const PIECE: u8 = b'P';
pub const MARK: u8 = b'M';
pub const ROWS: u8 = b'R';
pub const END: u8 = b'E';

/// Why a feed cannot be read or written just now.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{file} is damaged at byte {at}: {why}; copy it again")]
    Damaged { file: String, at: u64, why: &'static str },
    #[error("{file} has format version {version}, which this Tiergate cannot read; upgrade it")]
    Version { file: String, version: u32 },
    #[error("there is a gap: no file holds the transactions after {after} and up to {until}")]
    Gap { after: u64, until: u64 },
    #[error("its publisher has ended the feed: {0}")]
    Ended(String),
    #[error("{file}: {cause}")]
    Io { file: String, cause: std::io::Error },
}

impl Fault {
    pub(crate) fn io(path: &Path) -> impl Fn(std::io::Error) -> Self {
        move |cause| Self::Io { file: path.display().to_string(), cause }
    }
}

/// Tells one feed from all others, among them those that its label had before. Later is larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FeedId(pub u64);

impl fmt::Display for FeedId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

/// A point between two of the publishing site's commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// How many entries come before it.
    pub position: u64,
    /// How many of those are the publisher's own.
    pub own: u64,
    pub cursor: Cursor,
}

impl Mark {
    pub(crate) fn encode(self) -> Vec<u8> {
        [self.position, self.own, self.cursor].map(u64::to_be_bytes).concat()
    }

    pub(crate) fn decode(mut body: &[u8]) -> Option<Self> {
        let mut number = || take(&mut body).map(u64::from_be_bytes);
        let mark = Self { position: number()?, own: number()?, cursor: number()? };
        body.is_empty().then_some(mark)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SegmentHeader {
    pub label: String,
    /// It may lie before the end of the previous segment, whose last entries it then repeats.
    pub start: Mark,
    /// How many bytes of the previous segment lead up to `start`.
    pub previous_length: u64,
}

/// A label whose transactions a feed carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub label: String,
    /// That label's own feed.
    pub feed: FeedId,
    /// They stay the same for as long as that feed lasts.
    pub tables: Vec<Shape>,
    /// How many of its transactions are included.
    pub sequence: u64,
}

/// The header of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub label: String,
    pub position: u64,
    /// The publisher itself, and every label below it.
    pub origins: Vec<Origin>,
}

/// A part of an entry. It travels upward as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub origin: FeedId,
    /// Counts the origin's transactions from 1.
    pub sequence: u64,
    /// In the last piece: when the origin committed it, in microseconds since 1970.
    pub committed: Option<i64>,
    /// Encoded changes.
    pub changes: Vec<u8>,
}

impl Piece {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.changes.len() + 25);
        out.put_u64(self.origin.0);
        out.put_u64(self.sequence);
        out.put_u8(self.committed.is_some().into());
        out.put_i64(self.committed.unwrap_or(0));
        out.put_slice(&self.changes);
        out
    }

    pub fn decode(mut body: &[u8]) -> Option<Self> {
        let origin = FeedId(u64::from_be_bytes(take(&mut body)?));
        let sequence = u64::from_be_bytes(take(&mut body)?);
        let committed = match (take(&mut body)?, i64::from_be_bytes(take(&mut body)?)) {
            ([0], _) => None,
            ([1], time) => Some(time),
            _ => return None,
        };
        Some(Self { origin, sequence, committed, changes: body.to_vec() })
    }
}

pub fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*first)
}
