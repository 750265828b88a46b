//! The statements that a session handles itself: transactions, settings, cursors and the like.

use pg_query::protobuf::{self as tree, DiscardMode, KeywordKind, TransactionStmtKind};
use pg_query::protobuf::{VariableSetKind, a_const::Val};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::{SqlError, SqlState};

use super::{Walk, kind, kinds, never, options};
use crate::outline::Pins;
use crate::{Command, Discard, Modes, builtins};

/// `CURSOR_OPT_HOLD` in Postgres.
const WITH_HOLD: i32 = 0x20;

const ISOLATION_LEVELS: [&str; 4] =
    ["serializable", "repeatable read", "read committed", "read uncommitted"];

/// Settings that are lists of names, which SET quotes.
const NAME_LISTS: [&str; 4] =
    ["search_path", "temp_tablespaces", "local_preload_libraries", "session_preload_libraries"];

/// The other settings that take several arguments.
const OTHER_LISTS: [&str; 3] = ["datestyle", "restrict_nonsystem_relation_kind", "tiergate.roles"];

impl<'t> Walk<'t> {
    pub(super) fn command(&mut self, node: &'t NodeEnum) -> Result<Command, SqlError> {
        use NodeEnum as N;
        let named = |name: &String| Some(name.clone()).filter(|name| !name.is_empty());
        // Only the kinds of statement that `data` knows well may be cached by shape.
        self.outline.reads_literals = true;
        Ok(match node {
            N::TransactionStmt(statement) => transaction(statement)?,
            N::VariableSetStmt(statement) => set(statement)?,
            N::VariableShowStmt(show) => Command::Show(show.name.to_ascii_lowercase()),
            N::DiscardStmt(discard) => Command::Discard(match discard.target() {
                DiscardMode::DiscardPlans => Discard::Plans,
                DiscardMode::DiscardSequences => Discard::Sequences,
                DiscardMode::DiscardTemp => Discard::Temp,
                DiscardMode::DiscardAll | DiscardMode::Undefined => Discard::All,
            }),
            N::PrepareStmt(prepare) => {
                let tree::PrepareStmt { name, argtypes, query } = &**prepare;
                self.all(argtypes);
                self.whole_query(query);
                // Its parameters will come as the text of an EXECUTE.
                self.outline.tables.iter_mut().for_each(|table| table.pins = Pins::None);
                Command::Prepare { name: name.clone() }
            }
            N::ExecuteStmt(execute) => self.execute(execute)?,
            N::ExplainStmt(explain) => match kind(&explain.query) {
                Some(N::ExecuteStmt(execute)) => {
                    self.outline.explains = true;
                    self.execute(execute)?
                }
                _ => {
                    self.data(node);
                    Command::Data
                }
            },
            N::DeallocateStmt(deallocate) => Command::Deallocate(named(&deallocate.name)),
            N::DeclareCursorStmt(declare) => {
                let tree::DeclareCursorStmt { portalname, options, query } = &**declare;
                self.whole_query(query);
                Command::Declare { name: portalname.clone(), hold: options & WITH_HOLD != 0 }
            }
            N::FetchStmt(fetch) => Command::Fetch { name: fetch.portalname.clone() },
            N::ClosePortalStmt(close) => Command::Close(named(&close.portalname)),
            N::ListenStmt(listen) => Command::Listen(listen.conditionname.clone()),
            N::UnlistenStmt(unlisten) => Command::Unlisten(named(&unlisten.conditionname)),
            N::SelectStmt(_)
            | N::InsertStmt(_)
            | N::UpdateStmt(_)
            | N::DeleteStmt(_)
            | N::MergeStmt(_) => {
                self.outline.reads_literals = false;
                self.data(node);
                Command::Data
            }
            _ => {
                self.data(node);
                Command::Data
            }
        })
    }

    fn execute(&mut self, execute: &'t tree::ExecuteStmt) -> Result<Command, SqlError> {
        let tree::ExecuteStmt { name, params } = execute;
        self.outline.reads_literals = false;
        self.all(params);
        let found = &self.outline;
        let is_built_in = |name: &crate::names::Written, known: fn(&str) -> bool| {
            name.schema.as_deref().is_none_or(|schema| schema == "pg_catalog") && known(&name.name)
        };
        let simple = found.tables.is_empty()
            && found.calls.is_empty()
            && found.fields.is_empty()
            && found.unknown.is_none()
            && self.qualified.is_empty()
            && found.types.iter().all(|name| is_built_in(name, builtins::is_type))
            && found.operators.iter().all(|used| is_built_in(&used.name, builtins::is_operator));
        if simple { Ok(Command::Execute { name: name.clone() }) } else { Err(complex_arguments()) }
    }
}

pub fn complex_arguments() -> SqlError {
    SqlError::refused("the arguments of EXECUTE must be constants")
        .with_detail("They may use arrays, and built-in casts and operators.")
        .with_hint("Move anything else into the prepared statement.")
}

