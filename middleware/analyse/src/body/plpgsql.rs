//! Cuts a PL/pgSQL body into the SQL that it runs. Postgres's parser then judges each piece.
//!
//! `pg_query::parse_plpgsql` will not do. Having no catalog, it rejects ordinary uses of row types
//! and enums, and its JSON for a trigger function is malformed.

use super::{Drafted, unreadable};
use crate::parser;

type Words<'a> = &'a [&'a str];

const ASSIGNS: &str = ":= =";
const QUERIES: &str = "( select with values table insert update delete merge explain";

/// Each statement and expression of `source`, as a statement.
pub fn statements(source: &str) -> Drafted<Vec<String>> {
    let tokens = parser::scan(source).map_err(|_| unreadable())?;
    let words = tokens.iter().map(|token| source.get(token.start as usize..token.end as usize));
    let mut words: Vec<&str> = words.collect::<Option<_>>().ok_or_else(unreadable)?;
    words.retain(|word| !word.starts_with("--") && !word.starts_with("/*"));

    let (mut rest, mut found, mut declares) = (&words[..], Vec::new(), false);
    while let [first, after @ ..] = rest {
        let is_assignment = starts(after, ":= = . [");
        let keyword = if is_assignment { String::new() } else { first.to_ascii_lowercase() };
        let end = match keyword.as_str() {
            // A label, or an option such as `#variable_conflict use_column`.
            "<<" | "#" => {
                rest = skip(after, 2);
                continue;
            }
            "declare" | "begin" | "loop" | "else" | "exception" => {
                (declares, rest) = (keyword == "declare", after);
                continue;
            }
            _ if declares => ";",
            "if" | "elsif" | "elseif" | "when" => "then",
            "while" | "for" | "foreach" => "loop",
            "case" => {
                let (subject, _) = split(after, "when").ok_or_else(unreadable)?;
                found.push(select(subject));
                rest = skip(after, subject.len());
                continue;
            }
            _ => ";",
        };
        let (whole, next) = split(rest, end).unwrap_or((rest, &[]));
        rest = next;
        if declares {
            found.extend(declaration(whole));
        } else if is_assignment {
            // A subscript of the target can hold a subquery too.
            let (target, value) = split(whole, ASSIGNS).ok_or_else(unreadable)?;
            found.extend([select(target), select(value)]);
        } else {
            found.extend(statement(&keyword, whole)?);
        }
    }
    Ok(found)
}

fn declaration(words: Words) -> Option<String> {
    match split(words, "cursor").and_then(|(_, rest)| split(rest, "for is")) {
        Some((_, query)) => Some(query.join(" ")),
        None => split(words, ":= = default").map(|(_, value)| select(value)),
    }
}

fn statement(keyword: &str, whole: Words) -> Drafted<Vec<String>> {
    let words = skip(whole, 1);
    let after = |list| split(words, list).map(|(_, after)| after);
    Ok(vec![match keyword {
        "end" | "null" | "get" | "close" => return Ok(Vec::new()),
        "fetch" | "move" if !words.contains(&"(") => return Ok(Vec::new()),
        "commit" | "rollback" => return Err("it ends the transaction".into()),
        "return" if starts(words, "query") => query(skip(words, 1))?,
        "return" if starts(words, "next") => select(skip(words, 1)),
        "return" | "perform" | "assert" | "if" | "elsif" | "elseif" | "when" | "while" => {
            select(words)
        }
        "exit" | "continue" => select(after("when").unwrap_or_default()),
        "foreach" => select(after("array").ok_or_else(unreadable)?),
        "for" => return range_or_query(after("in").ok_or_else(unreadable)?),
        "open" => after("for").map_or_else(|| Ok(select(skip(words, 1))), query)?,
        "raise" => return Ok(raise(words)),
        _ => query(&without_into(whole))?,
    }])
}

fn range_or_query(words: Words) -> Drafted<Vec<String>> {
    if let Some((from, rest)) = split(words, "..") {
        let from = skip(from, usize::from(starts(from, "reverse")));
        let (to, step) = split(rest, "by").unwrap_or((rest, &[]));
        Ok(vec![select(from), select(to), select(step)])
    } else if starts(words, QUERIES) || starts(words, "execute") {
        Ok(vec![query(words)?])
    } else {
        // A cursor, and its arguments.
        Ok(vec![select(skip(words, 1))])
    }
}

fn raise(words: Words) -> Vec<String> {
    let (message, mut options) = split(words, "using").unwrap_or((words, &[]));
    let mut found = Vec::from_iter(split(message, ",").map(|(_, values)| select(values)));
    while !options.is_empty() {
        let (option, rest) = split(options, ",").unwrap_or((options, &[]));
        found.push(select(skip(option, 2)));
        options = rest;
    }
    found
}

/// A statement without the `INTO [STRICT] a, b.c` that names variables.
fn without_into<'a>(words: Words<'a>) -> Vec<&'a str> {
    let names_variables = |pair: Words| starts(&pair[1..], "into") && !starts(pair, "insert merge");
    let Some(before) = words.windows(2).position(names_variables) else { return words.to_vec() };
    let targets = skip(words, before + 2);
    let mut rest = skip(targets, 1 + usize::from(starts(targets, "strict")));
    while starts(rest, ", .") {
        rest = skip(rest, 2);
    }
    [&words[..=before], rest].concat()
}

fn query(words: Words) -> Drafted<String> {
    if starts(words, "execute") { Err("it runs dynamic SQL".into()) } else { Ok(words.join(" ")) }
}

fn select(words: Words) -> String {
    format!("SELECT {}", words.join(" "))
}

fn skip(words: Words<'_>, count: usize) -> Words<'_> {
    words.get(count..).unwrap_or_default()
}

/// Whether the first word is in `list`, which has spaces between its words.
fn starts(words: Words, list: &str) -> bool {
    words.first().is_some_and(|word| list.split(' ').any(|it| word.eq_ignore_ascii_case(it)))
}

/// What comes before and after the first word of `list` that is outside all brackets.
fn split<'a>(words: Words<'a>, list: &str) -> Option<(Words<'a>, Words<'a>)> {
    let mut depth = 0_usize;
    let place = words.iter().position(|&word| {
        match word {
            "(" | "[" => depth += 1,
            ")" | "]" => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && starts(&[word], list)
    })?;
    Some((&words[..place], &words[place + 1..]))
}
