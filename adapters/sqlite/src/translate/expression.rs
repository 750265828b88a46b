//! Expressions, other than comparisons and calls.

use pg_query::protobuf::a_const::Val;
use pg_query::protobuf::{
    AConst, AIndirection, BoolExprType, BoolTestType, CaseExpr, MinMaxExpr, MinMaxOp, NullTestType,
    SqlValueFunction, SqlValueFunctionOp, SubLink, SubLinkType,
};
use pg_query::{Node, NodeEnum};

use super::compare::Purpose;
use super::system::with_rows_in_from;
use super::tree::{self, each, required};
use super::{Expr, Form, MAX_SQL, Translator, list};
use crate::error::{Result, fail, refuse_if, unsupported};
use crate::value::cast::Context;
use crate::value::{Datum, Kind, Type, numeric};

/// SQLite's limit.
const MAX_PARAMETERS: usize = 32_766;

fn constant(constant: &AConst) -> Result<Expr> {
    match &constant.val {
        None => Expr::constant(Datum::Null, Kind::Unknown),
        Some(Val::Sval(value)) => Expr::constant(value.sval.as_str().into(), Kind::Unknown),
        Some(Val::Boolval(value)) => Expr::constant(value.boolval.into(), Kind::Bool),
        Some(Val::Ival(value)) => Expr::constant(Datum::Int(value.ival.into()), Kind::Int4),
        Some(Val::Fval(value)) => match value.fval.parse() {
            Ok(whole) => Expr::constant(
                Datum::Int(whole),
                if Kind::Int4.holds(whole) { Kind::Int4 } else { Kind::Int8 },
            ),
            Err(_) => Expr::constant(Datum::Numeric(numeric::parse(&value.fval)?), Kind::Numeric),
        },
        Some(Val::Bsval(_)) => Err(unsupported("a bit string")),
    }
}

/// Joins conditions as a balanced tree, since SQLite limits an expression's depth.
pub fn connect(conditions: &[String], word: &str) -> String {
    match conditions {
        [] => "1".to_owned(),
        [only] => only.clone(),
        _ => {
            let (left, right) = conditions.split_at(conditions.len() / 2);
            format!("({} {word} {})", connect(left, word), connect(right, word))
        }
    }
}

