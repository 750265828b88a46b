//! Postgres protocol messages, read in place and written straight into a buffer.
//!
//! The proxy relays most messages unopened, so this borrows where a general codec would allocate.

pub mod backend;
pub mod frontend;

use bytes::{BufMut, BytesMut};

use crate::{SqlError, SqlState};

/// A type's object identifier.
pub type Oid = u32;

/// The tag and the length that start every message.
pub const HEADER: usize = 5;

/// The tag and whole size of the message at the start of `buffer`, once its header is there.
pub fn header(buffer: &[u8]) -> Result<Option<(u8, usize)>, SqlError> {
    let Some(&[tag, a, b, c, d]) = buffer.first_chunk() else {
        return Ok(None);
    };
    match usize::try_from(i32::from_be_bytes([a, b, c, d])) {
        Ok(length) if length >= 4 => Ok(Some((tag, length + 1))),
        _ => Err(SqlError::protocol("invalid message length")),
    }
}

/// The whole messages at the start of `buffer`, as tag and body.
pub fn split(mut buffer: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    std::iter::from_fn(move || {
        let (tag, size) = header(buffer).ok()??;
        let (message, rest) = buffer.split_at_checked(size)?;
        buffer = rest;
        Some((tag, &message[HEADER..]))
    })
}

/// Writes one message, with the body that `fill` appends.
pub fn write(out: &mut BytesMut, tag: u8, fill: impl FnOnce(&mut BytesMut)) {
    out.put_slice(&[tag, 0, 0, 0, 0]);
    let body = out.len();
    fill(out);
    let length = (out.len() - body + 4) as u32;
    out[body - 4..body].copy_from_slice(&length.to_be_bytes());
}

/// Appends a terminated string. A zero byte inside would end it early, so it is left out.
pub fn put_text(out: &mut BytesMut, text: &str) {
    for part in text.split('\0') {
        out.put_slice(part.as_bytes());
    }
    out.put_u8(0);
}

fn put_value(out: &mut BytesMut, value: Option<&[u8]>) {
    out.put_i32(value.map_or(-1, |bytes| bytes.len() as i32));
    out.put_slice(value.unwrap_or_default());
}

/// Reads the fields of one message body.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], SqlError> {
        self.0.split_off(..count).ok_or_else(too_short)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], SqlError> {
        self.take(N)?.try_into().map_err(|_| too_short())
    }

    pub fn byte(&mut self) -> Result<u8, SqlError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, SqlError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32, SqlError> {
        self.array().map(i32::from_be_bytes)
    }

    /// A terminated string, in any encoding.
    pub fn raw_text(&mut self) -> Result<&'a [u8], SqlError> {
        let text = std::ffi::CStr::from_bytes_until_nul(self.0)
            .map_err(|_| SqlError::protocol("invalid string in message"))?
            .to_bytes();
        self.take(text.len() + 1)?;
        Ok(text)
    }

    /// A terminated UTF-8 string.
    pub fn text(&mut self) -> Result<&'a str, SqlError> {
        std::str::from_utf8(self.raw_text()?).map_err(|_| {
            SqlError::new(
                SqlState::CHARACTER_NOT_IN_REPERTOIRE,
                "invalid byte sequence for encoding \"UTF8\"",
            )
        })
    }

    /// A value with its length before it, or NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>, SqlError> {
        match self.i32()? {
            -1 => Ok(None),
            length => self.take(usize::try_from(length).map_err(|_| too_short())?).map(Some),
        }
    }

    /// Checks that nothing is left over.
    pub fn finish(self) -> Result<(), SqlError> {
        match self.0 {
            [] => Ok(()),
            _ => Err(SqlError::protocol("invalid message format")),
        }
    }
}

fn too_short() -> SqlError {
    SqlError::protocol("insufficient data left in message")
}
