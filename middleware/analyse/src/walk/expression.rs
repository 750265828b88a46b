//! Expressions, and the small clauses that hold them.

use pg_query::protobuf::{self as tree, AExprKind, SubLinkType, a_const::Val};
use pg_query::{Node, NodeEnum};

use super::query::Locking;
use super::{Walk, dotted, kind, word, words};
use crate::names::Written;
use crate::outline::{Field, Holder, OperatorUse};

impl<'t> Walk<'t> {
    pub(super) fn all(&mut self, nodes: &'t [Node]) {
        nodes.iter().for_each(|node| self.node(node));
    }

    pub(super) fn maybe(&mut self, node: &'t Option<Box<Node>>) {
        if let Some(node) = node {
            self.node(node);
        }
    }

    pub(super) fn node(&mut self, node: &'t Node) {
        if let Some(node) = &node.node {
            self.expression(node);
        }
    }

    pub(super) fn expression(&mut self, node: &'t NodeEnum) {
        use NodeEnum as N;
        self.outline.has_values |= matches!(node, N::AConst(_) | N::ParamRef(_));
        self.outline.may_fail_early |= super::fallible::may_fail(node);
        self.outline.has_late_key |= super::late::has_late_key(node);
        self.outline.needs_custom_plan |= super::late::needs_custom_plan(node);
        self.outline.has_operation |= matches!(node, N::AExpr(_));
        match node {
            N::AConst(_) | N::AStar(_) | N::String(_) | N::Integer(_) | N::Float(_) => {}
            N::Boolean(_) | N::BitString(_) | N::SetToDefault(_) | N::SqlvalueFunction(_) => {}
            N::CurrentOfExpr(_) => {}
            N::ParamRef(tree::ParamRef { number, location: _ }) => {
                *self.parameters.entry(*number).or_default() += 1;
            }
            N::ColumnRef(tree::ColumnRef { fields, location: _ }) => self.column(fields),
            N::List(tree::List { items }) => self.all(items),
            N::TypeName(name) => self.type_name(Some(name)),
            N::FuncCall(call) => self.call(call),
            N::AExpr(node) => self.operation(node),
            N::WindowDef(node) => self.window(Some(node)),
            N::SelectStmt(node) => self.select(node, &Locking::default()),
            N::InsertStmt(node) => self.insert(node),
            N::UpdateStmt(node) => self.update(node),
            N::DeleteStmt(node) => self.delete(node),
            N::MergeStmt(node) => self.merge(node),
            N::BoolExpr(node) => {
                let tree::BoolExpr { xpr: _, boolop: _, args, location: _ } = &**node;
                self.all(args);
            }
            N::SubLink(node) => {
                let tree::SubLink {
                    xpr: _,
                    sub_link_type,
                    sub_link_id: _,
                    testexpr,
                    oper_name,
                    subselect,
                    location: _,
                } = &**node;
                let untyped = [is_untyped(testexpr), false];
                if !oper_name.is_empty() {
                    self.operator(dotted(oper_name), untyped);
                } else if *sub_link_type == SubLinkType::AnySublink as i32 {
                    self.operator(Written::bare("="), untyped);
                }
                self.maybe(testexpr);
                self.maybe(subselect);
            }
            N::TypeCast(node) => {
                let tree::TypeCast { arg, type_name, location: _ } = &**node;
                self.maybe(arg);
                self.type_name(type_name.as_ref());
            }
            N::CollateClause(node) => {
                let tree::CollateClause { arg, collname: _, location: _ } = &**node;
                self.maybe(arg);
            }
            N::AIndices(node) => {
                let tree::AIndices { is_slice: _, lidx, uidx } = &**node;
                self.maybe(lidx);
                self.maybe(uidx);
            }
            N::AIndirection(node) => {
                let tree::AIndirection { arg, indirection } = &**node;
                for name in words(indirection) {
                    self.system_column(name);
                    self.outline.fields.insert(Field { name: name.into(), of: Holder::Any });
                }
                self.maybe(arg);
                self.all(indirection);
            }
            N::AArrayExpr(tree::AArrayExpr {
                elements,
                list_start: _,
                list_end: _,
                location: _,
            }) => {
                self.all(elements);
            }
            N::ResTarget(node) => {
                let tree::ResTarget { name: _, indirection, val, location: _ } = &**node;
                self.all(indirection);
                self.maybe(val);
            }
            N::MultiAssignRef(node) => {
                let tree::MultiAssignRef { source, colno: _, ncolumns: _ } = &**node;
                self.maybe(source);
            }
            N::SortBy(node) => {
                let tree::SortBy { node, sortby_dir: _, sortby_nulls: _, use_op, location: _ } =
                    &**node;
                if !use_op.is_empty() {
                    self.operator(dotted(use_op), [false; 2]);
                }
                let known = self.outline.column_names.len();
                self.maybe(node);
                // A bare name here may be an output's, and sorting by it cannot fail.
                if matches!(kind(node), Some(N::ColumnRef(column)) if column.fields.len() == 1) {
                    self.outline.column_names.truncate(known);
                }
            }
            N::NamedArgExpr(node) => {
                let tree::NamedArgExpr { xpr: _, arg, name: _, argnumber: _, location: _ } =
                    &**node;
                self.maybe(arg);
            }
            N::CaseExpr(node) => {
                let tree::CaseExpr {
                    xpr: _,
                    casetype: _,
                    casecollid: _,
                    arg,
                    args,
                    defresult,
                    location: _,
                } = &**node;
                if arg.is_some() {
                    self.operator(Written::bare("="), [false, true]);
                }
                self.maybe(arg);
                self.all(args);
                self.maybe(defresult);
            }
            N::CaseWhen(node) => {
                let tree::CaseWhen { xpr: _, expr, result, location: _ } = &**node;
                self.maybe(expr);
                self.maybe(result);
            }
            N::RowExpr(node) => {
                let tree::RowExpr {
                    xpr: _,
                    args,
                    row_typeid: _,
                    row_format: _,
                    colnames: _,
                    location: _,
                } = &**node;
                self.all(args);
            }
            N::CoalesceExpr(node) => {
                let tree::CoalesceExpr {
                    xpr: _,
                    coalescetype: _,
                    coalescecollid: _,
                    args,
                    location: _,
                } = &**node;
                self.all(args);
            }
            N::MinMaxExpr(node) => {
                let tree::MinMaxExpr {
                    xpr: _,
                    minmaxtype: _,
                    minmaxcollid: _,
                    inputcollid: _,
                    op: _,
                    args,
                    location: _,
                } = &**node;
                self.all(args);
            }
            N::NullTest(node) => {
                let tree::NullTest { xpr: _, arg, nulltesttype: _, argisrow: _, location: _ } =
                    &**node;
                self.maybe(arg);
            }
            N::BooleanTest(node) => {
                let tree::BooleanTest { xpr: _, arg, booltesttype: _, location: _ } = &**node;
                self.maybe(arg);
            }
            N::GroupingFunc(node) => {
                let tree::GroupingFunc { xpr: _, args, refs: _, agglevelsup: _, location: _ } =
                    &**node;
                self.all(args);
            }
            N::GroupingSet(tree::GroupingSet { kind: _, content, location: _ }) => {
                self.all(content)
            }
            N::IndexElem(node) => {
                let tree::IndexElem {
                    name: _,
                    expr,
                    indexcolname: _,
                    collation: _,
                    opclass: _,
                    opclassopts: _,
                    ordering: _,
                    nulls_ordering: _,
                } = &**node;
                self.maybe(expr);
            }
            N::ColumnDef(node) => self.column_definition(node),
            other => self.document(other),
        }
    }

