//! The bytes of the log file, which docs/recovery.md lays out.
//!
//! A frame is one synced write, so only the last can be torn. The first is renamed into place
//! whole, and never is.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use ring::digest::{SHA256, digest};

use super::store::{Contents, Record, Share};

const MAGIC: &[u8] = b"tiergate log";
const VERSION: u32 = 1;
/// Begins and ends a frame, so that neither edge can pass for space that was never written.
const EDGE: u8 = 0xff;
/// The edge, the length, and their checksum.
const HEAD: usize = 17;
/// The body's checksum, and the edge.
const TAIL: usize = 9;
/// The least that a disk writes whole.
const SECTOR: usize = 512;

const COMMIT: u8 = 1;
const COMMIT_WITH_REDO: u8 = 2;
const SETTLED: u8 = 3;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    let hash = digest(&SHA256, bytes);
    std::array::from_fn(|at| hash.as_ref()[at])
}

pub fn file(contents: &Contents) -> Vec<u8> {
    let mut out = [MAGIC, &VERSION.to_be_bytes()].concat();
    put_frame(&mut out, &[contents.identity, contents.epoch], &contents.records);
    out
}

pub fn frame(records: &[Record]) -> Vec<u8> {
    let mut out = Vec::new();
    put_frame(&mut out, &[], records);
    out
}

fn head(length: u64) -> Vec<u8> {
    let head = [&[EDGE][..], &length.to_be_bytes()].concat();
    [&head[..], &checksum(&head)].concat()
}

fn put_frame(out: &mut Vec<u8>, numbers: &[u64], records: &[Record]) {
    let body = out.len() + HEAD;
    out.resize(body, 0);
    out.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    for record in records {
        let (kind, site, name, redo) = match record {
            Record::Commit(share) => {
                let kind = if share.redo.is_some() { COMMIT_WITH_REDO } else { COMMIT };
                (kind, &share.site, &share.name, share.redo.as_deref())
            }
            Record::Settled { site, name } => (SETTLED, site, name, None),
        };
        out.push(kind);
        for field in [site.as_bytes(), name.as_bytes()].into_iter().chain(redo) {
            out.extend((field.len() as u64).to_be_bytes());
            out.extend_from_slice(field);
        }
    }
    let (head, sum) = (head((out.len() - body) as u64), checksum(&out[body..]));
    out[body - HEAD..body].copy_from_slice(&head);
    out.extend(sum);
    out.push(EDGE);
}

pub fn read(file: &[u8]) -> anyhow::Result<Contents> {
    let header = file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
    let (version, rest) = header.context("it is damaged at byte 0, or is not a decision log")?;
    let version = u32::from_be_bytes(*version);
    ensure!(
        version == VERSION,
        "it has format version {version}, and this Tiergate reads {VERSION}"
    );
    let mut at = file.len() - rest.len();
    let damaged = |at| format!("it is damaged at byte {at}");
    let Frame::Whole(first) = frame_at(file, at) else { bail!(damaged(at)) };
    let mut body = Fields(first);
    let (identity, epoch) = body.number().zip(body.number()).with_context(|| damaged(at))?;
    let mut records = body.records().with_context(|| damaged(at))?;
    at += HEAD + first.len() + TAIL;
    loop {
        match frame_at(file, at) {
            Frame::Whole(body) => {
                records.extend(Fields(body).records().with_context(|| damaged(at))?);
                at += HEAD + body.len() + TAIL;
            }
            Frame::Torn => return Ok(Contents { identity, epoch, records }),
            Frame::Damaged => bail!(damaged(at)),
        }
    }
}

enum Frame<'a> {
    Whole(&'a [u8]),
    /// The file ends here, or with a write that never finished.
    Torn,
    Damaged,
}

/// A crash leaves a frame short, or with sectors of zeros. One that is wrong in any other way may
/// have been synced and acted on, so it is damaged even if it is the last.
fn frame_at(file: &[u8], at: usize) -> Frame<'_> {
    let blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    let frame = &file[at..];
    let Some((found, rest)) = frame.split_at_checked(HEAD) else { return Frame::Torn };
    let (in_first_sector, later) = frame.split_at(frame.len().min(SECTOR - at % SECTOR));
    let Some(length) = Fields(&found[1..]).number().filter(|&length| head(length) == found) else {
        let unwritten = blank(frame) || (in_first_sector.len() < HEAD && blank(later));
        return if unwritten { Frame::Torn } else { Frame::Damaged };
    };
    let mut rest = Fields(rest);
    let Some((body, tail)) = rest.take(length).zip(rest.take(TAIL as u64)) else {
        return Frame::Torn;
    };
    if tail.split_last() == Some((&EDGE, &checksum(body))) {
        Frame::Whole(body)
    } else if rest.0.is_empty() && later.chunks(SECTOR).any(blank) {
        Frame::Torn
    } else {
        Frame::Damaged
    }
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, length: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(length).ok()?)
    }

    fn number(&mut self) -> Option<u64> {
        Some(u64::from_be_bytes(self.take(8)?.try_into().ok()?))
    }

    fn bytes(&mut self) -> Option<Vec<u8>> {
        let length = self.number()?;
        self.take(length).map(<[u8]>::to_vec)
    }

    fn text(&mut self) -> Option<String> {
        String::from_utf8(self.bytes()?).ok()
    }

    fn records(mut self) -> Option<Vec<Record>> {
        let mut records = Vec::new();
        while let Some(&kind) = self.0.split_off_first() {
            let (site, name) = (self.text()?, self.text()?);
            records.push(match kind {
                COMMIT => Record::Commit(Arc::new(Share { site, name, redo: None })),
                COMMIT_WITH_REDO => {
                    Record::Commit(Arc::new(Share { site, name, redo: Some(self.bytes()?) }))
                }
                SETTLED => Record::Settled { site, name },
                _ => return None,
            });
        }
        Some(records)
    }
}