fn transaction(statement: &tree::TransactionStmt) -> Result<Command, SqlError> {
    use TransactionStmtKind as Kind;
    let (name, chain) = (statement.savepoint_name.clone(), statement.chain);
    let begin = |tag| Command::Begin { modes: modes(&statement.options), tag };
    Ok(match statement.kind() {
        Kind::TransStmtBegin => begin("BEGIN"),
        Kind::TransStmtStart => begin("START TRANSACTION"),
        Kind::TransStmtCommit => Command::Commit { chain },
        Kind::TransStmtRollback => Command::Rollback { chain },
        Kind::TransStmtSavepoint => Command::Savepoint(name),
        Kind::TransStmtRelease => Command::Release(name),
        Kind::TransStmtRollbackTo => Command::RollbackTo(name),
        Kind::TransStmtPrepare
        | Kind::TransStmtCommitPrepared
        | Kind::TransStmtRollbackPrepared
        | Kind::Undefined => {
            return Err(never("a site's own two-phase commit").with_hint("Use COMMIT or ROLLBACK."));
        }
    })
}

fn modes(nodes: &[Node]) -> Modes {
    let mut modes = Modes::default();
    for option in options(nodes) {
        let Some(NodeEnum::AConst(constant)) = kind(&option.arg) else { continue };
        match (option.defname.as_str(), &constant.val) {
            ("transaction_isolation", Some(Val::Sval(level))) => {
                modes.isolation = ISOLATION_LEVELS.into_iter().find(|known| *known == level.sval);
            }
            ("transaction_read_only", Some(Val::Ival(on))) => modes.read_only = Some(on.ival != 0),
            ("transaction_deferrable", Some(Val::Ival(on))) => {
                modes.deferrable = Some(on.ival != 0)
            }
            _ => {}
        }
    }
    modes
}

fn set(statement: &tree::VariableSetStmt) -> Result<Command, SqlError> {
    let name = statement.name.to_ascii_lowercase();
    let (value, tag) = match (statement.kind(), name.as_str()) {
        (VariableSetKind::VarSetValue, _) => (Some(flatten(&name, &statement.args)?), "SET"),
        (VariableSetKind::VarSetDefault, _) => (None, "SET"),
        (VariableSetKind::VarReset, _) => (None, "RESET"),
        (VariableSetKind::VarResetAll, _) => return Ok(Command::ResetAll),
        (VariableSetKind::VarSetMulti, "transaction") => {
            return Ok(Command::SetTransaction(modes(&statement.args)));
        }
        (VariableSetKind::VarSetMulti, "session characteristics") => {
            return Ok(Command::SetSessionCharacteristics(modes(&statement.args)));
        }
        (VariableSetKind::VarSetMulti, _) => {
            let hint = "Do the work in one serializable transaction.";
            return Err(never("SET TRANSACTION SNAPSHOT").with_hint(hint));
        }
        (VariableSetKind::VarSetCurrent | VariableSetKind::Undefined, _) => {
            let error = SqlError::unsupported("SET ... FROM CURRENT is not supported");
            return Err(error.with_hint("Give the value."));
        }
    };
    Ok(Command::Set { name, value, local: statement.is_local, tag })
}

/// Joins the arguments of SET into one string, as Postgres does.
fn flatten(name: &str, arguments: &[Node]) -> Result<String, SqlError> {
    let quotes = NAME_LISTS.contains(&name);
    let invalid = |message| SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message);
    if arguments.len() > 1 && !quotes && !OTHER_LISTS.contains(&name) {
        return Err(invalid(format!("SET {name} takes only one argument")));
    }
    let part = |argument: &NodeEnum| match argument {
        NodeEnum::AConst(constant) => match constant.val.as_ref()? {
            Val::Ival(number) => Some(number.ival.to_string()),
            Val::Fval(number) => Some(number.fval.clone()),
            Val::Sval(text) => Some(if quotes { quote(&text.sval) } else { text.sval.clone() }),
            Val::Boolval(_) | Val::Bsval(_) => None,
        },
        NodeEnum::TypeCast(cast) => zone_interval(cast),
        _ => None,
    };
    let parts = kinds(arguments).map(part).collect::<Option<Vec<_>>>();
    Ok(parts.ok_or_else(|| invalid(format!("SET {name} takes only constants")))?.join(", "))
}

/// The value of SET TIME ZONE INTERVAL. A bare number in an interval with fields counts hours
/// under HOUR, and minutes under HOUR TO MINUTE.
fn zone_interval(cast: &tree::TypeCast) -> Option<String> {
    const HOUR: i32 = 1 << 10;
    const MINUTE: i32 = 1 << 11;
    let NodeEnum::AConst(constant) = kind(&cast.arg)? else { return None };
    let Some(Val::Sval(text)) = &constant.val else { return None };
    let fields = kinds(&cast.type_name.as_ref()?.typmods).find_map(|node| match node {
        NodeEnum::AConst(tree::AConst { val: Some(Val::Ival(fields)), .. }) => Some(fields.ival),
        _ => None,
    });
    let unit = match fields.filter(|_| text.sval.trim().parse::<f64>().is_ok()) {
        Some(HOUR) => " hours",
        Some(fields) if fields == HOUR | MINUTE => " minutes",
        _ => "",
    };
    Some(format!("INTERVAL '{}{unit}'", text.sval))
}

fn quote(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && crate::parser::scan(name).is_ok_and(|tokens| {
            tokens.iter().all(|token| token.keyword_kind <= KeywordKind::UnreservedKeyword as i32)
        });
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}
