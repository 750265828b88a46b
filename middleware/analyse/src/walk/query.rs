//! SELECT, FROM and WITH.

use pg_query::protobuf as tree;
use pg_query::{Node, NodeEnum};
use tiergate_config::{Method, Methods};

use super::late::computes_output;
use super::{Walk, kind, kinds};
use crate::LockWait;
use crate::builtins::ANY_ARGUMENTS;
use crate::names::Written;
use crate::outline::{Holder, Touch};

/// pg_dump's count of subscriptions. Any other use of that catalog could show a password.
const DUMP_SUBSCRIPTIONS: &str = "SELECT count(*) FROM pg_subscription \
    WHERE subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())";

/// Which items of a FROM list have their rows locked.
#[derive(Default)]
pub(super) struct Locking<'t> {
    all: bool,
    aliases: Vec<&'t str>,
}

impl Locking<'_> {
    fn covers(&self, alias: &str) -> bool {
        self.all || self.aliases.contains(&alias)
    }
}

/// A table in a FROM list, under the name by which WHERE knows its own columns.
pub(super) struct Visible<'t> {
    pub alias: &'t str,
    pub index: usize,
}

impl<'t> Walk<'t> {
    /// The query of PREPARE, DECLARE, COPY or CREATE TABLE AS, which no other query encloses.
    pub(super) fn whole_query(&mut self, query: &'t Option<Box<Node>>) {
        match kind(query) {
            Some(NodeEnum::SelectStmt(select)) => self.outermost_select(select),
            _ => self.maybe(query),
        }
    }

    pub(super) fn outermost_select(&mut self, select: &'t tree::SelectStmt) {
        self.outermost = Some(select);
        self.select(select, &Locking::default());
    }

    pub(super) fn select(&mut self, select: &'t tree::SelectStmt, outer: &Locking<'t>) {
        let tree::SelectStmt {
            distinct_clause,
            into_clause,
            target_list,
            from_clause,
            where_clause,
            group_clause,
            group_distinct: _,
            having_clause,
            window_clause,
            values_lists,
            sort_clause,
            limit_offset,
            limit_count,
            limit_option: _,
            locking_clause,
            with_clause,
            op: _,
            all: _,
            larg,
            rarg,
        } = select;
        self.selects += 1;
        let is_outermost = self.outermost.is_some_and(|outermost| std::ptr::eq(outermost, select));

        self.enter_with(with_clause);
        self.create_from_query(into_clause.as_deref());
        let mut locking = Locking { all: outer.all, aliases: Vec::new() };
        for clause in kinds(locking_clause) {
            let NodeEnum::LockingClause(clause) = clause else { continue };
            let tree::LockingClause { locked_rels, strength: _, wait_policy: _ } = clause;
            let wait = match clause.wait_policy() {
                tree::LockWaitPolicy::LockWaitError => LockWait::NoWait,
                tree::LockWaitPolicy::LockWaitSkip => LockWait::Skip,
                _ => LockWait::Wait,
            };
            let agrees = self.outline.lock_wait.is_none_or(|earlier| earlier == wait);
            self.outline.lock_wait = Some(if agrees { wait } else { LockWait::Wait });
            locking.all |= locked_rels.is_empty();
            locking.aliases.extend(kinds(locked_rels).filter_map(|item| match item {
                NodeEnum::RangeVar(item) => Some(item.relname.as_str()),
                _ => None,
            }));
        }
        let mut visible = Vec::new();
        from_clause.iter().for_each(|item| self.source_item(item, &locking, &mut visible));
        let alone = matches!(from_clause[..], [Node { node: Some(NodeEnum::RangeVar(_)) }]);
        self.pin_where(where_clause, &visible, alone);
        self.outline.may_fail_early |= !(is_outermost && alone && window_clause.is_empty());
        self.outline.nests |= !is_outermost;
        self.outline.has_late_key |=
            !is_outermost && [target_list, values_lists].into_iter().any(|it| computes_output(it));
        for list in
            [distinct_clause, target_list, group_clause, window_clause, values_lists, sort_clause]
        {
            self.all(list);
        }

        for clause in [where_clause, having_clause, limit_offset, limit_count] {
            self.maybe(clause);
        }
        for side in [larg, rarg].into_iter().flatten() {
            self.select(side, &locking);
        }
        self.leave_with(with_clause);
        self.selects -= 1;
    }

