//! Tells the few expressions that cannot fail on any row from the rest. Whether a statement failed
//! says something of the rows that its expressions saw, even with the message withheld.
//!
//! Having no column does not make one safe. A site evaluates `1e30::money`, or the cast that a
//! parameter needs, only when some row gets that far through the condition.

use pg_query::NodeEnum;
use pg_query::protobuf::{AExpr, AExprKind, ColumnRef};

use super::{kind, word, words};

const COMPARISONS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

/// Whether this node itself might fail. The walk asks again of each of its parts.
pub fn may_fail(node: &NodeEnum) -> bool {
    use NodeEnum as N;
    match node {
        N::AConst(_) | N::AStar(_) | N::String(_) | N::Integer(_) | N::ColumnRef(_) => false,
        N::List(_) | N::BoolExpr(_) | N::NullTest(_) | N::BooleanTest(_) => false,
        N::ResTarget(_) | N::SortBy(_) => false,
        N::AExpr(operation) => !compares_with_literals(operation),
        N::FuncCall(call) => {
            call.over.is_some() || !matches!(words(&call.funcname)[..], ["count" | "min" | "max"])
        }
        _ => true,
    }
}

/// Any other pair of operands may need a cast.
fn compares_with_literals(operation: &AExpr) -> bool {
    use NodeEnum as N;
    let compares = match operation.kind() {
        AExprKind::AexprBetween | AExprKind::AexprNotBetween => true,
        AExprKind::AexprOp | AExprKind::AexprIn => {
            matches!(words(&operation.name)[..], [name] if COMPARISONS.contains(&name))
        }
        _ => false,
    };
    compares
        && match (kind(&operation.lexpr), kind(&operation.rexpr)) {
            (Some(N::ColumnRef(column)), Some(N::AConst(_)))
            | (Some(N::AConst(_)), Some(N::ColumnRef(column))) => is_named(column),
            (Some(N::ColumnRef(column)), Some(N::List(list))) => {
                is_named(column)
                    && list.items.iter().all(|item| matches!(item.node, Some(N::AConst(_))))
            }
            _ => false,
        }
}

/// False for a star, which stands for a whole row.
fn is_named(column: &ColumnRef) -> bool {
    column.fields.last().and_then(word).is_some()
}
