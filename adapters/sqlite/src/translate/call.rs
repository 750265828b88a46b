//! Calls of scalar functions.

use pg_query::protobuf::FuncCall;

use super::system::is_reg;
use super::{Expr, Translator, aggregate, list, tree};
use crate::builtin::{self, Volatility};
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::cast::Context;
use crate::value::stored::{quote_name, quote_text};
use crate::value::{Kind, Type};

impl Translator<'_> {
    pub(super) fn call(&mut self, call: &FuncCall) -> Result<Expr> {
        let name = tree::builtin_name(&call.funcname)?;
        refuse_if(call.func_variadic || call.agg_within_group, "VARIADIC or WITHIN GROUP")?;
        if aggregate::is_aggregate(name) || call.over.is_some() {
            return self.aggregate(name, call);
        }
        if builtin::exists(name)
            && (call.agg_star
                || call.agg_distinct
                || call.agg_filter.is_some()
                || !call.agg_order.is_empty())
        {
            fail!("42809", "{name} is not an aggregate function");
        }
        let mut values = self.expressions(&call.args)?;
        if let Some(value) = self.catalog_call(name, &values)? {
            return Ok(value);
        }
        match (name, values.as_mut_slice()) {
            ("concat", [_, ..]) => {
                Ok(Expr::new(format!("concat({})", list(self.texts(values)?)), Kind::Text))
            }
            ("concat_ws", [separator, _, ..]) => {
                *separator = self.implicit(separator.clone(), Kind::Text)?;
                Ok(Expr::new(format!("concat_ws({})", list(self.texts(values)?)), Kind::Text))
            }
            ("pg_typeof", [value]) => Expr::constant(value.of.to_string().into(), Kind::Text),
            ("to_json" | "to_jsonb", [_]) => {
                let document = self.document(values.remove(0))?;
                self.json_result(name, document)
            }
            ("json_build_array" | "jsonb_build_array", _) => {
                let items = values
                    .into_iter()
                    .map(|value| self.member(value))
                    .collect::<Result<Vec<_>>>()?;
                self.json_result(name, enclose("[", &items, "]"))
            }
            ("json_build_object" | "jsonb_build_object", _) => self.build_object(name, values),
            ("cardinality" | "array_length" | "array_upper", [array, ..]) if array.of.array => {
                array.of = Type::array_of(Kind::Text);
                self.builtin(name, values)
            }
            ("array_to_string", [array, ..]) if array.of.array => {
                // An array's text holds each element's text.
                *array = Expr::new(
                    self.texts(vec![array.clone()])?.concat(),
                    Type::array_of(Kind::Text),
                );
                self.builtin(name, values)
            }
            ("date" | "text" | "int4" | "int8" | "float8", [_]) => {
                let kind = Kind::from_name(name).unwrap_or(Kind::Text);
                self.coerce(values.remove(0), kind.into(), Context::Explicit)
            }
            _ => self.builtin(name, values),
        }
    }

    /// Calls the overload of a function or operator that fits `values`.
    pub(super) fn builtin(&mut self, name: &str, values: Vec<Expr>) -> Result<Expr> {
        let types: Vec<_> = values
            .iter()
            .map(|value| if is_reg(value.of) { Kind::Oid.into() } else { value.of })
            .collect();
        let operator = !name.starts_with(char::is_alphabetic);
        let Some(builtin) = builtin::resolve(name, &types) else {
            let call = format!(
                "{} {name}({})",
                if operator { "operator" } else { "function" },
                list(types.iter().map(Type::to_string))
            );
            // For the plainest types every overload is here, so Postgres has none either.
            let plain = |of: &Type| of.scalar().is_some_and(|kind| kind <= Kind::Text);
            let complete =
                builtin::exists(name) && types.iter().all(plain) && (operator || types.len() == 1);
            return Err(if complete {
                error!("42883", "{call} does not exist")
            } else {
                unsupported(call)
            });
        };
        if operator
            && builtin.result.kind.is_number()
            && types.iter().all(|of| of.kind == Kind::Unknown)
        {
            fail!("42725", "operator is not unique: unknown {name} unknown");
        }
        self.volatility = self.volatility.max(builtin.volatility);
        self.volatile_calls += usize::from(builtin.volatility == Volatility::Volatile);
        let values = values
            .into_iter()
            .zip(&builtin.arguments)
            .map(|(value, &of)| Ok(self.implicit(value, of)?.sql));
        let values = list(values.collect::<Result<Vec<_>>>()?);
        Ok(Expr::new(format!("{}({values})", quote_name(&builtin.sqlite_name)), builtin.result))
    }

    /// Calls `function` with a value and its type.
    fn typed_call(&mut self, function: &str, value: Expr) -> Result<String> {
        let value = self.settle(value)?;
        self.volatility = self.volatility.max(Volatility::Stable);
        Ok(format!("{function}({}, {})", value.sql, value.of.code()))
    }

    /// Each value as its output text.
    fn texts(&mut self, values: Vec<Expr>) -> Result<Vec<String>> {
        values.into_iter().map(|value| self.typed_call("pg_output", value)).collect()
    }

    fn document(&mut self, value: Expr) -> Result<String> {
        self.typed_call("pg_to_json", value)
    }

    /// A value as a member of a JSON array or object.
    pub(super) fn member(&mut self, value: Expr) -> Result<String> {
        Ok(format!("coalesce({}, 'null')", self.document(value)?))
    }

    /// JSON text as the result of the function `name`, which says whether it is `jsonb`.
    pub(super) fn json_result(&mut self, name: &str, sql: String) -> Result<Expr> {
        let kind = if name.contains("jsonb") { Kind::Jsonb } else { Kind::Json };
        self.coerce(Expr::new(sql, Kind::Json), kind.into(), Context::Explicit)
    }

    fn build_object(&mut self, name: &str, values: Vec<Expr>) -> Result<Expr> {
        let (mut values, mut pairs) = (values.into_iter(), Vec::new());
        while let Some(key) = values.next() {
            let Some(value) = values.next() else {
                fail!("22023", "argument list must have even number of elements")
            };
            let key = self.coerce(key, Kind::Text.into(), Context::Explicit)?;
            pairs.push(format!(
                "{} || ' : ' || {}",
                self.builtin("json_key", vec![key])?.sql,
                self.member(value)?
            ));
        }
        self.json_result(name, enclose("{", &pairs, "}"))
    }
}

fn enclose(open: &str, items: &[String], close: &str) -> String {
    let items = if items.is_empty() { "''".to_owned() } else { items.join(" || ', ' || ") };
    format!("({} || {items} || {})", quote_text(open), quote_text(close))
}
