//! Names of objects and types, as Postgres reads and prints them.

use pg_query::protobuf::KeywordKind;

use super::tokens::{self, Token};
use crate::error::{Result, fail, unsupported};
use crate::translate::tree;
use crate::value::stored::quote_name;
use crate::value::{Kind, Type};

/// Quotes a name only if it needs it.
pub fn identifier(name: &str) -> String {
    let plain = name.starts_with(|letter: char| !letter.is_ascii_digit())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && pg_query::scan(name).is_ok_and(|scan| {
            scan.tokens.iter().all(|token| token.keyword_kind() <= KeywordKind::UnreservedKeyword)
        });
    if plain { name.to_owned() } else { quote_name(name) }
}

/// A relation's name as `regclass` prints it.
pub fn relation(schema: &str, name: &str) -> String {
    match schema {
        "public" | "pg_catalog" => identifier(name),
        _ => format!("{}.{}", identifier(schema), identifier(name)),
    }
}

/// What `format_type` gives.
pub fn type_name(of: Type) -> String {
    let numbers: Vec<_> = of.modifiers().iter().map(i32::to_string).collect();
    let numbers =
        if numbers.is_empty() { String::new() } else { format!("({})", numbers.join(",")) };
    let name = of.kind.sql_name();
    let (head, tail) = name.split_at(name.find(" with").unwrap_or(name.len()));
    format!("{head}{numbers}{tail}{}", if of.array { "[]" } else { "" })
}

/// The printed form of a name given as input for `kind`. A number stays as it is.
pub fn normal(kind: Kind, input: &str) -> Result<String> {
    if input == "-" || input.parse::<u32>().is_ok() {
        return Ok(input.to_owned());
    }
    if kind == Kind::Regtype {
        // A type that is not here matches nothing.
        return Ok(
            type_named(input).map_or_else(|_| input.to_owned(), |of| type_name(of.unmodified()))
        );
    }
    let mut parts = Vec::new();
    for token in tokens::read(input)? {
        match &token {
            Token::Word(_) => parts
                .extend(token.name().split('.').filter(|part| !part.is_empty()).map(str::to_owned)),
            Token::Name(_) => parts.push(token.name()),
            _ => fail!("42602", "invalid name syntax"),
        }
    }
    match parts.as_slice() {
        [name] if !input.ends_with('.') => Ok(identifier(name)),
        [schema, name] if kind == Kind::Regclass && input.contains('.') => {
            let misplaced = (schema == "pg_catalog") != name.starts_with("pg_");
            Ok(if misplaced { format!("{schema}.{name}") } else { relation(schema, name) })
        }
        _ => fail!("42602", "invalid name syntax"),
    }
}

fn type_named(input: &str) -> Result<Type> {
    // The limit also bounds the parser's recursion.
    let parsed =
        (input.len() <= 100).then(|| pg_query::parse(&format!("SELECT NULL::{input}"), 0).ok());
    if let Some(parsed) = parsed.flatten()
        && let [statement] = parsed.protobuf.stmts.as_slice()
        && let Some(target) =
            tree::each!(tree::select(&statement.stmt)?.target_list, ResTarget).next()
        && let pg_query::NodeEnum::TypeCast(cast) = tree::inner(tree::required(&target.val)?)?
    {
        return tree::type_of(tree::required(&cast.type_name)?);
    }
    Err(unsupported("this name of a type"))
}
