//! The lists of built-in functions, against a real server's.

use tiergate_tests::Kind;

use crate::builtins::{self, Builtin};

/// The functions that a query would call by name: not those behind an operator, an index, an
/// aggregate or a type, nor those that administer the server.
const CALLABLE: &str = "
    SELECT DISTINCT proname::text FROM pg_proc
    WHERE pronamespace = 'pg_catalog'::regnamespace AND proname !~ '^(pg_|binary_upgrade_)'
      AND NOT (proargtypes::oid[] || prorettype)
          && '{internal,cstring,cstring[],trigger,event_trigger,language_handler}'::regtype[]::oid[]
      AND oid NOT IN (
          SELECT oprcode FROM pg_operator
          UNION SELECT amproc FROM pg_amproc
          UNION SELECT unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn,
                                    aggminvtransfn, aggmfinalfn]) FROM pg_aggregate
          UNION SELECT unnest(ARRAY[rngcanonical, rngsubdiff]) FROM pg_range
          UNION SELECT typsend FROM pg_type)";

/// Leftovers and internals that Postgres's manual does not offer.
const UNDOCUMENTED: &str = "enum_send getpgusername int4inc int8_sum nameconcatoid \
    plpgsql_validator postgresql_fdw_validator";

#[tokio::test]
async fn every_callable_function_is_allowed_or_is_closed_on_purpose() {
    let database = Kind::Postgres.database("").await;
    let names = database.rows(CALLABLE).await;
    assert!(names.len() > 300, "{names:?}");
    let is_missed = |name: &&String| {
        builtins::function(name).is_none() && UNDOCUMENTED.split(' ').all(|other| other != *name)
    };
    assert_eq!(names.iter().filter(is_missed).collect::<Vec<_>>(), Vec::<&String>::new());

    // Of those that are closed, none is an aggregate, a window function or a pure function.
    let pure = format!("{CALLABLE} AND (provolatile = 'i' OR prokind IN ('a', 'w'))");
    let mut closed = database.rows(&pure).await;
    closed.retain(|name| {
        builtins::function(name)
            .is_some_and(|class| !matches!(class, Builtin::Harmless | Builtin::TransactionIds))
    });
    // One form of it runs a query.
    assert_eq!(closed, ["ts_rewrite"]);
}
