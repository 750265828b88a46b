//! The audit log's files. Each holds only whole lines.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::record::{Event, Record};

const PRIVATE: u32 = 0o600;

pub struct Files {
    path: PathBuf,
    max_size: u64,
    keep: usize,
    /// The bytes of unfinished lines that have been cut off, and that no line tells of yet.
    torn: u64,
}

impl Files {
    pub fn new(path: PathBuf, settings: &tiergate_config::Audit) -> Self {
        Self { path, max_size: settings.max_size as u64, keep: settings.keep, torn: 0 }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the current file, mends its end, and gives its length. Every write opens it afresh,
    /// so an operator may move it at any time.
    pub fn open(&mut self) -> io::Result<(File, u64)> {
        let folder = self.path.parent().unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut options = File::options();
        let file = options.read(true).append(true).create(true).mode(PRIVATE).open(&self.path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        if metadata.permissions().mode() & 0o777 != PRIVATE {
            file.set_permissions(Permissions::from_mode(PRIVATE))?;
        }
        let whole = whole_lines(&file, metadata.len())?;
        if whole < metadata.len() {
            file.set_len(whole)?;
            self.torn += metadata.len() - whole;
        }
        if whole == 0 {
            // A new name, and any renames before it, must outlast a power cut too.
            File::open(folder)?.sync_all()?;
        }
        Ok((file, whole))
    }

    /// Writes and syncs `lines`. After an error, they are the ones still to be written.
    pub fn append(&mut self, lines: &mut VecDeque<String>) -> io::Result<()> {
        while !lines.is_empty() {
            let (mut file, length) = self.open()?;
            if let bytes @ 1.. = std::mem::take(&mut self.torn) {
                lines.push_front(Record::now(None, Event::Torn { bytes }).line());
            }
            let (mut text, mut count) = (String::new(), 0);
            for line in &*lines {
                let size = length + text.len() as u64;
                if size > 0 && size + line.len() as u64 > self.max_size {
                    break;
                }
                text += line;
                count += 1;
            }
            if count == 0 {
                self.rotate()?;
            } else if let Err(error) =
                file.write_all(text.as_bytes()).and_then(|()| file.sync_data())
            {
                // If this fails too, the next attempt repeats some lines, which is the lesser harm.
                let _ = file.set_len(length);
                return Err(error);
            }
            lines.drain(..count);
        }
        Ok(())
    }

    /// Shifts files only as far as the first gap, so that trying again after a failure drops no more.
    fn rotate(&self) -> io::Result<()> {
        let numbered = |number: usize| match number {
            0 => self.path.clone(),
            _ => self.path.with_added_extension(number.to_string()),
        };
        let gap = (1..self.keep).find(|&number| !numbered(number).exists()).unwrap_or(self.keep);
        for number in (0..gap).rev() {
            match fs::rename(numbered(number), numbered(number + 1)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// How much of a file comes up to its last newline.
fn whole_lines(file: &File, mut end: u64) -> io::Result<u64> {
    let mut buffer = [0; 4096];
    while end > 0 {
        let start = end.saturating_sub(buffer.len() as u64);
        let block = &mut buffer[..(end - start) as usize];
        file.read_exact_at(block, start)?;
        if let Some(at) = block.iter().rposition(|&byte| byte == b'\n') {
            return Ok(start + at as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
