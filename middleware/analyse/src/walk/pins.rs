//! Finds the values that WHERE or VALUES gives to columns. The planner picks out the keys.

use pg_query::protobuf::{AExprKind, BoolExprType};
use pg_query::{Node, NodeEnum};

use super::query::Visible;
use super::{Walk, kind, kinds, plain_type, word, words};
use crate::keys::{KeyType, MAX_KEYS, Source, Value};
use crate::outline::Pins;

/// With more tables than this in one FROM list, none is pinned.
const MAX_VISIBLE: usize = 32;

impl<'t> Walk<'t> {
    /// Pins from the terms of a conjunction. A bare column counts only if its table is `alone`.
    pub(super) fn pin_where(
        &mut self,
        condition: &'t Option<Box<Node>>,
        visible: &[Visible<'t>],
        alone: bool,
    ) {
        let condition = kind(condition).filter(|_| visible.len() <= MAX_VISIBLE);
        let mut terms: Vec<_> = condition.into_iter().collect();
        while let Some(term) = terms.pop() {
            if let NodeEnum::BoolExpr(both) = term
                && both.boolop() == BoolExprType::AndExpr
            {
                terms.extend(kinds(&both.args));
            }
            let Some((alias, column, values)) = self.equality(term) else { continue };
            for table in visible.iter().filter(|table| alias.map_or(alone, |a| a == table.alias)) {
                let pin = (column.to_owned(), values.clone());
                match &mut self.outline.tables[table.index].pins {
                    Pins::Where(columns) => columns.push(pin),
                    other => *other = Pins::Where(vec![pin]),
                }
            }
        }
    }

    /// `alias.column = value`, either way round, or `alias.column IN (values)`.
    fn equality(&self, term: &'t NodeEnum) -> Option<(Option<&'t str>, &'t str, Vec<Value>)> {
        let NodeEnum::AExpr(term) = term else { return None };
        if !matches!(words(&term.name)[..], ["="] | ["pg_catalog", "="]) {
            return None;
        }
        let (column, values) = match (term.kind(), kind(&term.lexpr)?, kind(&term.rexpr)?) {
            (AExprKind::AexprOp, NodeEnum::ColumnRef(column), value)
            | (AExprKind::AexprOp, value, NodeEnum::ColumnRef(column)) => {
                (column, vec![self.value(value)?])
            }
            (AExprKind::AexprIn, NodeEnum::ColumnRef(column), NodeEnum::List(list))
                if list.items.len() <= MAX_KEYS =>
            {
                (column, kinds(&list.items).map(|item| self.value(item)).collect::<Option<_>>()?)
            }
            _ => return None,
        };
        match &column.fields[..] {
            [name] => Some((None, word(name)?, values)),
            [alias, name] => Some((Some(word(alias)?), word(name)?, values)),
            _ => None,
        }
    }

    pub(super) fn pin_rows(&mut self, index: usize, targets: &[Node], query: &Option<Box<Node>>) {
        let Some(NodeEnum::SelectStmt(query)) = kind(query) else { return };
        if !(1..=MAX_KEYS).contains(&query.values_lists.len()) {
            return;
        }
        let columns = kinds(targets).map(|target| match target {
            NodeEnum::ResTarget(target) if target.indirection.is_empty() => target.name.clone(),
            _ => String::new(),
        });
        // A star spreads over several columns, so the values after it are not where they seem.
        let is_placed =
            |item: &&NodeEnum| !matches!(item, NodeEnum::ColumnRef(_) | NodeEnum::AIndirection(_));
        let rows = kinds(&query.values_lists).map(|row| match row {
            NodeEnum::List(row) => {
                kinds(&row.items).take_while(is_placed).map(|item| self.value(item)).collect()
            }
            _ => Vec::new(),
        });
        self.outline.tables[index].pins =
            Pins::Rows { columns: columns.collect(), rows: rows.collect() };
    }

    fn value(&self, node: &NodeEnum) -> Option<Value> {
        let source = match node {
            NodeEnum::AConst(constant) => self.literal_at(constant.location)?,
            NodeEnum::ParamRef(parameter) => Source::Parameter {
                index: usize::try_from(parameter.number).ok()?.checked_sub(1)?,
                repeated: false,
            },
            NodeEnum::TypeCast(cast) => {
                let inner = self.value(kind(&cast.arg)?).filter(|inner| inner.cast.is_none())?;
                let cast = KeyType::of_name(plain_type(cast.type_name.as_ref()?)?)?;
                return Some(Value { source: inner.source, cast: Some(cast) });
            }
            _ => return None,
        };
        Some(Value { source, cast: None })
    }

    /// The literal at this byte, or just after a minus sign there.
    fn literal_at(&self, location: i32) -> Option<Source> {
        let super::Source { text, offset, literals } = *self.source;
        let location = usize::try_from(location).ok()?;
        let index = literals.partition_point(|span| (span.start as usize) < offset + location);
        match text.get(location..literals.get(index)?.start as usize - offset)?.trim_ascii_end() {
            "" => Some(Source::Literal { index, negated: false }),
            "-" => Some(Source::Literal { index, negated: true }),
            _ => None,
        }
    }

    pub(super) fn mark_repeated_parameters(&mut self) {
        let mark = |value: &mut Value| {
            if let Source::Parameter { index, repeated } = &mut value.source {
                let uses = i32::try_from(*index + 1).ok().and_then(|n| self.parameters.get(&n));
                *repeated = uses != Some(&1);
            }
        };
        for table in &mut self.outline.tables {
            match &mut table.pins {
                Pins::None => {}
                Pins::Where(pins) => pins.iter_mut().flat_map(|pin| &mut pin.1).for_each(mark),
                Pins::Rows { columns: _, rows } => {
                    rows.iter_mut().flatten().flatten().for_each(mark)
                }
            }
        }
    }
}
