//! String functions. Positions count characters, and case follows Unicode.

use std::cell::RefCell;

use md5::{Digest, Md5};
use regex_lite::{Regex, RegexBuilder};

use super::Library;
use crate::error::{Result, fail, refuse_if, unsupported};
use crate::value::Kind::{Bool, Bpchar, Bytea, Int4, Text};
use crate::value::{Datum, check_size, text};

fn count(value: usize) -> Result<Datum> {
    Int4.integer(value.try_into().ok())
}

/// Changes case one letter for one, as Postgres does.
fn recase<I: ExactSizeIterator<Item = char>>(text: &str, change: fn(char) -> I) -> String {
    text.chars()
        .map(|letter| {
            Some(change(letter))
                .filter(|all| all.len() == 1)
                .and_then(|mut all| all.next())
                .unwrap_or(letter)
        })
        .collect()
}

fn lower(text: &str) -> String {
    recase(text, char::to_lowercase)
}

/// The characters from `start` up to `end`, counted from 0.
fn slice(text: &str, start: i64, end: i64) -> Datum {
    let (start, end) = (start.max(0) as usize, end.max(0) as usize);
    Datum::Text(text.chars().take(end).skip(start).collect())
}

fn substring(values: &[Datum]) -> Result<Datum> {
    let start = values[1].int()? - 1;
    match values.get(2).map_or(Ok(i64::MAX), Datum::int)? {
        ..0 => fail!("22011", "negative substring length not allowed"),
        length => Ok(slice(values[0].text()?, start, start.saturating_add(length))),
    }
}

fn trim(values: &[Datum], start: bool, end: bool) -> Result<Datum> {
    let (mut text, set) = (values[0].text()?, values.get(1).map_or(Ok(" "), Datum::text)?);
    text = text.trim_start_matches(|letter| start && set.contains(letter));
    Ok(text.trim_end_matches(|letter| end && set.contains(letter)).into())
}

fn pad(values: &[Datum], left: bool) -> Result<Datum> {
    let width = values[1].int()?.max(0) as usize;
    check_size(width)?;
    let text: String = values[0].text()?.chars().take(width).collect();
    let fill = values.get(2).map_or(Ok(" "), Datum::text)?.chars().cycle();
    let fill: String = fill.take(width - text.chars().count()).collect();
    Ok(if left { fill + &text } else { text + &fill }.into())
}

fn like(text: &str, pattern: &str) -> Result<bool> {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    // Where to try again: just after the last `%`, one letter further into the text.
    let mut retry = None;
    loop {
        let matched = match pattern.next() {
            Some('%') => {
                retry = Some((text.clone(), pattern.clone()));
                true
            }
            Some('_') => text.next().is_some(),
            Some('\\') => match (pattern.next(), text.next()) {
                (None, Some(_)) => {
                    fail!("22025", "LIKE pattern must not end with escape character")
                }
                (wanted, found) => found.is_some() && wanted == found,
            },
            Some(letter) => text.next() == Some(letter),
            None if text.as_str().is_empty() => return Ok(true),
            None => false,
        };
        if !matched {
            let Some((rest, after)) = &mut retry else { return Ok(false) };
            if rest.next().is_none() {
                return Ok(false);
            }
            (text, pattern) = (rest.clone(), after.clone());
        }
    }
}

fn ilike(values: &[Datum]) -> Result<bool> {
    like(&lower(values[0].text()?), &lower(values[1].text()?))
}

/// Rewrites a pattern with its own ESCAPE character to use the backslash.
fn like_escape(pattern: &str, escape: &str) -> Result<Datum> {
    if escape.chars().count() > 1 {
        fail!("22025", "invalid escape string");
    }
    let (mut out, mut escaped) = (String::new(), false);
    for letter in pattern.chars() {
        let escapes = !escaped && escape.starts_with(letter);
        if escapes || letter == '\\' && !escaped {
            out.push('\\');
        }
        if !escapes {
            out.push(letter);
        }
        escaped = escapes;
    }
    Ok(out.into())
}

