//! Function calls, and the built-ins whose arguments say what they touch.

use pg_query::protobuf::{self as tree, a_const::Val};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::SqlError;
use tiergate_config::Method;

use super::{Walk, dotted, words};
use crate::SetConfig;
use crate::builtins::{self, Builtin};
use crate::names::Written;
use crate::outline::Touch;

/// pg_dump sets this one setting by way of a query, so as to skip servers that lack it.
const DUMP_SETTING: &str = "restrict_nonsystem_relation_kind";

impl<'t> Walk<'t> {
    pub(super) fn call(&mut self, call: &'t tree::FuncCall) {
        let tree::FuncCall {
            funcname,
            args,
            agg_order,
            agg_filter,
            over,
            agg_within_group,
            agg_star: _,
            agg_distinct: _,
            func_variadic: _,
            funcformat: _,
            location: _,
        } = call;
        let name = dotted(funcname);
        if name.schema.as_deref().is_none_or(|schema| schema == "pg_catalog")
            && builtins::function(&name.name) == Some(Builtin::ByArguments)
        {
            self.by_arguments(&name.name, args);
        }
        let ordered = if *agg_within_group { agg_order.len() } else { 0 };
        self.outline.calls.insert((name, args.len() + ordered));
        self.all(args);
        self.all(agg_order);
        self.maybe(agg_filter);
        self.window(over.as_deref());
    }

    fn by_arguments(&mut self, function: &str, arguments: &'t [Node]) {
        let (touch, method) = match function {
            "set_config" => return self.set_config(arguments),
            "nextval" => (Touch::Advance, Method::Insert),
            "setval" => (Touch::Advance, Method::Update),
            _ => (Touch::Measure, Method::Select),
        };
        match arguments.first().and_then(|first| self.relation_argument(first)) {
            Some(name) => drop(self.add(name, touch, method)),
            None => self.unknown(format!("{function}() of anything but a constant name")),
        }
    }

    /// The relation that an argument names. A serial column's sequence stands for its table.
    fn relation_argument(&mut self, argument: &'t Node) -> Option<Written> {
        if let Some(NodeEnum::FuncCall(call)) = &argument.node
            && let ["pg_get_serial_sequence"] | ["pg_catalog", "pg_get_serial_sequence"] =
                words(&call.funcname)[..]
        {
            self.resolves_late = true;
            return Written::from_text(self.string(call.args.first()?, &["text"])?);
        }
        Written::from_text(self.string(argument, &["regclass"])?)
    }

    fn set_config(&mut self, arguments: &'t [Node]) {
        let dump = format!(
            "SELECT set_config(name, 'view, foreign-table', false) \
             FROM pg_settings WHERE name = '{DUMP_SETTING}'"
        );
        if let [name, _, local] = arguments
            && let Some(Val::Boolval(local)) = self.constant(local, &["bool"])
            && let Some(name) = self
                .string(name, &["text"])
                .or_else(|| self.is_exactly(&dump).then_some(DUMP_SETTING))
        {
            let set = SetConfig { name: name.to_ascii_lowercase(), local: local.boolval };
            return self.outline.sets.push(set);
        }
        self.refuse(
            SqlError::refused("cannot tell what this call of set_config() would set")
                .with_hint("Write the setting's name as a string, and is_local as true or false."),
        );
    }
}
