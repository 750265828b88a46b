//! The system catalogs in a statement: their relations, their functions, and the `reg` types.
//!
//! All are written out as constants, and a statement is translated again when the schema changes.
//! A `reg` value is held as its printed name.

use std::borrow::Cow;
use std::rc::Rc;

use pg_query::NodeEnum;
use pg_query::protobuf::{RangeVar, SelectStmt};

use super::scope::{Field, Range};
use super::tree::{self, each};
use super::{Expr, Form, MAX_SQL, Translator, list};
use crate::builtin::Volatility;
use crate::error::{Result, fail, refuse_if, unsupported};
use crate::system::{CATALOGS, Catalog, Model, NAMESPACES, Part, ROLES, names};
use crate::value::cast::Context;
use crate::value::stored::quote_text;
use crate::value::{Datum, Kind, Type};

/// Gives no rows, since no table is a partition.
pub const ANCESTORS: &str = "pg_partition_ancestors";

#[derive(Default)]
pub struct Catalogs {
    model: Option<Rc<Model>>,
    /// How much SQL they have added.
    size: usize,
    /// The names by which the statement knows them.
    pub ranges: Vec<String>,
}

pub fn is_reg(of: Type) -> bool {
    matches!(of.kind, Kind::Regclass | Kind::Regtype | Kind::Regnamespace)
}

/// Moves a lone call of [`ANCESTORS`] in a query's output, or in its first term's, to FROM.
pub fn with_rows_in_from(select: &SelectStmt) -> Cow<'_, SelectStmt> {
    let first = select.larg.as_deref().unwrap_or(select);
    if let ([_], []) = (first.target_list.as_slice(), first.from_clause.as_slice())
        && let Some(node) = each!(first.target_list, ResTarget).find_map(|it| it.val.as_deref())
        && let Some(NodeEnum::FuncCall(call)) = &node.node
        && tree::builtin_name(&call.funcname).is_ok_and(|name| name == ANCESTORS)
        && let Ok(parsed) = pg_query::parse(&format!("SELECT * FROM {ANCESTORS}(NULL)"), 0)
        && let Some(Ok(moved)) = parsed.protobuf.stmts.first().map(|it| tree::select(&it.stmt))
    {
        let mut select = select.clone();
        let first = match &mut select.larg {
            Some(first) => first,
            None => &mut select,
        };
        first.target_list.clone_from(&moved.target_list);
        first.from_clause.clone_from(&moved.from_clause);
        return Cow::Owned(select);
    }
    Cow::Borrowed(select)
}

