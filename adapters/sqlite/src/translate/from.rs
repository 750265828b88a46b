//! Where rows come from: WITH and FROM.

use pg_query::protobuf::{
    Alias, CommonTableExpr, JoinExpr, JoinType, RangeFunction, RangeVar, SelectStmt, SetOperation,
    WithClause,
};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::Reach;

use super::expression::connect;
use super::guard::FENCE;
use super::scope::{self, Cte, Field, Range};
use super::select::Query;
use super::system::ANCESTORS;
use super::tree::{self, each, required};
use super::{Expr, Form, Translator, list};
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::{Datum, Kind};

pub fn rename(fields: &mut [Field], names: &[Node]) -> Result<()> {
    if names.len() > fields.len() {
        fail!("42P10", "{} columns are available but {} are specified", fields.len(), names.len());
    }
    fields
        .iter_mut()
        .zip(tree::strings(names))
        .for_each(|(field, name)| name.clone_into(&mut field.name));
    Ok(())
}

fn subquery_range(name: &str, alias: &str, fields: &[Field]) -> Range {
    let fields = fields.iter().enumerate().map(|(index, field)| field.through(alias, index));
    Range { name: name.to_owned(), fields: fields.collect(), key: Vec::new() }
}

impl Translator<'_> {
    pub(super) fn with(&mut self, with: &Option<WithClause>) -> Result<String> {
        let Some(with) = with else { return Ok(String::new()) };
        if with.recursive {
            self.ctes.extend(each!(with.ctes, CommonTableExpr).map(|cte| Cte {
                name: cte.ctename.clone(),
                sqlite_name: String::new(),
                fields: Vec::new(),
                used: false,
            }));
        }
        let first = self.ctes.len();
        let mut definitions = Vec::new();
        for cte in each!(with.ctes, CommonTableExpr) {
            refuse_if(
                cte.search_clause.is_some() || cte.cycle_clause.is_some(),
                "SEARCH or CYCLE",
            )?;
            if self.ctes[first..].iter().any(|other| other.name == cte.ctename) {
                fail!("42712", "WITH query name \"{}\" specified more than once", cte.ctename);
            }
            let select = tree::select(&cte.ctequery)?;
            let (sqlite_name, volatile_calls) = (self.new_name(), self.volatile_calls);
            let sources = self.guarding.sources;
            let (sql, fields) = if with.recursive && select.op() == SetOperation::SetopUnion {
                self.recursive(cte, select, &sqlite_name)?
            } else {
                let mut query = self.select(select)?;
                self.settle_outputs(&mut query.outputs)?;
                (query.render(), query.outputs)
            };
            let apart = self.volatile_calls > volatile_calls || self.guarding.sources > sources;
            if apart {
                self.guarding.inert.push(sqlite_name.clone());
            }
            let once = if apart { "MATERIALIZED " } else { "" };
            definitions.push(format!("{sqlite_name} AS {once}({sql})"));
            self.define(cte, &sqlite_name, fields)?;
        }
        Ok(format!("WITH RECURSIVE {} ", list(definitions)))
    }

    fn define(
        &mut self,
        cte: &CommonTableExpr,
        sqlite_name: &str,
        mut fields: Vec<Field>,
    ) -> Result<()> {
        rename(&mut fields, &cte.aliascolnames)?;
        self.ctes.push(Cte {
            name: cte.ctename.clone(),
            sqlite_name: sqlite_name.to_owned(),
            fields,
            used: false,
        });
        Ok(())
    }

    fn recursive(
        &mut self,
        cte: &CommonTableExpr,
        select: &SelectStmt,
        sqlite_name: &str,
    ) -> Result<(String, Vec<Field>)> {
        let extras = select.with_clause.is_some()
            || !select.sort_clause.is_empty()
            || select.limit_count.is_some()
            || select.limit_offset.is_some();
        refuse_if(extras, "WITH, ORDER BY or LIMIT on the UNION of a recursive query")?;
        let mut first = self.select(required(&select.larg)?)?;
        self.settle_outputs(&mut first.outputs)?;
        let fields: Vec<_> = first
            .outputs
            .iter()
            .map(|field| Field::new(&field.name, Expr::new(String::new(), field.value.of)))
            .collect();
        self.define(cte, sqlite_name, fields.clone())?;
        let sources = self.guarding.sources;
        self.guarding.inert.push(sqlite_name.to_owned());
        let mut step = self.select(required(&select.rarg)?)?;
        // SQLite cannot recurse from inside a subquery. The whole is materialised instead.
        if step.end == FENCE {
            step.end.clear();
        }
        let recurses = self.ctes.pop().is_some_and(|cte| cte.used);
        if self.guarding.sources == sources {
            self.guarding.inert.retain(|name| name != sqlite_name);
        }
        let (sql, overall) = self.combine((select.op(), select.all), first, step)?;
        if recurses
            && fields
                .iter()
                .zip(&overall)
                .any(|(first, overall)| first.value.of.oid() != overall.value.of.oid())
        {
            fail!(
                "42804",
                "recursive query \"{}\" has a column whose type differs between its terms",
                cte.ctename
            );
        }
        Ok((sql, overall))
    }

    /// Brings the items of a FROM into scope, and gives the clause.
    pub(super) fn tables(&mut self, items: &[Node]) -> Result<String> {
        let items = items.iter().enumerate().map(|(index, item)| self.item(item, index > 0));
        let items = list(items.collect::<Result<Vec<_>>>()?);
        Ok(if items.is_empty() { items } else { format!(" FROM {items}") })
    }

    /// SQLite joins strictly from the left, so a join on the right needs parentheses.
    fn item(&mut self, node: &Node, on_right: bool) -> Result<String> {
        let alias = self.new_name();
        let (sql, mut range, written) = match tree::inner(node)? {
            NodeEnum::JoinExpr(join) => {
                let sql = self.deeper(|this| this.join(join))?;
                return Ok(if on_right { format!("({sql})") } else { sql });
            }
            NodeEnum::RangeVar(name) => {
                self.named(name, &alias).map(|(sql, range)| (sql, range, &name.alias))?
            }
            NodeEnum::RangeSubselect(subquery) => {
                // SQLite itself refuses a LATERAL one that does use its neighbours.
                self.level().hidden = !subquery.lateral;
                let sources = self.guarding.sources;
                let mut query = self.select(tree::select(&subquery.subquery)?)?;
                if self.guarding.sources > sources {
                    self.guarding.inert.push(alias.clone());
                }
                self.level().hidden = false;
                self.settle_outputs(&mut query.outputs)?;
                (
                    format!("({})", query.render_nested()),
                    subquery_range("", &alias, &query.outputs),
                    &subquery.alias,
                )
            }
            NodeEnum::RangeFunction(function) => {
                self.function(function, &alias).map(|(sql, range)| (sql, range, &function.alias))?
            }
            other => return Err(tree::unsupported_node(other)),
        };
        if let Some(Alias { aliasname, colnames }) = written {
            range.name.clone_from(aliasname);
            rename(&mut range.fields, colnames)?;
        }
        self.add_range(range)?;
        Ok(format!("{sql} AS {alias}"))
    }

    fn named(&mut self, name: &RangeVar, alias: &str) -> Result<(String, Range)> {
        if let Some(cte) =
            self.ctes.iter_mut().rfind(|cte| name.schemaname.is_empty() && cte.name == name.relname)
        {
            refuse_if(
                cte.sqlite_name.is_empty(),
                "using a WITH query before its definition, other than after its own UNION,",
            )?;
            cte.used = true;
            if self.guarding.inert.contains(&cte.sqlite_name) {
                self.guarding.inert.push(alias.to_owned());
            }
            return Ok((cte.sqlite_name.clone(), subquery_range(&cte.name, alias, &cte.fields)));
        }
        if let Some(catalog) = self.find_catalog(name) {
            return self.catalog(catalog, name, alias);
        }
        let table = self.table(name, Reach::Read)?;
        Ok((self.readable(&table, alias)?, self.table_range(&table, &name.relname, alias)))
    }

    fn function(&mut self, function: &RangeFunction, alias: &str) -> Result<(String, Range)> {
        let calls: Vec<_> = function
            .functions
            .iter()
            .flat_map(|entry| each!(tree::items(entry), FuncCall))
            .collect();
        let ([call], []) = (calls.as_slice(), function.coldeflist.as_slice()) else {
            return Err(unsupported("this function in FROM"));
        };
        let name = tree::builtin_name(&call.funcname)?;
        let (sql, value, position) = match name {
            "generate_series" => {
                let (sql, of) = self.series(&call.args)?;
                (sql, Expr::new(format!("{alias}.c0"), of), format!("{alias}.c1"))
            }
            ANCESTORS if call.args.len() == 1 => {
                let table = self.expression(&call.args[0])?;
                self.implicit(table, Kind::Regclass)?;
                let value = Expr::new(format!("{alias}.c0"), Kind::Regclass);
                ("(SELECT NULL AS c0, 1 AS c1 WHERE 0)".to_owned(), value, format!("{alias}.c1"))
            }
            "unnest" => match self.expressions(&call.args)?.as_slice() {
                [array] if array.of.array => {
                    let sql = format!("json_each(pg_elements({}, '[]'))", array.sql);
                    (
                        sql,
                        Expr::element(&format!("{alias}.value"), array.of),
                        format!("({alias}.key + 1)"),
                    )
                }
                _ => return Err(unsupported("unnest of anything but one typed array")),
            },
            _ => {
                let query = Query {
                    outputs: vec![Field::new(name, self.call(call)?)],
                    volatile: true,
                    ..Query::default()
                };
                (
                    format!("({})", query.render_nested()),
                    Expr::new(format!("{alias}.c0"), query.outputs[0].value.of),
                    "(0 + 1)".to_owned(),
                )
            }
        };
        let column = (name == ANCESTORS).then_some("relid");
        let name = function.alias.as_ref().map_or(name, |alias| &alias.aliasname);
        let mut fields = vec![Field::new(column.unwrap_or(name), value)];
        fields.extend(
            function.ordinality.then(|| Field::new("ordinality", Expr::new(position, Kind::Int8))),
        );
        Ok((sql, Range { name: name.to_owned(), fields, key: Vec::new() }))
    }

    /// `generate_series` as a recursive query of each value and its position.
    fn series(&mut self, arguments: &[Node]) -> Result<(String, crate::value::Type)> {
        let mut values = self.repeatable(|this| this.expressions(arguments))?;
        if values.len() == 2 {
            values.push(Expr::constant(Datum::Int(1), Kind::Int4)?);
        }
        refuse_if(values.len() != 3, "this use of generate_series")?;
        let timed = values.iter().any(|value| value.of.kind.is_dated());
        let interval =
            values.pop_if(|_| timed).map(|step| self.implicit(step, Kind::Interval)).transpose()?;
        let (values, mut of) = self.unify(values, "generate_series")?;
        of = if of.is(Kind::Date) { Kind::Timestamptz.into() } else { of.unmodified() };
        refuse_if(
            !timed && !(Kind::Int4..=Kind::Numeric).contains(&of.kind),
            "generate_series of this type",
        )?;
        let (start, stop) =
            (self.implicit(values[0].clone(), of)?, self.implicit(values[1].clone(), of)?);
        let step = interval
            .or_else(|| values.get(2).cloned())
            .ok_or_else(|| unsupported("this use of generate_series"))?;
        if let Form::Constant(Datum::Int(0)) = step.form {
            fail!("22023", "step size cannot equal zero");
        }
        let zero = Expr::constant("0".into(), Kind::Unknown)?;
        let (up, down) = (
            self.binary(">", step.clone(), zero.clone())?.sql,
            self.binary("<", step.clone(), zero)?.sql,
        );
        let name = self.new_name();
        let current = Expr::new(format!("{name}.c0"), of);
        // SQLite's own sum goes past the type's range, and so past the end, without an error.
        let next = if of.kind.is_integer() {
            Expr::new(format!("({} + {})", current.sql, step.sql), of)
        } else {
            self.binary("+", current, step)?
        };
        let mut within = |value: &Expr| {
            let (below, above) = (
                self.binary("<=", value.clone(), stop.clone())?,
                self.binary(">=", value.clone(), stop.clone())?,
            );
            Ok::<_, crate::error::SqlError>(format!(
                "{up} AND {} OR {down} AND {}",
                below.sql, above.sql
            ))
        };
        let first = format!("SELECT {} AS c0, 1 AS c1 WHERE {}", start.sql, within(&start)?);
        let rest =
            format!("SELECT {}, {name}.c1 + 1 FROM {name} WHERE {}", next.sql, within(&next)?);
        Ok((
            format!("(WITH RECURSIVE {name} AS ({first} UNION ALL {rest}) SELECT * FROM {name})"),
            of,
        ))
    }

    fn join(&mut self, join: &JoinExpr) -> Result<String> {
        refuse_if(join.alias.is_some() || join.join_using_alias.is_some(), "an alias on a join")?;
        let (word, left_optional, right_optional) = match join.jointype() {
            JoinType::JoinLeft => ("LEFT JOIN", false, true),
            JoinType::JoinRight => ("RIGHT JOIN", true, false),
            JoinType::JoinFull => ("FULL JOIN", true, true),
            _ => ("JOIN", false, false),
        };
        let mark = |this: &mut Self| (this.level().ranges.len(), this.level().fields.len());
        let (start, guards) = (mark(self), self.level().guards.len());
        let left_sql = self.item(required(&join.larg)?, false)?;
        let middle = mark(self);
        let right_sql = self.item(required(&join.rarg)?, true)?;

        // The condition sees only the two sides.
        let level = self.level();
        let (mut right, mut left) =
            (level.fields.split_off(middle.1), level.fields.split_off(start.1));
        let (left_ranges, right_ranges) = level.ranges[start.0..].split_at_mut(middle.0 - start.0);
        for (optional, fields, ranges) in
            [(left_optional, &mut left, left_ranges), (right_optional, &mut right, right_ranges)]
        {
            let all =
                fields.iter_mut().chain(ranges.iter_mut().flat_map(|range| &mut range.fields));
            all.filter(|_| optional).for_each(Field::make_nullable);
        }
        let mut names: Vec<_> =
            tree::strings(&join.using_clause).into_iter().map(str::to_owned).collect();
        if join.is_natural {
            let shared =
                left.iter().filter(|field| !matches!(scope::find(&right, &field.name), Ok(None)));
            names.extend(shared.map(|field| field.name.clone()));
        }
        let (mut fields, mut conditions) = (Vec::new(), Vec::new());
        let (hides, mut terms) = (self.level().guards.len() > guards, Vec::new());
        for name in names {
            if fields.iter().any(|field: &Field| field.name == name) {
                fail!("42701", "column name \"{name}\" appears more than once in USING clause");
            }
            let (left, right) = (take(&mut left, &name)?, take(&mut right, &name)?);
            conditions.push(self.binary("=", left.clone(), right.clone())?.sql);
            if hides {
                terms.extend(self.harmless("=", vec![left.clone(), right.clone()], false)?);
            }
            let types = (left.of, right.of);
            let (mut both, of) = self.unify(vec![left, right], "JOIN/USING")?;
            let merged = match (left_optional, right_optional) {
                (true, true) => {
                    Expr::new(format!("coalesce({}, {})", both[0].sql, both[1].sql), of)
                }
                // Postgres prefers the side that needs no conversion.
                (false, false) => both.swap_remove(usize::from(types.0 != of && types.1 == of)),
                _ => both.swap_remove(usize::from(left_optional)),
            };
            fields.push(Field::new(&name, merged));
        }
        fields.extend(left.into_iter().chain(right));
        let earlier = std::mem::replace(&mut self.level().fields, fields);
        if let Some(node) = &join.quals {
            let volatile_calls = self.volatile_calls;
            conditions.push(self.condition(node)?);
            self.guarding.volatile_join |= self.volatile_calls > volatile_calls;
            if hides {
                terms.extend(self.harmless_terms(node, false)?);
            }
        }
        terms.push(self.guarded(guards, connect(&conditions, "AND")));
        self.level().fields.splice(..0, earlier);
        Ok(format!("{left_sql} {word} {right_sql} ON {}", connect(&terms, "AND")))
    }
}

/// Removes a column of a USING clause from one side.
fn take(fields: &mut Vec<Field>, name: &str) -> Result<Expr> {
    let found = scope::find(fields, name)?.cloned();
    let found = found.ok_or_else(|| {
        error!("42703", "column \"{name}\" specified in USING clause does not exist on both sides")
    })?;
    fields.retain(|field| field.name != found.name);
    Ok(found.value)
}
