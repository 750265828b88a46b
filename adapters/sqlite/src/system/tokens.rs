//! SQLite's definitions as tokens nested by their parentheses. SQLite has already checked them.

use std::iter::Peekable;
use std::str::Chars;

use crate::error::{Result, refuse_if};

const MAX_DEPTH: usize = 2000;

pub enum Token {
    /// A keyword, a bare name, a number or a blob.
    Word(String),
    /// A quoted name.
    Name(String),
    Text(String),
    Symbol(String),
    Group(Vec<Token>),
}

impl Token {
    pub fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) | Self::Symbol(word) if word.eq_ignore_ascii_case(keyword))
    }

    /// As a name, folded as SQLite folds it.
    pub fn name(&self) -> String {
        match self {
            Self::Word(name) | Self::Name(name) | Self::Text(name) => name.to_ascii_lowercase(),
            _ => String::new(),
        }
    }

    pub fn group(&self) -> Option<&[Token]> {
        if let Self::Group(tokens) = self { Some(tokens) } else { None }
    }
}

/// The parts between commas.
pub fn items(tokens: &[Token]) -> impl Iterator<Item = &[Token]> {
    tokens.split(|token| token.is(",")).filter(|item| !item.is_empty())
}

/// What follows the first `keyword`.
pub fn after<'a>(tokens: &'a [Token], keyword: &str) -> Option<&'a [Token]> {
    tokens.get(tokens.iter().position(|token| token.is(keyword))? + 1..)
}

fn quoted(letters: &mut Peekable<Chars<'_>>, close: char) -> String {
    let mut text = String::new();
    while let Some(letter) = letters.next() {
        if letter == close && letters.next_if_eq(&close).is_none() {
            break;
        }
        text.push(letter);
    }
    text
}

pub fn read(sql: &str) -> Result<Vec<Token>> {
    let in_word =
        |letter: char| letter.is_alphanumeric() || !letter.is_ascii() || "_$.".contains(letter);
    let (mut letters, mut outer, mut tokens) = (sql.chars().peekable(), Vec::new(), Vec::new());
    while let Some(letter) = letters.next() {
        let token = match letter {
            _ if letter.is_ascii_whitespace() => continue,
            '-' if letters.next_if_eq(&'-').is_some() => {
                letters.find(|&next| next == '\n');
                continue;
            }
            '/' if letters.next_if_eq(&'*').is_some() => {
                while letters.any(|next| next == '*') && letters.next_if_eq(&'/').is_none() {}
                continue;
            }
            '(' => {
                refuse_if(outer.len() >= MAX_DEPTH, "describing so deep a definition")?;
                outer.push(std::mem::take(&mut tokens));
                continue;
            }
            ')' => Token::Group(std::mem::replace(&mut tokens, outer.pop().unwrap_or_default())),
            '\'' => Token::Text(quoted(&mut letters, letter)),
            '"' | '`' => Token::Name(quoted(&mut letters, letter)),
            '[' => Token::Name(quoted(&mut letters, ']')),
            'x' | 'X' if letters.next_if_eq(&'\'').is_some() => {
                Token::Text(format!("\\x{}", quoted(&mut letters, '\'').to_ascii_lowercase()))
            }
            _ if in_word(letter) => {
                let mut word = letter.to_string();
                let signed = |word: &str| letter.is_ascii_digit() && word.ends_with(['e', 'E']);
                while let Some(next) =
                    letters.next_if(|&next| in_word(next) || "+-".contains(next) && signed(&word))
                {
                    word.push(next);
                }
                Token::Word(word)
            }
            _ => {
                let rest = || letters.next_if(|&next| letter != ',' && "<>=|".contains(next));
                Token::Symbol([letter].into_iter().chain(std::iter::from_fn(rest)).collect())
            }
        };
        tokens.push(token);
    }
    Ok(tokens)
}
