//! The analyser: its tokens, its walk, its keys, and the bodies of functions.

use std::path::Path;
use std::sync::Arc;

use tiergate_adapters::Site;
use tiergate_adapters::catalog::Engine;
use tiergate_adapters::frame::Reader;
use tiergate_adapters::frame::frontend::Arguments;
use tiergate_analyse::{Analyser, Body, Schema, Scope};
use tiergate_config::{RoleId, SiteId};
use tiergate_sqlite::SqliteSite;
use tiergate_tests::{Config, Kind};

use super::{Fuzzer, one_argument, run_with};
use crate::{TABLE_LABELS, TABLES};

/// The scope of `low` at a Postgres site with these tables.
async fn scope(tables: &str, labels: &str) -> (Scope, Arc<Schema>) {
    let file = Kind::Sqlite.database(tables).await;
    let mut catalog = SqliteSite::new("main", &file.path()).catalog().await.unwrap();
    catalog.engine = Engine::Postgres;
    let schema = Arc::new(Schema::new(catalog));
    let keys = format!("url = 'postgres://app@127.0.0.1/unused'\n{labels}");
    let text = Config::three_levels().section("sites.main", &keys).to_string();
    let config = tiergate_config::Config::from_toml(&text, Path::new("tiergate.toml")).unwrap();
    let (label, roles) = (config.labels.find("low").unwrap(), [RoleId::from_index(0)]);
    let schemas = vec![Some(schema.clone())];
    (Scope::new(Arc::new(config), label, &roles, SiteId::from_index(0), None, schemas), schema)
}

/// All that the proxy would act on.
fn verdict(analyser: &Analyser, scope: &Scope, sql: &str) -> Option<String> {
    let script = analyser.parse(sql).ok()?;
    assert!(script.windows(2).all(|pair| pair[0].range.end < pair[1].range.start));
    let one = |statement: &tiergate_analyse::Statement| {
        let plan = analyser.plan(statement, scope).map(|plan| {
            let accesses = plan.accesses.iter();
            let keys = accesses.map(|it| it.keys(statement, sql, &[], &Arguments::NONE));
            format!("{plan:?} {:?}", keys.collect::<Vec<_>>())
        });
        let plan = plan.map_err(|error| error.state);
        format!("{:?} {:?} {plan:?}\n", &sql[statement.range.clone()], statement.command())
    };
    Some(script.iter().map(one).collect())
}

#[tokio::test]
async fn what_was_analysed_before_changes_no_verdict() {
    let (scope, _) = scope(TABLES, TABLE_LABELS).await;
    let seeds: Vec<_> = include_str!("statements.sql").lines().collect();
    let (mut fuzzer, warm) = (Fuzzer::new(4000), Analyser::new(1000));
    seeds.iter().for_each(|sql| assert!(verdict(&warm, &scope, sql).is_some(), "{sql}"));
    while fuzzer.next_round() {
        let sql = fuzzer.text(&seeds);
        fuzzer.attempt(&sql, || {
            let fresh = verdict(&Analyser::new(1000), &scope, &sql);
            assert_eq!(verdict(&warm, &scope, &sql), fresh);
            fresh.is_some()
        });
    }
    fuzzer.finish();
}

#[tokio::test]
async fn every_row_that_postgres_finds_is_among_the_locked_keys() {
    const UUID: &str = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    let tables = format!(
        "CREATE TABLE n (k bigint PRIMARY KEY); INSERT INTO n VALUES (0), (1), (-1), (7), (10), (31);
         CREATE TABLE t (k text PRIMARY KEY); INSERT INTO t VALUES ('a'), ('a '), ('a''b'), ('ab'), ('7');
         CREATE TABLE u (k uuid PRIMARY KEY); INSERT INTO u VALUES ('{UUID}');"
    );
    let (scope, _) = scope(&tables, "tables = { '*' = 'low', unused = 'high' }").await;
    let database = Kind::Postgres.database(&tables).await;
    let (mut postgres, analyser) = (database.owner().wire().await, Analyser::new(1000));
    let keys = |sql: &str, arguments: &Arguments| {
        let script = analyser.parse(sql).ok().filter(|script| script.len() == 1)?;
        analyser.plan(&script[0], &scope).ok()?.accesses.first()?.keys(
            &script[0],
            sql,
            &[],
            arguments,
        )
    };
    let uuids = [format!("= '{UUID}'"), format!("IN ('{{{}}}'::uuid)", UUID.to_uppercase())];
    let uuids = uuids.each_ref().map(String::as_str);
    let cases: [(_, &[_], _, &[u8]); 3] = [
        (
            "n",
            &["= 7", "= ' +07 '", "IN (1, -1, '7'::int2)", "= - 1::int8 OR k = 1", "= 1 AND k < 9"],
            " 007",
            &7_i64.to_be_bytes(),
        ),
        (
            "t",
            &["= 'a''b'", "IN ('a ', 'a'\n'b')", "= 'ab'::varchar(1)", "= 7::text", r"= E'a\'b'"],
            "a ",
            b"a'b",
        ),
        ("u", &uuids, UUID, &0xa0ee_bc99_9c0b_4ef8_bb6d_6bb9_bd38_0a11_u128.to_be_bytes()),
    ];
    let mut fuzzer = Fuzzer::new(3000);
    while fuzzer.next_round() {
        let &(table, conditions, text, binary) = fuzzer.pick(&cases);
        let (condition, raw) = match fuzzer.below(4) {
            0 => ("= $1".into(), one_argument(fuzzer.text(&[text]).as_bytes(), false, false)),
            1 => ("= $1".into(), one_argument(&fuzzer.bytes(binary), true, false)),
            _ => (fuzzer.text(conditions), Arguments::NONE.raw.to_vec()),
        };
        let select = |condition: &str| format!("SELECT k FROM {table} WHERE k {condition}");
        let (sql, arguments) = (select(&condition), Arguments::read(&mut Reader(&raw)).unwrap());
        let Some(locked) = keys(&sql, &arguments) else { continue };
        for row in run_with(&mut postgres, &sql, &raw).ready().await.gists('D') {
            let plain = select(&format!("= '{}'", row.replace('\'', "''")));
            let key = keys(&plain, &Arguments::NONE).unwrap()[0];
            fuzzer.judge(locked.contains(&key), (&sql, &raw), row);
        }
    }
    fuzzer.finish();
}

