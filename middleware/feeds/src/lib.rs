//! The files of one-way feeds, and the order in which a subscriber applies them.
//!
//! A feed is a directory. Its *segments* hold one log of *entries*, each a transaction; its
//! *snapshot* holds every table at one *position* of that log. Nothing here knows a site, a clock
//! or the order of labels.

mod directory;
mod format;
mod frame;
mod merge;
mod net;
mod reader;
#[cfg(test)]
mod simulation;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

pub use directory::Listing;
pub use format::{Fault, FeedId, Manifest, Mark, Origin, Piece};
pub use merge::{Head, Merge, Step};
pub use net::Net;
pub use reader::{Entry, Pieces, Reader, Tail};
pub use snapshot::{Rows, SnapshotReader, SnapshotWriter};
pub use writer::{Paused, Retention, Writer};