impl Translator<'_> {
    pub(super) fn expression(&mut self, node: &Node) -> Result<Expr> {
        let (ungrouped, untyped) = (self.level().ungrouped.len(), self.untyped.len());
        let value = self.deeper(|this| this.dispatch(tree::inner(node)?))?;
        if value.sql.len() > MAX_SQL {
            fail!("54001", "the statement is too complex for a SQLite site");
        }
        if !value.of.is(Kind::Text) || matches!(node.node, Some(NodeEnum::TypeCast(_))) {
            self.untyped.truncate(untyped);
        }
        // Columns inside a grouped expression need not be grouped themselves.
        let level = self.level();
        if level.groups.contains(&value.sql) {
            level.ungrouped.truncate(ungrouped);
        }
        Ok(value)
    }

    pub(super) fn operand(&mut self, node: &Option<Box<Node>>) -> Result<Expr> {
        self.expression(required(node)?)
    }

    pub(super) fn expressions(&mut self, nodes: &[Node]) -> Result<Vec<Expr>> {
        nodes.iter().map(|node| self.expression(node)).collect()
    }

    pub(super) fn condition(&mut self, node: &Node) -> Result<String> {
        let value = self.expression(node)?;
        Ok(self.implicit(value, Kind::Bool)?.sql)
    }

    /// ` WHERE condition` and the like, or nothing.
    pub(super) fn clause(&mut self, word: &str, node: &Option<Box<Node>>) -> Result<String> {
        node.as_ref()
            .map_or(Ok(String::new()), |node| Ok(format!(" {word} {}", self.condition(node)?)))
    }

    fn dispatch(&mut self, node: &NodeEnum) -> Result<Expr> {
        match node {
            NodeEnum::AConst(value) => constant(value),
            NodeEnum::ParamRef(parameter) => self.parameter(parameter.number),
            NodeEnum::ColumnRef(column) => {
                let path = tree::strings(&column.fields);
                refuse_if(path.len() < column.fields.len(), "a whole row as a value")?;
                self.resolve(&path)
            }
            NodeEnum::TypeCast(cast) => {
                let to = tree::type_of(required(&cast.type_name)?)?;
                let value = match tree::inner(required(&cast.arg)?)? {
                    NodeEnum::AArrayExpr(array) if to.array => {
                        return self.array(&array.elements, Some(to));
                    }
                    _ => self.operand(&cast.arg)?,
                };
                self.coerce(value, to, Context::Explicit)
            }
            NodeEnum::CollateClause(collate) => {
                refuse_if(
                    !["C", "POSIX", "default"].contains(&tree::builtin_name(&collate.collname)?),
                    "this collation",
                )?;
                let value = self.operand(&collate.arg)?;
                self.settle(value).map(|value| Expr::new(value.sql, value.of))
            }
            NodeEnum::BoolExpr(logic) => {
                let parts = logic
                    .args
                    .iter()
                    .map(|part| self.condition(part))
                    .collect::<Result<Vec<_>>>()?;
                Ok(Expr::boolean(match logic.boolop() {
                    BoolExprType::NotExpr => format!("(NOT {})", connect(&parts, "AND")),
                    BoolExprType::OrExpr => connect(&parts, "OR"),
                    _ => connect(&parts, "AND"),
                }))
            }
            NodeEnum::NullTest(test) => {
                let not = if test.nulltesttype() == NullTestType::IsNotNull { " NOT" } else { "" };
                Ok(Expr::boolean(format!("({} IS{not} NULL)", self.operand(&test.arg)?.raw())))
            }
            NodeEnum::BooleanTest(test) => {
                let words = match test.booltesttype() {
                    BoolTestType::IsTrue => "1",
                    BoolTestType::IsNotTrue => "NOT 1",
                    BoolTestType::IsFalse => "0",
                    BoolTestType::IsNotFalse => "NOT 0",
                    BoolTestType::IsUnknown => "NULL",
                    _ => "NOT NULL",
                };
                Ok(Expr::boolean(format!("({} IS {words})", self.condition(required(&test.arg)?)?)))
            }
            NodeEnum::CoalesceExpr(coalesce) => {
                let values = self.expressions(&coalesce.args)?;
                let (values, of) = self.unify(values, "COALESCE")?;
                Ok(Expr::new(
                    format!("coalesce({}, NULL)", list(values.iter().map(|value| &value.sql))),
                    of,
                ))
            }
            NodeEnum::AExpr(operation) => self.operation(operation),
            NodeEnum::FuncCall(call) => self.call(call),
            NodeEnum::CaseExpr(case) => self.case(case),
            NodeEnum::MinMaxExpr(extreme) => self.extreme(extreme),
            NodeEnum::SubLink(link) => self.subquery(link),
            NodeEnum::AArrayExpr(array) => self.array(&array.elements, None),
            NodeEnum::AIndirection(indirection) => self.subscript(indirection),
            NodeEnum::SqlvalueFunction(function) => self.value_function(function),
            NodeEnum::SetToDefault(_) => fail!("42601", "DEFAULT is not allowed in this context"),
            other => Err(tree::unsupported_node(other)),
        }
    }

    pub(super) fn parameter(&mut self, number: i32) -> Result<Expr> {
        let index = match usize::try_from(number) {
            Ok(number @ 1..=MAX_PARAMETERS) if !self.in_schema => number - 1,
            Ok(number) if number > MAX_PARAMETERS => fail!(
                "54000",
                "a statement on a SQLite site can have at most {MAX_PARAMETERS} parameters"
            ),
            _ => fail!("42P02", "there is no parameter ${number}"),
        };
        if self.parameters.len() <= index {
            self.parameters.resize(index + 1, Kind::Unknown.into());
        }
        Ok(Expr {
            sql: format!("?{number}"),
            of: self.parameters[index],
            form: Form::Parameter(index),
        })
    }

    fn case(&mut self, case: &CaseExpr) -> Result<Expr> {
        let subject = case.arg.as_ref().map(|node| {
            let value = self.repeatable(|this| this.expression(node))?;
            self.settle(value)
        });
        let subject = subject.transpose()?;
        let (mut conditions, mut results) = (Vec::new(), Vec::new());
        for branch in each!(case.args, CaseWhen) {
            conditions.push(match &subject {
                Some(subject) => {
                    let value = self.operand(&branch.expr)?;
                    self.binary("=", subject.clone(), value)?.sql
                }
                None => self.condition(required(&branch.expr)?)?,
            });
            results.push(self.operand(&branch.result)?);
        }
        // Postgres gives ELSE the first say in the type.
        let otherwise = case.defresult.as_ref().map(|node| self.expression(node));
        results.insert(0, otherwise.unwrap_or_else(|| Expr::constant(Datum::Null, Kind::Unknown))?);
        let (results, of) = self.unify(results, "CASE")?;
        let branches = conditions
            .iter()
            .zip(&results[1..])
            .map(|(condition, result)| format!("WHEN {condition} THEN {} ", result.sql));
        Ok(Expr::new(
            format!("CASE {}ELSE {} END", branches.collect::<String>(), results[0].sql),
            of,
        ))
    }

    /// GREATEST and LEAST skip NULLs, where SQLite's `max` and `min` give NULL.
    fn extreme(&mut self, extreme: &MinMaxExpr) -> Result<Expr> {
        refuse_if(extreme.args.len() > 100, "GREATEST or LEAST of more than 100 values")?;
        let values = self.repeatable(|this| this.expressions(&extreme.args))?;
        let (values, of) = self.unify(values, "GREATEST/LEAST")?;
        let all = list(values.iter().map(|value| &value.sql));
        let filled = values.iter().map(|value| {
            Expr::new(format!("coalesce({}, {all})", value.sql), of).key(Purpose::Order)
        });
        let mut filled = filled.collect::<Result<Vec<_>>>()?;
        if filled.len() == 1 {
            filled.extend_from_within(..);
        }
        let function = if extreme.op() == MinMaxOp::IsGreatest { "max" } else { "min" };
        // Of equal values, such as 1.0 and 1.00, Postgres gives the first and `min` the last.
        if function == "min" {
            filled.reverse();
        }
        Ok(Expr::new(format!("{function}({})", list(filled)), of))
    }

    fn array(&mut self, elements: &[Node], wanted: Option<Type>) -> Result<Expr> {
        let values = self.expressions(elements)?;
        refuse_if(values.iter().any(|value| value.of.array), "an array of several dimensions")?;
        let (values, of) = match wanted.map(Type::element) {
            Some(of) => (
                values
                    .into_iter()
                    .map(|value| self.coerce(value, of, Context::Explicit))
                    .collect::<Result<_>>()?,
                of,
            ),
            None if values.is_empty() => fail!("42P18", "cannot determine type of empty array"),
            None => self.unify(values, "ARRAY")?,
        };
        let of = Type { array: true, ..of };
        let constants = values.iter().map(|value| {
            if let Form::Constant(value) = &value.form { Some(value.clone()) } else { None }
        });
        match constants.collect() {
            Some(constants) => Expr::constant(Datum::Array(constants), of),
            None => Ok(Expr::array(
                &format!("pg_array({})", list(values.iter().map(|value| &value.sql))),
                of,
            )),
        }
    }

    fn subscript(&mut self, indirection: &AIndirection) -> Result<Expr> {
        let array = self.operand(&indirection.arg)?;
        let index = each!(indirection.indirection, AIndices).find(|index| !index.is_slice);
        let index = index.filter(|_| array.of.array && indirection.indirection.len() == 1);
        let index =
            self.operand(&index.ok_or_else(|| unsupported("this subscript or field"))?.uidx)?;
        let index = self.coerce(index, Kind::Int4.into(), Context::Assignment)?;
        let item = self
            .builtin("array_item", vec![Expr::new(array.sql, Type::array_of(Kind::Text)), index])?;
        Ok(Expr::element(&item.sql, array.of))
    }

    fn value_function(&mut self, function: &SqlValueFunction) -> Result<Expr> {
        use SqlValueFunctionOp as Op;
        let kind = match function.op() {
            Op::SvfopCurrentDate => Kind::Date,
            Op::SvfopCurrentTimestamp | Op::SvfopCurrentTimestampN => Kind::Timestamptz,
            Op::SvfopLocaltimestamp | Op::SvfopLocaltimestampN => Kind::Timestamp,
            Op::SvfopLocaltime | Op::SvfopLocaltimeN => Kind::Time,
            Op::SvfopCurrentSchema => return self.builtin("current_schema", Vec::new()),
            Op::SvfopCurrentCatalog => return self.builtin("current_database", Vec::new()),
            other => return Err(unsupported(other.as_str_name().trim_start_matches("SVFOP_"))),
        };
        let now = self.builtin("now", Vec::new())?;
        self.coerce(
            now,
            Type { modifier: function.typmod.min(6), ..kind.into() },
            Context::Explicit,
        )
    }

    fn subquery(&mut self, link: &SubLink) -> Result<Expr> {
        self.subqueries += 1;
        let kind = link.sub_link_type();
        let tested =
            link.testexpr.as_ref().map(|node| self.row(node)).transpose()?.unwrap_or_default();
        let mut query = self.select(&with_rows_in_from(tree::select(&link.subselect)?))?;
        self.settle_outputs(&mut query.outputs)?;
        if kind == SubLinkType::ExistsSublink {
            return Ok(Expr::boolean(format!("EXISTS ({})", query.render())));
        }
        let query = self.wrap(query);
        let values: Vec<_> = query.outputs.into_iter().map(|field| field.value).collect();
        match (kind, values.as_slice()) {
            (SubLinkType::ExprSublink, [value]) => {
                Ok(Expr::new(format!("(SELECT pg_single({}){})", value.sql, query.tail), value.of))
            }
            (SubLinkType::ArraySublink, [value]) if !value.of.array => {
                let sql =
                    format!("(SELECT coalesce(pg_array_agg({}), '{{}}'){})", value.sql, query.tail);
                Ok(Expr::array(&sql, value.of))
            }
            (SubLinkType::AnySublink | SubLinkType::AllSublink, _)
                if tested.len() == values.len() =>
            {
                let operator = if link.oper_name.is_empty() {
                    "="
                } else {
                    tree::builtin_name(&link.oper_name)?
                };
                self.quantified(
                    operator,
                    kind == SubLinkType::AllSublink,
                    (tested, values),
                    &query.tail,
                )
            }
            (_, [_]) if tested.is_empty() => Err(unsupported("this subquery")),
            _ => fail!("42601", "subquery has the wrong number of columns"),
        }
    }
}

impl Expr {
    /// An array that `sql` built from stored values, put in normal form.
    pub(super) fn array(sql: &str, element: Type) -> Self {
        let of = Type { array: true, ..element };
        Self::new(format!("pg_element({sql}, {})", of.code()), of)
    }

    /// The element of an array whose text is `sql`.
    pub(super) fn element(sql: &str, array: Type) -> Self {
        Self::new(format!("pg_element({sql}, {})", array.element().code()), array.element())
    }
}
