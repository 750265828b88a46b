//! Operators. Comparisons stay SQLite's own, so that it can use indexes; the rest become calls.

use pg_query::protobuf::{AExpr, AExprKind};
use pg_query::{Node, NodeEnum};

use super::coerce::common_type;
use super::expression::connect;
use super::tree::{self, required};
use super::{Expr, Form, Translator, list};
use crate::database::declared::Storage;
use crate::error::{Result, SqlError, error, fail, refuse_if};
use crate::value::cast::Context;
use crate::value::stored::quote_name;
use crate::value::{Kind, Type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Equality,
    Order,
}

fn purpose(operator: &str) -> Option<Purpose> {
    match operator {
        "=" | "<>" | "IS" | "IS NOT" => Some(Purpose::Equality),
        "<" | "<=" | ">" | ">=" => Some(Purpose::Order),
        _ => None,
    }
}

fn no_operator(left: Type, operator: &str, right: Type) -> SqlError {
    error!("42883", "operator does not exist: {left} {operator} {right}")
        .with_hint("No operator matches the given name and argument types. You might need to add explicit type casts.")
}

/// The COLLATE clause under which SQLite compares these values as Postgres does. Text always
/// gets one, because SQLite would otherwise borrow any that appears inside an operand.
fn collation(of: Type, values: &[&Expr], purpose: Purpose) -> Result<String> {
    let name = match of.kind {
        Kind::Json | Kind::Void => {
            fail!("42883", "could not identify a comparison operator for type {of}")
        }
        Kind::Numeric => "pg_numeric",
        Kind::Interval => "pg_interval",
        Kind::Jsonb => "pg_jsonb",
        Kind::Bpchar => "RTRIM",
        kind if !of.array && (kind.is_number() || matches!(kind, Kind::Bool | Kind::Bytea)) => {
            return Ok(String::new());
        }
        _ => "BINARY",
    };
    let by_text = of.array || of.kind == Kind::Jsonb;
    if by_text && purpose == Purpose::Order || of.array && name != "BINARY" {
        return Err(crate::error::unsupported(format!("this comparison or ordering of {of}")));
    }
    let declared = values
        .iter()
        .find_map(|value| value.column()?.collation.as_deref())
        .filter(|_| name == "BINARY");
    Ok(format!(" COLLATE {}", declared.map_or_else(|| name.to_owned(), quote_name)))
}

impl Expr {
    /// The SQL to compare. A stored value that does not fit equals nothing, so equality can skip
    /// the check; order skips it only where there is an index to gain.
    fn comparable(&self, purpose: Purpose) -> &str {
        let usable = self.column().is_some_and(|column| {
            column.storage == Storage::Normal && (column.indexed || purpose == Purpose::Equality)
        });
        if usable { self.raw() } else { &self.sql }
    }

    pub(super) fn comparable_by(&self, operator: &str) -> &str {
        self.comparable(purpose(operator).unwrap_or(Purpose::Equality))
    }

    /// The SQL to sort, group or remove duplicates by.
    pub(super) fn key(&self, purpose: Purpose) -> Result<String> {
        // SQLite would take a bare integer for a column's position.
        let sql = if let Form::Constant(_) = self.form {
            &format!("coalesce({}, NULL)", self.sql)
        } else {
            self.comparable(Purpose::Order)
        };
        Ok(format!("{sql}{}", collation(self.of, &[self], purpose)?))
    }

    /// For a key column whose stored forms vary: a test that an index can serve, and that every
    /// row equal to `other` passes.
    pub(super) fn probe(&self, other: &Self) -> Option<String> {
        let column = self.column().filter(|column| column.indexed && other.column().is_none())?;
        let (raw, value) = (self.raw(), &other.sql);
        let forms = match (&other.form, column.storage, column.of.scalar()?) {
            (Form::Computed, ..) => return None,
            (_, Storage::Untyped, _) => format!("{value}, CAST({value} AS NUMERIC)"),
            (_, Storage::Coerced, Kind::Text) => value.clone(),
            (_, Storage::Coerced, Kind::Uuid) => {
                let bare = format!("replace({value}, '-', '')");
                format!("{value}, upper({value}), {bare}, upper({bare}), unhex({bare})")
            }
            (_, Storage::Normal, Kind::Numeric) => {
                let round =
                    crate::builtin::resolve("round", &[Kind::Numeric.into(), Kind::Int4.into()])?;
                format!(
                    "{}({value}, {})",
                    quote_name(&round.sqlite_name),
                    column.of.modifiers().get(1)?
                )
            }
            _ => return None,
        };
        Some(format!("{raw} IN ({forms})"))
    }
}

