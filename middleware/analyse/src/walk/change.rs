//! INSERT, UPDATE, DELETE and MERGE.

use pg_query::protobuf::{self as tree, CmdType, OnConflictAction, OverridingKind};
use pg_query::{Node, NodeEnum};
use tiergate_config::Method;

use super::query::{Locking, Visible};
use super::{Walk, kind, kinds, words};
use crate::outline::{Holder, Touch};

/// The table that a statement changes. Reading its columns takes the right to select.
#[derive(Clone, Copy)]
pub(super) struct Target<'t> {
    alias: &'t str,
    index: usize,
    /// How many SELECTs enclose the statement.
    selects: usize,
}

impl<'t> Walk<'t> {
    pub(super) fn insert(&mut self, insert: &'t tree::InsertStmt) {
        let tree::InsertStmt {
            relation,
            cols,
            select_stmt,
            on_conflict_clause,
            returning_clause,
            with_clause,
            r#override,
        } = insert;
        let is_outermost = !self.outline.nests;
        self.enter_with(with_clause);
        self.all(cols);
        if let (true, Some(NodeEnum::SelectStmt(rows))) = (is_outermost, kind(select_stmt)) {
            self.outermost = Some(rows);
        }
        self.maybe(select_stmt);
        self.change(relation, Touch::Insert, Method::Insert, |walk, table, target| {
            let mut uses = vec![target.index];
            if let Some(conflict) = on_conflict_clause {
                uses.push(walk.on_conflict(conflict, table, target));
            }
            if *r#override != OverridingKind::OverridingUserValue as i32 {
                uses.into_iter().for_each(|index| walk.pin_rows(index, cols, select_stmt));
            }
            walk.returning(returning_clause, target);
        });
        self.leave_with(with_clause);
    }

    /// Gives the place of the use that stands for meeting a row that is already there.
    fn on_conflict(
        &mut self,
        conflict: &'t tree::OnConflictClause,
        table: &'t tree::RangeVar,
        target: Target<'t>,
    ) -> usize {
        let tree::OnConflictClause { action, infer, target_list, where_clause, location: _ } =
            conflict;
        let index = if *action == OnConflictAction::OnconflictNothing as i32 {
            self.table(table, Touch::Inspect, Method::Insert)
        } else {
            self.table(table, Touch::Update, Method::Update)
        };
        let mut arbiter = Vec::new();
        if let Some(tree::InferClause { index_elems, where_clause, conname: _, location: _ }) =
            infer.as_deref()
        {
            self.outline.tables[target.index].methods |= Method::Select;
            arbiter.extend(kinds(index_elems).map(|element| match element {
                NodeEnum::IndexElem(element) if element.collation.is_empty() => {
                    element.name.clone()
                }
                _ => String::new(),
            }));
            self.all(index_elems);
            self.maybe(where_clause);
        }
        self.outline.tables[index].arbiter = Some(arbiter);
        self.outline.tables[index].tests_conflict = where_clause.is_some();
        self.assign(index, target_list);
        self.maybe(where_clause);
        index
    }

    pub(super) fn update(&mut self, update: &'t tree::UpdateStmt) {
        let tree::UpdateStmt {
            relation,
            target_list,
            where_clause,
            from_clause,
            returning_clause,
            with_clause,
        } = update;
        self.enter_with(with_clause);
        self.change(relation, Touch::Update, Method::Update, |walk, _, target| {
            walk.assign(target.index, target_list);
            walk.filter(target, from_clause, where_clause);
            walk.returning(returning_clause, target);
        });
        self.leave_with(with_clause);
    }

    pub(super) fn delete(&mut self, delete: &'t tree::DeleteStmt) {
        let tree::DeleteStmt {
            relation,
            using_clause,
            where_clause,
            returning_clause,
            with_clause,
        } = delete;
        self.enter_with(with_clause);
        self.change(relation, Touch::Delete, Method::Delete, |walk, _, target| {
            walk.filter(target, using_clause, where_clause);
            walk.returning(returning_clause, target);
        });
        self.leave_with(with_clause);
    }

    pub(super) fn merge(&mut self, merge: &'t tree::MergeStmt) {
        let tree::MergeStmt {
            relation,
            source_relation,
            join_condition,
            merge_when_clauses,
            returning_clause,
            with_clause,
        } = merge;
        self.enter_with(with_clause);
        self.change(relation, Touch::Select, Method::Select, |walk, table, target| {
            // Even if every action is DO NOTHING, it takes a writer's lock.
            walk.table(table, Touch::Lock { blocks_readers: false }, Method::Select);
            if let Some(source) = source_relation {
                walk.source_item(source, &Locking::default(), &mut Vec::new());
            }
            // Postgres hides rows from a MERGE only if it reads a column of its target.
            walk.outline.merges_blindly |= !names_column_of(target.alias, kind(join_condition));
            walk.maybe(join_condition);
            for clause in kinds(merge_when_clauses) {
                match clause {
                    NodeEnum::MergeWhenClause(clause) => walk.merge_action(clause, table),
                    _ => walk.unknown("an action of this MERGE"),
                }
            }
            walk.returning(returning_clause, target);
        });
        self.leave_with(with_clause);
    }

    fn merge_action(&mut self, clause: &'t tree::MergeWhenClause, table: &'t tree::RangeVar) {
        let tree::MergeWhenClause {
            match_kind: _,
            command_type: _,
            r#override: _,
            condition,
            target_list,
            values,
        } = clause;
        let index = match clause.command_type() {
            CmdType::CmdInsert => self.table(table, Touch::Insert, Method::Insert),
            CmdType::CmdUpdate => self.table(table, Touch::Update, Method::Update),
            CmdType::CmdDelete => self.table(table, Touch::Delete, Method::Delete),
            _ => self.table(table, Touch::Select, Method::Select),
        };
        self.maybe(condition);
        self.assign(index, target_list);
        self.all(values);
    }

    /// Records a write's table, which no WITH query can hide, and walks the clauses that see it.
    fn change(
        &mut self,
        table: &'t Option<tree::RangeVar>,
        touch: Touch,
        method: Method,
        clauses: impl FnOnce(&mut Self, &'t tree::RangeVar, Target<'t>),
    ) {
        let Some(table) = table else { return self.unknown("a write with no table") };
        let index = self.table(table, touch, method);
        self.outline.sources += usize::from(touch != Touch::Insert);
        let alias = table.alias.as_ref().map_or(&table.relname, |alias| &alias.aliasname);
        for name in [alias, "excluded"] {
            self.alias(name, Holder::Table(index));
        }
        let target = Target { alias, index, selects: self.selects };
        let outer = self.target.replace(target);
        clauses(self, table, target);
        self.target = outer;
    }

    fn assign(&mut self, index: usize, targets: &'t [Node]) {
        self.outline.tables[index].assigned.extend(kinds(targets).filter_map(|node| match node {
            NodeEnum::ResTarget(target) => Some(target.name.clone()),
            _ => None,
        }));
        self.all(targets);
    }

    fn filter(&mut self, target: Target<'t>, others: &'t [Node], condition: &'t Option<Box<Node>>) {
        let mut visible = vec![Visible { alias: target.alias, index: target.index }];
        others.iter().for_each(|item| self.source_item(item, &Locking::default(), &mut visible));
        self.pin_where(condition, &visible, others.is_empty());
        self.maybe(condition);
    }

    fn returning(&mut self, clause: &'t Option<tree::ReturningClause>, target: Target<'t>) {
        let Some(tree::ReturningClause { options, exprs }) = clause else { return };
        self.outline.tables[target.index].reports = true;
        // The options give OLD and NEW other names.
        for option in kinds(options) {
            self.outline.tables[target.index].methods |= Method::Select;
            if let NodeEnum::ReturningOption(option) = option {
                self.alias(&option.value, Holder::Row);
            }
        }
        for name in ["old", "new"] {
            self.alias(name, Holder::Row);
        }
        self.all(exprs);
    }

    /// Notes a column reference, in case it reads the table being changed. No name is a star.
    pub(super) fn mention(&mut self, alias: Option<&str>, name: Option<&str>) {
        let Some(target) = self.target else { return };
        let table = &mut self.outline.tables[target.index];
        let is_target = |name| [target.alias, "excluded", "old", "new"].contains(&name);
        let reads = match (alias, name) {
            (Some(alias), _) => is_target(alias),
            (None, None) => self.selects == target.selects,
            (None, Some(name)) => {
                table.mentions.insert(name.into());
                is_target(name) || crate::builtins::is_system_column(name)
            }
        };
        if reads {
            table.methods |= Method::Select;
        }
    }
}

/// Whether a condition surely reads a column of the table called `alias`. It does not look into
/// subqueries, where that name may stand for another.
fn names_column_of(alias: &str, node: Option<&NodeEnum>) -> bool {
    let within = |node| names_column_of(alias, kind(node));
    match node {
        Some(NodeEnum::ColumnRef(column)) => {
            matches!(words(&column.fields)[..], [table, _] if table == alias)
        }
        Some(NodeEnum::BoolExpr(all)) => {
            kinds(&all.args).any(|it| names_column_of(alias, Some(it)))
        }
        Some(NodeEnum::AExpr(operation)) => within(&operation.lexpr) || within(&operation.rexpr),
        Some(NodeEnum::RowExpr(row)) => kinds(&row.args).any(|it| names_column_of(alias, Some(it))),
        Some(NodeEnum::CoalesceExpr(all)) => {
            kinds(&all.args).any(|it| names_column_of(alias, Some(it)))
        }
        Some(NodeEnum::NullTest(test)) => within(&test.arg),
        Some(NodeEnum::TypeCast(cast)) => within(&cast.arg),
        Some(NodeEnum::FuncCall(call)) => {
            kinds(&call.args).any(|it| names_column_of(alias, Some(it)))
        }
        _ => false,
    }
}
