//! JSON that keeps what Postgres keeps: `json` its exact text, `jsonb` its exact numbers.
//!
//! A document is opened one level at a time, as slices of its text.

use super::{check_size, numeric};
use crate::error::{Result, SqlError, error, fail};

const MAX_DEPTH: usize = 200;

pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    String(String),
    Array(Vec<&'a str>),
    Object(Vec<(String, &'a str)>),
}

fn invalid() -> SqlError {
    error!("22P02", "invalid input syntax for type json")
}

pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Checks a whole document and opens its top level.
pub fn open(text: &str) -> Result<Json<'_>> {
    let mut rest = text;
    let value = take(&mut rest, 0)?;
    if rest.trim_ascii().is_empty() { Ok(value) } else { Err(invalid()) }
}

fn skip(rest: &mut &str, mark: &str) -> bool {
    rest.trim_ascii_start().strip_prefix(mark).map(|after| *rest = after).is_some()
}

fn take_slice<'a>(rest: &mut &'a str, depth: usize) -> Result<&'a str> {
    let start = rest.trim_ascii_start();
    take(rest, depth + 1)?;
    Ok(&start[..start.len() - rest.len()])
}

fn take_list<'a, T>(
    rest: &mut &'a str,
    close: &str,
    item: impl Fn(&mut &'a str) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = Vec::new();
    while !skip(rest, close) {
        if !items.is_empty() && !skip(rest, ",") {
            return Err(invalid());
        }
        items.push(item(rest)?);
    }
    Ok(items)
}

fn take_string(rest: &mut &str) -> Result<String> {
    let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
    let string = strings.next().and_then(Result::ok).ok_or_else(invalid)?;
    *rest = rest.get(strings.byte_offset()..).ok_or_else(invalid)?;
    Ok(string)
}

fn take<'a>(rest: &mut &'a str, depth: usize) -> Result<Json<'a>> {
    if depth > MAX_DEPTH {
        fail!("54001", "JSON on a SQLite site can nest at most {MAX_DEPTH} deep");
    }
    *rest = rest.trim_ascii_start();
    Ok(if rest.starts_with('"') {
        Json::String(take_string(rest)?)
    } else if skip(rest, "[") {
        Json::Array(take_list(rest, "]", |rest| take_slice(rest, depth))?)
    } else if skip(rest, "{") {
        Json::Object(take_list(rest, "}", |rest| {
            let key = take_string(rest)?;
            if skip(rest, ":") { Ok((key, take_slice(rest, depth)?)) } else { Err(invalid()) }
        })?)
    } else if skip(rest, "null") {
        Json::Null
    } else if skip(rest, "true") {
        Json::Bool(true)
    } else if skip(rest, "false") {
        Json::Bool(false)
    } else {
        let width = rest.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
        let number;
        (number, *rest) = rest.split_at(width);
        serde_json::from_str::<serde::de::IgnoredAny>(number).map_err(|_| invalid())?;
        Json::Number(number)
    })
}

/// The text of a document as `jsonb`.
pub fn normalise(text: &str) -> Result<String> {
    let mut out = String::new();
    rewrite(text, false, &mut out).map(|()| out)
}

/// A text that is the same for all documents that are equal as `jsonb`.
pub fn identity(text: &str) -> Result<String> {
    let mut out = String::new();
    rewrite(text, true, &mut out).map(|()| out)
}

fn rewrite(text: &str, trim_numbers: bool, out: &mut String) -> Result<()> {
    let quoted = |text: &str| match text.contains('\0') {
        true => fail!("22P05", "unsupported Unicode escape sequence"),
        false => Ok(quote(text)),
    };
    match open(text)? {
        Json::Null | Json::Bool(_) => out.push_str(text.trim_ascii()),
        Json::Number(number) => {
            let number = numeric::parse(number)?;
            let number = if trim_numbers { numeric::checked(number.normalized())? } else { number };
            out.push_str(&numeric::format(&number));
        }
        Json::String(string) => out.push_str(&quoted(&string)?),
        Json::Array(items) => {
            out.push('[');
            for (index, item) in items.into_iter().enumerate() {
                out.push_str(if index > 0 { ", " } else { "" });
                rewrite(item, trim_numbers, out)?;
            }
            out.push(']');
        }
        Json::Object(mut pairs) => {
            // The last of two equal keys wins.
            pairs.reverse();
            pairs.sort_by(|(left, _), (right, _)| (left.len(), left).cmp(&(right.len(), right)));
            pairs.dedup_by(|(left, _), (right, _)| left == right);
            out.push('{');
            for (index, (key, value)) in pairs.into_iter().enumerate() {
                out.push_str(if index > 0 { ", " } else { "" });
                out.push_str(&(quoted(&key)? + ": "));
                rewrite(value, trim_numbers, out)?;
            }
            out.push('}');
        }
    }
    check_size(out.len())
}