/// Matches the part of Postgres's regular expressions that means the same to `regex_lite`.
fn matches(values: &[Datum], case_blind: bool) -> Result<bool> {
    thread_local!(static LAST: RefCell<Option<(bool, Regex)>> = const { RefCell::new(None) });
    let (text, pattern) = (values[0].text()?, values[1].text()?);
    let classes = case_blind
        || ["\\w", "\\W", "\\s", "\\S", "[:"].iter().any(|class| pattern.contains(class));
    refuse_if(
        classes && !(text.is_ascii() && pattern.is_ascii()),
        "a regular expression that classes letters outside ASCII",
    )?;
    LAST.with_borrow_mut(|last| {
        let regex = match last.take() {
            Some((blind, regex)) if blind == case_blind && regex.as_str() == pattern => regex,
            _ => {
                let mut escapes = pattern
                    .match_indices('\\')
                    .filter_map(|(at, _)| pattern[at + 1..].chars().next());
                let odd = escapes.any(|letter| {
                    letter.is_alphanumeric() && !"dDwWsSnrt".contains(letter)
                        || "<>".contains(letter)
                });
                let odd = odd || pattern.replace("(?:", "").contains("(?");
                let built = RegexBuilder::new(pattern)
                    .case_insensitive(case_blind)
                    .dot_matches_new_line(true)
                    .build();
                built.ok().filter(|_| !odd).ok_or_else(|| unsupported("this regular expression"))?
            }
        };
        Ok(last.insert((case_blind, regex)).1.is_match(text))
    })
}

fn split_part(values: &[Datum]) -> Result<Datum> {
    let (text, separator) = (values[0].text()?, values[1].text()?);
    let parts: Vec<_> =
        if separator.is_empty() { vec![text] } else { text.split(separator).collect() };
    let index = match values[2].int()? {
        0 => fail!("22023", "field position must not be zero"),
        position @ 1.. => position - 1,
        position => parts.len() as i64 + position,
    };
    Ok(usize::try_from(index)
        .ok()
        .and_then(|index| parts.get(index).copied())
        .unwrap_or_default()
        .into())
}

