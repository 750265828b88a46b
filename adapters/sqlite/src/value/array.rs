//! The text of one-dimensional arrays.

use crate::error::{Result, error, refuse_if};

pub fn parse(text: &str) -> Result<Vec<Option<String>>> {
    let malformed = || error!("22P02", "malformed array literal: \"{text}\"");
    let trimmed = text.trim_ascii();
    refuse_if(trimmed.starts_with('[') && trimmed.contains("]="), "an array with bounds")?;
    let inner =
        trimmed.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(malformed)?;
    let mut letters = inner.trim_ascii_start().chars().peekable();
    let mut items = Vec::new();
    let mut more = letters.peek().is_some();
    while more {
        while letters.next_if(char::is_ascii_whitespace).is_some() {}
        refuse_if(letters.peek() == Some(&'{'), "an array of several dimensions")?;
        let quoted = letters.next_if_eq(&'"').is_some();
        let mut item = String::new();
        // Trailing spaces are dropped, back to the last quoted or escaped letter.
        let mut protected = 0;
        while let Some(letter) = letters.next_if(|&letter| letter != if quoted { '"' } else { ',' })
        {
            match letter {
                '\\' => {
                    item.push(letters.next().ok_or_else(malformed)?);
                    protected = item.len();
                }
                '"' | '{' | '}' if !quoted => return Err(malformed()),
                _ => item.push(letter),
            }
        }
        if quoted {
            letters.next().ok_or_else(malformed)?;
            while letters.next_if(char::is_ascii_whitespace).is_some() {}
        } else {
            item.truncate(item.trim_ascii_end().len().max(protected));
        }
        more = match letters.next() {
            _ if item.is_empty() && !quoted => return Err(malformed()),
            Some(',') => true,
            Some(_) => return Err(malformed()),
            None => false,
        };
        let null = !quoted && protected == 0 && item.eq_ignore_ascii_case("null");
        items.push((!null).then_some(item));
    }
    Ok(items)
}

pub fn format(items: &[Option<String>]) -> String {
    let special = |letter: char| letter.is_ascii_whitespace() || "{},\"\\\x0b".contains(letter);
    let items = items.iter().map(|item| match item {
        None => "NULL".to_owned(),
        Some(text)
            if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(special) =>
        {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }
        Some(text) => text.clone(),
    });
    format!("{{{}}}", items.collect::<Vec<_>>().join(","))
}
