//! Messages from a client to a server.

use bytes::{BufMut, BytesMut};

use super::{Oid, Reader, put_text, put_value, write};
use crate::SqlError;

/// What a Describe or a Close names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Statement,
    Portal,
}

/// One decoded message.
#[derive(Clone, Debug)]
pub enum Message<'a> {
    Query(&'a str),
    Parse { name: &'a str, text: &'a str, types: Vec<Oid> },
    Bind { portal: &'a str, statement: &'a str, arguments: Arguments<'a> },
    Describe(Target, &'a str),
    Execute { portal: &'a str, max_rows: i32 },
    Close(Target, &'a str),
    Flush,
    Sync,
    Terminate,
    CopyData(&'a [u8]),
    CopyDone,
    CopyFail(&'a str),
    FunctionCall,
}

impl<'a> Message<'a> {
    /// Whether `tag` starts a message that a logged-in client may send.
    pub fn is_known(tag: u8) -> bool {
        b"QPBDECHSXdcfF".contains(&tag)
    }

    pub fn decode(tag: u8, body: &'a [u8]) -> Result<Self, SqlError> {
        let mut body = Reader(body);
        let message = match tag {
            b'Q' => Self::Query(body.text()?),
            b'P' => Self::Parse {
                name: body.text()?,
                text: body.text()?,
                types: (0..body.u16()?)
                    .map(|_| body.i32().map(i32::cast_unsigned))
                    .collect::<Result<_, _>>()?,
            },
            b'B' => Self::Bind {
                portal: body.text()?,
                statement: body.text()?,
                arguments: Arguments::read(&mut body)?,
            },
            b'D' => Self::Describe(Target::read(&mut body)?, body.text()?),
            b'E' => Self::Execute { portal: body.text()?, max_rows: body.i32()? },
            b'C' => Self::Close(Target::read(&mut body)?, body.text()?),
            b'H' => Self::Flush,
            b'S' => Self::Sync,
            b'X' => Self::Terminate,
            b'd' => return Ok(Self::CopyData(body.0)),
            b'c' => Self::CopyDone,
            b'f' => Self::CopyFail(body.text()?),
            b'F' => return Ok(Self::FunctionCall),
            _ => return Err(SqlError::protocol(format!("invalid frontend message type {tag}"))),
        };
        body.finish()?;
        Ok(message)
    }
}

impl Target {
    fn read(body: &mut Reader<'_>) -> Result<Self, SqlError> {
        match body.byte()? {
            b'S' => Ok(Self::Statement),
            b'P' => Ok(Self::Portal),
            other => Err(SqlError::protocol(format!("invalid message subtype {other}"))),
        }
    }

    fn write(self, out: &mut BytesMut, tag: u8, name: &str) {
        write(out, tag, |out| {
            out.put_u8(if self == Self::Statement { b'S' } else { b'P' });
            put_text(out, name);
        });
    }
}

/// A list of format codes: none for all text, one for all columns, or one for each.
#[derive(Clone, Copy, Debug, Default)]
pub struct Formats<'a>(pub &'a [u8]);

impl<'a> Formats<'a> {
    fn read(body: &mut Reader<'a>) -> Result<Self, SqlError> {
        let count = usize::from(body.u16()?);
        body.take(count * 2).map(Self)
    }

    /// How many codes were sent.
    pub fn count(self) -> usize {
        self.0.len() / 2
    }

    pub fn is_binary(self, index: usize) -> bool {
        let at = if self.count() == 1 { 0 } else { index * 2 };
        self.0.get(at..at + 2).is_some_and(|code| code != [0, 0])
    }
}

/// The part of a Bind after its names: parameter values and the formats of the results.
#[derive(Clone, Copy, Debug)]
pub struct Arguments<'a> {
    /// All of it, to pass on unchanged.
    pub raw: &'a [u8],
    pub formats: Formats<'a>,
    pub count: usize,
    values: Reader<'a>,
    pub result_formats: Formats<'a>,
}

impl<'a> Arguments<'a> {
    /// No parameters, and results as text.
    pub const NONE: Arguments<'static> = Arguments {
        raw: &[0; 6],
        formats: Formats(&[]),
        count: 0,
        values: Reader(&[]),
        result_formats: Formats(&[]),
    };

    pub fn read(body: &mut Reader<'a>) -> Result<Self, SqlError> {
        let raw = body.0;
        let formats = Formats::read(body)?;
        let count = usize::from(body.u16()?);
        let values = *body;
        for _ in 0..count {
            body.value()?;
        }
        let result_formats = Formats::read(body)?;
        Ok(Self { raw, formats, count, values, result_formats })
    }

    /// Each parameter in order; `None` is NULL.
    pub fn values(&self) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
        let mut values = self.values;
        (0..self.count).map_while(move |_| values.value().ok())
    }
}

pub fn query(out: &mut BytesMut, text: &str) {
    write(out, b'Q', |out| put_text(out, text));
}

pub fn parse(out: &mut BytesMut, name: &str, text: &str, types: &[Oid]) {
    write(out, b'P', |out| {
        put_text(out, name);
        put_text(out, text);
        out.put_u16(types.len() as u16);
        types.iter().for_each(|&oid| out.put_u32(oid));
    });
}

/// A Bind whose `arguments` are an [`Arguments::raw`].
pub fn bind(out: &mut BytesMut, portal: &str, statement: &str, arguments: &[u8]) {
    write(out, b'B', |out| {
        put_text(out, portal);
        put_text(out, statement);
        out.put_slice(arguments);
    });
}

/// A Bind with parameters and results as text.
pub fn bind_text(out: &mut BytesMut, portal: &str, statement: &str, values: &[Option<&str>]) {
    write(out, b'B', |out| {
        put_text(out, portal);
        put_text(out, statement);
        out.put_u16(0);
        out.put_u16(values.len() as u16);
        values.iter().for_each(|value| put_value(out, value.map(str::as_bytes)));
        out.put_u16(0);
    });
}

pub fn describe(out: &mut BytesMut, target: Target, name: &str) {
    target.write(out, b'D', name);
}

pub fn close(out: &mut BytesMut, target: Target, name: &str) {
    target.write(out, b'C', name);
}

pub fn execute(out: &mut BytesMut, portal: &str, max_rows: i32) {
    write(out, b'E', |out| {
        put_text(out, portal);
        out.put_i32(max_rows);
    });
}

pub fn flush(out: &mut BytesMut) {
    write(out, b'H', |_| {});
}

pub fn sync(out: &mut BytesMut) {
    write(out, b'S', |_| {});
}

pub fn copy_fail(out: &mut BytesMut, reason: &str) {
    write(out, b'f', |out| put_text(out, reason));
}
