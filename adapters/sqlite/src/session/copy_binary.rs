//! COPY's binary format, whose rows have the form of a DataRow's body.

use bytes::{Buf, BufMut, BytesMut};

use crate::error::{Result, fail};
use crate::value::check_size;

/// The signature, no flags, and no extension.
pub const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const TRAILER: &[u8] = &[0xff, 0xff];

/// A row's fields, where `None` is NULL, and its size.
type Row<'a> = (Vec<Option<&'a [u8]>>, usize);

/// The row at the start of `bytes`, if all of it is there.
pub fn split_row(bytes: &[u8]) -> Result<Option<Row<'_>>> {
    let (mut rest, mut fields) = (bytes, Vec::new());
    let Ok(count) = rest.try_get_u16() else { return Ok(None) };
    for _ in 0..count {
        fields.push(match rest.try_get_i32() {
            Ok(-1) => None,
            Ok(..-1) => fail!("22P04", "invalid field size"),
            Ok(size) if size as usize <= rest.len() => rest.split_off(..size as usize),
            _ => return Ok(None),
        });
    }
    Ok(Some((fields, bytes.len() - rest.len())))
}

/// Cuts COPY data, which arrives in pieces of any size, into rows.
#[derive(Default)]
pub struct Rows {
    buffer: BytesMut,
    started: bool,
}

impl Rows {
    pub fn push(&mut self, data: &[u8]) -> Result<()> {
        check_size(self.buffer.len())?;
        self.buffer.put_slice(data);
        Ok(())
    }

    /// The next whole row. With `last`, no more data will come.
    pub fn next(&mut self, last: bool) -> Result<Option<BytesMut>> {
        if !self.started {
            if self.buffer.len() < HEADER.len() && !last {
                return Ok(None);
            }
            if !self.buffer.starts_with(HEADER) {
                fail!("22P04", "COPY file header not recognized");
            }
            self.buffer.advance(HEADER.len());
            self.started = true;
        }
        if self.buffer.is_empty() || self.buffer == TRAILER {
            return Ok(None);
        }
        if self.buffer.starts_with(TRAILER) {
            fail!("22P04", "received copy data after EOF marker");
        }
        match split_row(&self.buffer)?.map(|(_, size)| size) {
            None if last => fail!("22P04", "unexpected EOF in COPY data"),
            size => Ok(size.map(|size| self.buffer.split_to(size))),
        }
    }
}
