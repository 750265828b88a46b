//! The XML and SQL/JSON expressions.

use pg_query::NodeEnum;
use pg_query::protobuf::{self as tree, JsonExprOp};

use super::Walk;
use crate::builtins::ANY_ARGUMENTS;
use crate::names::Written;

impl<'t> Walk<'t> {
    /// The last resort for an expression: what is not known here is not known at all.
    pub(super) fn document(&mut self, node: &'t NodeEnum) {
        use NodeEnum as N;
        match node {
            N::XmlExpr(node) => {
                let tree::XmlExpr {
                    xpr: _,
                    op: _,
                    name: _,
                    named_args,
                    arg_names: _,
                    args,
                    xmloption: _,
                    indent: _,
                    r#type: _,
                    typmod: _,
                    location: _,
                } = &**node;
                self.all(named_args);
                self.all(args);
            }
            N::XmlSerialize(node) => {
                let tree::XmlSerialize { xmloption: _, expr, type_name, indent: _, location: _ } =
                    &**node;
                self.maybe(expr);
                self.type_name(type_name.as_ref());
            }
            N::RangeTableFuncCol(node) => {
                let tree::RangeTableFuncCol {
                    colname: _,
                    type_name,
                    for_ordinality: _,
                    is_not_null: _,
                    colexpr,
                    coldefexpr,
                    location: _,
                } = &**node;
                self.type_name(type_name.as_ref());
                self.maybe(colexpr);
                self.maybe(coldefexpr);
            }
            N::MergeSupportFunc(_) => self.once_a_call("merge_action", &None),
            N::JsonValueExpr(node) => self.json_value(Some(node)),
            N::JsonKeyValue(node) => self.json_pair(Some(node)),
            N::JsonArgument(node) => {
                let tree::JsonArgument { val, name: _ } = &**node;
                self.json_value(val.as_deref());
            }
            N::JsonIsPredicate(node) => {
                let tree::JsonIsPredicate {
                    expr,
                    format: _,
                    item_type: _,
                    unique_keys: _,
                    location: _,
                } = &**node;
                self.maybe(expr);
            }
            N::JsonFuncExpr(node) => {
                let tree::JsonFuncExpr {
                    op: _,
                    column_name: _,
                    context_item,
                    pathspec,
                    passing,
                    output,
                    on_empty,
                    on_error,
                    wrapper: _,
                    quotes: _,
                    location: _,
                } = &**node;
                let name = match node.op() {
                    JsonExprOp::JsonExistsOp => "json_exists",
                    JsonExprOp::JsonQueryOp => "json_query",
                    _ => "json_value",
                };
                self.once_a_call(name, output);
                self.json_value(context_item.as_deref());
                self.maybe(pathspec);
                self.all(passing);
                self.json_behaviour(on_empty.as_deref());
                self.json_behaviour(on_error.as_deref());
            }
            N::JsonTableColumn(node) => {
                let tree::JsonTableColumn {
                    coltype: _,
                    name: _,
                    type_name,
                    pathspec,
                    format: _,
                    wrapper: _,
                    quotes: _,
                    columns,
                    on_empty,
                    on_error,
                    location: _,
                } = &**node;
                self.type_name(type_name.as_ref());
                self.json_path(pathspec.as_deref());
                self.all(columns);
                self.json_behaviour(on_empty.as_deref());
                self.json_behaviour(on_error.as_deref());
            }
            N::JsonParseExpr(node) => {
                let tree::JsonParseExpr { expr, output, unique_keys: _, location: _ } = &**node;
                self.once_a_call("json", output);
                self.json_value(expr.as_deref());
            }
            N::JsonScalarExpr(node) => {
                let tree::JsonScalarExpr { expr, output, location: _ } = &**node;
                self.once_a_call("json_scalar", output);
                self.maybe(expr);
            }
            N::JsonSerializeExpr(node) => {
                let tree::JsonSerializeExpr { expr, output, location: _ } = &**node;
                self.once_a_call("json_serialize", output);
                self.json_value(expr.as_deref());
            }
            N::JsonObjectConstructor(node) => {
                let tree::JsonObjectConstructor {
                    exprs,
                    output,
                    absent_on_null: _,
                    unique: _,
                    location: _,
                } = node;
                self.once_a_call("json_object", output);
                self.all(exprs);
            }
            N::JsonArrayConstructor(node) => {
                let tree::JsonArrayConstructor { exprs, output, absent_on_null: _, location: _ } =
                    node;
                self.once_a_call("json_array", output);
                self.all(exprs);
            }
            N::JsonArrayQueryConstructor(node) => {
                let tree::JsonArrayQueryConstructor {
                    query,
                    output,
                    format: _,
                    absent_on_null: _,
                    location: _,
                } = &**node;
                self.once_a_call("json_array", output);
                self.maybe(query);
            }
            N::JsonObjectAgg(node) => {
                let tree::JsonObjectAgg { constructor, arg, absent_on_null: _, unique: _ } =
                    &**node;
                self.json_aggregate("json_objectagg", constructor.as_deref());
                self.json_pair(arg.as_deref());
            }
            N::JsonArrayAgg(node) => {
                let tree::JsonArrayAgg { constructor, arg, absent_on_null: _ } = &**node;
                self.json_aggregate("json_arrayagg", constructor.as_deref());
                self.json_value(arg.as_deref());
            }
            _ => self.unknown("a clause of this statement"),
        }
    }

    /// Syntax that an older Postgres reads as a call of any function with this name.
    fn once_a_call(&mut self, name: &str, output: &'t Option<tree::JsonOutput>) {
        self.outline.calls.insert((Written::bare(name), ANY_ARGUMENTS));
        if let Some(tree::JsonOutput { type_name, returning: _ }) = output {
            self.type_name(type_name.as_ref());
        }
    }

    pub(super) fn json_table(&mut self, table: &'t tree::JsonTable) {
        let tree::JsonTable {
            context_item,
            pathspec,
            passing,
            columns,
            on_error,
            alias: _,
            lateral: _,
            location: _,
        } = table;
        self.json_value(context_item.as_deref());
        self.json_path(pathspec.as_deref());
        self.all(passing);
        self.all(columns);
        self.json_behaviour(on_error.as_deref());
    }

    fn json_value(&mut self, value: Option<&'t tree::JsonValueExpr>) {
        if let Some(tree::JsonValueExpr { raw_expr, formatted_expr, format: _ }) = value {
            self.maybe(raw_expr);
            self.maybe(formatted_expr);
        }
    }

    fn json_pair(&mut self, pair: Option<&'t tree::JsonKeyValue>) {
        if let Some(tree::JsonKeyValue { key, value }) = pair {
            self.maybe(key);
            self.json_value(value.as_deref());
        }
    }

    fn json_path(&mut self, path: Option<&'t tree::JsonTablePathSpec>) {
        if let Some(tree::JsonTablePathSpec { string, name: _, name_location: _, location: _ }) =
            path
        {
            self.maybe(string);
        }
    }

    fn json_behaviour(&mut self, behaviour: Option<&'t tree::JsonBehavior>) {
        if let Some(tree::JsonBehavior { btype: _, expr, coerce: _, location: _ }) = behaviour {
            self.maybe(expr);
        }
    }

    fn json_aggregate(&mut self, name: &str, aggregate: Option<&'t tree::JsonAggConstructor>) {
        if let Some(tree::JsonAggConstructor { output, agg_filter, agg_order, over, location: _ }) =
            aggregate
        {
            self.once_a_call(name, output);
            self.maybe(agg_filter);
            self.all(agg_order);
            self.window(over.as_deref());
        }
    }
}
