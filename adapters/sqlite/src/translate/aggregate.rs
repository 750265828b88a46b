//! Calls of aggregates and window functions.

use pg_query::Node;
use pg_query::protobuf::{FuncCall, WindowDef};

use super::compare::Purpose;
use super::scope::Place;
use super::select::Sort;
use super::tree::each;
use super::{Expr, Form, Translator, list};
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::cast::Context;
use crate::value::{Datum, Kind, Type};

/// The bits of `WindowDef::frame_options`.
mod frame {
    pub const GIVEN: i32 = 0x1;
    pub const UNITS: [(i32, &str); 3] = [(0x2, "RANGE"), (0x4, "ROWS"), (0x8, "GROUPS")];
    pub const STARTS: [(i32, &str); 4] = [
        (0x20, "UNBOUNDED PRECEDING"),
        (0x200, "CURRENT ROW"),
        (0x800, "PRECEDING"),
        (0x2000, "FOLLOWING"),
    ];
    pub const ENDS: [(i32, &str); 4] = [
        (0x100, "UNBOUNDED FOLLOWING"),
        (0x400, "CURRENT ROW"),
        (0x1000, "PRECEDING"),
        (0x4000, "FOLLOWING"),
    ];
    pub const EXCLUSIONS: [(i32, &str); 3] =
        [(0x8000, "EXCLUDE CURRENT ROW"), (0x10000, "EXCLUDE GROUP"), (0x20000, "EXCLUDE TIES")];
}

pub fn is_aggregate(name: &str) -> bool {
    matches!(
        name,
        "count"
            | "sum"
            | "avg"
            | "min"
            | "max"
            | "bool_and"
            | "bool_or"
            | "every"
            | "string_agg"
            | "array_agg"
            | "json_agg"
            | "jsonb_agg"
    )
}

/// The parts of a call around its arguments.
struct Shape {
    distinct: bool,
    order: String,
    filter: Option<String>,
    over: String,
}

impl Shape {
    fn call(&self, function: &str, arguments: &str) -> String {
        let suffix =
            if function.starts_with("pg_") && !self.over.is_empty() { "_over" } else { "" };
        let distinct = if self.distinct { "DISTINCT " } else { "" };
        let filter =
            self.filter.as_ref().map(|test| format!(" FILTER (WHERE {test})")).unwrap_or_default();
        format!("{function}{suffix}({distinct}{arguments}{}){filter}{}", self.order, self.over)
    }

    fn of(&self, function: &str, value: &Expr) -> Result<String> {
        Ok(self.call(
            function,
            &if self.distinct {
                value.checked().key(Purpose::Equality)?
            } else {
                value.sql.clone()
            },
        ))
    }
}

impl Expr {
    /// The same value, never read unchecked, but still under its column's collation.
    pub(super) fn checked(&self) -> Self {
        match &self.form {
            Form::Stored { column, not_null, .. } => {
                let form = Form::Stored {
                    raw: self.sql.clone(),
                    column: column.clone(),
                    not_null: *not_null,
                };
                Self { form, ..self.clone() }
            }
            _ => self.clone(),
        }
    }
}

