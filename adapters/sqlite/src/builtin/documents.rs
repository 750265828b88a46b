//! JSON and array functions. Arrays of any type arrive here as arrays of text.

use super::Library;
use crate::error::{Result, fail};
use crate::settings::Settings;
use crate::value::Kind::{self, Bool, Int4, Jsonb, Text};
use crate::value::json::{self, Json};
use crate::value::{Datum, Type, numeric, text, time};

pub fn to_json(of: Type, value: &Datum, settings: &Settings) -> Result<String> {
    let dated = |text: String| json::quote(&text.replacen(' ', "T", 1));
    Ok(match (value, of.kind) {
        (Datum::Null, _) => "null".to_owned(),
        (Datum::Array(items), _) => {
            let items = items.iter().map(|item| to_json(of.element(), item, settings));
            format!("[{}]", items.collect::<Result<Vec<_>>>()?.join(","))
        }
        (Datum::Int(value), Bool) => (*value != 0).to_string(),
        (&Datum::Int(moment), Kind::Timestamptz) => {
            dated(time::format_zoned(moment, settings.zone()?, true)?)
        }
        (&Datum::Int(moment), Kind::Date | Kind::Timestamp) => {
            dated(time::format_plain(of.kind, moment)?)
        }
        (Datum::Float(number), _) if number.is_infinite() => {
            json::quote(&text::format(of, value, settings)?)
        }
        (_, kind) if kind.is_number() || kind.is_json() => text::format(of, value, settings)?,
        _ => json::quote(&text::format(of, value, settings)?),
    })
}

/// One step into a document. In a path, a string may also index an array.
fn child<'a>(document: &'a str, key: &Datum, in_path: bool) -> Result<Option<&'a str>> {
    Ok(match (json::open(document)?, key) {
        (Json::Object(pairs), Datum::Text(key)) => {
            pairs.into_iter().rfind(|(name, _)| name == key).map(|(_, value)| value)
        }
        (Json::Array(items), _) => {
            let index =
                key.int().ok().or_else(|| key.text().ok().filter(|_| in_path)?.parse().ok());
            let index =
                index.map(|index| if index < 0 { index + items.len() as i64 } else { index });
            index.and_then(|index| items.get(usize::try_from(index).ok()?).copied())
        }
        _ => None,
    })
}

fn descend(values: &[Datum], result: Kind) -> Result<Datum> {
    let path = values[1].array();
    let mut document = values[0].text()?;
    for key in path.clone().unwrap_or(&values[1..]) {
        let Some(inner) = child(document, key, path.is_ok())? else { return Ok(Datum::Null) };
        document = inner;
    }
    Ok(match json::open(document)? {
        Json::Null if result == Text => Datum::Null,
        Json::String(string) if result == Text => string.into(),
        _ => document.into(),
    })
}

/// An element of a `jsonb`, which Postgres keeps as an array of one if it is a scalar.
fn element(values: &[Datum], result: Kind) -> Result<Datum> {
    let document = values[0].text()?;
    if document.starts_with(['[', '{']) {
        return descend(values, result);
    }
    descend(&[format!("[{document}]").into(), values[1].clone()], result)
}

fn contains(outer: &str, inner: &str, top: bool) -> Result<bool> {
    let any = |items: &[&str], wanted: &str| {
        items.iter().try_fold(false, |found, item| Ok(found || contains(item, wanted, false)?))
    };
    match (json::open(outer)?, json::open(inner)?) {
        (Json::Object(have), Json::Object(want)) => {
            want.iter().try_fold(true, |all, (key, wanted)| {
                let values: Vec<_> =
                    have.iter().filter(|(name, _)| name == key).map(|(_, value)| *value).collect();
                Ok(all && any(&values, wanted)?)
            })
        }
        (Json::Array(have), Json::Array(want)) => {
            want.iter().try_fold(true, |all, wanted| Ok(all && any(&have, wanted)?))
        }
        (_, Json::Object(_) | Json::Array(_)) => Ok(false),
        (Json::Array(have), _) if top => any(&have, inner),
        (Json::Number(left), Json::Number(right)) => {
            Ok(numeric::compare_texts(left, right).is_eq())
        }
        _ => Ok(outer == inner),
    }
}

