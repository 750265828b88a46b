//! The file's relations, constraints and triggers, each with an OID.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use md5::{Digest, Md5};
use tiergate_adapters::catalog::RelationKind;

use super::definition::{default, expression};
use super::names::{self, identifier};
use super::relations::CATALOGS;
use super::tokens::{self, Token, after, items};
use crate::database::Database;
use crate::database::schema::{ALWAYS_MARK, Column, Index, Table, has_serial_mark};
use crate::error::Result;
use crate::value::Type;
use crate::value::stored::quote_text;

/// Postgres's own objects have OIDs below this.
const FIRST_OID: u32 = 16_384;

/// An object's definition, or `None` if it cannot be written in Postgres's terms.
pub type Part = Option<String>;

#[derive(Default)]
pub struct Model {
    pub relations: Vec<Relation>,
    pub constraints: Vec<Constraint>,
    pub triggers: Vec<Trigger>,
    taken: HashSet<u32>,
}

#[derive(Default)]
pub struct Relation {
    pub oid: u32,
    pub schema: &'static str,
    pub name: String,
    /// As in `pg_class.relkind`.
    pub kind: &'static str,
    pub attributes: Vec<Attribute>,
    pub key: Option<Key>,
}

pub struct Attribute {
    pub name: String,
    pub of: Type,
    pub not_null: bool,
    /// With the OID of its row in `pg_attrdef`.
    pub default: Option<(u32, Part)>,
    pub identity: &'static str,
    pub generated: bool,
}

/// What an index has beyond other relations.
pub struct Key {
    pub table: u32,
    pub table_name: String,
    pub unique: bool,
    pub primary: bool,
    pub terms: Vec<Part>,
    pub filter: Option<Part>,
}

#[derive(Default)]
pub struct Constraint {
    pub oid: u32,
    pub name: String,
    /// As in `pg_constraint.contype`.
    pub kind: &'static str,
    pub table: u32,
    pub index: u32,
    pub columns: Vec<usize>,
    pub target: u32,
    pub target_columns: Vec<usize>,
    pub deferrable: bool,
    pub deferred: bool,
    pub definition: Part,
}

pub struct Trigger {
    pub oid: u32,
    pub table: u32,
    pub name: String,
    pub definition: String,
}

impl Attribute {
    fn plain(name: &str, of: Type) -> Self {
        Self {
            name: name.to_owned(),
            of,
            not_null: false,
            default: None,
            identity: "",
            generated: false,
        }
    }
}

impl Key {
    /// One term, without its order. Past the last it is empty.
    pub fn term(&self, place: usize) -> Part {
        let term = self.terms.get(place).map_or(Some(""), Option::as_deref)?;
        Some(term.trim_end_matches(" DESC").trim_end_matches(" ASC").to_owned())
    }
}

impl Relation {
    /// As `regclass` prints it.
    pub fn printed(&self) -> String {
        names::relation(self.schema, &self.name)
    }

    pub fn index_definition(&self, key: &Key, qualified: bool) -> Part {
        let terms = key.terms.iter().cloned().collect::<Option<Vec<_>>>()?.join(", ");
        let filter = match &key.filter {
            Some(filter) => format!(" WHERE {}", filter.as_ref()?),
            None => String::new(),
        };
        Some(format!(
            "CREATE {}INDEX {} ON {}{} USING btree ({terms}){filter}",
            if key.unique { "UNIQUE " } else { "" },
            self.printed(),
            if qualified { "public." } else { "" },
            identifier(&key.table_name)
        ))
    }
}

fn shown(table: &Table, name: &str) -> String {
    identifier(table.column(name).map_or(name, |column| &column.shown))
}

fn listed(table: &Table, names: &[String]) -> String {
    names.iter().map(|name| shown(table, name)).collect::<Vec<_>>().join(", ")
}

fn numbers(table: &Table, names: &[String]) -> Vec<usize> {
    let place = |name| table.columns.iter().position(|column| &column.name == name);
    names.iter().filter_map(place).map(|place| place + 1).collect()
}

fn first_names(group: &[Token]) -> Vec<String> {
    items(group).filter_map(<[_]>::first).map(Token::name).collect()
}

fn mentions(tokens: &[Token], name: &str) -> bool {
    tokens.iter().any(|token| match token {
        Token::Group(inner) => mentions(inner, name),
        Token::Text(_) => false,
        _ => token.name() == name,
    })
}

