//! COPY's text and CSV formats.

use bytes::{BufMut, BytesMut};
use pg_query::Node;

use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::translate::tree::{self, each};
use crate::value::text::parse_bool;
use crate::value::{check_size, utf8};

/// Each control character and the letter that stands for it in the text format.
const ESCAPES: [(u8, u8); 6] =
    [(8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't'), (11, b'v')];

pub struct Format {
    /// If so, the rest does not apply.
    pub binary: bool,
    csv: bool,
    pub header: bool,
    delimiter: u8,
    null: String,
    quote: u8,
    escape: u8,
}

impl Format {
    pub fn new(options: &[Node]) -> Result<Self> {
        let mut given = std::collections::HashMap::new();
        for option in each!(options, DefElem) {
            let name = option.defname.as_str();
            refuse_if(
                !["format", "header", "delimiter", "null", "quote", "escape", "freeze", "encoding"]
                    .contains(&name),
                &format!("COPY option \"{name}\""),
            )?;
            given.insert(
                name,
                option.arg.as_deref().map_or_else(|| Ok("true".to_owned()), tree::word)?,
            );
        }
        let word = |name| given.get(name).map(String::as_str);
        let byte = |name, default| match word(name).map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) if !b"\r\n".contains(&byte) => Ok(byte),
            Some(_) => Err(error!("0A000", "COPY {name} must be a single one-byte character")),
        };
        refuse_if(
            word("encoding")
                .is_some_and(|name| !name.replace('-', "").eq_ignore_ascii_case("utf8")),
            "COPY in this encoding",
        )?;
        let binary = word("format") == Some("binary");
        refuse_if(binary && given.len() > 1, "binary COPY with other options")?;
        let csv = match word("format").unwrap_or("text") {
            "text" | "binary" => false,
            "csv" => true,
            other => return Err(unsupported(format!("COPY format \"{other}\""))),
        };
        let quote = byte("quote", b'"')?;
        Ok(Self {
            binary,
            csv,
            header: word("header")
                .map_or(Some(false), parse_bool)
                .ok_or_else(|| unsupported("this HEADER"))?,
            delimiter: byte("delimiter", if csv { b',' } else { b'\t' })?,
            null: word("null").unwrap_or(if csv { "" } else { "\\N" }).to_owned(),
            quote,
            escape: byte("escape", quote)?,
        })
    }

    pub fn put_line(&self, fields: &[Option<String>], out: &mut BytesMut) {
        for (index, field) in fields.iter().enumerate() {
            out.put_bytes(self.delimiter, usize::from(index > 0));
            match field {
                None => out.put_slice(self.null.as_bytes()),
                Some(text) if self.csv => self.put_csv(text, fields.len() == 1, out),
                Some(text) => text.bytes().for_each(|byte| {
                    match ESCAPES.iter().find(|(control, _)| *control == byte) {
                        Some(&(_, letter)) => out.put_slice(&[b'\\', letter]),
                        None if byte == b'\\' || byte == self.delimiter => {
                            out.put_slice(&[b'\\', byte])
                        }
                        None => out.put_u8(byte),
                    }
                }),
            }
        }
        out.put_u8(b'\n');
    }

    fn put_csv(&self, text: &str, alone: bool, out: &mut BytesMut) {
        let special =
            text.bytes().any(|byte| [self.delimiter, self.quote, b'\n', b'\r'].contains(&byte));
        if !(special || text == self.null || alone && text == "\\.") {
            return out.put_slice(text.as_bytes());
        }
        out.put_u8(self.quote);
        for byte in text.bytes() {
            out.put_bytes(self.escape, usize::from(byte == self.quote || byte == self.escape));
            out.put_u8(byte);
        }
        out.put_u8(self.quote);
    }

    /// The fields of a line; `None` is NULL.
    pub fn fields(&self, mut line: &[u8]) -> Result<Vec<Option<String>>> {
        let mut fields = Vec::new();
        loop {
            let start = line;
            let value =
                if self.csv { self.take_csv(&mut line)? } else { self.take_text(&mut line) };
            let null = start[..start.len() - line.len()] == *self.null.as_bytes();
            fields.push(if null { None } else { Some(utf8(&value)?.to_owned()) });
            if line.split_off_first().is_none() {
                return Ok(fields);
            }
        }
    }

    fn take_text(&self, line: &mut &[u8]) -> Vec<u8> {
        let digits = |text: &[u8], prefix: usize, radix: u32| {
            let digits = text
                .iter()
                .take(4)
                .skip(prefix)
                .map_while(|&byte| char::from(byte).to_digit(radix));
            digits.fold((0, prefix), |(value, count), digit| {
                ((u32::from(value) * radix + digit) as u8, count + 1)
            })
        };
        let mut value = Vec::new();
        loop {
            let (byte, used) = match *line {
                [b'\\', b'0'..=b'7', ..] => digits(line, 1, 8),
                [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => digits(line, 2, 16),
                [b'\\', letter, ..] => (
                    ESCAPES
                        .iter()
                        .find(|(_, known)| known == letter)
                        .map_or(*letter, |(control, _)| *control),
                    2,
                ),
                [byte, ..] if *byte != self.delimiter => (*byte, 1),
                _ => return value,
            };
            value.push(byte);
            *line = &line[used..];
        }
    }

    fn take_csv(&self, line: &mut &[u8]) -> Result<Vec<u8>> {
        let (mut value, mut quoted) = (Vec::new(), false);
        loop {
            match **line {
                [escape, next, ..]
                    if quoted
                        && escape == self.escape
                        && (next == self.quote || next == self.escape) =>
                {
                    value.push(next);
                    *line = &line[1..];
                }
                [byte, ..] if byte == self.quote => quoted = !quoted,
                [byte, ..] if quoted || byte != self.delimiter => value.push(byte),
                _ if quoted => fail!("22P04", "unterminated CSV quoted field"),
                _ => return Ok(value),
            }
            *line = &line[1..];
        }
    }
}

