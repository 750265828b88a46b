//! The aggregates whose SQLite versions give other answers than Postgres's, or do not exist.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, WindowAggregate};
use rusqlite::types::{Value, ValueRef};

use super::{Volatility, flags, glue, math};
use crate::error::{Result, fail};
use crate::shared::Shared;
use crate::value::{Datum, Kind, array, cast, check_size, numeric, stored};

#[derive(Clone, Copy)]
enum Operation {
    Sum(Kind),
    Average(Kind),
    /// The last of the values than which none is `Ordering`. SQLite's own give the first.
    Extreme(Kind, Ordering),
    Array,
    /// The value of a scalar subquery.
    Single,
}

#[derive(Default)]
struct Total {
    count: i64,
    sum: Datum,
    items: Vec<Option<String>>,
    size: usize,
    single: Option<Value>,
}

#[derive(Default)]
struct State {
    total: Total,
    /// A window's rows. When one leaves, the total is made again, so that rounding cannot drift.
    frame: VecDeque<Value>,
    stale: bool,
}

struct Fold {
    operation: Operation,
    window: bool,
    shared: Arc<Shared>,
}

impl Operation {
    fn step(self, total: &mut Total, value: ValueRef<'_>) -> Result<()> {
        match self {
            Self::Sum(kind) | Self::Average(kind) => {
                total.sum = match (&total.sum, stored::load(kind.into(), value)?) {
                    (_, Datum::Null) => return Ok(()),
                    (Datum::Numeric(sum), value) => {
                        Datum::Numeric(numeric::add(sum, value.numeric()?)?)
                    }
                    (Datum::Interval(sum), value) => Datum::Interval(sum.plus(value.interval()?)?),
                    (&Datum::Float(sum), value) if kind == Kind::Float4 => {
                        cast::narrow(sum + value.float()?)?
                    }
                    (&Datum::Float(sum), value) => {
                        math::finite(sum + value.float()?, &[Datum::Float(sum), value])?
                    }
                    (_, value) => value,
                };
                total.count += 1;
            }
            Self::Extreme(kind, wanted) => {
                let value = stored::load(kind.into(), value)?;
                let stays = match (&total.sum, &value) {
                    (_, Datum::Null) => true,
                    (Datum::Numeric(best), Datum::Numeric(next)) => best.cmp(next) == wanted,
                    (Datum::Interval(best), Datum::Interval(next)) => {
                        best.length().cmp(&next.length()) == wanted
                    }
                    _ => false,
                };
                if !stays {
                    total.sum = value;
                }
            }
            Self::Array => {
                let item = glue::element(value)?;
                total.size += item.as_ref().map_or(0, String::len) + size_of::<String>();
                check_size(total.size)?;
                total.items.push(item);
            }
            Self::Single => {
                if total.single.replace(glue::owned(value)?).is_some() {
                    fail!(
                        "21000",
                        "more than one row returned by a subquery used as an expression"
                    );
                }
            }
        }
        Ok(())
    }

    fn finish(self, total: &Total) -> Result<Value> {
        let count = total.count as f64;
        match self {
            Self::Sum(kind) | Self::Extreme(kind, _) => {
                stored::store(kind.into(), total.sum.clone())
            }
            Self::Average(kind) => {
                let average = match &total.sum {
                    Datum::Numeric(sum) => {
                        Datum::Numeric(numeric::divide(sum, &total.count.into())?)
                    }
                    Datum::Float(sum) => Datum::Float(sum / count),
                    Datum::Interval(sum) => Datum::Interval(sum.scaled(|part| part / count)?),
                    _ => Datum::Null,
                };
                stored::store(kind.into(), average)
            }
            Self::Array if total.items.is_empty() => Ok(Value::Null),
            Self::Array => Ok(Value::Text(array::format(&total.items))),
            Self::Single => Ok(total.single.clone().unwrap_or(Value::Null)),
        }
    }
}

impl Fold {
    fn result(&self, state: Option<&mut State>) -> Result<Value> {
        let Some(state) = state else { return Ok(Value::Null) };
        if std::mem::take(&mut state.stale) {
            self.shared.check_stop()?;
            state.total = Total::default();
            state
                .frame
                .iter()
                .try_for_each(|value| self.operation.step(&mut state.total, value.into()))?;
        }
        self.operation.finish(&state.total)
    }
}

impl Aggregate<State, Value> for Fold {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<State> {
        Ok(State::default())
    }

    fn step(&self, context: &mut Context<'_>, state: &mut State) -> rusqlite::Result<()> {
        let value = context.get_raw(0);
        if self.window {
            state.frame.push_back(self.shared.report(glue::owned(value))?);
        }
        self.shared.report(self.operation.step(&mut state.total, value))
    }

    fn finalize(&self, _: &mut Context<'_>, mut state: Option<State>) -> rusqlite::Result<Value> {
        self.value(state.as_mut())
    }
}

impl WindowAggregate<State, Value> for Fold {
    fn value(&self, state: Option<&mut State>) -> rusqlite::Result<Value> {
        self.shared.report(self.result(state))
    }

    fn inverse(&self, _: &mut Context<'_>, state: &mut State) -> rusqlite::Result<()> {
        state.frame.pop_front();
        state.stale = true;
        Ok(())
    }
}

pub fn install(connection: &Connection, shared: &Arc<Shared>) -> rusqlite::Result<()> {
    let mut all =
        vec![("array_agg".to_owned(), Operation::Array), ("single".to_owned(), Operation::Single)];
    for kind in [Kind::Numeric, Kind::Float4, Kind::Float8, Kind::Interval] {
        all.push((format!("sum_{}", kind.name()), Operation::Sum(kind)));
        all.push((format!("avg_{}", kind.name()), Operation::Average(kind)));
    }
    for kind in [Kind::Numeric, Kind::Interval] {
        all.push((format!("min_{}", kind.name()), Operation::Extreme(kind, Ordering::Less)));
        all.push((format!("max_{}", kind.name()), Operation::Extreme(kind, Ordering::Greater)));
    }
    for (name, operation) in all {
        for (suffix, window) in [("", false), ("_over", true)] {
            let fold = Fold { operation, window, shared: Arc::clone(shared) };
            let name = format!("pg_{name}{suffix}");
            connection.create_window_function(
                name.as_str(),
                1,
                flags(Volatility::Immutable),
                fold,
            )?;
        }
    }
    Ok(())
}