pub fn add(library: &mut Library) {
    for kind in [Text, Bpchar] {
        let pair = [kind, Text];
        library.add("~~", &pair, Bool, |v, _| like(v[0].text()?, v[1].text()?).map(Datum::from));
        library.add("!~~", &pair, Bool, |v, _| Ok((!like(v[0].text()?, v[1].text()?)?).into()));
        library.add("~~*", &pair, Bool, |v, _| ilike(v).map(Datum::from));
        library.add("!~~*", &pair, Bool, |v, _| Ok((!ilike(v)?).into()));
        library.add("~", &pair, Bool, |v, _| matches(v, false).map(Datum::from));
        library.add("!~", &pair, Bool, |v, _| Ok((!matches(v, false)?).into()));
        library.add("~*", &pair, Bool, |v, _| matches(v, true).map(Datum::from));
        library.add("!~*", &pair, Bool, |v, _| Ok((!matches(v, true)?).into()));
        library.add("octet_length", &[kind], Int4, |v, _| count(v[0].text()?.len()));
    }
    for arguments in [&[Text][..], &[Text, Text]] {
        library.add("btrim", arguments, Text, |v, _| trim(v, true, true));
        library.add("ltrim", arguments, Text, |v, _| trim(v, true, false));
        library.add("rtrim", arguments, Text, |v, _| trim(v, false, true));
    }
    for arguments in [&[Text, Int4][..], &[Text, Int4, Text]] {
        library.add("lpad", arguments, Text, |v, _| pad(v, true));
        library.add("rpad", arguments, Text, |v, _| pad(v, false));
    }
    library.add("substr substring", &[Text, Int4], Text, |v, _| substring(v));
    library.add("substr substring", &[Text, Int4, Int4], Text, |v, _| substring(v));
    library
        .add("substring", &[Text, Text], Text, |_, _| Err(unsupported("substring with a pattern")));
    library.add("like_escape", &[Text, Text], Text, |v, _| like_escape(v[0].text()?, v[1].text()?));
    library.add("||", &[Text, Text], Text, |v, _| Ok([v[0].text()?, v[1].text()?].concat().into()));
    library.add("length char_length character_length", &[Text], Int4, |v, _| {
        count(v[0].text()?.chars().count())
    });
    library.add("lower", &[Text], Text, |v, _| Ok(lower(v[0].text()?).into()));
    library.add("upper", &[Text], Text, |v, _| Ok(recase(v[0].text()?, char::to_uppercase).into()));
    library.add("initcap", &[Text], Text, |v, _| {
        let text = lower(v[0].text()?);
        let words = text.split_inclusive(|letter: char| !letter.is_alphanumeric());
        let words = words.map(|word| word.split_at(word.ceil_char_boundary(1)));
        Ok(Datum::Text(
            words.map(|(first, rest)| recase(first, char::to_uppercase) + rest).collect(),
        ))
    });
    library.add("reverse", &[Text], Text, |v, _| {
        Ok(Datum::Text(v[0].text()?.chars().rev().collect()))
    });
    library.add("left", &[Text, Int4], Text, |v, _| {
        let (text, count) = (v[0].text()?, v[1].int()?);
        Ok(slice(text, 0, if count < 0 { text.chars().count() as i64 + count } else { count }))
    });
    library.add("right", &[Text, Int4], Text, |v, _| {
        let (text, count) = (v[0].text()?, v[1].int()?);
        Ok(slice(
            text,
            if count < 0 { -count } else { text.chars().count() as i64 - count },
            i64::MAX,
        ))
    });
    library.add("strpos position", &[Text, Text], Int4, |v, _| {
        count(
            v[0].text()?
                .split_once(v[1].text()?)
                .map_or(0, |(before, _)| before.chars().count() + 1),
        )
    });
    library.add("starts_with ^@", &[Text, Text], Bool, |v, _| {
        Ok(v[0].text()?.starts_with(v[1].text()?).into())
    });
    library.add("replace", &[Text, Text, Text], Text, |v, _| {
        let (text, from, to) = (v[0].text()?, v[1].text()?, v[2].text()?);
        check_size(text.matches(from).count().saturating_mul(to.len()))?;
        Ok(if from.is_empty() { text.into() } else { text.replace(from, to).into() })
    });
    library.add("translate", &[Text, Text, Text], Text, |v, _| {
        let (from, to) = (v[1].text()?, v[2].text()?);
        let swap = |letter| {
            from.chars()
                .position(|found| found == letter)
                .map_or(Some(letter), |at| to.chars().nth(at))
        };
        Ok(Datum::Text(v[0].text()?.chars().filter_map(swap).collect()))
    });
    library.add("repeat", &[Text, Int4], Text, |v, _| {
        let (text, times) = (v[0].text()?, v[1].int()?.max(0) as usize);
        check_size(text.len().saturating_mul(times)).map(|()| text.repeat(times).into())
    });
    library.add("split_part", &[Text, Text, Int4], Text, |v, _| split_part(v));
    library.add("ascii", &[Text], Int4, |v, _| {
        count(v[0].text()?.chars().next().map_or(0, |letter| letter as usize))
    });
    library.add("chr", &[Int4], Text, |v, _| {
        match u32::try_from(v[0].int()?).ok().and_then(char::from_u32) {
            None if v[0].int()? < 0 => fail!("22023", "character number must be positive"),
            Some('\0') | None => fail!("54000", "requested character is not valid"),
            Some(letter) => Ok(letter.to_string().into()),
        }
    });
    library.add("md5", &[Text], Text, |v, _| Ok(text::hex(&Md5::digest(v[0].text()?)).into()));
    library.add("md5", &[Bytea], Text, |v, _| Ok(text::hex(&Md5::digest(v[0].bytes()?)).into()));
    library.add("||", &[Bytea, Bytea], Bytea, |v, _| {
        Ok(Datum::Bytes([v[0].bytes()?, v[1].bytes()?].concat()))
    });
    library.add("length octet_length", &[Bytea], Int4, |v, _| count(v[0].bytes()?.len()));
    library.add("encode", &[Bytea, Text], Text, |v, _| {
        refuse_if(v[1].text()? != "hex", "an encoding other than hex")?;
        Ok(text::hex(v[0].bytes()?).into())
    });
    library.add("decode", &[Text, Text], Bytea, |v, call| {
        refuse_if(v[1].text()? != "hex", "an encoding other than hex")?;
        text::parse(Bytea.into(), &format!("\\x{}", v[0].text()?), call.settings)
    });
}