fn concatenate(left: &str, right: &str) -> Result<Datum> {
    let members = |text: &'_ str, open: char| match text.strip_prefix(open) {
        Some(rest) => rest[..rest.len().saturating_sub(1)].to_owned(),
        None => text.to_owned(),
    };
    let (open, close) =
        if left.starts_with('{') && right.starts_with('{') { ('{', '}') } else { ('[', ']') };
    let mut parts = vec![members(left, open), members(right, open)];
    parts.retain(|part| !part.is_empty());
    json::normalise(&format!("{open}{}{close}", parts.join(","))).map(Datum::Text)
}

pub fn add(library: &mut Library) {
    let texts = Type::array_of(Text);
    for (kind, type_of, length) in [
        (Kind::Json, "json_typeof", "json_array_length"),
        (Jsonb, "jsonb_typeof", "jsonb_array_length"),
    ] {
        for key in [Text, Int4] {
            let step: super::Run = match (kind, key) {
                (Jsonb, Int4) => |v, call| element(v, call.result),
                _ => |v, call| descend(v, call.result),
            };
            library.add("->", &[kind, key], kind, step);
            library.add("->>", &[kind, key], Text, step);
        }
        library
            .add_typed("#>", &[kind.into(), texts], kind.into(), |v, call| descend(v, call.result));
        library.add_typed("#>>", &[kind.into(), texts], Text.into(), |v, call| {
            descend(v, call.result)
        });
        library.add(type_of, &[kind], Text, |v, _| {
            Ok(Datum::from(match json::open(v[0].text()?)? {
                Json::Null => "null",
                Json::Bool(_) => "boolean",
                Json::Number(_) => "number",
                Json::String(_) => "string",
                Json::Array(_) => "array",
                Json::Object(_) => "object",
            }))
        });
        library.add(length, &[kind], Int4, |v, _| match json::open(v[0].text()?)? {
            Json::Array(items) => Ok(Datum::Int(items.len() as i64)),
            _ => fail!("22023", "cannot get array length of a non-array"),
        });
    }
    library.add("@>", &[Jsonb, Jsonb], Bool, |v, _| {
        contains(v[0].text()?, v[1].text()?, true).map(Datum::from)
    });
    library.add("<@", &[Jsonb, Jsonb], Bool, |v, _| {
        contains(v[1].text()?, v[0].text()?, true).map(Datum::from)
    });
    library.add("||", &[Jsonb, Jsonb], Jsonb, |v, _| concatenate(v[0].text()?, v[1].text()?));
    library.add("?", &[Jsonb, Text], Bool, |v, _| {
        let document = v[0].text()?;
        Ok((child(document, &v[1], false)?.is_some()
            || contains(document, &json::quote(v[1].text()?), true)?)
        .into())
    });
    library.add("json_key", &[Text], Text, |v, _| match &v[0] {
        Datum::Null => fail!("22004", "null value not allowed for object key"),
        key => Ok(json::quote(key.text()?).into()),
    });
    library.mark("json_key", |builtin| builtin.strict = false);

    library.add_typed("cardinality", &[texts], Int4.into(), |v, _| {
        Ok(Datum::Int(v[0].array()?.len() as i64))
    });
    library.add_typed("array_length array_upper", &[texts, Int4.into()], Int4.into(), |v, _| {
        Ok(match (v[0].array()?.len(), v[1].int()?) {
            (length @ 1.., 1) => Datum::Int(length as i64),
            _ => Datum::Null,
        })
    });
    library.add_typed("array_item", &[texts, Int4.into()], Text.into(), |v, _| {
        let (items, index) = (v[0].array()?, usize::try_from(v[1].int()? - 1));
        Ok(index.ok().and_then(|index| items.get(index)).cloned().unwrap_or_default())
    });
    library.add_typed("array_to_string", &[texts, Text.into()], Text.into(), |v, _| {
        let items: Vec<_> = v[0].array()?.iter().filter_map(|item| item.text().ok()).collect();
        crate::value::check_size(items.len().saturating_mul(v[1].text()?.len()))?;
        Ok(items.join(v[1].text()?).into())
    });
}
