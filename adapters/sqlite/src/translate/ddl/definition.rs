//! Edits the text of a CREATE TABLE, for the changes that SQLite's ALTER TABLE lacks.
//!
//! Each edit gives `None` if the text is not in a form that it knows.

use std::ops::Range;

use crate::value::stored::quote_name;

/// The length of the word, quoted text, comment or single character that `text` starts with.
fn token_length(text: &str) -> Option<usize> {
    let until = |skip: usize, end: &str| Some(skip + text[skip..].find(end)? + end.len());
    let in_word = |c: char| c.is_alphanumeric() || "_$".contains(c) || !c.is_ascii();
    match text.chars().next()? {
        '\'' | '"' | '`' => {
            let (quote, mut length) = (&text[..1], 0);
            while text[length..].starts_with(quote) {
                length = until(length + 1, quote)?;
            }
            Some(length)
        }
        '[' => until(1, "]"),
        _ if text.starts_with("--") => until(2, "\n"),
        _ if text.starts_with("/*") => until(2, "*/"),
        first if in_word(first) => text.find(|c| !in_word(c)),
        _ => Some(1),
    }
}

/// The tokens of each column and constraint. Anything in parentheses is one token.
fn elements(sql: &str) -> Option<Vec<Vec<Range<usize>>>> {
    let (mut elements, mut tokens) = (Vec::new(), Vec::<Range<usize>>::new());
    let (mut end, mut depth) = (0, 0_usize);
    loop {
        let start = end;
        end += token_length(&sql[start..])?;
        let token = &sql[start..end];
        match (depth, token) {
            (0, _) => {}
            (1, ",") => elements.push(std::mem::take(&mut tokens)),
            (1, ")") => break,
            _ if token.trim_ascii().is_empty()
                || token.starts_with("--")
                || token.starts_with("/*") => {}
            (1, _) => tokens.push(start..end),
            _ => tokens.last_mut()?.end = end,
        }
        depth = (depth + usize::from(token == "(")).checked_sub(usize::from(token == ")"))?;
    }
    elements.push(tokens);
    Some(elements)
}

fn replace(sql: &str, range: Range<usize>, with: &str) -> String {
    [&sql[..range.start], with, &sql[range.end..]].concat()
}

fn is(sql: &str, token: Option<&Range<usize>>, word: &str) -> bool {
    token.is_some_and(|token| sql[token.clone()].eq_ignore_ascii_case(word))
}

/// Puts `clause` in place of a column's DEFAULT, or after the column if it has none.
pub fn with_default(sql: &str, column: &str, clause: &str) -> Option<String> {
    let tokens = elements(sql)?.into_iter().find(|tokens| {
        is(sql, tokens.first(), &quote_name(column)) || is(sql, tokens.first(), column)
    })?;
    // A foreign key's action can be SET DEFAULT.
    let mut defaults = (1..tokens.len())
        .filter(|&at| is(sql, tokens.get(at), "default") && !is(sql, tokens.get(at - 1), "set"));
    let end = tokens.last()?.end;
    let range = match (defaults.next(), defaults.next()) {
        (None, _) => end..end,
        (Some(at), None) => {
            let value = tokens.get(at + 1)?;
            let whole = sql[value.clone()].starts_with('(') || value.end == end;
            whole.then_some(tokens[at].start..value.end)?
        }
        _ => return None,
    };
    let space = if range.is_empty() { " " } else { "" };
    Some(replace(sql, range, &format!("{space}{clause}")))
}

pub fn with_constraint(sql: &str, constraint: &str) -> Option<String> {
    let end = elements(sql)?.last()?.last()?.end;
    Some(replace(sql, end..end, &format!(", {constraint}")))
}

pub fn without_foreign_key(sql: &str, name: &str) -> Option<String> {
    let (elements, name) = (elements(sql)?, quote_name(name));
    let head = ["constraint", &name, "foreign"];
    let pair = elements
        .windows(2)
        .find(|pair| head.iter().enumerate().all(|(at, word)| is(sql, pair[1].get(at), word)))?;
    Some(replace(sql, pair[0].last()?.end..pair[1].last()?.end, ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_comments_and_actions_are_not_mistaken_for_a_default() {
        let sql = |default: &str| {
            format!(
                "CREATE TABLE \"(\" ([b,] DEFAULT 'a'', b)', -- b, (\n\
                 b REFERENCES p ON DELETE SET DEFAULT{default} /* DEFAULT, */, c DEFAULT -1)"
            )
        };
        assert_eq!(with_default(&sql(""), "b", "DEFAULT (1)"), Some(sql(" DEFAULT (1)")));
        assert_eq!(with_default(&sql(" default (f(1, ')'))"), "b", ""), Some(sql(" ")));
        assert_eq!(with_default(&sql(""), "c", ""), None);
    }
}