impl Model {
    pub fn load(database: &Database) -> Result<Self> {
        let mut model = Self::default();
        for catalog in CATALOGS {
            let attributes =
                catalog.columns().map(|column| Attribute::plain(column.name, column.of));
            model.relations.push(Relation {
                oid: catalog.oid,
                schema: catalog.schema(),
                name: catalog.name.to_owned(),
                kind: if catalog.oid < 10_000 { "r" } else { "v" },
                attributes: attributes.collect(),
                key: None,
            });
        }
        let indexes = database
            .rows("SELECT name, sql FROM sqlite_schema WHERE type = 'index'", |row| {
                (row.text(0).to_ascii_lowercase(), row.text(1))
            })?;
        let indexes: HashMap<_, _> = indexes.into_iter().collect();
        let tables = database.schema.tables.values();
        let tables: Tables<'_> = tables
            .map(|table| (table.name.as_str(), (model.oid(&["table", &table.name]), table)))
            .collect();
        for (oid, table) in tables.values() {
            model.add_table(*oid, table, &tables)?;
            let row_key = table.columns.iter().find(|column| column.serial).map(|column| Index {
                name: table.key_name.clone().unwrap_or_default(),
                constraint: true,
                unique: true,
                primary: true,
                automatic: true,
                columns: vec![column.name.clone()],
                ..Index::default()
            });
            for index in row_key.iter().chain(&table.indexes) {
                let sql = indexes.get(&index.name).filter(|_| !index.automatic);
                model.add_index(*oid, table, index, &tokens::read(sql.map_or("", String::as_str))?);
            }
            for sql in &table.triggers {
                let tokens = tokens::read(sql)?;
                let name = after(&tokens, "TRIGGER").and_then(<[_]>::first).map(Token::name);
                let name = name.unwrap_or_default();
                let own = model.oid(&["trigger", &name]);
                model.triggers.push(Trigger {
                    oid: own,
                    table: *oid,
                    name,
                    definition: sql.clone(),
                });
            }
        }
        Ok(model)
    }

    /// An OID that depends only on the object's name, unless two names hash alike.
    fn oid(&mut self, path: &[&str]) -> u32 {
        let hash = Md5::digest(path.join("\0"));
        // Some drivers read an OID as a signed integer.
        let mut oid = FIRST_OID + (u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) >> 2);
        while !self.taken.insert(oid) {
            oid += 1;
        }
        oid
    }

    fn add_table(&mut self, oid: u32, table: &Table, tables: &Tables<'_>) -> Result<()> {
        let tokens = tokens::read(if table.kind == RelationKind::Table { &table.sql } else { "" })?;
        let parts: Vec<_> =
            items(tokens.iter().find_map(Token::group).unwrap_or_default()).collect();
        let mut attributes = Vec::new();
        for (place, column) in table.columns.iter().enumerate() {
            attributes.push(self.attribute(
                table,
                column,
                parts.get(place).copied().unwrap_or_default(),
            )?);
        }
        let kind = if table.kind == RelationKind::View { "v" } else { "r" };
        let name = table.name.clone();
        self.relations.push(Relation { oid, schema: "public", name, kind, attributes, key: None });
        for (place, part) in parts.iter().enumerate() {
            let mut columns: Vec<_> =
                table.columns.get(place).iter().map(|it| it.name.clone()).collect();
            let (mut rest, mut given) = (*part, None);
            while let [first, following @ ..] = rest {
                rest = following;
                let (mut constraint, columns) = match following {
                    [Token::Word(name) | Token::Name(name) | Token::Text(name), ..]
                        if first.is("CONSTRAINT") =>
                    {
                        given = Some(name.clone());
                        continue;
                    }
                    [_, Token::Group(names), ..] if first.is("FOREIGN") => {
                        columns = first_names(names);
                        continue;
                    }
                    [Token::Group(test), ..] if first.is("CHECK") => {
                        let all = table.columns.iter().map(|column| column.name.clone());
                        let definition = expression(test).map(|test| format!("CHECK ({test})"));
                        let check = Constraint { kind: "c", definition, ..Constraint::default() };
                        (check, all.filter(|name| mentions(test, name)).collect())
                    }
                    [target, clauses @ ..] if first.is("REFERENCES") => (
                        foreign_key(listed(table, &columns), &target.name(), clauses, tables),
                        columns.clone(),
                    ),
                    _ => {
                        // The name belonged to a constraint of another kind.
                        given.take_if(|_| {
                            ["NOT", "PRIMARY", "UNIQUE", "DEFAULT"].iter().any(|it| first.is(it))
                        });
                        continue;
                    }
                };
                constraint.name =
                    given.take().unwrap_or_else(|| match (constraint.kind, &columns[..]) {
                        ("f", _) => format!("{}_{}_fkey", table.name, columns.join("_")),
                        (_, [only]) => format!("{}_{only}_check", table.name),
                        _ => format!("{}_check", table.name),
                    });
                if !constraint.name.starts_with("pg_serial_") {
                    self.add_constraint(oid, table, &columns, constraint);
                }
            }
        }
        Ok(())
    }

    fn attribute(
        &mut self,
        table: &Table,
        column: &Column,
        written: &[Token],
    ) -> Result<Attribute> {
        let identity = match column.serial {
            true if table.sql.contains(ALWAYS_MARK) => "a",
            true if !has_serial_mark(&table.sql) => "d",
            _ => "",
        };
        let value = match &column.default {
            _ if column.generated => {
                Some(after(written, "AS").and_then(|rest| expression(rest.get(..1)?)))
            }
            _ if column.serial && identity.is_empty() => {
                let sequence = identifier(&format!("{}_{}_seq", table.name, column.shown));
                Some(Some(format!("nextval({}::regclass)", quote_text(&sequence))))
            }
            Some(sql) if !sql.eq_ignore_ascii_case("NULL") => {
                Some(default(&tokens::read(sql)?, column.of))
            }
            _ => None,
        };
        Ok(Attribute {
            not_null: column.not_null,
            default: value.map(|value| (self.oid(&["default", &table.name, &column.name]), value)),
            identity,
            generated: column.generated,
            ..Attribute::plain(&column.shown, column.of)
        })
    }

    fn add_constraint(&mut self, owner: u32, table: &Table, columns: &[String], rest: Constraint) {
        let oid = self.oid(&["constraint", &table.name, &rest.name]);
        self.constraints.push(Constraint {
            oid,
            table: owner,
            columns: numbers(table, columns),
            ..rest
        });
    }

    fn add_index(&mut self, owner: u32, table: &Table, index: &Index, written: &[Token]) {
        let oid = self.oid(&["index", &index.name]);
        let terms = match written.iter().find_map(Token::group) {
            Some(terms) => items(terms).map(expression).collect(),
            None => index.columns.iter().map(|name| Some(shown(table, name))).collect(),
        };
        if index.constraint {
            let (kind, words) = if index.primary { ("p", "PRIMARY KEY") } else { ("u", "UNIQUE") };
            let definition = Some(format!("{words} ({})", listed(table, &index.columns)));
            let name = index.name.clone();
            let key = Constraint { name, kind, index: oid, definition, ..Constraint::default() };
            self.add_constraint(owner, table, &index.columns, key);
        }
        let attributes = index.columns.iter().map(|name| match table.column(name) {
            Ok(column) => Attribute::plain(&column.shown, column.of),
            Err(_) => Attribute::plain("expr", crate::value::Kind::Unknown.into()),
        });
        self.relations.push(Relation {
            oid,
            schema: "public",
            name: index.name.clone(),
            kind: "i",
            attributes: attributes.collect(),
            key: Some(Key {
                table: owner,
                table_name: table.name.clone(),
                unique: index.unique,
                primary: index.primary,
                terms,
                filter: after(written, "WHERE").map(expression),
            }),
        });
    }
}