impl Translator<'_> {
    fn model(&mut self) -> Result<Rc<Model>> {
        // The file would keep today's answer for ever.
        refuse_if(self.in_schema, "the system catalog in a definition")?;
        self.volatility = self.volatility.max(Volatility::Stable);
        let model = self.catalogs.model.take();
        let model = model.map_or_else(|| Model::load(self.database).map(Rc::new), Ok)?;
        Ok(Rc::clone(self.catalogs.model.insert(model)))
    }

    fn counted(&mut self, sql: String) -> Result<String> {
        self.catalogs.size += sql.len();
        if self.catalogs.size > MAX_SQL {
            fail!("54001", "the statement uses the system catalog too much for a SQLite site");
        }
        Ok(sql)
    }

    /// SQL that fails with 0A000 if it is ever reached.
    fn refusal(&mut self, what: &str) -> Result<String> {
        Ok(self.builtin("catalog_refuse", vec![Expr::constant(what.into(), Kind::Text)?])?.sql)
    }

    /// The catalog that `name` means, unless it means a table of the file.
    pub(super) fn find_catalog(&self, name: &RangeVar) -> Option<&'static Catalog> {
        let searched =
            name.schemaname.is_empty() && !self.database.schema.tables.contains_key(&name.relname);
        let schema = if searched { "pg_catalog" } else { &name.schemaname };
        let found = CATALOGS.iter().find(|it| it.name == name.relname && it.schema() == schema);
        found.filter(|_| name.catalogname.is_empty())
    }

    pub(super) fn catalog(
        &mut self,
        catalog: &Catalog,
        name: &RangeVar,
        alias: &str,
    ) -> Result<(String, Range)> {
        let rows = (catalog.rows)(&*self.model()?, &self.database.shared.site);
        let (mut outputs, mut fields, mut varying) = (Vec::new(), Vec::new(), 0);
        let refusal = self.refusal("showing this definition")?;
        for (index, column) in catalog.columns().enumerate() {
            outputs.push(match column.constant {
                _ if rows.is_empty() => format!("NULL AS c{index}"),
                Some(constant) => format!("{constant} AS c{index}"),
                None => {
                    varying += 1;
                    format!("column{varying} AS c{index}")
                }
            });
            let mut sql = format!("{alias}.c{index}");
            if column.of.kind.is_string() {
                sql = format!("CASE {sql} WHEN x'' THEN {refusal} ELSE {sql} END");
            }
            fields.push(Field::new(column.name, Expr::new(sql, column.of)));
        }
        let source = if rows.is_empty() {
            "WHERE 0".to_owned()
        } else {
            format!("FROM (VALUES {})", list(rows))
        };
        self.catalogs
            .ranges
            .push(name.alias.as_ref().map_or(&name.relname, |it| &it.aliasname).clone());
        let range = Range { name: name.relname.clone(), fields, key: Vec::new() };
        Ok((self.counted(format!("(SELECT {} {source})", list(outputs)))?, range))
    }

    /// Maps the value of `key` by `pairs`, which are SQL.
    fn choose(
        &mut self,
        key: &str,
        pairs: impl IntoIterator<Item = (String, String)>,
        otherwise: &str,
    ) -> Result<String> {
        let arms: String =
            pairs.into_iter().map(|(from, to)| format!(" WHEN {from} THEN {to}")).collect();
        self.counted(format!("CASE {key} WHEN NULL THEN NULL{arms} ELSE {otherwise} END"))
    }

    /// The OID and the name, as SQL, of every object of a `reg` type.
    fn objects(&mut self, kind: Kind) -> Result<Vec<(String, String)>> {
        let model = self.model()?;
        let mut all = vec![(0, "-".to_owned())];
        match kind {
            Kind::Regclass => all.extend(model.relations.iter().map(|it| (it.oid, it.printed()))),
            Kind::Regnamespace => all.extend(NAMESPACES.map(|it| (it.0, it.1.to_owned()))),
            _ => {
                let types = Kind::all().flat_map(|kind| [kind.into(), Type::array_of(kind)]);
                all.extend(
                    types.filter(|of| of.oid() != 0).map(|of| (of.oid(), names::type_name(of))),
                );
            }
        }
        Ok(all.into_iter().map(|(oid, name)| (oid.to_string(), quote_text(&name))).collect())
    }

    /// A cast to or from a `reg` type.
    pub(super) fn reg_cast(&mut self, value: Expr, to: Type, context: Context) -> Result<Expr> {
        let from = value.of;
        refuse_if(from.array || to.array, "an array of object names")?;
        let sql = match from.kind {
            _ if from == to => return Ok(value),
            _ if matches!(value.form, Form::Constant(Datum::Null)) => "NULL".to_owned(),
            _ if to.kind.is_string() && context > Context::Implicit => {
                return self.coerce(Expr::new(value.sql, Kind::Text), to, context);
            }
            _ if to.kind.is_integer() => {
                let pairs = self.objects(from.kind)?.into_iter().map(|(oid, name)| (name, oid));
                self.choose(&value.sql, pairs, &format!("CAST({} AS INTEGER)", value.sql))?
            }
            kind if kind.is_integer() => {
                let pairs = self.objects(to.kind)?;
                self.choose(&value.sql, pairs, &format!("CAST({} AS TEXT)", value.sql))?
            }
            kind if kind.is_string() || kind == Kind::Unknown => {
                self.named_object(value, to.kind, true)?
            }
            _ => return Err(unsupported(format!("using {from} as {to}"))),
        };
        Ok(Expr::new(sql, to))
    }

    /// Reads a name as a value of `kind`. Unless it is `required`, an unknown one gives NULL.
    fn named_object(&mut self, name: Expr, kind: Kind, required: bool) -> Result<String> {
        let code = Expr::constant(Datum::Int(Type::from(kind).code()), Kind::Int8)?;
        let name = self.builtin("catalog_name", vec![name, code.clone()])?;
        let required = Expr::constant(required.into(), Kind::Bool)?;
        let missing = self.builtin("catalog_missing", vec![name.clone(), code, required])?;
        let pairs = self.objects(kind)?.into_iter();
        let pairs =
            pairs.flat_map(|(oid, name)| [(quote_text(&oid), name.clone()), (name.clone(), name)]);
        self.choose(&name.sql, pairs, &missing.sql)
    }

    /// A function that looks in the catalogs, if `name` and `values` are one's.
    pub(super) fn catalog_call(&mut self, name: &str, values: &[Expr]) -> Result<Option<Expr>> {
        let Some((subject, rest)) = values.split_first() else { return Ok(None) };
        let reg = match name {
            "to_regclass" => Some(Kind::Regclass),
            "to_regtype" => Some(Kind::Regtype),
            _ => None,
        };
        if let (Some(kind), []) = (reg, rest) {
            return Ok(Some(Expr::new(self.named_object(subject.clone(), kind, false)?, kind)));
        }
        if let ("pg_get_indexdef", [term, _]) = (name, rest)
            && !matches!(term.form, Form::Constant(_))
        {
            return self.index_term(values).map(Some);
        }
        let Some(answers) = self.answers(name, rest)? else { return Ok(None) };
        let (subject, refusal) =
            (self.implicit(subject.clone(), Kind::Oid)?, self.refusal("showing this definition")?);
        let (of, otherwise) = match name {
            "pg_get_userbyid" => {
                (Kind::Text, format!("('unknown (OID=' || {} || ')')", subject.sql))
            }
            _ if name.starts_with("pg_get_") => (Kind::Text, "NULL".to_owned()),
            _ => (Kind::Bool, "NULL".to_owned()),
        };
        let pairs = answers.into_iter().map(|(oid, answer)| {
            let sql = answer.map(|text| if of == Kind::Bool { text } else { quote_text(&text) });
            (oid.to_string(), sql.unwrap_or_else(|| refusal.clone()))
        });
        Ok(Some(Expr::new(self.choose(&subject.sql, pairs, &otherwise)?, of)))
    }

    /// `pg_get_indexdef` where the number of the term varies.
    fn index_term(&mut self, values: &[Expr]) -> Result<Expr> {
        let model = self.model()?;
        let most = model.relations.iter().flat_map(|it| &it.key).map(|key| key.terms.len()).max();
        let mut values = values.to_vec();
        let term = self.implicit(values[1].clone(), Kind::Int4)?;
        let (mut pairs, mut beyond) = (Vec::new(), String::new());
        for number in 0..=most.unwrap_or(0) + 1 {
            values[1] = Expr::constant(Datum::Int(number as i64), Kind::Int4)?;
            beyond =
                self.catalog_call("pg_get_indexdef", &values)?.map(|it| it.sql).unwrap_or_default();
            pairs.push((number.to_string(), beyond.clone()));
        }
        let beyond = format!("CASE WHEN {} IS NOT NULL THEN {beyond} END", term.sql);
        Ok(Expr::new(self.choose(&term.sql, pairs, &beyond)?, Kind::Text))
    }

    /// What a function gives for each OID that it knows, with these `options` after the OID.
    fn answers(&mut self, name: &str, options: &[Expr]) -> Result<Option<Vec<(u32, Part)>>> {
        let flag = |holds: bool| Some(u8::from(holds).to_string());
        let constant = |value: &Expr| match value.form {
            Form::Constant(Datum::Int(number)) => Ok(number),
            _ => Err(unsupported(format!("{name} with an option that is not a constant"))),
        };
        Ok(Some(match (name, options) {
            ("pg_get_userbyid", []) => {
                ROLES.iter().map(|it| (it.0, Some(it.1.to_owned()))).collect()
            }
            ("pg_table_is_visible", []) => self
                .model()?
                .relations
                .iter()
                .map(|it| (it.oid, flag(it.schema != "information_schema")))
                .collect(),
            ("pg_type_is_visible", []) => {
                let types = Kind::all().flat_map(|kind| [kind.into(), Type::array_of(kind)]);
                types.filter(|of| of.oid() != 0).map(|of| (of.oid(), flag(true))).collect()
            }
            ("pg_relation_is_publishable", []) => {
                self.model()?.relations.iter().map(|it| (it.oid, flag(false))).collect()
            }
            ("pg_get_statisticsobjdef_columns", []) => Vec::new(),
            ("pg_get_constraintdef", [] | [_]) => {
                self.model()?.constraints.iter().map(|it| (it.oid, it.definition.clone())).collect()
            }
            ("pg_get_triggerdef", [] | [_]) => self
                .model()?
                .triggers
                .iter()
                .map(|it| (it.oid, Some(it.definition.clone())))
                .collect(),
            ("pg_get_indexdef", [] | [_, _]) => {
                let options = options.iter().map(constant).collect::<Result<Vec<_>>>()?;
                let term =
                    options.first().map_or(0, |&term| usize::try_from(term).unwrap_or(usize::MAX));
                let model = self.model()?;
                let definitions = model.relations.iter().filter_map(|it| {
                    let key = it.key.as_ref()?;
                    Some((
                        it.oid,
                        match term.checked_sub(1) {
                            Some(place) => key.term(place),
                            None => it.index_definition(key, options.get(1) != Some(&1)),
                        },
                    ))
                });
                definitions.collect()
            }
            _ => return Ok(None),
        }))
    }
}
