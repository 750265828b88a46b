//! Messages from a server to a client.

use bytes::{BufMut, BytesMut};

use super::frontend::Formats;
use super::{Oid, Reader, put_text, put_value, write};
use crate::{SqlError, SqlState};

/// The messages that have no body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Bare {
    ParseComplete = b'1',
    BindComplete = b'2',
    CloseComplete = b'3',
    CopyDone = b'c',
    EmptyQuery = b'I',
    NoData = b'n',
    PortalSuspended = b's',
}

/// The transaction status in a ReadyForQuery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Status {
    Idle = b'I',
    Open = b'T',
    Failed = b'E',
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Fatal,
    Error,
    Warning,
    Notice,
}

/// One column of a result.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: &'a str,
    pub type_oid: Oid,
    /// The type's size in bytes, or -1 if it varies.
    pub size: i16,
    /// The type's modifier, or -1.
    pub modifier: i32,
}

pub fn bare(out: &mut BytesMut, message: Bare) {
    write(out, message as u8, |_| {});
}

pub fn ready(out: &mut BytesMut, status: Status) {
    write(out, b'Z', |out| out.put_u8(status as u8));
}

pub fn command_complete(out: &mut BytesMut, tag: &str) {
    write(out, b'C', |out| put_text(out, tag));
}

pub fn parameter_status(out: &mut BytesMut, name: &str, value: &str) {
    write(out, b'S', |out| {
        put_text(out, name);
        put_text(out, value);
    });
}

pub fn parameter_description(out: &mut BytesMut, types: &[Oid]) {
    write(out, b't', |out| {
        out.put_u16(types.len() as u16);
        types.iter().for_each(|&oid| out.put_u32(oid));
    });
}

pub fn row_description(out: &mut BytesMut, fields: &[Field<'_>], formats: Formats<'_>) {
    write(out, b'T', |out| {
        out.put_u16(fields.len() as u16);
        for (index, field) in fields.iter().enumerate() {
            put_text(out, field.name);
            out.put_u32(0);
            out.put_u16(0);
            out.put_u32(field.type_oid);
            out.put_i16(field.size);
            out.put_i32(field.modifier);
            out.put_u16(formats.is_binary(index).into());
        }
    });
}

pub fn data_row<V: AsRef<[u8]>>(out: &mut BytesMut, values: &[Option<V>]) {
    write(out, b'D', |out| {
        out.put_u16(values.len() as u16);
        values.iter().for_each(|value| put_value(out, value.as_ref().map(V::as_ref)));
    });
}

/// The values in the body of a DataRow.
pub fn read_row(body: &[u8]) -> Result<Vec<Option<&[u8]>>, SqlError> {
    let mut body = Reader(body);
    (0..body.u16()?).map(|_| body.value()).collect()
}

/// An ErrorResponse or a NoticeResponse, as `severity` requires.
pub fn report(out: &mut BytesMut, severity: Severity, error: &SqlError) {
    let (tag, word) = match severity {
        Severity::Fatal => (b'E', "FATAL"),
        Severity::Error => (b'E', "ERROR"),
        Severity::Warning => (b'N', "WARNING"),
        Severity::Notice => (b'N', "NOTICE"),
    };
    let position = error.position.map(|at| at.to_string());
    let fields = [
        (b'S', Some(word)),
        (b'V', Some(word)),
        (b'C', Some(error.state.as_str())),
        (b'M', Some(&error.message)),
        (b'D', error.detail.as_deref()),
        (b'H', error.hint.as_deref()),
        (b'P', position.as_deref()),
    ];
    let other = error.other.iter().map(|(letter, text)| (*letter, Some(text.as_str())));
    write(out, tag, |out| {
        for (letter, text) in fields.into_iter().chain(other) {
            if let Some(text) = text {
                out.put_u8(letter);
                put_text(out, text);
            }
        }
        out.put_u8(0);
    });
}

/// The body of an ErrorResponse or a NoticeResponse.
pub fn read_report(body: &[u8]) -> (Severity, SqlError) {
    let mut body = Reader(body);
    let mut severity = Severity::Error;
    let mut error = SqlError::new(SqlState::INTERNAL_ERROR, "");
    while let (Ok(letter @ 1..), Ok(text)) = (body.byte(), body.raw_text()) {
        let text = String::from_utf8_lossy(text).into_owned();
        match letter {
            b'S' => {}
            b'V' => {
                severity = match text.as_str() {
                    "FATAL" | "PANIC" => Severity::Fatal,
                    "ERROR" => Severity::Error,
                    "WARNING" => Severity::Warning,
                    _ => Severity::Notice,
                };
            }
            b'C' => error.state = SqlState::from_text(&text),
            b'M' => error.message = text,
            b'D' => error.detail = Some(text),
            b'H' => error.hint = Some(text),
            b'P' => error.position = text.parse().ok(),
            _ => error.other.push((letter, text)),
        }
    }
    (severity, error)
}