#[tokio::test]
async fn comments_and_spaces_do_not_change_what_a_body_uses() {
    let (_, schema) = scope(TABLES, TABLE_LABELS).await;
    let seeds = [
        "<<top>> DECLARE n int := (SELECT 1 FROM rota); c CURSOR (x int) FOR TABLE wards; BEGIN n := n + 1; RETURN n; END",
        "BEGIN IF EXISTS (TABLE wards) THEN PERFORM 1 FROM rota; ELSIF n > 1 THEN DELETE FROM patients; ELSE NULL; END IF; END",
        "BEGIN FOR r IN REVERSE 1 .. (SELECT 2 FROM rota) BY 2 LOOP EXIT WHEN n = 1; END LOOP; RETURN QUERY TABLE wards; END",
        "BEGIN SELECT id INTO STRICT a.b, c FROM wards; CASE n WHEN 1, 2 THEN OPEN c FOR TABLE rota; END CASE; END",
        "BEGIN FOREACH x IN ARRAY a LOOP a[1] = 2; END LOOP; EXCEPTION WHEN others THEN RAISE notice USING hint = (TABLE rota); END",
        "BEGIN ATOMIC INSERT INTO wards SELECT * FROM rota; RETURN (SELECT 1 FROM patients); END",
    ];
    let mut fuzzer = Fuzzer::new(1500);
    while fuzzer.next_round() {
        let (source, path) = (fuzzer.text(&seeds), fuzzer.text(&[r#"public, "a""b""#]));
        let uses = |language, source: &str| {
            let (definition, search_path) = (source, Some(&*path));
            Body { language, definition, source, defaults: None, search_path }.uses(&schema)
        };
        fuzzer.attempt((&source, &path), || {
            drop(uses("sql", &source));
            let plain = uses("plpgsql", &source);
            if source.contains(['\'', '"', '$']) || source.contains("--") || source.contains("/*") {
                return false;
            }
            assert_eq!(uses("plpgsql", &source.replace(' ', " /* ; END */ -- IF\n")), plain);
            plain.is_ok()
        });
    }
    fuzzer.finish();
}

#[tokio::test]
async fn nothing_hides_at_the_end_of_a_list_that_is_abridged() {
    let (scope, _) = scope(TABLES, TABLE_LABELS).await;
    let seeds = [
        "(1, (SELECT name FROM patients)), (-2, NULL)",
        "(1, (SELECT name FROM wards)), (2, (SELECT name FROM wards)), (3, DEFAULT)",
        "(1, set_config('app.a', 'é', true)), (1, set_config('role', 'é', true))",
        "(1, upper('a')), (2, 'wards'::regclass::text), (3, pg_read_file('a'))",
    ];
    let (mut fuzzer, analyser) = (Fuzzer::new(100), Analyser::new(1000));
    let reach = |before: usize, items: &str| {
        let rows = "(0, 'a long filler'), ".repeat(before);
        let script =
            analyser.parse(&format!("INSERT INTO wards VALUES {rows}{items}, (0, '')")).ok()?;
        let plan = analyser.plan(script.first()?, &scope).map_err(|error| error.state);
        Some(plan.map(|plan| {
            let tables: Vec<_> = plan.accesses.iter().map(|it| (&it.table, it.kind)).collect();
            let sets = plan.sets.iter().map(|set| &set.name);
            format!("{tables:?} {:?}", sets.collect::<std::collections::BTreeSet<_>>())
        }))
    };
    while fuzzer.next_round() {
        let items = fuzzer.text(&seeds);
        fuzzer.attempt(&items, || {
            let Some(short) = reach(1, &items) else { return false };
            assert_eq!(reach(2100, &items), Some(short));
            true
        });
    }
    fuzzer.finish();
}
