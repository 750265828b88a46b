//! Stored expressions, written for a person to read.
//!
//! The calls that the translator made are turned back into Postgres's operators and functions.
//! Another program's expression keeps its own words. `None` is one that cannot be turned back.

use super::names::{identifier, type_name};
use super::tokens::{Token, items};
use crate::value::stored::quote_text;
use crate::value::{Kind, Type};

/// Without the parentheses around the whole.
fn bare(mut tokens: &[Token]) -> &[Token] {
    while let [Token::Group(inner)] = tokens {
        tokens = inner;
    }
    tokens
}

pub fn expression(tokens: &[Token]) -> Option<String> {
    match bare(tokens) {
        [Token::Name(name), Token::Group(arguments)] if name.starts_with("pg_") => {
            call(name, arguments)
        }
        tokens => sequence(tokens),
    }
}

fn sequence(mut tokens: &[Token]) -> Option<String> {
    let mut out = String::new();
    while let [first, rest @ ..] = tokens {
        let (text, rest) = match (first, rest) {
            (_, [name, rest @ ..])
                if first.is("COLLATE") && (name.is("BINARY") || name.name().starts_with("pg_")) =>
            {
                tokens = rest;
                continue;
            }
            (Token::Name(name), [Token::Group(arguments), rest @ ..])
                if name.starts_with("pg_") =>
            {
                let text = call(name, arguments)?;
                (if is_operator(name) { format!("({text})") } else { text }, rest)
            }
            (Token::Word(word), [Token::Group(arguments), rest @ ..])
                if word.starts_with("pg_") =>
            {
                (conversion(word, arguments)?, rest)
            }
            (Token::Word(word), [Token::Group(arguments), rest @ ..])
                if !["AND", "OR", "NOT", "IN", "WHEN", "THEN", "ELSE"]
                    .iter()
                    .any(|it| first.is(it)) =>
            {
                (format!("{word}({})", sequence(arguments)?), rest)
            }
            (Token::Word(text) | Token::Symbol(text), _) => (text.clone(), rest),
            (Token::Name(name), _) => (identifier(name), rest),
            (Token::Text(text), _) => (quote_text(text), rest),
            (Token::Group(inner), _) => (format!("({})", sequence(inner)?), rest),
        };
        let joined = out.is_empty() || out == "-" || text == ",";
        out.extend([if joined { "" } else { " " }, &text]);
        tokens = rest;
    }
    Some(out)
}

fn is_operator(name: &str) -> bool {
    !name.trim_start_matches("pg_").starts_with(char::is_alphabetic)
}

/// A call of a built-in, whose `name` holds the types of its arguments.
fn call(name: &str, arguments: &[Token]) -> Option<String> {
    let (word, _) = name.strip_prefix("pg_")?.split_once('(')?;
    let arguments = items(arguments).map(sequence).collect::<Option<Vec<_>>>()?;
    Some(match arguments.as_slice() {
        [left, right] if is_operator(name) => format!("{left} {word} {right}"),
        [only] if is_operator(name) => format!("{word} {only}"),
        _ => format!("{word}({})", arguments.join(", ")),
    })
}

fn conversion(word: &str, arguments: &[Token]) -> Option<String> {
    match (word, items(arguments).collect::<Vec<_>>().as_slice()) {
        ("pg_cast", [value, _, [to], [explicit]]) if explicit.is("1") => {
            let to = Type::from_code(to.name().parse().ok()?)?;
            Some(format!("{}::{}", sequence(value)?, type_name(to)))
        }
        ("pg_cast" | "pg_read" | "pg_kept", [value, ..]) => sequence(value),
        _ => None,
    }
}

/// The default of a column of type `of`.
pub fn default(tokens: &[Token], of: Type) -> Option<String> {
    let number = of.scalar().is_some_and(Kind::is_number);
    match bare(tokens) {
        [word] if of.is(Kind::Bool) && (word.is("0") || word.is("false")) => Some("false".into()),
        [word] if of.is(Kind::Bool) && (word.is("1") || word.is("true")) => Some("true".into()),
        [Token::Text(text)] if number && text.starts_with(|it: char| it.is_ascii_digit()) => {
            Some(text.clone())
        }
        [Token::Text(text)] => {
            Some(format!("{}::{}", quote_text(text), type_name(of.unmodified())))
        }
        [sign, Token::Word(digits)] if sign.is("-") && digits.parse::<i32>().is_ok() => {
            Some(format!("'-{digits}'::integer"))
        }
        [Token::Word(word)] if of.kind.is_float() && word.parse::<f64>().is_ok() => {
            word.parse::<f64>().ok().map(|value| value.to_string())
        }
        tokens => expression(tokens),
    }
}
