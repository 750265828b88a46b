//! Lets simple queries that differ only in their literals share one compiled statement.
//!
//! A literal becomes a parameter only where the two mean the same: after an operator, or as a
//! whole member of a VALUES or IN list. If anything then fails, the original text is used.

use pg_query::protobuf::Token;
use tiergate_adapters::frame::frontend::Formats;

use super::Session;
use super::portal::Portal;
use super::statement::MAX_CACHED_TEXT;
use crate::value::{Kind, Type, stored, text};

#[derive(Default)]
struct Shape {
    template: String,
    types: Vec<Type>,
    literals: Vec<String>,
}

/// The type and value of a literal token, if it has the simplest spelling.
fn literal(token: Token, written: &str) -> Option<(Kind, String)> {
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    match token {
        Token::Iconst if digits(written) => Some((Kind::Int4, written.to_owned())),
        Token::Fconst => written
            .split_once('.')
            .filter(|(whole, fraction)| digits(whole) && digits(fraction))
            .map(|_| (Kind::Numeric, written.to_owned())),
        Token::Sconst => {
            let inner = written.strip_prefix('\'')?.strip_suffix('\'')?;
            inner
                .split("''")
                .all(|part| !part.contains('\''))
                .then(|| (Kind::Unknown, inner.replace("''", "'")))
        }
        _ => None,
    }
}

fn shape(text: &str) -> Option<Shape> {
    let verb = text.trim_ascii_start().get(..6).filter(|_| text.len() <= MAX_CACHED_TEXT)?;
    // This also keeps blank text from `scan_tokens`, which aborts the process on finding no token.
    ["select", "insert", "update", "delete"].iter().find(|word| word.eq_ignore_ascii_case(verb))?;
    let mut shape = Shape::default();
    let (mut copied, mut previous) = (0, "");
    // For each open parenthesis, whether it holds a list of values.
    let (mut lists, mut in_values) = (Vec::new(), false);
    for token in pg_query::scan_tokens(text).ok()? {
        let (start, end) = (usize::try_from(token.start).ok()?, usize::try_from(token.end).ok()?);
        let written = text.get(start..end)?;
        let placed = match previous {
            "=" | "<" | ">" | "<=" | ">=" | "<>" | "!=" | "+" | "-" | "*" | "/" | "%" | "||" => {
                true
            }
            "(" | "," => lists.last() == Some(&true),
            _ => false,
        };
        match (token.token(), written) {
            // These match expressions by their form, which numbered parameters would spoil.
            (Token::Param | Token::GroupP | Token::Distinct, _) => return None,
            (Token::Values, _) => in_values = lists.is_empty(),
            (Token::Select, _) => lists.last_mut().into_iter().for_each(|list| *list = false),
            (_, "(") => {
                lists.push(previous.eq_ignore_ascii_case("in") || in_values && lists.is_empty())
            }
            (_, ")") => drop(lists.pop()),
            (_, ",") => {}
            _ => in_values &= !lists.is_empty(),
        }
        if let Some((kind, value)) = literal(token.token(), written).filter(|_| placed) {
            shape.types.push(kind.into());
            shape.literals.push(value);
            shape.template += text.get(copied..start)?;
            shape.template += &format!(" ${} ", shape.types.len());
            copied = end;
        }
        previous = written;
    }
    shape.template += text.get(copied..)?;
    Some(shape).filter(|shape| !shape.types.is_empty())
}

impl Session {
    pub(super) fn portal_by_shape(&mut self, text: &str) -> Option<Portal> {
        let shape = shape(text)?;
        let script = self.cache.parse(&shape.template, &shape.types).ok()?;
        let [statement] = &*script else { return None };
        let prepared = self.prepare(statement, &[]).ok()?;
        let settings = self.database.shared.settings.lock();
        let values = prepared
            .parameters
            .iter()
            .zip(&shape.literals)
            .map(|(&of, literal)| stored::store(of, text::parse(of, literal, &settings)?));
        let values = values.collect::<Result<_, _>>().ok()?;
        drop(settings);
        Some(self.new_portal(prepared, values, Formats::default()))
    }
}
