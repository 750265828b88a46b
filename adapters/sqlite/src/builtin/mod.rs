//! Postgres's operators and functions, as functions that SQLite calls.
//!
//! Each overload has its own SQLite name. Checks, defaults and views keep those names in the file,
//! so a name never changes its meaning.

mod aggregate;
mod dates;
mod documents;
mod glue;
mod math;
mod strings;
mod system;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::Value;

pub use self::glue::needs_cast;
use crate::error::Result;
use crate::settings::Settings;
use crate::shared::Shared;
use crate::value::cast::{self, Context as CastContext};
use crate::value::{Datum, Kind, Type, stored};

/// What a function may use besides its arguments.
pub struct Call<'a> {
    pub settings: &'a mut Settings,
    pub shared: &'a Shared,
    /// The type of the result.
    pub result: Kind,
}

type Run = fn(&[Datum], &mut Call<'_>) -> Result<Datum>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    /// Depends on the settings or the transaction.
    Stable,
    Volatile,
}

pub struct Builtin {
    pub sqlite_name: String,
    pub arguments: Vec<Type>,
    pub result: Type,
    pub volatility: Volatility,
    /// Whether any NULL argument gives NULL.
    strict: bool,
    run: Run,
}

#[derive(Default)]
struct Library(HashMap<&'static str, Vec<Builtin>>);

impl Library {
    /// Adds an overload under each of the space-separated `names`.
    fn add(&mut self, names: &'static str, arguments: &[Kind], result: Kind, run: Run) {
        let arguments: Vec<Type> = arguments.iter().map(|&kind| kind.into()).collect();
        self.add_typed(names, &arguments, result.into(), run);
    }

    fn add_typed(&mut self, names: &'static str, arguments: &[Type], result: Type, run: Run) {
        for name in names.split(' ') {
            let types: Vec<_> = arguments.iter().map(|of| of.oid().to_string()).collect();
            let zoned = arguments.iter().chain([&result]).any(|of| of.kind == Kind::Timestamptz);
            self.0.entry(name).or_default().push(Builtin {
                sqlite_name: format!("pg_{name}({})", types.join(",")),
                arguments: arguments.to_vec(),
                result,
                volatility: if zoned { Volatility::Stable } else { Volatility::Immutable },
                strict: true,
                run,
            });
        }
    }

    fn mark(&mut self, names: &'static str, change: impl Fn(&mut Builtin)) {
        for name in names.split(' ') {
            self.0.entry(name).or_default().iter_mut().for_each(&change);
        }
    }
}

static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    let mut library = Library::default();
    for add in [math::add, strings::add, dates::add, documents::add, system::add] {
        add(&mut library);
    }
    library
});

pub fn exists(name: &str) -> bool {
    LIBRARY.0.contains_key(name)
}

/// The overload that Postgres would choose: exact matches first, then preferred types.
pub fn resolve(name: &str, arguments: &[Type]) -> Option<&'static Builtin> {
    let operator = !name.starts_with(char::is_alphabetic);
    let cost = |from: Type, to: Type| {
        let preferred = matches!(to.scalar(), Some(Kind::Text | Kind::Float8 | Kind::Timestamptz));
        match from.kind {
            Kind::Unknown if operator && arguments.iter().any(|other| other.unmodified() == to) => {
                Some(0)
            }
            Kind::Unknown if to.is(Kind::Text) => Some(1),
            Kind::Unknown => Some(if preferred { 2 } else { 3 }),
            _ if from.unmodified() == to => Some(0),
            _ if cast::context(from, to) != Some(CastContext::Implicit) => None,
            _ if to.kind.is_integer() => Some(10 + to.kind as u32 - from.kind as u32),
            _ => Some(if preferred { 15 } else { 20 }),
        }
    };
    let total = |builtin: &'static Builtin| {
        let costs = arguments.iter().zip(&builtin.arguments).map(|(&from, &to)| cost(from, to));
        Some((costs.sum::<Option<u32>>()?, builtin))
    };
    let overloads =
        LIBRARY.0.get(name)?.iter().filter(|builtin| builtin.arguments.len() == arguments.len());
    overloads.filter_map(total).min_by_key(|(cost, _)| *cost).map(|(_, builtin)| builtin)
}

fn flags(volatility: Volatility) -> FunctionFlags {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    if volatility == Volatility::Volatile {
        flags
    } else {
        flags | FunctionFlags::SQLITE_DETERMINISTIC
    }
}

/// Registers one function. Its error reaches the session through `shared`, with its SQLSTATE.
fn register(
    connection: &Connection,
    shared: &Arc<Shared>,
    (name, arity, volatility): (&str, i32, Volatility),
    run: impl Fn(&Context<'_>, &Shared) -> Result<Value> + Send + 'static,
) -> rusqlite::Result<()> {
    let shared = Arc::clone(shared);
    connection.create_scalar_function(name, arity, flags(volatility), move |context| {
        shared.report(shared.check_stop().and_then(|()| run(context, &shared)))
    })
}

pub fn install(connection: &Connection, shared: &Arc<Shared>) -> rusqlite::Result<()> {
    for builtin in LIBRARY.0.values().flatten() {
        let signature =
            (builtin.sqlite_name.as_str(), builtin.arguments.len() as i32, builtin.volatility);
        register(connection, shared, signature, move |context, shared| {
            let arguments = builtin.arguments.iter().enumerate();
            let arguments = arguments.map(|(index, &of)| stored::load(of, context.get_raw(index)));
            let arguments = arguments.collect::<Result<Vec<_>>>()?;
            if builtin.strict && arguments.iter().any(Datum::is_null) {
                return Ok(Value::Null);
            }
            let settings = &mut shared.settings.lock();
            let mut call = Call { settings, shared, result: builtin.result.kind };
            stored::store(builtin.result, (builtin.run)(&arguments, &mut call)?)
        })?;
    }
    glue::install(connection, shared)?;
    aggregate::install(connection, shared)
}
