//! Small readers of the parse tree.

use pg_query::protobuf::a_const::Val;
use pg_query::protobuf::{RangeVar, SelectStmt, SubLinkType, TypeName};
use pg_query::{Node, NodeEnum};

use crate::error::{Result, SqlError, error, refuse_if, undefined_table, unsupported};
use crate::value::{Kind, Type};

/// The nodes of one kind in a list.
macro_rules! each {
    ($nodes:expr, $variant:ident) => {
        $nodes.iter().filter_map(|node| match &node.node {
            Some(pg_query::NodeEnum::$variant(found)) => Some(found),
            _ => None,
        })
    };
}

pub(crate) use each;

pub fn required<T>(part: &Option<T>) -> Result<&T> {
    part.as_ref().ok_or_else(|| error!("42601", "the statement is incomplete"))
}

pub fn inner(node: &Node) -> Result<&NodeEnum> {
    required(&node.node)
}

pub fn select(node: &Option<Box<Node>>) -> Result<&SelectStmt> {
    match inner(required(node)?)? {
        NodeEnum::SelectStmt(select) => Ok(select),
        _ => Err(unsupported("a statement other than SELECT in this place")),
    }
}

/// The members of a list, or none.
pub fn items(node: &Node) -> &[Node] {
    if let Some(NodeEnum::List(list)) = &node.node { &list.items } else { &[] }
}

pub fn strings(nodes: &[Node]) -> Vec<&str> {
    each!(nodes, String).map(|string| string.sval.as_str()).collect()
}

/// The name of a built-in function, operator or type.
pub fn builtin_name(nodes: &[Node]) -> Result<&str> {
    match strings(nodes).as_slice() {
        [name] | ["pg_catalog", name] => Ok(name),
        parts => Err(unsupported(format!("\"{}\"", parts.join(".")))),
    }
}

pub fn integer(node: &Node) -> Option<i32> {
    match &node.node {
        Some(NodeEnum::AConst(constant)) => match &constant.val {
            Some(Val::Ival(value)) => Some(value.ival),
            _ => None,
        },
        _ => None,
    }
}

/// The text of a constant in an option or a SET.
pub fn word(node: &Node) -> Result<String> {
    Ok(match inner(node)? {
        NodeEnum::String(value) => value.sval.clone(),
        NodeEnum::Integer(value) => value.ival.to_string(),
        NodeEnum::Boolean(value) => value.boolval.to_string(),
        NodeEnum::AConst(constant) => match required(&constant.val)? {
            Val::Ival(value) => value.ival.to_string(),
            Val::Fval(value) => value.fval.clone(),
            Val::Boolval(value) => value.boolval.to_string(),
            Val::Sval(value) => value.sval.clone(),
            Val::Bsval(_) => return Err(unsupported("a bit string")),
        },
        other => return Err(unsupported_node(other)),
    })
}

/// A name in the one schema, folded as SQLite folds it.
pub fn folded_name(schema: &str, name: &str) -> Result<String> {
    match schema {
        "" | "public" => Ok(name.to_ascii_lowercase()),
        "pg_catalog" | "information_schema" => Err(unsupported("the system catalog")),
        _ => Err(undefined_table(&format!("{schema}.{name}"))),
    }
}

pub fn table_name(name: &RangeVar) -> Result<String> {
    refuse_if(name.relpersistence == "t", "a temporary table")?;
    refuse_if(!name.catalogname.is_empty(), "a table name that includes a database")?;
    folded_name(&name.schemaname, &name.relname)
}

pub fn type_of(name: &TypeName) -> Result<Type> {
    let word = builtin_name(&name.names)?;
    let kind = Kind::from_name(word).ok_or_else(|| unsupported(format!("type \"{word}\"")))?;
    let numbers: Option<Vec<_>> = name.typmods.iter().map(integer).collect();
    let numbers =
        numbers.ok_or_else(|| error!("42601", "type modifiers must be simple constants"))?;
    Type { array: !name.array_bounds.is_empty(), ..kind.into() }.with_modifiers(&numbers)
}

/// Refuses a node by the name of its kind, and without its contents, which may be secret.
pub fn unsupported_node(node: &NodeEnum) -> SqlError {
    struct FirstWord(String);
    impl std::fmt::Write for FirstWord {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0.push_str(text);
            Err(std::fmt::Error)
        }
    }
    let mut kind = FirstWord(String::new());
    let _ = std::fmt::write(&mut kind, format_args!("{node:?}"));
    unsupported(format!("this kind of SQL ({})", kind.0))
}

/// The name that Postgres gives an expression's column.
pub fn column_name(node: &Node) -> String {
    guess_name(node, super::MAX_DEPTH).map_or_else(|| "?column?".to_owned(), |(name, _)| name)
}

/// A name, and whether it is firm enough to survive a cast.
fn guess_name(node: &Node, depth: usize) -> Option<(String, bool)> {
    let firm = |name: &str| Some((name.to_owned(), true));
    let within = |part: &Option<Box<Node>>| guess_name(part.as_deref()?, depth.checked_sub(1)?);
    let or_weak = |found: Option<(String, bool)>, name: &str| {
        found.filter(|(_, firm)| *firm).or(Some((name.to_owned(), false)))
    };
    match node.node.as_ref()? {
        NodeEnum::ColumnRef(column) => firm(strings(&column.fields).last()?),
        NodeEnum::FuncCall(call) => firm(strings(&call.funcname).last()?),
        NodeEnum::AIndirection(indirection) => within(&indirection.arg),
        NodeEnum::CollateClause(collate) => within(&collate.arg),
        NodeEnum::TypeCast(cast) => {
            or_weak(within(&cast.arg), strings(&cast.type_name.as_ref()?.names).last()?)
        }
        NodeEnum::CaseExpr(case) => or_weak(within(&case.defresult), "case"),
        NodeEnum::AExpr(operation)
            if operation.kind() == pg_query::protobuf::AExprKind::AexprNullif =>
        {
            firm("nullif")
        }
        NodeEnum::CoalesceExpr(_) => firm("coalesce"),
        NodeEnum::AArrayExpr(_) => firm("array"),
        NodeEnum::MinMaxExpr(extreme) => {
            firm(&extreme.op().as_str_name().strip_prefix("IS_")?.to_ascii_lowercase())
        }
        NodeEnum::SqlvalueFunction(function) => firm(
            &function
                .op()
                .as_str_name()
                .strip_prefix("SVFOP_")?
                .trim_end_matches("_N")
                .to_ascii_lowercase(),
        ),
        NodeEnum::SubLink(link) => match link.sub_link_type() {
            SubLinkType::ExistsSublink => firm("exists"),
            SubLinkType::ArraySublink => firm("array"),
            SubLinkType::ExprSublink => {
                let mut query = select(&link.subselect).ok()?;
                while let Some(left) = &query.larg {
                    query = left;
                }
                let target = each!(query.target_list, ResTarget).next()?;
                firm(
                    Some(target.name.clone())
                        .filter(|name| !name.is_empty())
                        .or_else(|| Some(within(&target.val)?.0))
                        .as_deref()?,
                )
            }
            _ => None,
        },
        _ => None,
    }
}
