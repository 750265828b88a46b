//! Finds what a statement touches, and whether a session may. It does no I/O and reads no clock.
//!
//! [`Analyser::parse`] splits a script and walks each statement's tree into an *outline*: the
//! names it uses, as written, and how. [`Analyser::plan`] resolves an outline in a session's
//! [`Scope`], follows what the catalog says is reached, and authorises all of it. Whatever either
//! step does not understand is refused.
//!
//! Outlines are cached by *shape*, which is the text without its literals, and plans by outline
//! and scope. An outline that depends on a literal's value is cached by its whole text.

mod body;
mod builtins;
mod cache;
mod command;
mod key_read;
mod keys;
mod lookup;
mod names;
mod outline;
mod parser;
mod plan;
mod planner;
mod schema;
mod scope;
#[cfg(test)]
mod tests;
mod tokens;
mod walk;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use smallvec::SmallVec;
use tiergate_adapters::{SqlError, SqlState};

pub use crate::planner::STEERING;
pub use body::{Body, Uses, is_harmless};
pub use command::{Command, Discard, Modes};
pub use keys::row_key;
pub use lookup::Lookup;
pub use plan::{Access, AccessKind, LockWait, Plan, SetConfig};
pub use schema::Schema;
pub use scope::{Scope, UsableTable};

use cache::Cache;
use outline::Outline;
use tokens::{Literals, Piece};

/// The size of each of an analyser's two caches.
const CACHE_BYTES: usize = 16 << 20;
/// Longer statements are not cached.
const MAX_CACHED_TEXT: usize = 32 << 10;

/// A wrong guess at a longer text's shape would cost more than a right one saves.
const MAX_GUESSED_TEXT: usize = 1 << 10;

/// The statements of one query text. An empty query has none.
pub type Script = SmallVec<[Statement; 1]>;

/// One parsed statement.
#[derive(Clone, Debug)]
pub struct Statement {
    /// The bytes of the parsed text to send to the site: from one semicolon to the next, without
    /// either. The first statement starts at 0, unless an empty one comes before it.
    pub range: Range<usize>,
    literals: Literals,
    parsed: Arc<Parsed>,
}

/// What statements of one shape share.
#[derive(Debug)]
struct Parsed {
    command: Command,
    outline: Outline,
    lookup: Option<Lookup>,
    /// Whether it is a SELECT that only compares and fetches columns.
    plain_read: bool,
    /// Names it in the cache of plans, if it is cached itself.
    serial: Option<u64>,
    bytes: usize,
}

impl Statement {
    pub fn command(&self) -> &Command {
        &self.parsed.command
    }

    /// Roughly how much memory it holds, some of which other statements may share.
    pub fn footprint_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.literals[..]) + self.parsed.bytes
    }
}

/// Parses and plans statements. Each label has its own, so that its caches tell nothing of another's.
pub struct Analyser {
    max_depth: usize,
    /// By shape or by text.
    outlines: Cache<Box<[u8]>, Arc<Parsed>>,
    plans: Cache<(u64, Arc<scope::Identity>), Arc<Plan>>,
}

impl Analyser {
    /// Statements whose trees are more than `max_depth` nodes deep get 54000.
    pub fn new(max_depth: usize) -> Self {
        Self { max_depth, outlines: Cache::new(CACHE_BYTES), plans: Cache::new(CACHE_BYTES) }
    }

    /// Splits and parses a query. As in Postgres, a syntax error anywhere fails all of it.
    pub fn parse(&self, text: &str) -> Result<Script, SqlError> {
        match self.recognise(text) {
            Some(statement) => Ok(Script::from_buf([statement])),
            None => self.scan(text),
        }
    }

    /// A short statement of a shape that has been seen, which then needs no scanner.
    fn recognise(&self, text: &str) -> Option<Statement> {
        let (end, shape, literals) =
            (text.len() <= MAX_GUESSED_TEXT).then(|| tokens::guess(text))??;
        Some(Statement { range: 0..end, literals, parsed: self.outlines.get(&shape[..])? })
    }

