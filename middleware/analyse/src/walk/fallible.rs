//! Tells the expressions that cannot fail on any row from those that might. Whether a statement
//! failed says something of the rows that its expressions saw, even with the message withheld.

use pg_query::NodeEnum;
use pg_query::protobuf::{AExprKind, SubLinkType};

use super::{kind, words};

const COMPARISONS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

/// Whether a node's value is the same for every row.
pub fn is_constant(node: &NodeEnum) -> bool {
    match node {
        NodeEnum::AConst(_) | NodeEnum::ParamRef(_) | NodeEnum::SqlvalueFunction(_) => true,
        NodeEnum::TypeCast(cast) => {
            matches!(kind(&cast.arg), Some(NodeEnum::AConst(_) | NodeEnum::ParamRef(_)))
        }
        NodeEnum::FuncCall(call) => call.args.is_empty() && words(&call.funcname) == ["now"],
        _ => false,
    }
}

/// Whether this node itself might fail. The walk asks again of each of its parts.
pub fn may_fail(node: &NodeEnum) -> bool {
    use NodeEnum as N;
    let compares = |name| matches!(words(name)[..], [name] if COMPARISONS.contains(&name));
    match node {
        _ if is_constant(node) => false,
        N::AStar(_) | N::String(_) | N::Integer(_) | N::ColumnRef(_) | N::List(_) => false,
        N::BoolExpr(_) | N::NullTest(_) | N::BooleanTest(_) | N::CoalesceExpr(_) => false,
        N::ResTarget(_) | N::TypeName(_) | N::SortBy(_) | N::SetToDefault(_) => false,
        N::SelectStmt(_) | N::InsertStmt(_) | N::UpdateStmt(_) | N::DeleteStmt(_) => false,
        N::AExpr(operation) => match operation.kind() {
            AExprKind::AexprBetween | AExprKind::AexprNotBetween => false,
            _ => !compares(&operation.name),
        },
        N::SubLink(link) => match link.sub_link_type() {
            SubLinkType::ExistsSublink => false,
            SubLinkType::AnySublink => !link.oper_name.is_empty() && !compares(&link.oper_name),
            _ => true,
        },
        N::FuncCall(call) => {
            call.over.is_some() || !matches!(words(&call.funcname)[..], ["count" | "min" | "max"])
        }
        _ => true,
    }
}
