//! Checksummed records in a file that only grows.
//!
//! A file starts with a magic number and a version. A record is a kind, a length, a checksum of
//! those, a body, and the body's checksum. Both checksums also cover the file's name and the
//! record's offset, so that bytes in the wrong place are damage too.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::Fault;

const MAGIC: &[u8; 8] = b"TGATFEED";
const VERSION: u32 = 1;
const PREAMBLE: usize = 12;
const HEAD: usize = 9;
/// The size of a record with no body.
pub const OVERHEAD: usize = HEAD + 4;
const READ_AHEAD: usize = 64 << 10;
pub const UNFINISHED: &str = "unfinished";

fn checksum(path: &Path, offset: u64, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(path.file_name().unwrap_or_default().as_encoded_bytes());
    hasher.update(&offset.to_be_bytes());
    hasher.update(bytes);
    hasher.finalize().to_be_bytes()
}

/// A file being written. It has another name until it is revealed, and is removed if it never is.
pub struct Sink {
    path: PathBuf,
    hidden: Option<PathBuf>,
    file: BufWriter<File>,
    pub length: u64,
}

impl Sink {
    pub fn create(path: PathBuf) -> Result<Self, Fault> {
        let hidden = path.with_added_extension(UNFINISHED);
        // The group is for the copier.
        let file = File::options().write(true).create_new(true).mode(0o640).open(&hidden);
        let mut file = BufWriter::new(file.map_err(Fault::io(&hidden))?);
        let preamble = [&MAGIC[..], &VERSION.to_be_bytes()].concat();
        file.write_all(&preamble).map_err(Fault::io(&hidden))?;
        Ok(Self { path, hidden: Some(hidden), file, length: PREAMBLE as u64 })
    }

    pub fn record(&mut self, kind: u8, body: &[u8]) -> Result<(), Fault> {
        let length = u32::try_from(body.len()).map_err(io::Error::other);
        let [a, b, c, d] = length.map_err(Fault::io(&self.path))?.to_be_bytes();
        let head = [kind, a, b, c, d];
        let sum = |bytes| checksum(&self.path, self.length, bytes);
        for part in [&head[..], &sum(&head), body, &sum(body)] {
            self.file.write_all(part).map_err(Fault::io(&self.path))?;
        }
        self.length += (OVERHEAD + body.len()) as u64;
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), Fault> {
        let synced = self.file.flush().and_then(|()| self.file.get_ref().sync_data());
        synced.map_err(Fault::io(&self.path))
    }

    /// Gives the file its name, durably.
    pub fn reveal(&mut self) -> Result<(), Fault> {
        self.sync()?;
        let (Some(hidden), Some(folder)) = (&self.hidden, self.path.parent()) else {
            return Ok(());
        };
        if self.path.exists() {
            return Err(Fault::io(&self.path)(io::ErrorKind::AlreadyExists.into()));
        }
        fs::rename(hidden, &self.path).map_err(Fault::io(&self.path))?;
        self.hidden = None;
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(Fault::io(folder))
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        if let Some(hidden) = &self.hidden {
            let _ = fs::remove_file(hidden);
        }
    }
}

/// A file being read, which may be partly copied.
pub struct Source {
    path: PathBuf,
    /// Unless it is kept open, it is opened for each read, since a copier may replace it.
    kept: Option<File>,
    /// Where the next record starts.
    pub offset: u64,
    /// Bytes from `offset - used` on.
    buffer: Vec<u8>,
    used: usize,
}

impl Source {
    pub fn at(path: PathBuf, offset: u64) -> Self {
        Self { path, kept: None, offset, buffer: Vec::new(), used: 0 }
    }

    /// From now on reads the file that is there now, even if it is removed.
    pub fn keep_open(&mut self) -> Result<(), Fault> {
        self.kept = Some(File::open(&self.path).map_err(Fault::io(&self.path))?);
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn damaged(&self, why: &'static str) -> Fault {
        Fault::Damaged { file: self.path.display().to_string(), at: self.offset, why }
    }

    /// The next `count` bytes, if they are there.
    fn peek(&mut self, count: usize) -> Result<Option<&[u8]>, Fault> {
        if self.buffer.len() - self.used < count {
            self.forget();
            let mut read = |mut file: &File| {
                file.seek(SeekFrom::Start(self.offset))?;
                // A large record that is still arriving is not read over and over.
                if file.metadata()?.len().saturating_sub(self.offset) >= count as u64 {
                    file.take(count.max(READ_AHEAD) as u64).read_to_end(&mut self.buffer)?;
                }
                Ok(())
            };
            let outcome: io::Result<()> = match &self.kept {
                Some(file) => read(file),
                None => File::open(&self.path).and_then(|file| read(&file)),
            };
            match outcome {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                outcome => outcome.map_err(Fault::io(&self.path))?,
            }
        }
        Ok(self.buffer.get(self.used..self.used + count))
    }

    fn advance(&mut self, count: usize) {
        self.used += count;
        self.offset += count as u64;
    }

    fn forget(&mut self) {
        self.buffer.clear();
        self.buffer.shrink_to(2 * READ_AHEAD);
        self.used = 0;
    }

    /// The next record's kind and body, or none if it has not arrived.
    pub fn record(&mut self) -> Result<Option<(u8, Vec<u8>)>, Fault> {
        let record = self.try_record();
        if !matches!(record, Ok(Some(_))) {
            self.forget();
        }
        record
    }

    fn try_record(&mut self) -> Result<Option<(u8, Vec<u8>)>, Fault> {
        // Some copiers make a file its full size first.
        let arrived = |bytes: &&[u8]| bytes.iter().any(|&byte| byte != 0);
        if self.offset == 0 {
            let Some(preamble) = self.peek(PREAMBLE)?.filter(arrived) else { return Ok(None) };
            let version = preamble.strip_prefix(MAGIC).and_then(|rest| rest.try_into().ok());
            match version.map(u32::from_be_bytes) {
                Some(VERSION) => self.advance(PREAMBLE),
                Some(version) => {
                    return Err(Fault::Version { file: self.path.display().to_string(), version });
                }
                None => return Err(self.damaged("it is not a feed's file")),
            }
        }
        let Some(&[kind, a, b, c, d, e, f, g, h]) = self.peek(HEAD)?.filter(arrived) else {
            return Ok(None);
        };
        if checksum(&self.path, self.offset, &[kind, a, b, c, d]) != [e, f, g, h] {
            return Err(self.damaged("a checksum does not match"));
        }
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        let Some(whole) = self.peek(OVERHEAD + length)? else { return Ok(None) };
        let (body, sum) = (whole[HEAD..HEAD + length].to_vec(), whole[HEAD + length..].to_vec());
        if checksum(&self.path, self.offset, &body)[..] != sum {
            return match arrived(&&sum[..]) {
                true => Err(self.damaged("a checksum does not match")),
                false => Ok(None),
            };
        }
        self.advance(OVERHEAD + length);
        Ok(Some((kind, body)))
    }

    /// Reads a file's first record, which is JSON.
    pub fn header<T: serde::de::DeserializeOwned>(&mut self) -> Result<Option<T>, Fault> {
        let Some((kind, body)) = self.record()? else { return Ok(None) };
        let header = serde_json::from_slice(&body).ok().filter(|_| kind == crate::format::HEADER);
        header.map(Some).ok_or_else(|| self.damaged("its header is malformed"))
    }
}
