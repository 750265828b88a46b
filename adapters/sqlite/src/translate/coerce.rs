//! Conversions between types, and the type that several values have in common.

use super::scope::read;
use super::system::is_reg;
use super::{Expr, Form, Translator};
use crate::builtin::Volatility;
use crate::database::declared::Storage;
use crate::database::schema::Column;
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::cast::{self, Context};
use crate::value::{Datum, Kind, Type, stored};

impl Expr {
    pub(super) fn constant(value: Datum, of: impl Into<Type>) -> Result<Self> {
        let of = of.into();
        Ok(Self {
            sql: stored::literal(&stored::store(of, value.clone())?),
            of,
            form: Form::Constant(value),
        })
    }
}

/// The type that CASE, UNION and the like give these values.
pub fn common_type(types: impl IntoIterator<Item = Type>, construct: &str) -> Result<Type> {
    let mut common: Option<Type> = None;
    let mut same_modifier = true;
    for next in types {
        same_modifier &= next.modifier >= 0 && common.is_none_or(|common| common == next);
        let implicit = |from, to: Type| {
            cast::context(from, to) == Some(Context::Implicit)
                || is_reg(from) && to.kind.is_integer()
        };
        common = match common {
            _ if next.kind == Kind::Unknown => common,
            Some(common) if implicit(next, common) => Some(common),
            Some(common) if !implicit(common, next) => {
                fail!("42804", "{construct} types {common} and {next} cannot be matched")
            }
            _ => Some(next),
        };
    }
    let common = common.unwrap_or(Kind::Text.into());
    Ok(if same_modifier { common } else { common.unmodified() })
}

impl Translator<'_> {
    pub(super) fn coerce(&mut self, mut value: Expr, to: Type, context: Context) -> Result<Expr> {
        if let (Kind::Unknown, &Form::Parameter(index)) = (value.of.kind, &value.form)
            && let Some(inferred) = self.parameters.get_mut(index)
        {
            if inferred.kind == Kind::Unknown {
                *inferred = if is_reg(to) { Kind::Text.into() } else { to.unmodified() };
            }
            value.of = *inferred;
        }
        let from = value.of;
        if is_reg(from) || is_reg(to) {
            return self.reg_cast(value, to, context);
        }
        match cast::context(from, to) {
            Some(needed) if needed <= context => {}
            _ if context == Context::Explicit && from.kind == Kind::Interval => {
                return Err(unsupported("this cast"));
            }
            _ if context == Context::Explicit => fail!("42846", "cannot cast type {from} to {to}"),
            _ => fail!("42804", "a value of type {from} is used where {to} is needed"),
        }
        // A cast says what the type is, so the value need not be text.
        if let Some(column) = value.column()
            && column.storage == Storage::Computed
            && context == Context::Explicit
        {
            value = Expr::new(read(value.raw(), column), from);
        }
        if cast::is_free(from, to) {
            return Ok(Expr { of: to, ..value });
        }
        let literal = from.kind == Kind::Unknown;
        // A literal is read as the type, where a text would keep its trailing spaces and so on.
        let from = if from.kind == Kind::Unknown { Kind::Text.into() } else { from };
        let explicit = context == Context::Explicit;
        let timed = |of: Type| of.kind.is_dated() || matches!(of.kind, Kind::Time | Kind::Interval);
        let shown = to.kind.is_string() && (from.kind.is_float() || from.kind == Kind::Bytea);
        let stable = timed(from) || timed(to) || shown;
        // A definition keeps a literal's value, but casts by the settings and clock of each use.
        let zoned = (from.kind == Kind::Timestamptz) != (to.kind == Kind::Timestamptz);
        let fixed = literal || !(zoned || shown || from.kind.is_string());
        if let Form::Constant(constant) = &value.form
            && (!stable || self.in_schema && fixed || constant.is_null())
        {
            let folded = cast::cast(
                constant.clone(),
                from,
                to,
                explicit,
                &self.database.shared.settings.lock(),
            );
            return Expr::constant(folded?, to);
        }
        if from.kind == Kind::Timestamptz || to.kind == Kind::Timestamptz {
            self.volatility = self.volatility.max(Volatility::Stable);
        }
        let sql = format!(
            "pg_cast({}, {}, {}, {})",
            value.sql,
            from.code(),
            to.code(),
            u8::from(explicit)
        );
        let varies = matches!(value.form, Form::Computed | Form::Stored { .. });
        Ok(Expr { sql, of: to, form: if varies { Form::Computed } else { Form::Converted } })
    }

    pub(super) fn implicit(&mut self, value: Expr, to: impl Into<Type>) -> Result<Expr> {
        self.coerce(value, to.into(), Context::Implicit)
    }

    /// Gives an unknown value the type that it has where nothing decides: text.
    pub(super) fn settle(&mut self, value: Expr) -> Result<Expr> {
        let inferred = match value.form {
            _ if value.of.kind != Kind::Unknown => return Ok(value),
            Form::Parameter(index) => {
                self.parameters.get(index).copied().filter(|of| of.kind != Kind::Unknown)
            }
            _ => None,
        };
        self.implicit(value, inferred.unwrap_or(Kind::Text.into()))
    }

    pub(super) fn unify(
        &mut self,
        values: Vec<Expr>,
        construct: &str,
    ) -> Result<(Vec<Expr>, Type)> {
        let common = common_type(values.iter().map(|value| value.of), construct)?;
        let values = values.into_iter().map(|value| self.implicit(value, common));
        Ok((values.collect::<Result<_>>()?, common))
    }

    /// Converts a value for storing in `column`.
    pub(super) fn assign(&mut self, value: Expr, column: &Column) -> Result<Expr> {
        if cast::context(value.of, column.of).is_none_or(|needed| needed > Context::Assignment) {
            let (name, of) = (&column.shown, column.of);
            return Err(error!(
                "42804",
                "column \"{name}\" is of type {of} but expression is of type {}", value.of
            )
            .with_hint("You will need to rewrite or cast the expression."));
        }
        let value = self.coerce(value, column.of, Context::Assignment)?;
        let at_risk = column.storage == Storage::Coerced
            && matches!(column.of.kind, Kind::Numeric | Kind::Text | Kind::Json | Kind::Jsonb);
        Ok(Expr::new(
            if at_risk {
                format!("pg_kept({}, {})", value.sql, column.of.code())
            } else {
                value.sql
            },
            column.of,
        ))
    }

    /// Runs `work`, whose result will be written more than once, and so must not be volatile.
    pub(super) fn repeatable<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.volatile_calls;
        let result = work(self)?;
        refuse_if(self.volatile_calls > before, "a volatile function in this place")
            .map(|()| result)
    }
}
