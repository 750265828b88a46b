//! Recognises the statements whose literals can become parameters with no change that a client
//! could see. It goes by tokens, and accepts only a few plain forms.
//!
//! Every literal must be a small integer, and stand where nothing is worked out from it alone.
//! Postgres would do that while planning, and could fail then even if no row matched.

use pg_query::protobuf::{KeywordKind, ScanToken, Token};

use crate::tokens::{is_any, is_comment};
use crate::{AccessKind, Plan, Statement};

/// Postgres cuts a longer name, with a notice each time that it parses one.
const LONGEST_NAME: i32 = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// A SELECT.
    Rows,
    /// An INSERT, UPDATE or DELETE that returns no rows.
    Change,
}

pub fn classify(tokens: &[ScanToken]) -> Option<Lookup> {
    use Token::{
        And, As, Ascii40, Ascii41, Ascii42, Ascii43, Ascii44, Ascii45, Ascii46, Ascii61,
        CurrentTimestamp, DeleteP, From, Iconst, Ident, Insert, Into, Select, Uescape, Update,
        Values, Where,
    };
    let tokens: Vec<_> = tokens.iter().filter(|token| !is_comment(token)).collect();
    let first = *tokens.first()?;
    let inserts = is_any(first, &[Insert]);
    let is_name = |token: &ScanToken| {
        (is_any(token, &[Ident]) && token.end - token.start <= LONGEST_NAME)
            || (token.keyword_kind == KeywordKind::UnreservedKeyword as i32
                && !is_any(token, &[Uescape]))
    };
    let (mut in_where, mut in_values) = (false, false);
    for (at, token) in tokens.iter().enumerate() {
        in_where |= is_any(token, &[Where]);
        in_values |= inserts && is_any(token, &[Values]);
        let before = |back: usize| at.checked_sub(back).map(|at| tokens[at]);
        let fits = if is_any(token, &[Iconst]) {
            let signed = before(1).is_some_and(|it| is_any(it, &[Ascii45]))
                && !before(2).is_some_and(is_name);
            let (operator, operand) =
                (before(1 + usize::from(signed))?, before(2 + usize::from(signed))?);
            let ends = |next: &&ScanToken| is_any(next, &[Ascii44, Ascii41, And, Where]);
            tokens.get(at + 1).is_none_or(ends)
                && match (inserts, in_where) {
                    (true, _) => is_any(operator, &[Ascii40, Ascii44]),
                    (false, true) => is_any(operator, &[Ascii61]) && is_name(operand),
                    (false, false) => is_any(operator, &[Ascii43, Ascii45]) && is_name(operand),
                }
        } else if in_values && is_any(token, &[Ascii40]) {
            // A function, such as `current_query`, could tell.
            before(1).is_some_and(|it| is_any(it, &[Values, Ascii44]))
        } else if inserts {
            is_name(token)
                || is_any(
                    token,
                    &[Into, Values, CurrentTimestamp, Ascii40, Ascii41, Ascii44, Ascii45, Ascii46],
                )
        } else {
            is_name(token)
                || is_any(
                    token,
                    &[
                        Select, From, Where, And, As, Ascii42, Ascii43, Ascii44, Ascii45, Ascii46,
                        Ascii61,
                    ],
                )
        };
        if !fits {
            return None;
        }
    }
    match is_any(first, &[Select]) {
        true => Some(Lookup::Rows),
        false => is_any(first, &[Insert, Update, DeleteP]).then_some(Lookup::Change),
    }
}

impl Statement {
    /// What kind of lookup it is, if it is one. `plan` is its own, and `text` what it was parsed from.
    pub fn lookup(&self, plan: &Plan, text: &str) -> Option<Lookup> {
        let kind = self.parsed.lookup?;
        let [only] = &plan.accesses[..] else { return None };
        let by_key = only.rows.is_some() || only.kind == AccessKind::Insert;
        // Older servers do not read `0x10` or `1_000` as numbers.
        let decimal =
            self.literals(text).all(|literal| literal.bytes().all(|byte| byte.is_ascii_digit()));
        // A shape leaves out comments, which the site may log or take hints from.
        let mut pairs = text.as_bytes().get(self.range.clone())?.windows(2);
        let plain = decimal && !pairs.any(|pair| matches!(pair, b"/*" | b"--"));
        (by_key && plain && !(plan.calls_function || plan.conceals || plan.whole_site))
            .then_some(kind)
    }

    /// Names its shape, if it is a lookup.
    pub fn shape(&self) -> Option<u64> {
        self.parsed.serial
    }

    pub fn literals<'a>(&'a self, text: &'a str) -> impl Iterator<Item = &'a str> {
        self.literals.iter().filter_map(|at| text.get(at.start as usize..at.end as usize))
    }

    /// Its text, with `$1`, `$2` and so on in place of its literals.
    pub fn template(&self, text: &str) -> Option<String> {
        let (mut template, mut copied) = (String::new(), self.range.start);
        for (index, literal) in self.literals.iter().enumerate() {
            template += text.get(copied..literal.start as usize)?;
            template += &format!("${}", index + 1);
            copied = literal.end as usize;
        }
        Some(template + text.get(copied..self.range.end)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(text: &str) -> Option<Lookup> {
        classify(&crate::parser::scan(text).unwrap())
    }

    #[test]
    fn plain_forms_are_lookups() {
        assert_eq!(
            kind("SELECT a, t.name AS b FROM s.t WHERE id = 7 AND part = -2"),
            Some(Lookup::Rows)
        );
        assert_eq!(
            kind("UPDATE t SET v = v + -5, w = w - 1 WHERE id = 7 -- note"),
            Some(Lookup::Change)
        );
        assert_eq!(
            kind("INSERT INTO t (a, b, c) VALUES (1, -2, CURRENT_TIMESTAMP)"),
            Some(Lookup::Change)
        );
        assert_eq!(kind("DELETE FROM t WHERE id = 7"), Some(Lookup::Change));
    }

    #[test]
    fn a_literal_that_could_mean_something_else_as_a_parameter_rules_one_out() {
        for text in [
            "SELECT a FROM t WHERE id = 7 ORDER BY 1",
            "SELECT a FROM t WHERE id = '7'",
            "SELECT a FROM t WHERE id = 7.0",
            "SELECT a FROM t WHERE id = 3000000000",
            "SELECT a FROM t WHERE id = $1",
            "SELECT a FROM t WHERE id = 2147483647 + 1",
            "SELECT a::numeric(5) FROM t WHERE id = 7",
            "UPDATE t SET small = 100000 WHERE id = 7",
            "UPDATE t SET v = v + 2147483647 * 2 WHERE id = 7",
            "UPDATE t SET v = v + 1 WHERE id = 7 RETURNING v",
            "INSERT INTO t VALUES (1 - 2)",
            "INSERT INTO t VALUES (1, current_query())",
            "INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING",
            "EXPLAIN SELECT a FROM t WHERE id = 7",
        ] {
            assert_eq!(kind(text), None, "{text}");
        }
    }
}
