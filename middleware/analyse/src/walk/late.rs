//! Finds the expressions that Postgres could use as the key of an index scan, and that could fail
//! only when that scan starts. The planner's `scans` module says why they matter.

use pg_query::protobuf::{AExpr, AExprKind, TypeCast};
use pg_query::{Node, NodeEnum};

use super::{kind, kinds, words};

/// No index condition that goes ahead of a row policy has one of these.
const UNINDEXED_OPERATORS: [&str; 15] =
    ["+", "-", "*", "/", "%", "||", "~", "~*", "!~", "!~*", "->", "->>", "#>>", "@>", "?"];

/// A cast to one of these gives the same under any settings.
const STEADY_TYPES: [&str; 10] =
    ["int2", "int4", "int8", "numeric", "float4", "float8", "text", "varchar", "bool", "uuid"];

/// A string is cast to these as it is parsed. A domain would check it later.
const PARSED_TYPES: [&str; 6] = ["date", "time", "timestamp", "timestamptz", "interval", "bytea"];

const AGGREGATES: [&str; 5] = ["count", "min", "max", "sum", "avg"];

/// Whether this node itself compares a computed value with something that may be a column.
pub fn has_late_key(node: &NodeEnum) -> bool {
    match node {
        NodeEnum::AExpr(operation) => {
            let sides = [&operation.lexpr, &operation.rexpr].map(kind);
            may_use_index(operation)
                && !sides.iter().flatten().any(|side| is_literal(side))
                && !sides.iter().flatten().all(|side| is_settled(side))
        }
        NodeEnum::SubLink(link) => kind(&link.testexpr).is_some_and(|side| !is_settled(side)),
        _ => false,
    }
}

/// Whether an inner query gives a computed value, which the outer one can compare as a column.
pub fn computes_output(items: &[Node]) -> bool {
    !kinds(items).all(|item| {
        let value = match item {
            NodeEnum::ResTarget(target) => kind(&target.val),
            other => Some(other),
        };
        value.is_none_or(|value| match value {
            NodeEnum::FuncCall(call)
                if call.over.is_none() && !call.args.is_empty() || call.agg_star =>
            {
                matches!(words(&call.funcname)[..], [name] if AGGREGATES.contains(&name))
            }
            other => is_settled(other),
        })
    })
}

/// Whether it casts a parameter or builds an array, which a generic plan leaves until it is needed.
pub fn needs_custom_plan(node: &NodeEnum) -> bool {
    match node {
        NodeEnum::TypeCast(cast) => matches!(kind(&cast.arg), Some(NodeEnum::ParamRef(_))),
        other => matches!(other, NodeEnum::AArrayExpr(_)),
    }
}

fn may_use_index(operation: &AExpr) -> bool {
    use AExprKind::{AexprIlike, AexprLike, AexprNullif, AexprSimilar};
    !matches!(operation.kind(), AexprLike | AexprIlike | AexprSimilar | AexprNullif)
        && !matches!(words(&operation.name)[..], [name] if UNINDEXED_OPERATORS.contains(&name))
}

fn is_literal(node: &NodeEnum) -> bool {
    match node {
        NodeEnum::List(list) => kinds(&list.items).all(is_literal),
        other => matches!(other, NodeEnum::AConst(_)),
    }
}

/// Whether a custom plan has it as a column or a constant, or as something else that cannot fail.
fn is_settled(node: &NodeEnum) -> bool {
    use NodeEnum as N;
    match node {
        N::ColumnRef(_) | N::AConst(_) | N::ParamRef(_) | N::SqlvalueFunction(_) => true,
        N::SetToDefault(_) => true,
        N::List(list) => kinds(&list.items).all(is_settled),
        N::RowExpr(row) => kinds(&row.args).all(is_settled),
        // It fails on arrays of different shapes, so the planner must be able to build it.
        N::AArrayExpr(array) => kinds(&array.elements).all(|element| match element {
            N::TypeCast(cast) => is_settled_cast(cast),
            other => matches!(other, N::AConst(_) | N::ParamRef(_)),
        }),
        N::FuncCall(call) => call.args.is_empty() && words(&call.funcname) == ["now"],
        N::TypeCast(cast) => is_settled_cast(cast),
        _ => false,
    }
}

fn is_settled_cast(cast: &TypeCast) -> bool {
    let Some(target) = &cast.type_name else { return false };
    let ([name] | ["pg_catalog", name]) = words(&target.names)[..] else { return false };
    match kind(&cast.arg) {
        Some(NodeEnum::AConst(_)) => STEADY_TYPES.contains(&name) || PARSED_TYPES.contains(&name),
        Some(NodeEnum::ParamRef(_)) => STEADY_TYPES.contains(&name),
        _ => false,
    }
}
