//! Queries: SELECT, VALUES and set operations.

use pg_query::protobuf::{LimitOption, SelectStmt, SetOperation, SortBy, SortByDir, SortByNulls};
use pg_query::{Node, NodeEnum};

use super::coerce::common_type;
use super::compare::Purpose;
use super::guard::FENCE;
use super::scope::{self, Field, Place};
use super::tree::{self, each, required};
use super::{Expr, Form, Translator, aggregate, list};
use crate::error::{Result, error, fail, refuse_if};
use crate::value::cast::Context;
use crate::value::{Kind, Type};

/// A SELECT whose outputs are not yet written out, so that its user can still convert them.
#[derive(Default)]
pub struct Query {
    pub with: String,
    pub outputs: Vec<Field>,
    /// From FROM to HAVING.
    pub tail: String,
    /// ORDER BY and LIMIT.
    pub end: String,
    /// Whether it calls a volatile function, and so must not be merged into an outer query.
    pub volatile: bool,
}

pub struct Sort {
    pub value: Expr,
    descending: bool,
    nulls_first: bool,
    /// The output that it names, if it does.
    output: Option<usize>,
}

/// An entry of the output list, with `*` expanded.
pub enum Target<'a> {
    Node(String, &'a Node),
    /// A field, and the level that it belongs to.
    Field(usize, Field),
}

/// Output columns are named by position.
fn columns<S: AsRef<str>>(values: impl IntoIterator<Item = S>) -> String {
    let columns = list(
        values.into_iter().enumerate().map(|(index, sql)| format!("{} AS c{index}", sql.as_ref())),
    );
    if columns.is_empty() { "NULL".to_owned() } else { columns }
}

impl Query {
    pub fn render(&self) -> String {
        let outputs = columns(self.outputs.iter().map(|field| field.value.raw()));
        format!("{}SELECT {outputs}{}{}", self.with, self.tail, self.end)
    }

    /// As a subquery in FROM.
    pub fn render_nested(&self) -> String {
        if self.volatile {
            format!("SELECT * FROM ({}) LIMIT -1 OFFSET 0", self.render())
        } else {
            self.render()
        }
    }

    /// As an arm of a set operation, giving checked values that are ready to compare if `keyed`.
    pub fn render_arm(&self, keyed: bool) -> Result<String> {
        let values = self.outputs.iter().map(|field| {
            if keyed {
                field.value.checked().key(Purpose::Equality)
            } else {
                Ok(field.value.sql.clone())
            }
        });
        let sql = format!(
            "{}SELECT {}{}{}",
            self.with,
            columns(values.collect::<Result<Vec<_>>>()?),
            self.tail,
            self.end
        );
        Ok(if self.with.is_empty() && self.end.is_empty() {
            sql
        } else {
            format!("SELECT * FROM ({sql})")
        })
    }
}

impl Sort {
    pub fn new(value: Expr, sort: &SortBy) -> Result<Self> {
        refuse_if(sort.sortby_dir() == SortByDir::SortbyUsing, "ORDER BY ... USING")?;
        let descending = sort.sortby_dir() == SortByDir::SortbyDesc;
        let nulls_first = match sort.sortby_nulls() {
            SortByNulls::SortbyNullsFirst => true,
            SortByNulls::SortbyNullsLast => false,
            _ => descending,
        };
        Ok(Self { value, descending, nulls_first, output: None })
    }

    pub fn ascending(value: Expr) -> Self {
        Self { value, descending: false, nulls_first: false, output: None }
    }

    pub fn clause(order: &[Self]) -> Result<String> {
        let terms = order.iter().map(|sort| {
            let nulls = match (&sort.value.form, sort.nulls_first) {
                // Saying nothing lets SQLite walk an index.
                (Form::Stored { not_null: true, .. }, _) => "",
                (_, true) => " NULLS FIRST",
                (_, false) => " NULLS LAST",
            };
            Ok(format!(
                "{}{}{nulls}",
                sort.value.key(Purpose::Order)?,
                if sort.descending { " DESC" } else { "" }
            ))
        });
        let terms = list(terms.collect::<Result<Vec<_>>>()?);
        Ok(if terms.is_empty() { terms } else { format!(" ORDER BY {terms}") })
    }
}