/// Cuts COPY data, which arrives in pieces of any size, into lines.
#[derive(Default)]
pub struct Lines {
    buffer: BytesMut,
    scanned: usize,
    quoted: bool,
    escaped: bool,
    /// How the first line ended, as all must.
    ending: Option<&'static [u8]>,
    /// Whether the text format's end marker stands anywhere in this line.
    marked: bool,
    /// Whether the end marker has come; anything after it is ignored.
    ended: bool,
}

impl Lines {
    pub fn push(&mut self, data: &[u8]) -> Result<()> {
        check_size(self.buffer.len())?;
        if !self.ended {
            self.buffer.put_slice(data);
        }
        Ok(())
    }

    /// The next whole line, without its ending. The `last` needs none.
    pub fn next(&mut self, format: &Format, last: bool) -> Result<Option<BytesMut>> {
        let mut ending: &[u8] = b"";
        while ending.is_empty() && !self.ended {
            let rest = &self.buffer[self.scanned..];
            let escaped = self.escaped;
            self.escaped = escaped && rest.is_empty();
            match *rest {
                [] if last && self.scanned > 0 => break,
                [] => return Ok(None),
                [b'.', ..] if escaped && !format.csv => self.marked = true,
                _ if escaped => {}
                [b'\\', ..] if !format.csv => self.escaped = true,
                [byte, ..] if format.csv && byte == format.quote => self.quoted = !self.quoted,
                [byte, ..] if self.quoted => self.escaped = byte == format.escape,
                [b'\r'] if !last => return Ok(None),
                [b'\r', b'\n', ..] => ending = b"\r\n",
                [b'\r', ..] => ending = b"\r",
                [b'\n', ..] => ending = b"\n",
                _ => {}
            }
            self.scanned += ending.len().max(1);
        }
        if self.ended {
            return Ok(None);
        }
        if !ending.is_empty() && *self.ending.get_or_insert(ending) != ending {
            fail!(
                "22P04",
                "a line ends otherwise than the first, or has a literal carriage return"
            );
        }
        let mut line = self.buffer.split_to(std::mem::take(&mut self.scanned));
        utf8(&line)?;
        // Postgres drops a backslash that the data ends with.
        line.truncate(line.len() - ending.len() - usize::from(self.escaped && !format.csv));
        self.ended = line == b"\\."[..] && !ending.is_empty();
        if self.marked && !self.ended {
            fail!("22P04", "end-of-copy marker is not alone on its line");
        }
        Ok((!self.ended).then_some(line))
    }
}