    fn column(&mut self, fields: &'t [Node]) {
        // A star has no word.
        let mut parts = fields.iter().rev().map(word);
        let (name, alias) = (parts.next().flatten(), parts.next().flatten());
        if let (Some(alias), Some(name)) = (alias, name) {
            self.qualified.insert((alias, name));
        }
        self.outline.column_names.extend(name.map(String::from));
        name.into_iter().for_each(|name| self.system_column(name));
        self.mention(alias, name);
    }

    pub(super) fn system_column(&mut self, name: &str) {
        self.outline.reads_transaction_ids |= matches!(name, "xmin" | "xmax");
        if name != "tableoid" && crate::builtins::is_system_column(name) {
            self.outline.system_columns.insert(name.to_ascii_lowercase());
        }
    }

    fn operation(&mut self, node: &'t tree::AExpr) {
        let tree::AExpr {
            kind: _,
            name,
            lexpr,
            rexpr,
            rexpr_list_start: _,
            rexpr_list_end: _,
            location: _,
        } = node;
        let untyped = [is_untyped(lexpr), is_untyped(rexpr)];
        match node.kind() {
            AExprKind::AexprBetween
            | AExprKind::AexprNotBetween
            | AExprKind::AexprBetweenSym
            | AExprKind::AexprNotBetweenSym => {
                for name in ["<", "<=", ">", ">="] {
                    self.operator(Written::bare(name), untyped);
                }
            }
            _ => {
                let used = OperatorUse { name: dotted(name), untyped, is_prefix: lexpr.is_none() };
                self.outline.operators.insert(used);
            }
        }
        self.maybe(lexpr);
        self.maybe(rexpr);
    }

    pub(super) fn operator(&mut self, name: Written, untyped: [bool; 2]) {
        self.outline.operators.insert(OperatorUse { name, untyped, is_prefix: false });
    }

    pub(super) fn type_name(&mut self, name: Option<&'t tree::TypeName>) {
        let Some(tree::TypeName {
            names,
            type_oid: _,
            setof: _,
            pct_type: _,
            typmods,
            typemod: _,
            array_bounds: _,
            location: _,
        }) = name
        else {
            return;
        };
        self.outline.types.insert(dotted(names));
        self.all(typmods);
    }

    pub(super) fn window(&mut self, window: Option<&'t tree::WindowDef>) {
        let Some(tree::WindowDef {
            name: _,
            refname: _,
            partition_clause,
            order_clause,
            frame_options: _,
            start_offset,
            end_offset,
            location: _,
        }) = window
        else {
            return;
        };
        self.all(partition_clause);
        self.all(order_clause);
        self.maybe(start_offset);
        self.maybe(end_offset);
    }
}

/// Whether an operand, or a member of it, takes whatever type an operator wants.
fn is_untyped(node: &Option<Box<Node>>) -> bool {
    fn check(node: &NodeEnum) -> bool {
        match node {
            NodeEnum::AConst(constant) => matches!(constant.val, None | Some(Val::Sval(_))),
            NodeEnum::ParamRef(_) => true,
            NodeEnum::CollateClause(clause) => is_untyped(&clause.arg),
            NodeEnum::List(list) => super::kinds(&list.items).any(check),
            NodeEnum::RowExpr(row) => super::kinds(&row.args).any(check),
            _ => false,
        }
    }
    kind(node).is_some_and(check)
}