impl Target<'_> {
    fn name(&self) -> &str {
        match self {
            Self::Node(name, _) | Self::Field(_, Field { name, .. }) => name,
        }
    }
}

fn bare_name(node: &Node) -> Option<&str> {
    match &node.node {
        Some(NodeEnum::ColumnRef(column)) if column.fields.len() == 1 => {
            tree::strings(&column.fields).pop()
        }
        _ => None,
    }
}

/// The outputs that a term of ORDER BY or GROUP BY names, by position or by name.
fn named_outputs<'a>(
    node: &Node,
    names: impl ExactSizeIterator<Item = &'a str>,
) -> Result<Vec<usize>> {
    if let Some(NodeEnum::AConst(_)) = node.node {
        let position = tree::integer(node)
            .ok_or_else(|| error!("42601", "non-integer constant in ORDER BY or GROUP BY"))?;
        return match usize::try_from(position) {
            Ok(position) if (1..=names.len()).contains(&position) => Ok(vec![position - 1]),
            _ => fail!("42P10", "position {position} is not in select list"),
        };
    }
    let wanted = bare_name(node);
    Ok(names
        .enumerate()
        .filter(|&(_, name)| Some(name) == wanted)
        .map(|(index, _)| index)
        .collect())
}

impl Translator<'_> {
    pub(super) fn select(&mut self, select: &SelectStmt) -> Result<Query> {
        refuse_if(select.into_clause.is_some(), "SELECT INTO")?;
        refuse_if(select.limit_option() == LimitOption::WithTies, "WITH TIES")?;
        let (volatile_calls, sources) = (self.volatile_calls, self.guarding.sources);
        let mut query = self.in_level(|this| {
            let with = this.with(&select.with_clause)?;
            let query = match select.op() {
                SetOperation::SetopNone if select.values_lists.is_empty() => {
                    this.plain_select(select)?
                }
                SetOperation::SetopNone => this
                    .values(&select.values_lists)
                    .and_then(|query| this.sort_result(query, select))?,
                _ => {
                    this.set_operation(select).and_then(|query| this.sort_result(query, select))?
                }
            };
            let mut limit = this.limit(select)?;
            if this.guarding.sources > sources && select.limit_offset.is_none() {
                limit += if limit.is_empty() { FENCE } else { " OFFSET 0" };
            }
            Ok(Query { with, end: query.end + &limit, ..query })
        })?;
        query.volatile = self.volatile_calls > volatile_calls;
        Ok(query)
    }

    /// A query of all the columns of the subquery `sql`, which are like `fields`.
    fn over_subquery(&mut self, sql: &str, fields: &[Field]) -> Query {
        let alias = self.new_name();
        let outputs =
            fields.iter().enumerate().map(|(index, field)| field.through(&alias, index)).collect();
        Query { outputs, tail: format!(" FROM ({sql}) AS {alias}"), ..Query::default() }
    }

    pub(super) fn wrap(&mut self, query: Query) -> Query {
        self.over_subquery(&query.render_nested(), &query.outputs)
    }

    pub(super) fn settle_outputs(&mut self, outputs: &mut [Field]) -> Result<()> {
        outputs
            .iter_mut()
            .try_for_each(|field| self.settle(field.value.clone()).map(|value| field.value = value))
    }

    pub(super) fn targets<'a>(&mut self, nodes: &'a [Node]) -> Result<Vec<Target<'a>>> {
        let mut targets = Vec::new();
        for target in each!(nodes, ResTarget) {
            let node = required(&target.val)?;
            match &node.node {
                Some(NodeEnum::ColumnRef(column))
                    if each!(column.fields, AStar).next().is_some() =>
                {
                    let (level, fields) = match tree::strings(&column.fields).as_slice() {
                        [] if self.level().ranges.is_empty() => {
                            fail!("42601", "SELECT * with no tables specified is not valid")
                        }
                        [] => (self.levels.len() - 1, self.level().fields.as_slice()),
                        qualifier => self.range(qualifier)?,
                    };
                    targets.extend(fields.iter().map(|field| Target::Field(level, field.clone())));
                }
                _ if target.name.is_empty() => {
                    targets.push(Target::Node(tree::column_name(node), node))
                }
                _ => targets.push(Target::Node(target.name.clone(), node)),
            }
            if targets.len() > 1664 {
                fail!("54011", "target lists can have at most 1664 entries");
            }
        }
        Ok(targets)
    }

    pub(super) fn target(&mut self, target: &Target<'_>) -> Result<Field> {
        let value = match target {
            Target::Node(_, node) => self.expression(node)?,
            Target::Field(level, field) => self.use_field(*level, field.clone()),
        };
        Ok(Field::new(target.name(), value))
    }

    fn plain_select(&mut self, select: &SelectStmt) -> Result<Query> {
        let mut tail = self.tables(&select.from_clause)?;
        self.level().windows =
            each!(select.window_clause, WindowDef).map(|window| (**window).clone()).collect();
        let targets = self.targets(&select.target_list)?;
        let grouping = self.group(&select.group_clause, &targets)?;
        let volatile_calls = self.volatile_calls;
        let outputs = self.in_place(Place::Outputs, |this| {
            targets.iter().map(|target| this.target(target)).collect()
        });
        let mut query = Query {
            outputs: outputs?,
            volatile: self.volatile_calls > volatile_calls,
            ..Query::default()
        };
        tail += &self.filter(&select.where_clause, None)?;
        tail += &grouping;
        if let Some(node) = &select.having_clause {
            let having = self.in_place(Place::Groups, |this| this.condition(node))?;
            // SQLite moves a term that has no aggregate into the WHERE.
            tail += &if self.level().guards.is_empty() {
                format!(" HAVING {having}")
            } else {
                format!(" HAVING CASE WHEN count(*) >= 0 THEN {having} END")
            };
        }
        query.tail = tail;
        let mut order = self.order(&select.sort_clause, &mut query.outputs)?;
        let on = select.distinct_clause.iter().filter(|node| node.node.is_some());
        let on = on
            .map(|node| Ok(self.sort_term(node, &mut query.outputs)?.0))
            .collect::<Result<Vec<_>>>()?;

        let level = self.level();
        if let Some(name) =
            level.ungrouped.first().filter(|_| level.aggregated || select.having_clause.is_some())
        {
            fail!(
                "42803",
                "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
            );
        }
        if !on.is_empty() {
            query = self.distinct_on(query, &on, &mut order)?;
        } else if !select.distinct_clause.is_empty() {
            query = self.distinct(query, &mut order)?;
        } else if query.volatile && order.iter().any(|sort| sort.output.is_some()) {
            // Sort by the very values that are returned.
            query = self.wrap_sorted(query, &mut order, None)?;
        }
        Ok(Query { end: Sort::clause(&order)?, ..query })
    }

    fn group(&mut self, nodes: &[Node], targets: &[Target<'_>]) -> Result<String> {
        let mut keys = Vec::new();
        for node in nodes {
            // Unlike ORDER BY, a name here is first an input column.
            let input = bare_name(node)
                .map(|name| scope::find(&self.level().fields, name).map(|found| found.is_some()));
            let value = match named_outputs(node, targets.iter().map(Target::name))?.split_first() {
                Some((&index, others)) if input.transpose()? != Some(true) => {
                    let Field { name, value } =
                        self.repeatable(|this| this.target(&targets[index]))?;
                    for &other in others {
                        if self.target(&targets[other])?.value.sql != value.sql {
                            fail!("42702", "GROUP BY \"{name}\" is ambiguous");
                        }
                    }
                    value
                }
                _ => self.repeatable(|this| this.expression(node))?,
            };
            let value = self.settle(value)?;
            keys.push(value.key(Purpose::Equality)?);
            self.level().groups.push(value.sql);
        }
        let level = self.level();
        level.aggregated = !keys.is_empty();
        for range in &level.ranges {
            if !range.key.is_empty() && range.key.iter().all(|sql| level.groups.contains(sql)) {
                level.groups.extend(range.fields.iter().map(|field| field.value.sql.clone()));
            }
        }
        Ok(if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", list(keys)) })
    }

    /// The value that a term sorts by, and the output that has the same value.
    fn sort_term(&mut self, node: &Node, outputs: &mut [Field]) -> Result<(Expr, Option<usize>)> {
        let named = named_outputs(node, outputs.iter().map(|field| field.name.as_str()))?;
        let Some(&index) = named.first() else {
            let value = self.in_place(Place::Outputs, |this| this.expression(node))?;
            let output = outputs.iter().position(|field| field.value.sql == value.sql);
            return Ok((self.settle(value)?, output));
        };
        if named.iter().any(|&other| outputs[other].value.sql != outputs[index].value.sql) {
            fail!("42702", "ORDER BY \"{}\" is ambiguous", outputs[index].name);
        }
        self.settle_outputs(&mut outputs[index..=index])?;
        Ok((outputs[index].value.clone(), Some(index)))
    }

    fn order(&mut self, nodes: &[Node], outputs: &mut [Field]) -> Result<Vec<Sort>> {
        let terms = each!(nodes, SortBy).map(|sort| {
            let (value, output) = self.sort_term(required(&sort.node)?, outputs)?;
            Ok(Sort { output, ..Sort::new(value, sort)? })
        });
        terms.collect()
    }

    /// Applies ORDER BY to a VALUES or a set operation.
    fn sort_result(&mut self, mut query: Query, select: &SelectStmt) -> Result<Query> {
        self.level().fields.clone_from(&query.outputs);
        let order = self.order(&select.sort_clause, &mut query.outputs)?;
        refuse_if(
            select.values_lists.is_empty() && order.iter().any(|sort| sort.output.is_none()),
            "an expression in the ORDER BY of a set operation",
        )?;
        query.end = Sort::clause(&order)?;
        Ok(query)
    }

    fn distinct(&mut self, mut query: Query, order: &mut [Sort]) -> Result<Query> {
        self.settle_outputs(&mut query.outputs)?;
        let sql = query.render_arm(true)?.replacen("SELECT", "SELECT DISTINCT", 1);
        let outer = self.over_subquery(&sql, &query.outputs);
        for sort in order {
            let Some(field) = sort.output.and_then(|index| outer.outputs.get(index)) else {
                fail!(
                    "42P10",
                    "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                );
            };
            sort.value = field.value.clone();
        }
        Ok(outer)
    }

    fn distinct_on(&mut self, query: Query, on: &[Expr], order: &mut Vec<Sort>) -> Result<Query> {
        let listed = |sort: &&Sort| on.iter().any(|value| value.sql == sort.value.sql);
        let leading: Vec<_> = order.iter().take_while(listed).collect();
        if leading.len() < order.len()
            && !on.iter().all(|value| leading.iter().any(|sort| sort.value.sql == value.sql))
        {
            fail!(
                "42P10",
                "SELECT DISTINCT ON expressions must match initial ORDER BY expressions"
            );
        }
        refuse_if(query.volatile, "DISTINCT ON with a volatile output")?;
        // Postgres finds the distinct rows by sorting, and the order shows.
        for value in on.iter().filter(|value| value.key(Purpose::Order).is_ok()) {
            if order.iter().all(|sort| sort.value.sql != value.sql) {
                order.push(Sort::ascending(value.clone()));
            }
        }
        let rank = format!("row_number(){}", aggregate::over(on, order, "")?);
        self.wrap_sorted(query, order, Some(rank))
    }

    /// Moves a query into a subquery and points `order` at its columns. With `rank`, keeps only
    /// the rows where that is 1.
    fn wrap_sorted(
        &mut self,
        mut query: Query,
        order: &mut [Sort],
        rank: Option<String>,
    ) -> Result<Query> {
        let width = query.outputs.len();
        for sort in order.iter_mut().filter(|sort| sort.output.is_none()) {
            sort.output = Some(query.outputs.len());
            query.outputs.push(Field::new("", sort.value.clone()));
        }
        let ranked = rank.is_some();
        query.outputs.extend(rank.map(|rank| Field::new("", Expr::new(rank, Kind::Int8))));
        self.settle_outputs(&mut query.outputs)?;
        let mut outer = self.wrap(query);
        if let Some(rank) = outer.outputs.last().filter(|_| ranked) {
            outer.tail += &format!(" WHERE {} = 1", rank.value.sql);
        }
        for sort in order {
            sort.value = outer.outputs[sort.output.unwrap_or_default()].value.clone();
        }
        outer.outputs.truncate(width);
        Ok(outer)
    }

    fn limit(&mut self, select: &SelectStmt) -> Result<String> {
        let mut count = |function: &str, node: &Option<Box<Node>>| {
            let counted = node.as_ref().map(|node| {
                let value = self.expression(node)?;
                Ok(format!(
                    "{function}({})",
                    self.coerce(value, Kind::Int8.into(), Context::Assignment)?.sql
                ))
            });
            counted.transpose() as Result<_>
        };
        Ok(
            match (
                count("pg_limit", &select.limit_count)?,
                count("pg_offset", &select.limit_offset)?,
            ) {
                (None, None) => String::new(),
                (Some(limit), None) => format!(" LIMIT {limit}"),
                (limit, Some(offset)) => {
                    format!(" LIMIT {} OFFSET {offset}", limit.as_deref().unwrap_or("-1"))
                }
            },
        )
    }

    fn values(&mut self, lists: &[Node]) -> Result<Query> {
        let rows = lists
            .iter()
            .map(|row| self.expressions(tree::items(row)))
            .collect::<Result<Vec<_>>>()?;
        let width = rows.first().map_or(0, Vec::len);
        if rows.iter().any(|row| row.len() != width) {
            fail!("42601", "VALUES lists must all be the same length");
        }
        let types =
            (0..width).map(|index| common_type(rows.iter().map(|row| row[index].of), "VALUES"));
        let types = types.collect::<Result<Vec<_>>>()?;
        let rows = rows.into_iter().map(|row| {
            let values =
                row.into_iter().zip(&types).map(|(value, &of)| Ok(self.implicit(value, of)?.sql));
            Ok(format!("({})", list(values.collect::<Result<Vec<_>>>()?)))
        });
        let rows = list(rows.collect::<Result<Vec<_>>>()?);
        let names: Vec<_> = (1..=width).map(|number| format!("column{number}")).collect();
        let fields: Vec<_> = names
            .iter()
            .zip(types)
            .map(|(name, of)| Field::new(name, Expr::new(String::new(), of)))
            .collect();
        Ok(self.over_subquery(&format!("SELECT {} FROM (VALUES {rows})", columns(&names)), &fields))
    }

    fn set_operation(&mut self, select: &SelectStmt) -> Result<Query> {
        let (left, right) =
            (self.select(required(&select.larg)?)?, self.select(required(&select.rarg)?)?);
        // Of equal values that look different, Postgres and DISTINCT keep the first; UNION does not.
        let varies = |field: &Field| {
            matches!(
                field.value.of.kind,
                Kind::Numeric | Kind::Interval | Kind::Bpchar | Kind::Jsonb
            )
        };
        let by_distinct = select.op() == SetOperation::SetopUnion
            && !select.all
            && left.outputs.iter().chain(&right.outputs).any(varies);
        let (sql, fields) = self.combine((select.op(), select.all || by_distinct), left, right)?;
        let query = self.over_subquery(&sql, &fields);
        if by_distinct { self.distinct(query, &mut []) } else { Ok(query) }
    }

    /// The SQL and the columns of a set operation on two translated arms.
    pub(super) fn combine(
        &mut self,
        (operation, all): (SetOperation, bool),
        mut left: Query,
        mut right: Query,
    ) -> Result<(String, Vec<Field>)> {
        let word = match (operation, all) {
            (SetOperation::SetopUnion, true) => "UNION ALL",
            (SetOperation::SetopUnion, false) => "UNION",
            (SetOperation::SetopIntersect, false) => "INTERSECT",
            (SetOperation::SetopExcept, false) => "EXCEPT",
            _ => return Err(crate::error::unsupported("INTERSECT ALL or EXCEPT ALL")),
        };
        if left.outputs.len() != right.outputs.len() {
            fail!("42601", "each {word} query must have the same number of columns");
        }
        let mut fields = Vec::new();
        for (left, right) in left.outputs.iter_mut().zip(&mut right.outputs) {
            let of: Type = common_type([left.value.of, right.value.of], word)?;
            left.value = self.implicit(left.value.clone(), of)?;
            right.value = self.implicit(right.value.clone(), of)?;
            fields.push(Field::new(&left.name, Expr::new(String::new(), of)));
        }
        Ok((format!("{} {word} {}", left.render_arm(!all)?, right.render_arm(!all)?), fields))
    }
}
