//! Recognises the reads that are sure to be brief, and that can run twice or on any connection
//! with no change that a client could see. It goes by tokens, and so admits no call of a function.

use std::sync::Arc;

use pg_query::protobuf::{KeywordKind, ScanToken, Token};
use tiergate_adapters::catalog::Name;

use crate::tokens::{is_any, is_comment};
use crate::{AccessKind, Plan, Statement};

pub fn is_plain(tokens: &[ScanToken]) -> bool {
    use Token::{
        And, As, Ascii40, Ascii41, Ascii42, Ascii44, Ascii45, Ascii46, Ascii61, Bigint, From,
        Iconst, Ident, IntP, Integer, Is, Limit, Not, NullP, Offset, Param, Sconst, Select,
        Typecast, Varchar, Where,
    };
    let mut tokens = tokens.iter().filter(|token| !is_comment(token));
    let Some(mut before) = tokens.next().filter(|first| is_any(first, &[Select])) else {
        return false;
    };
    tokens.all(|token| {
        let before = std::mem::replace(&mut before, token);
        if is_any(token, &[Ascii40]) {
            return is_any(before, &[Where, And, Ascii40]);
        }
        token.keyword_kind == KeywordKind::UnreservedKeyword as i32
            || is_any(token, &[Ident, Param, Iconst, Sconst, NullP])
            || is_any(token, &[As, From, Where, And, Is, Not, Limit, Offset])
            || is_any(token, &[Typecast, IntP, Integer, Bigint, Varchar])
            || is_any(token, &[Ascii41, Ascii42, Ascii44, Ascii45, Ascii46, Ascii61])
    })
}

impl Statement {
    /// The table, if all that it does is to read a row by its primary key. `plan` is its own.
    pub fn read_by_key<'a>(&self, plan: &'a Plan) -> Option<&'a Arc<Name>> {
        let [only] = &plan.accesses[..] else { return None };
        let by_key = only.kind == AccessKind::Read && only.rows.is_some();
        let opaque = plan.writes || plan.calls_function || plan.conceals || plan.whole_site;
        (self.parsed.plain_read && by_key && !opaque).then_some(&only.table)
    }
}

#[cfg(test)]
mod tests {
    fn is_plain(text: &str) -> bool {
        super::is_plain(&crate::parser::scan(text).unwrap())
    }

    #[test]
    fn what_drivers_write_for_a_row_is_plain() {
        for text in [
            "SELECT a FROM t WHERE id = $1",
            r#"SELECT "t"."a", t.name AS b FROM s.t WHERE ("t"."id" = $1::INTEGER) LIMIT 21"#,
            "/* note */ SELECT * FROM t WHERE id = -7 AND part = 'x' AND gone IS NULL",
        ] {
            assert!(is_plain(text), "{text}");
        }
    }

    #[test]
    fn what_could_take_long_or_tell_its_connection_is_not() {
        for text in [
            "SELECT pg_sleep(1) FROM t WHERE id = $1",
            "SELECT a FROM t WHERE id = $1 AND (pg_catalog.pg_backend_pid () = 1)",
            "SELECT CURRENT_TIMESTAMP FROM t WHERE id = $1",
            "SELECT a FROM t WHERE id = $1 OR id = $2",
            "SELECT a FROM t WHERE id = $1 AND (SELECT true)",
            "SELECT a FROM t WHERE id = $1 AND a ~ $2",
            "SELECT a FROM t WHERE id = $1 FOR UPDATE",
            "SELECT a INTO u FROM t WHERE id = $1",
            "DELETE FROM t WHERE id = $1",
        ] {
            assert!(!is_plain(text), "{text}");
        }
    }
}