type Tables<'a> = std::collections::BTreeMap<&'a str, (u32, &'a Rc<Table>)>;

/// `clauses` is what follows the name of the `target`.
fn foreign_key(
    columns: String,
    target: &str,
    clauses: &[Token],
    tables: &Tables<'_>,
) -> Constraint {
    let clauses = clauses.split(|token| token.is("REFERENCES")).next().unwrap_or_default();
    let missing = Rc::default();
    let (oid, table) = tables.get(target).copied().unwrap_or((0, &missing));
    let wanted = clauses
        .first()
        .and_then(Token::group)
        .map_or_else(|| table.primary_key.clone(), first_names);
    let has = |phrase: &str| {
        let words: Vec<_> = phrase.split(' ').collect();
        clauses
            .windows(words.len())
            .any(|run| run.iter().zip(&words).all(|(token, word)| token.is(word)))
    };
    let mut definition = format!(
        "FOREIGN KEY ({columns}) REFERENCES {}({})",
        identifier(target),
        listed(table, &wanted)
    );
    let actions = ["UPDATE", "DELETE"].into_iter().flat_map(|event| {
        ["CASCADE", "RESTRICT", "SET NULL", "SET DEFAULT"]
            .map(|action| format!("ON {event} {action}"))
    });
    definition.extend(actions.filter(|action| has(action)).map(|action| format!(" {action}")));
    let deferrable = has("DEFERRABLE") && !has("NOT DEFERRABLE");
    let deferred = deferrable && has("INITIALLY DEFERRED");
    definition += if deferrable { " DEFERRABLE" } else { "" };
    definition += if deferred { " INITIALLY DEFERRED" } else { "" };
    Constraint {
        kind: "f",
        target: oid,
        target_columns: numbers(table, &wanted),
        deferrable,
        deferred,
        definition: Some(definition),
        ..Constraint::default()
    }
}