    /// Walks one item of a FROM list.
    pub(super) fn source_item(
        &mut self,
        item: &'t Node,
        locking: &Locking<'t>,
        visible: &mut Vec<Visible<'t>>,
    ) {
        use NodeEnum as N;

        self.outline.sources += usize::from(!matches!(item.node, Some(N::JoinExpr(_))));
        self.outline.nests |= !matches!(item.node, Some(N::RangeVar(_) | N::JoinExpr(_)));
        match &item.node {
            Some(N::RangeVar(table)) => self.source_table(table, locking, visible),
            Some(N::JoinExpr(join)) => {
                let tree::JoinExpr {
                    jointype: _,
                    is_natural,
                    larg,
                    rarg,
                    using_clause,
                    join_using_alias,
                    quals,
                    alias,
                    rtindex: _,
                } = &**join;
                let before = visible.len();
                for side in [larg, rarg].into_iter().flatten() {
                    self.source_item(side, locking, visible);
                }
                if alias.is_some() {
                    visible.truncate(before);
                }
                if *is_natural || !using_clause.is_empty() {
                    self.operator(Written::bare("="), [false; 2]);
                }
                self.alias_of(alias, Holder::Row);
                self.alias_of(join_using_alias, Holder::Row);
                self.maybe(quals);
            }
            Some(N::RangeSubselect(item)) => {
                let tree::RangeSubselect { lateral: _, subquery, alias } = &**item;
                let all = locking.covers(alias.as_ref().map_or("", |alias| &alias.aliasname));
                self.alias_of(alias, Holder::Row);
                match kind(subquery) {
                    Some(N::SelectStmt(select)) => {
                        self.select(select, &Locking { all, aliases: Vec::new() });
                    }
                    _ => self.maybe(subquery),
                }
            }
            Some(N::RangeFunction(item)) => {
                let tree::RangeFunction {
                    lateral: _,
                    ordinality: _,
                    is_rowsfrom: _,
                    functions,
                    alias,
                    coldeflist,
                } = item;
                // With no alias, the item takes a name that only the site works out.
                self.alias(alias.as_ref().map_or("", |alias| &alias.aliasname), Holder::Any);
                self.all(functions);
                self.all(coldeflist);
            }
            Some(N::RangeTableSample(item)) => {
                let tree::RangeTableSample { relation, method, args, repeatable, location: _ } =
                    &**item;
                // A sample is drawn by where rows are stored.
                self.outline.system_columns.insert("ctid".into());
                self.outline.calls.insert((super::dotted(method), ANY_ARGUMENTS));
                if let Some(relation) = relation {
                    self.source_item(relation, locking, &mut Vec::new());
                }
                self.all(args);
                self.maybe(repeatable);
            }
            Some(N::RangeTableFunc(item)) => {
                let tree::RangeTableFunc {
                    lateral: _,
                    docexpr,
                    rowexpr,
                    namespaces,
                    columns,
                    alias,
                    location: _,
                } = &**item;
                self.alias_of(alias, Holder::Row);
                self.maybe(docexpr);
                self.maybe(rowexpr);
                self.all(namespaces);
                self.all(columns);
            }
            Some(N::JsonTable(table)) => {
                self.alias_of(&table.alias, Holder::Row);
                self.json_table(table);
            }
            _ => self.unknown("an item of this FROM clause"),
        }
    }

    fn source_table(
        &mut self,
        table: &'t tree::RangeVar,
        locking: &Locking<'t>,
        visible: &mut Vec<Visible<'t>>,
    ) {
        let tree::RangeVar {
            catalogname: _,
            schemaname,
            relname,
            inh: _,
            relpersistence: _,
            alias,
            location: _,
        } = table;
        let name = alias.as_ref().map_or(relname, |alias| &alias.aliasname);
        let is_with = self.with_names.get(relname.as_str()).is_some_and(|&count| count > 0);
        if schemaname.is_empty() && is_with {
            return self.alias(name, Holder::Row);
        }
        if relname == "pg_subscription" && self.is_exactly(DUMP_SUBSCRIPTIONS) {
            return self.outline.counts_subscriptions = true;
        }
        let index = self.table(table, Touch::Select, Method::Select);
        let renames_columns = alias.as_ref().is_some_and(|alias| !alias.colnames.is_empty());
        self.alias(name, if renames_columns { Holder::Row } else { Holder::Table(index) });
        self.outline.may_fail_early |= renames_columns;
        let mut uses = vec![index];
        if locking.covers(name) {
            let methods = Methods::from(Method::Select) | Method::Update;
            uses.push(self.table(table, Touch::Lock { blocks_readers: false }, methods));
        }
        if !renames_columns {
            visible.extend(uses.into_iter().map(|index| Visible { alias: name, index }));
        }
    }

    fn alias_of(&mut self, alias: &'t Option<tree::Alias>, holder: Holder) {
        if let Some(alias) = alias {
            self.alias(&alias.aliasname, holder);
        }
    }

    /// Walks a WITH clause and brings its names into scope. Each query sees those before it, or
    /// with RECURSIVE all of them.
    pub(super) fn enter_with(&mut self, with: &'t Option<tree::WithClause>) {
        let Some(tree::WithClause { ctes, recursive, location: _ }) = with else { return };
        if *recursive {
            with_queries(ctes).for_each(|query| self.declare(&query.ctename));
        }
        for query in with_queries(ctes) {
            let tree::CommonTableExpr {
                ctename,
                aliascolnames: _,
                ctematerialized: _,
                ctequery,
                search_clause: _,
                cycle_clause,
                location: _,
                cterecursive: _,
                cterefcount: _,
                ctecolnames: _,
                ctecoltypes: _,
                ctecoltypmods: _,
                ctecolcollations: _,
            } = query;
            self.outline.nests = true;
            self.maybe(ctequery);
            if let Some(tree::CteCycleClause {
                cycle_col_list: _,
                cycle_mark_column: _,
                cycle_mark_value,
                cycle_mark_default,
                cycle_path_column: _,
                location: _,
                cycle_mark_type: _,
                cycle_mark_typmod: _,
                cycle_mark_collation: _,
                cycle_mark_neop: _,
            }) = cycle_clause.as_deref()
            {
                self.maybe(cycle_mark_value);
                self.maybe(cycle_mark_default);
            }
            if !recursive {
                self.declare(ctename);
            }
        }
    }

    fn declare(&mut self, name: &'t str) {
        *self.with_names.entry(name).or_default() += 1;
    }

    pub(super) fn leave_with(&mut self, with: &'t Option<tree::WithClause>) {
        for query in with.iter().flat_map(|with| with_queries(&with.ctes)) {
            self.with_names.entry(&query.ctename).and_modify(|count| *count -= 1);
        }
    }
}

fn with_queries(nodes: &[Node]) -> impl Iterator<Item = &tree::CommonTableExpr> {
    kinds(nodes).filter_map(|node| match node {
        NodeEnum::CommonTableExpr(query) => Some(&**query),
        _ => None,
    })
}