impl Translator<'_> {
    /// Converts values to the type in which Postgres compares them.
    pub(super) fn alike(&mut self, values: Vec<Expr>, operator: &str) -> Result<Vec<Expr>> {
        let types = || values.iter().map(|value| value.of);
        let mismatch = || {
            let first = types().next().unwrap_or(Kind::Unknown.into());
            no_operator(
                first,
                operator,
                types().find(|&of| common_type([first, of], "").is_err()).unwrap_or(first),
            )
        };
        let mut common = common_type(types(), "").map_err(|_| mismatch())?.unmodified();
        let any = |kind| types().any(|of| of.kind == kind);
        common.kind = match common.kind {
            Kind::Float4
                if types().any(|of| of.kind != Kind::Float4 && of.kind != Kind::Unknown) =>
            {
                Kind::Float8
            }
            kind if kind.is_string() && any(Kind::Bpchar) && !any(Kind::Text) => Kind::Bpchar,
            kind if kind.is_string() => Kind::Text,
            kind => kind,
        };
        values.into_iter().map(|value| self.implicit(value, common)).collect()
    }

    /// The SQL of `left`, with the collation, and of each value that it is compared with.
    pub(super) fn sides(
        &mut self,
        left: Expr,
        mut others: Vec<Expr>,
        operator: &str,
    ) -> Result<(String, Vec<String>)> {
        let purpose = purpose(operator).unwrap_or(Purpose::Equality);
        others.insert(0, left);
        let values = self.alike(others, operator)?;
        let collation = collation(values[0].of, &values.iter().collect::<Vec<_>>(), purpose)?;
        let others = values[1..].iter().map(|value| value.comparable(purpose).to_owned());
        Ok((format!("{}{collation}", values[0].comparable(purpose)), others.collect()))
    }

    /// The SQL of two rows, to be compared member by member.
    fn row_sides(
        &mut self,
        left: Vec<Expr>,
        right: Vec<Expr>,
        operator: &str,
    ) -> Result<(String, String)> {
        if left.len() != right.len() || left.is_empty() {
            fail!("42601", "unequal number of entries in row expressions");
        }
        let pairs = left
            .into_iter()
            .zip(right)
            .map(|(left, right)| self.sides(left, vec![right], operator));
        let (left, right): (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        Ok((list(left), list(right.concat())))
    }

    /// The members of a row, or a single value.
    pub(super) fn row(&mut self, node: &Node) -> Result<Vec<Expr>> {
        match &node.node {
            Some(NodeEnum::RowExpr(row)) => self.expressions(&row.args),
            _ => Ok(vec![self.expression(node)?]),
        }
    }

    fn rows(&mut self, operator: &str, mut left: Vec<Expr>, mut right: Vec<Expr>) -> Result<Expr> {
        if let (1, 1) = (left.len(), right.len()) {
            return self.binary(operator, left.remove(0), right.remove(0));
        }
        refuse_if(purpose(operator).is_none(), "this operator on rows")?;
        let (left, right) = self.row_sides(left, right, operator)?;
        Ok(Expr::boolean(format!("(({left}) {operator} ({right}))")))
    }

    pub(super) fn binary(&mut self, operator: &str, left: Expr, right: Expr) -> Result<Expr> {
        if purpose(operator).is_none() {
            return self.other_operator(operator, vec![left, right]);
        }
        let mut values = self.alike(vec![left, right], operator)?;
        let probe = values[0].probe(&values[1]).or_else(|| values[1].probe(&values[0]));
        let (left, right) = self.sides(values.remove(0), values, operator)?;
        let test = format!("{left} {operator} {}", right.concat());
        Ok(Expr::boolean(match probe.filter(|_| operator == "=") {
            Some(probe) => format!("({probe} AND {test})"),
            None => format!("({test})"),
        }))
    }

    fn other_operator(&mut self, operator: &str, mut values: Vec<Expr>) -> Result<Expr> {
        let stringy = |value: &Expr| {
            value.of.scalar().is_some_and(|kind| kind.is_string() || kind == Kind::Unknown)
        };
        if operator == "||" && values.iter().any(stringy) {
            refuse_if(values.iter().any(|value| value.of.array), "joining arrays")?;
            // Beside a string, any other value is joined as its text.
            let unknown = values.iter().any(|value| value.of.kind == Kind::Unknown);
            let own = |value: &Expr| unknown && matches!(value.of.kind, Kind::Jsonb | Kind::Bytea);
            if !values.iter().any(own) {
                let texts = values
                    .into_iter()
                    .map(|value| self.coerce(value, Kind::Text.into(), Context::Explicit));
                values = texts.collect::<Result<_>>()?;
            }
        }
        self.builtin(operator, values)
    }

    pub(super) fn operation(&mut self, operation: &AExpr) -> Result<Expr> {
        use AExprKind as Form;
        let (kind, operator) = (operation.kind(), tree::builtin_name(&operation.name)?);
        let right = required(&operation.rexpr)?;
        let Some(left) = &operation.lexpr else {
            let value = self.expression(right)?;
            return self.builtin(operator, vec![value]);
        };
        match kind {
            Form::AexprOp
            | Form::AexprLike
            | Form::AexprIlike
            | Form::AexprDistinct
            | Form::AexprNotDistinct => {
                let operator = match kind {
                    Form::AexprDistinct => "IS NOT",
                    Form::AexprNotDistinct => "IS",
                    _ => operator,
                };
                refuse_if(
                    matches!(left.node, Some(NodeEnum::RowExpr(_)))
                        && matches!(right.node, Some(NodeEnum::SubLink(_))),
                    "comparing a row with a subquery, other than by IN, ANY or ALL,",
                )?;
                let (left, right) = (self.row(left)?, self.row(right)?);
                self.rows(operator, left, right)
            }
            Form::AexprNullif => {
                let (left, right) =
                    (self.repeatable(|this| this.expression(left))?, self.expression(right)?);
                let values = self.alike(vec![left.clone(), right], "=")?;
                // Postgres compares within these families without converting the left side.
                let (own, common) = (left.of.kind, values[0].of.kind);
                let kept =
                    own == common || own.is_integer() && common.is_integer() || own.is_float();
                let result = if kept { &left } else { &values[0] };
                let test = self.binary("=", values[0].clone(), values[1].clone())?;
                Ok(Expr::new(
                    format!("CASE WHEN {} THEN NULL ELSE {} END", test.sql, result.sql),
                    result.of,
                ))
            }
            Form::AexprIn => self.in_list(operator, left, tree::items(right)),
            Form::AexprBetween
            | Form::AexprNotBetween
            | Form::AexprBetweenSym
            | Form::AexprNotBetweenSym => self.between(operator, left, tree::items(right)),
            Form::AexprOpAny | Form::AexprOpAll => {
                let (left, array) = (self.expression(left)?, self.expression(right)?);
                let array = match (array.of.kind, left.of.kind) {
                    (Kind::Unknown, Kind::Unknown | Kind::Varchar) => {
                        self.implicit(array, Type::array_of(Kind::Text))?
                    }
                    (Kind::Unknown, kind) => self.implicit(array, Type::array_of(kind))?,
                    _ if array.of.array => array,
                    _ => fail!("42809", "op ANY/ALL (array) requires array on right side"),
                };
                let alias = self.new_name();
                let element = Expr::element(&format!("{alias}.value"), array.of);
                let source =
                    format!(" FROM json_each(pg_elements({}, '[null]')) AS {alias}", array.sql);
                self.quantified(
                    operator,
                    kind == Form::AexprOpAll,
                    (vec![left], vec![element]),
                    &source,
                )
            }
            _ => Err(crate::error::unsupported("SIMILAR TO")),
        }
    }

    fn in_list(&mut self, operator: &str, left: &Node, members: &[Node]) -> Result<Expr> {
        let not = if operator == "<>" { "NOT " } else { "" };
        if let Some(NodeEnum::RowExpr(_)) = left.node {
            let left = self.repeatable(|this| this.row(left))?;
            let tests = members.iter().map(|member| {
                let member = self.row(member)?;
                Ok(self.rows("=", left.clone(), member)?.sql)
            });
            return Ok(Expr::boolean(format!(
                "({not}{})",
                connect(&tests.collect::<Result<Vec<_>>>()?, "OR")
            )));
        }
        let volatile_calls = self.volatile_calls;
        let (left, mut members) = (self.expression(left)?, self.expressions(members)?);
        let fixed = |value: &Expr| {
            matches!(value.form, Form::Constant(_) | Form::Parameter(_) | Form::Converted)
        };
        // Postgres compares a column on its own, so that its type does not touch the others.
        let apart = |value: &Expr| {
            let (own, other) = (left.of.kind, value.of.kind);
            let alike = [other, Kind::Unknown].contains(&own)
                || own.is_integer() && other.is_integer()
                || own.is_string() && other.is_string();
            value.column().is_some() && !alike
        };
        let mut tests = Vec::new();
        if members.len() > 1 && self.volatile_calls == volatile_calls {
            for column in members.extract_if(.., |value| apart(value)) {
                tests.push(self.binary("=", left.clone(), column)?.sql);
            }
        }
        // Postgres first gives two or more constants the list's common type. For these two types,
        // that is not the type in which each pair would be compared.
        let types = std::iter::once(&left).chain(&members).map(|value| value.of);
        if let Ok(common) = common_type(types, "").map(Type::unmodified)
            && matches!(common.scalar(), Some(Kind::Float4 | Kind::Bpchar))
            && members.len() > 1
        {
            let alters = |value: &Expr| match common.kind {
                Kind::Float4 => ![Kind::Float4, Kind::Unknown].contains(&value.of.kind),
                _ => value.of.kind == Kind::Text,
            };
            if members.iter().all(fixed) {
                let converted = members.into_iter().map(|value| self.implicit(value, common));
                members = converted.collect::<Result<_>>()?;
            } else {
                refuse_if(members.iter().any(alters), "an IN list that mixes these types")?;
            }
        }
        let (left, members) = self.sides(left, members, "=")?;
        if tests.is_empty() {
            return Ok(Expr::boolean(format!("({left} {not}IN ({}))", list(members))));
        }
        tests.push(format!("({left} IN ({}))", list(members)));
        Ok(Expr::boolean(format!("({not}{})", connect(&tests, "OR"))))
    }

    /// `words` is as written: BETWEEN, perhaps with NOT or SYMMETRIC.
    fn between(&mut self, words: &str, value: &Node, bounds: &[Node]) -> Result<Expr> {
        let not = if words.starts_with("NOT") { "NOT " } else { "" };
        let [low, high] = bounds else { fail!("42601", "BETWEEN needs two bounds") };
        let (volatile_calls, mut value) = (self.volatile_calls, self.expression(value)?);
        // Each bound is compared in a type of its own.
        let mut side = |bound| {
            if let Form::Parameter(index) = value.form {
                value.of =
                    if value.of.is(Kind::Unknown) { self.parameters[index] } else { value.of };
            }
            let bound = self.expression(bound)?;
            self.sides(value.clone(), vec![bound], "<=")
                .map(|(value, bound)| (value, bound.concat()))
        };
        let (low, high) = (side(low)?, side(high)?);
        let symmetric = words.ends_with("SYMMETRIC");
        refuse_if(
            self.volatile_calls > volatile_calls && (symmetric || low.0 != high.0),
            "a volatile function in this place",
        )?;
        let within = |(value, low): &(String, String), (again, high): &(String, String)| {
            if value == again {
                format!("({value} BETWEEN {low} AND {high})")
            } else {
                format!("({value} >= {low} AND {again} <= {high})")
            }
        };
        let mut tests = vec![within(&low, &high)];
        tests.extend(symmetric.then(|| within(&high, &low)));
        Ok(Expr::boolean(format!("({not}{})", connect(&tests, "OR"))))
    }

    /// `left operator ANY` or `ALL` of `right`, over the rows of the FROM clause `source`.
    pub(super) fn quantified(
        &mut self,
        operator: &str,
        all: bool,
        (left, right): (Vec<Expr>, Vec<Expr>),
        source: &str,
    ) -> Result<Expr> {
        let not = if all { "NOT " } else { "" };
        if operator == if all { "<>" } else { "=" } {
            let (left, right) = self.row_sides(left, right, "=")?;
            return Ok(Expr::boolean(format!("(({left}) {not}IN (SELECT {right}{source}))")));
        }
        // Ranks true above NULL above false. ALL holds unless some row's test fails.
        let test = self.rows(operator, left, right)?;
        let rank = format!("max(coalesce(2 * ({not}{}), 1))", self.implicit(test, Kind::Bool)?.sql);
        Ok(Expr::boolean(format!(
            "({not}(SELECT CASE {rank} WHEN 2 THEN 1 WHEN 1 THEN NULL ELSE 0 END{source}))"
        )))
    }
}
