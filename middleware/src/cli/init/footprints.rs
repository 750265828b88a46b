//! Drafts what each of a Postgres site's functions may touch, through every function it calls.

use std::collections::{BTreeMap, BTreeSet};

use tiergate_adapters::catalog::Name;
use tiergate_analyse::{Body, Schema, Uses, is_harmless};
use tokio_postgres::{Client, Row};

use crate::cli::check::{entry_for, has_exact_entry};

/// Extensions whose functions compute on their arguments, and touch no table.
const SELF_CONTAINED: &str = "btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore \
    insert_username intarray isn ltree moddatetime pg_trgm pgcrypto seg unaccent uuid-ossp vector";

/// One draft stands for all the overloads of a name, as one entry does.
pub struct Draft {
    /// The extension that every overload belongs to.
    pub extension: Option<String>,
    /// Or why it could not be worked out.
    pub uses: Result<Uses, String>,
}

pub async fn draft(client: &Client, schema: &Schema) -> anyhow::Result<BTreeMap<Name, Draft>> {
    let mut drafts = BTreeMap::<Name, Draft>::new();
    for row in client.query(include_str!("functions.sql"), &[]).await? {
        let name = Name { schema: row.try_get("schema")?, name: row.try_get("name")? };
        let extension: Option<String> = row.try_get("extension")?;
        let uses = first_hand(&row, extension.as_deref(), schema)?.and_then(|uses| {
            let odd = ([&name].into_iter().chain(&uses.reads).chain(&uses.writes))
                .find(|name| !has_exact_entry(name))
                .map(entry_for);
            match odd {
                Some(odd) => Err(format!("no entry can name exactly {odd}")),
                None => Ok(uses),
            }
        });
        let empty = || Draft { extension: extension.clone(), uses: Ok(Uses::default()) };
        let draft = drafts.entry(name).or_insert_with(empty);
        draft.extension.take_if(|own| Some(&*own) != extension.as_ref());
        match (&mut draft.uses, uses) {
            (Ok(all), Ok(uses)) => {
                all.reads.extend(uses.reads);
                all.writes.extend(uses.writes);
                all.calls.extend(uses.calls);
            }
            (Ok(_), Err(why)) => draft.uses = Err(why),
            (Err(_), _) => {}
        }
    }
    let close = |(name, draft): (&Name, &Draft)| {
        let extension = draft.extension.clone();
        (name.clone(), Draft { extension, uses: transitive(name, &drafts) })
    };
    Ok(drafts.iter().map(close).collect())
}

fn first_hand(
    row: &Row,
    extension: Option<&str>,
    schema: &Schema,
) -> anyhow::Result<Result<Uses, String>> {
    let (language, source): (&str, &str) = (row.try_get("language")?, row.try_get("source")?);
    // CREATE TYPE ... AS RANGE makes its constructors.
    let makes_range = language == "internal" && source.contains("range_constructor");
    if makes_range || SELF_CONTAINED.split(' ').any(|known| Some(known) == extension) {
        return Ok(Ok(Uses::default()));
    }
    let Some(definition) = row.try_get("definition")? else {
        let (schemas, names): (Vec<String>, Vec<String>) =
            (row.try_get("part_schemas")?, row.try_get("part_names")?);
        let parts = schemas.into_iter().zip(names).map(|(schema, name)| Name { schema, name });
        let calls = parts.filter(|part| part.schema != "pg_catalog" || !is_harmless(&part.name));
        return Ok(Ok(Uses { calls: calls.collect(), ..Uses::default() }));
    };
    let (defaults, search_path) = (row.try_get("defaults")?, row.try_get("search_path")?);
    Ok(Body { language, definition, source, defaults, search_path }.uses(schema))
}

/// The proxy follows tables to their triggers and views itself, but not calls within a body.
fn transitive(start: &Name, drafts: &BTreeMap<Name, Draft>) -> Result<Uses, String> {
    let (mut all, mut open, mut seen) = (Uses::default(), vec![start], BTreeSet::from([start]));
    while let Some(name) = open.pop() {
        let uses = match drafts.get(name).map(|draft| &draft.uses) {
            Some(Ok(uses)) => uses,
            Some(Err(why)) if name == start => return Err(why.clone()),
            _ => return Err(format!("it may call {}, which needs review", entry_for(name))),
        };
        all.reads.extend(uses.reads.iter().cloned());
        all.writes.extend(uses.writes.iter().cloned());
        open.extend(uses.calls.iter().filter(|callee| seen.insert(*callee)));
    }
    all.reads.retain(|table| !all.writes.contains(table));
    Ok(all)
}
