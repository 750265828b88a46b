//! Walks a parse tree into a [`Command`] and an [`Outline`].
//!
//! Every node that can hold an expression is destructured without `..`, so that a field added to
//! the grammar stops the build. A kind of node that no arm names makes the footprint unknown.
//! The walk recurses: [`crate::parser::with_tree`] bounds the depth and provides the stack.

mod alter;
mod call;
mod change;
mod control;
mod define;
mod document;
mod expression;
mod fallible;
mod late;
mod pins;
mod query;
mod utility;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use pg_query::protobuf::{self as tree, RangeVar, a_const::Val};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::SqlError;
use tiergate_config::Methods;

pub use control::complex_arguments;

use crate::Command;
use crate::names::Written;
use crate::outline::{Field, Holder, Outline, TableUse, Touch};

/// The text that was parsed.
pub struct Source<'a> {
    pub text: &'a str,
    /// Where it starts in its script, from which `literals` are counted.
    pub offset: usize,
    pub literals: &'a [Range<u32>],
}

struct Walk<'t> {
    source: &'t Source<'t>,
    outline: Outline,
    /// The first thing found that is never allowed.
    refusal: Option<SqlError>,
    /// How many WITH queries of each name are in scope.
    with_names: HashMap<&'t str, usize>,
    /// What each alias stands for, in whatever scope. One that is used twice is no one table.
    aliases: HashMap<&'t str, Holder>,
    /// Each `alias.field`.
    qualified: BTreeSet<(&'t str, &'t str)>,
    /// How often each parameter appears.
    parameters: HashMap<i32, usize>,
    /// The write whose clauses are being walked. Writes nest only through WITH, which comes first.
    target: Option<change::Target<'t>>,
    /// How many SELECTs enclose the node being walked.
    selects: usize,
    /// Whether a name is left for the site to resolve as the statement runs.
    resolves_late: bool,
    /// The statement itself if it is a SELECT, or the one whose rows it inserts.
    outermost: Option<&'t tree::SelectStmt>,
}

/// Analyses one statement.
pub fn statement<'t>(node: Option<&'t Node>, source: &'t Source<'t>) -> (Command, Outline) {
    let mut walk = Walk {
        source,
        outline: Outline::default(),
        refusal: None,
        with_names: HashMap::new(),
        aliases: HashMap::new(),
        qualified: BTreeSet::new(),
        parameters: HashMap::new(),
        target: None,
        selects: 0,
        resolves_late: false,
        outermost: None,
    };
    let command = match node.and_then(|node| node.node.as_ref()) {
        Some(node) => walk.command(node).unwrap_or_else(Command::Refused),
        None => Command::Refused(SqlError::refused("the statement cannot be read")),
    };
    walk.finish();
    (walk.refusal.map_or(command, Command::Refused), walk.outline)
}

impl<'t> Walk<'t> {
    fn finish(&mut self) {
        // A function in FROM that has no alias may go by any name.
        let unnamed = self.aliases.get("").copied();
        for &(alias, name) in &self.qualified {
            let of = unnamed.or(self.aliases.get(alias).copied()).unwrap_or(Holder::Row);
            self.outline.fields.insert(Field { name: name.into(), of });
        }
        if self.resolves_late && !self.outline.sets.is_empty() {
            self.unknown("a sequence that is looked up in a statement that calls set_config");
        }
        self.mark_repeated_parameters();
    }

    fn unknown(&mut self, what: impl Into<String>) {
        self.outline.unknown.get_or_insert_with(|| what.into());
    }

    fn refuse(&mut self, error: SqlError) {
        self.refusal.get_or_insert(error);
    }

    fn add(&mut self, name: Written, touch: Touch, methods: impl Into<Methods>) -> usize {
        self.outline.tables.push(TableUse::new(name, touch, methods.into()));
        self.outline.tables.len() - 1
    }

    /// Records a use of a relation, and gives its place in the outline.
    fn table(&mut self, table: &RangeVar, touch: Touch, methods: impl Into<Methods>) -> usize {
        let index = self.add(written(table), touch, methods);
        self.outline.tables[index].only = !table.inh;
        index
    }

    fn alias(&mut self, alias: &'t str, holder: Holder) {
        let merge = |known: &mut Holder| *known = (*known).max(holder).max(Holder::Row);
        self.aliases.entry(alias).and_modify(merge).or_insert(holder);
    }

    /// A constant's value, through any casts to these types. Asking makes the outline depend on it.
    fn constant(&mut self, node: &'t Node, casts: &[&str]) -> Option<&'t Val> {
        self.outline.reads_literals = true;
        match node.node.as_ref()? {
            NodeEnum::AConst(constant) => constant.val.as_ref(),
            NodeEnum::TypeCast(cast) => {
                let name = plain_type(cast.type_name.as_ref()?)?;
                self.constant(cast.arg.as_deref().filter(|_| casts.contains(&name))?, casts)
            }
            _ => None,
        }
    }

    fn string(&mut self, node: &'t Node, casts: &[&str]) -> Option<&'t str> {
        match self.constant(node, casts)? {
            Val::Sval(text) => Some(&text.sval),
            _ => None,
        }
    }

    /// Whether the statement is exactly this, but for spacing.
    fn is_exactly(&mut self, text: &str) -> bool {
        self.outline.reads_literals = true;
        let words = self.source.text.trim_end_matches(';').split_ascii_whitespace();
        words.eq(text.split_ascii_whitespace())
    }
}

fn written(table: &RangeVar) -> Written {
    let schema = Some(table.schemaname.clone()).filter(|schema| !schema.is_empty());
    Written { schema, name: table.relname.clone() }
}

fn word(node: &Node) -> Option<&str> {
    match node.node.as_ref()? {
        NodeEnum::String(word) => Some(&word.sval),
        _ => None,
    }
}

fn words(nodes: &[Node]) -> Vec<&str> {
    nodes.iter().filter_map(word).collect()
}

fn dotted(nodes: &[Node]) -> Written {
    Written::from_parts(&words(nodes))
}

fn kinds(nodes: &[Node]) -> impl Iterator<Item = &NodeEnum> {
    nodes.iter().filter_map(|node| node.node.as_ref())
}

fn kind(node: &Option<Box<Node>>) -> Option<&NodeEnum> {
    node.as_ref()?.node.as_ref()
}

fn options(nodes: &[Node]) -> impl Iterator<Item = &tree::DefElem> {
    kinds(nodes).filter_map(|node| match node {
        NodeEnum::DefElem(option) => Some(&**option),
        _ => None,
    })
}

/// The name of a type that has no modifier, is no array, and may be in `pg_catalog`.
fn plain_type(name: &tree::TypeName) -> Option<&str> {
    match words(&name.names)[..] {
        [last] | ["pg_catalog", last]
            if name.typmods.is_empty() && name.array_bounds.is_empty() =>
        {
            Some(last)
        }
        _ => None,
    }
}

/// 0A000, for state that would stay behind on a pooled connection.
pub fn pooled_state(what: &str, hint: &str) -> SqlError {
    SqlError::unsupported(format!("{what} is not supported"))
        .with_detail("It keeps state on a connection that other clients share.")
        .with_hint(hint)
}

/// 42501, for what no configuration allows.
pub fn never(what: &str) -> SqlError {
    SqlError::refused(format!("{what} is not allowed through Tiergate"))
        .with_detail("It reaches past what labels and rights can guard.")
        .with_hint("An administrator can run it on the site directly.")
}