    fn scan(&self, text: &str) -> Result<Script, SqlError> {
        let tokens =
            parser::scan(text).map_err(|cause| parser::scan_error(text, &cause, self.max_depth))?;
        tokens::split(text, &tokens).iter().map(|piece| self.statement(piece)).collect()
    }

    /// Routes and authorises a statement.
    pub fn plan(&self, statement: &Statement, scope: &Scope) -> Result<Arc<Plan>, SqlError> {
        let Parsed { command, outline, serial, bytes: _, lookup: _, plain_read: _ } =
            &*statement.parsed;
        if let Command::Refused(error) = command {
            return Err(error.clone());
        }
        let key = serial.map(|serial| (serial, Arc::clone(&scope.identity)));
        if let Some(plan) = key.as_ref().and_then(|key| self.plans.get(key)) {
            return Ok(plan);
        }
        if matches!(command, Command::Execute { .. }) {
            planner::check_explained_execute(outline, &scope.config)?;
        }
        let plan = Arc::new(planner::plan(outline, scope, self)?);
        if matches!(command, Command::Execute { .. }) && plan.calls_function {
            return Err(walk::complex_arguments());
        }
        if let Some(key) = key {
            let bytes = plan.footprint_bytes() + scope.identity.footprint_bytes();
            self.plans.insert(key, Arc::clone(&plan), bytes);
        }
        Ok(plan)
    }

    fn statement(&self, piece: &Piece<'_>) -> Result<Statement, SqlError> {
        let text = piece.text().as_bytes();
        let range = piece.range.clone();
        if text.len() > MAX_CACHED_TEXT {
            // With no literals it has no keys, and holds little however long it is.
            let parsed = Arc::new(self.analyse(piece, &piece.abridged(), &[], None)?);
            return Ok(Statement { range, literals: Literals::new(), parsed });
        }
        let (shape, literals) = (piece.shape(), piece.literals());
        if let Some(parsed) = self.outlines.get(&shape[..]).or_else(|| self.outlines.get(text)) {
            return Ok(Statement { range, literals, parsed });
        }
        let parsed =
            Arc::new(self.analyse(piece, piece.terminated(), &literals, Some(next_serial()))?);
        let exact = parsed.outline.reads_literals || piece.names_by_literal();
        let key = if exact { text } else { &shape[..] };
        self.outlines.insert(key.into(), Arc::clone(&parsed), key.len() + parsed.bytes);
        Ok(Statement { range, literals, parsed })
    }

    fn analyse(
        &self,
        piece: &Piece<'_>,
        text: &str,
        literals: &[Range<u32>],
        serial: Option<u64>,
    ) -> Result<Parsed, SqlError> {
        let source = walk::Source { text, offset: piece.range.start, literals };
        let read = |tree: &pg_query::protobuf::ParseResult| match &tree.stmts[..] {
            [only] => Ok(walk::statement(only.stmt.as_deref(), &source)),
            _ => Err(SqlError::new(SqlState::SYNTAX_ERROR, "cannot tell where the statement ends")
                .with_hint("Send one statement at a time.")),
        };
        let walked = parser::with_tree(text, piece.tokens.len(), self.max_depth, read);
        let (command, outline) = walked.flatten().map_err(|mut error| {
            error.position = error.position.map(|at| piece.position_in_script(text, at));
            error
        })?;
        let in_command = if command == Command::Data { 0 } else { text.len() };
        let bytes = size_of::<Parsed>() + outline.footprint_bytes() + in_command;
        let lookup = serial.and_then(|_| lookup::classify(piece.tokens));
        let plain_read = key_read::is_plain(piece.tokens);
        Ok(Parsed { command, outline, lookup, plain_read, serial, bytes })
    }
}

/// A number that this process gives out only once.
fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
