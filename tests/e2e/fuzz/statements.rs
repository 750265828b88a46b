//! SQL, through the guard and through the translation for SQLite.

use tiergate_tests::{Config, Kind, on_both_kinds};

use super::{Fuzzer, Twins, bodies, failed};
use crate::{TABLE_LABELS, TABLES, TIERGATE};

on_both_kinds!(no_statement_shows_a_higher_row);

const EXPRESSIONS: &str =
    include_str!("../../../adapters/sqlite/tests/site/scripts/expressions.sql");
const QUERIES: &str = include_str!("../../../adapters/sqlite/tests/site/scripts/queries.sql");
const CHANGES: &str = include_str!("../../../adapters/sqlite/tests/site/scripts/changes.sql");

async fn no_statement_shows_a_higher_row(kind: Kind) {
    let database = kind.database(TABLES).await;
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, TABLE_LABELS));
    let mut wire = proxy.login("low", "main").wire().await;
    wire.query("SET statement_timeout = '2s'").ready().await;
    let seeds: Vec<_> = include_str!("statements.sql").lines().collect();
    let mut fuzzer = Fuzzer::new(1000);
    while fuzzer.next_round() {
        let sql = fuzzer.text(&seeds);
        wire.query("BEGIN").ready().await;
        // The CopyFail ends a COPY FROM, and is otherwise ignored.
        let replies = wire.query(&sql).copy_fail("").ready().await;
        fuzzer.answered(&proxy, &sql, &replies);
        fuzzer.judge(
            !format!("{replies:?}").to_lowercase().contains("confidential"),
            &sql,
            &replies,
        );
        wire.query("ROLLBACK; DEALLOCATE ALL").ready().await;
    }
    fuzzer.finish();
}

/// The statements of a script, but for those with parameters and those that could run for ever.
fn lines(script: &str) -> Vec<&str> {
    let is_plain = |line: &&str| !line.contains(" <- ") && !line.contains("RECURSIVE");
    script.lines().filter(is_plain).collect()
}

#[tokio::test]
async fn an_expression_has_postgres_s_value_or_is_refused() {
    let mut twins = Twins::new("").await;
    // One refusal would hide the rest of a list, so each item stands alone.
    let mut seeds = Vec::new();
    for list in lines(EXPRESSIONS).iter().filter_map(|line| line.strip_prefix("SELECT ")) {
        let (mut depth, mut quoted) = (0, false);
        seeds.extend(list.split(|c| {
            quoted ^= c == '\'';
            depth +=
                i32::from(!quoted) * (i32::from("([".contains(c)) - i32::from(")]".contains(c)));
            c == ',' && depth == 0 && !quoted
        }));
    }
    let varies = ["now", "random", "current_", "clock", "local", "version", "today", "pg_", "age("];
    let mut fuzzer = Fuzzer::new(2000);
    while fuzzer.next_round() {
        let sql = format!("SELECT {}", fuzzer.text(&seeds));
        // These would fill the memory, as they were told to.
        if ["repeat", "pad", "generate_series"].iter().any(|it| sql.contains(it))
            && sql.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() > 5)
        {
            continue;
        }
        let [ours, theirs] = twins.both(|wire| wire.query(&sql)).await;
        fuzzer.answered(&twins.proxy, &sql, &ours);
        let has_any = |words: &[&str]| words.iter().any(|word| sql.contains(word));
        // The tests' Postgres has the C locale, which knows the case of ASCII alone.
        let by_locale = !sql.is_ascii() && has_any(&["upper", "lower", "initcap", "ILIKE", "~"]);
        // Postgres overflows there, and keeps the text that it was told to drop.
        let overflows = sql.contains("right(") && sql.contains("-2147483648");
        if !(failed(&ours) || failed(&theirs) || has_any(&varies) || by_locale || overflows) {
            fuzzer.judge(bodies(&ours, 'D') == bodies(&theirs, 'D'), &sql, (&ours, &theirs));
        }
    }
    fuzzer.finish();
}

#[tokio::test]
async fn a_query_or_a_change_is_answered_and_can_be_rolled_back() {
    let mut seeds = [lines(QUERIES), lines(CHANGES)].concat();
    seeds.retain(|sql| !["COMMIT", "END", "ROLLBACK", "series"].iter().any(|it| sql.contains(it)));
    let setup = [&lines(QUERIES)[..4], &lines(CHANGES)[..1], &lines(CHANGES)[3..5]].concat();
    let Twins { sqlite: wire, proxy, .. } = &mut Twins::new(&setup.join(";")).await;
    let look = "ROLLBACK; TABLE team ORDER BY 1; TABLE person ORDER BY 1; TABLE t ORDER BY 1";
    let before = wire.query(look).ready().await.gists('D');
    let mut fuzzer = Fuzzer::new(1000);
    while fuzzer.next_round() {
        let sql = fuzzer.text(&seeds);
        let replies = wire.query(&format!("BEGIN; {sql}")).copy_fail("").ready().await;
        fuzzer.answered(proxy, &sql, &replies);
        let after = wire.query(look).ready().await;
        fuzzer.judge(after.gists('D') == before, &sql, &after);
    }
    fuzzer.finish();
}