impl Translator<'_> {
    pub(super) fn aggregate(&mut self, name: &str, call: &FuncCall) -> Result<Expr> {
        let inner_place = match (self.level().place, &call.over) {
            (Place::Outputs, Some(_)) => Place::Groups,
            (_, Some(_)) => fail!("42P20", "window functions are not allowed here"),
            (_, None) => Place::Rows,
        };
        let misplaced = self.level().place == Place::Rows;
        self.level().aggregated |= call.over.is_none();
        let references = |this: &mut Self| {
            (
                this.level().references,
                this.levels.iter().map(|level| level.references).sum::<usize>(),
            )
        };
        let before = references(self);
        let (values, shape) = self.in_place(inner_place, |this| {
            let values = this.expressions(&call.args)?;
            let order = this.plain_order(&call.agg_order)?;
            let listed = |sort: &Sort| values.iter().any(|value| value.sql == sort.value.sql);
            if call.agg_distinct && !order.iter().all(listed) {
                fail!(
                    "42P10",
                    "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"
                );
            }
            let filter = call.agg_filter.as_ref().map(|node| this.condition(node)).transpose()?;
            let over = call
                .over
                .as_ref()
                .map(|window| this.window(window))
                .transpose()?
                .unwrap_or_default();
            Ok((
                values,
                Shape { distinct: call.agg_distinct, order: Sort::clause(&order)?, filter, over },
            ))
        })?;
        let after = references(self);
        refuse_if(
            call.over.is_none() && after.0 == before.0 && after.1 > before.1,
            "an aggregate of an outer query's columns",
        )?;
        if misplaced {
            fail!("42803", "aggregate functions are not allowed here");
        }
        match values.len() {
            0 if name == "count" && call.agg_star => {
                Ok(Expr::new(shape.call("count", "*"), Kind::Int8))
            }
            1.. if is_aggregate(name) => self.fold(name, values, shape),
            _ => self.window_function(name, values, &shape),
        }
    }

    fn fold(&mut self, name: &str, mut values: Vec<Expr>, mut shape: Shape) -> Result<Expr> {
        let value = self.settle(values.remove(0))?;
        let of = value.of.unmodified();
        // Postgres finds distinct values by sorting them, and the order shows.
        if shape.distinct && shape.order.is_empty() && name.ends_with("_agg") {
            shape.order = Sort::clause(&[Sort::ascending(value.clone())])?;
        }
        Ok(match (name, of.scalar(), values.pop()) {
            ("count", _, None) => Expr::new(shape.of("count", &value)?, Kind::Int8),
            ("sum", Some(Kind::Int2 | Kind::Int4), None) => {
                Expr::new(shape.of("sum", &value)?, Kind::Int8)
            }
            ("sum" | "avg", Some(kind), None) if kind.is_number() || kind == Kind::Interval => {
                let result = if (name, kind) == ("avg", Kind::Float4) {
                    Kind::Float8
                } else {
                    kind.max(Kind::Numeric)
                };
                Expr::new(shape.of(&format!("pg_{name}_{}", result.name()), &value)?, result)
            }
            ("min" | "max", Some(kind @ (Kind::Numeric | Kind::Interval)), None) => {
                Expr::new(shape.of(&format!("pg_{name}_{}", kind.name()), &value)?, of)
            }
            ("min" | "max", kind, None)
                if !matches!(kind, Some(Kind::Bool | Kind::Uuid | Kind::Bytea)) =>
            {
                let result = if of.is(Kind::Varchar) { Kind::Text.into() } else { of };
                let sql = shape.call(name, &value.key(Purpose::Order)?);
                match value.column() {
                    Some(column) => Expr::new(Expr::stored(sql, column, false).sql, result),
                    None => Expr::new(sql, result),
                }
            }
            ("bool_and" | "every", Some(Kind::Bool), None) => {
                Expr::boolean(shape.of("min", &value)?)
            }
            ("bool_or", Some(Kind::Bool), None) => Expr::boolean(shape.of("max", &value)?),
            ("array_agg", Some(_), None) => Expr::array(&shape.of("pg_array_agg", &value)?, of),
            ("json_agg" | "jsonb_agg", _, None) if !shape.distinct => {
                let items = shape.call("group_concat", &format!("{}, ', '", self.member(value)?));
                self.json_result(name, format!("('[' || {items} || ']')"))?
            }
            ("string_agg", Some(kind), Some(separator))
                if kind.is_string() && values.is_empty() =>
            {
                let (value, separator) =
                    (self.implicit(value, Kind::Text)?, self.implicit(separator, Kind::Text)?);
                if !shape.distinct {
                    return Ok(Expr::new(
                        shape.call("group_concat", &list([value.sql, separator.sql])),
                        Kind::Text,
                    ));
                }
                refuse_if(
                    !matches!(separator.form, Form::Constant(Datum::Text(_)) | Form::Parameter(_)),
                    "this separator with DISTINCT",
                )?;
                shape.filter = Some(format!(
                    "{} AND {} IS NOT NULL",
                    shape.filter.as_deref().unwrap_or("1"),
                    value.sql
                ));
                let array =
                    Expr::new(shape.of("pg_array_agg", &value)?, Type::array_of(Kind::Text));
                self.builtin("array_to_string", vec![array, separator])?
            }
            ("array_agg" | "json_agg" | "jsonb_agg" | "string_agg", ..) => {
                return Err(unsupported(format!("this use of {name}")));
            }
            _ => fail!("42883", "function {name}({of}) does not exist"),
        })
    }

    fn window_function(
        &mut self,
        name: &str,
        mut values: Vec<Expr>,
        shape: &Shape,
    ) -> Result<Expr> {
        let of = match (name, values.len()) {
            ("row_number" | "rank" | "dense_rank", 0) => Kind::Int8.into(),
            ("percent_rank" | "cume_dist", 0) => Kind::Float8.into(),
            ("ntile", 1) => {
                values[0] = self.implicit(values[0].clone(), Kind::Int4)?;
                Kind::Int4.into()
            }
            ("first_value" | "last_value", 1) | ("nth_value", 2) | ("lag" | "lead", 1..=3) => {
                let offset = (values.len() > 1).then(|| values.remove(1));
                let of;
                (values, of) = self.unify(values, name)?;
                if let Some(offset) = offset {
                    refuse_if(
                        !matches!(
                            offset.form,
                            Form::Constant(Datum::Int(0..)) | Form::Parameter(_)
                        ),
                        "a computed or negative offset",
                    )?;
                    let mut offset = self.implicit(offset, Kind::Int4)?;
                    if !matches!(offset.form, Form::Constant(_)) {
                        offset.sql = format!("pg_distance({})", offset.sql);
                    }
                    values.insert(1, offset);
                }
                of.unmodified()
            }
            _ => return Err(unsupported(format!("this use of {name}"))),
        };
        Ok(Expr::new(shape.call(name, &list(values.iter().map(|value| &value.sql))), of))
    }

    fn plain_order(&mut self, nodes: &[Node]) -> Result<Vec<Sort>> {
        each!(nodes, SortBy).map(|sort| Sort::new(self.operand(&sort.node)?, sort)).collect()
    }

    /// A window with what it takes from the named windows that it refers to.
    fn complete_window(&mut self, window: &WindowDef) -> Result<WindowDef> {
        let mut named = self.level().windows.as_slice();
        // Each may refer only to those before it, so this ends.
        let mut take = |name: &str| {
            let at = named.iter().position(|window| window.name == name);
            let at = at.ok_or_else(|| error!("42704", "window \"{name}\" does not exist"))?;
            let found = named[at].clone();
            named = &named[..at];
            Ok::<_, crate::error::SqlError>(found)
        };
        let mut window = if window.name.is_empty() { window.clone() } else { take(&window.name)? };
        while !window.refname.is_empty() {
            let base = take(&window.refname)?;
            if !window.partition_clause.is_empty()
                || base.frame_options & frame::GIVEN != 0
                || !(window.order_clause.is_empty() || base.order_clause.is_empty())
            {
                fail!("42P20", "cannot override the clauses of window \"{}\"", base.name);
            }
            window.order_clause.extend(base.order_clause);
            (window.partition_clause, window.refname) = (base.partition_clause, base.refname);
        }
        Ok(window)
    }

    fn window(&mut self, window: &WindowDef) -> Result<String> {
        let window = self.complete_window(window)?;
        let partition = self.expressions(&window.partition_clause)?;
        let order = self.plain_order(&window.order_clause)?;
        let mut frame = String::new();
        if window.frame_options & frame::GIVEN != 0 {
            let word = |words: &[(i32, &'static str)]| {
                words
                    .iter()
                    .find(|(bit, _)| window.frame_options & bit != 0)
                    .map_or("", |(_, word)| *word)
            };
            let unit = word(&frame::UNITS);
            if unit == "GROUPS" && order.is_empty() {
                fail!("42P20", "GROUPS mode requires an ORDER BY clause");
            }
            let mut offset = |node: &Option<Box<Node>>| {
                let Some(node) = node else { return Ok(String::new()) };
                let offset = self.expression(node)?;
                let whole = order.iter().all(|sort| sort.value.of.kind.is_integer())
                    && offset.of.kind <= Kind::Int8;
                refuse_if(
                    unit == "RANGE" && !whole,
                    "a RANGE frame with an offset, other than of integers,",
                )?;
                self.coerce(offset, Kind::Int8.into(), Context::Assignment).map(|offset| offset.sql)
            };
            let (start, end) = (offset(&window.start_offset)?, offset(&window.end_offset)?);
            frame = format!(
                " {unit} BETWEEN {start} {} AND {end} {} {}",
                word(&frame::STARTS),
                word(&frame::ENDS),
                word(&frame::EXCLUSIONS)
            );
        }
        over(&partition, &order, &frame)
    }
}

pub fn over(partition: &[Expr], order: &[Sort], frame: &str) -> Result<String> {
    let keys = list(
        partition.iter().map(|value| value.key(Purpose::Equality)).collect::<Result<Vec<_>>>()?,
    );
    let partition = if keys.is_empty() { keys } else { format!("PARTITION BY {keys}") };
    Ok(format!(" OVER ({partition}{}{frame})", Sort::clause(order)?))
}
