//! Compares analysed footprints with the locks that Postgres takes for the same statements.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use tiergate_adapters::Site;
use tiergate_analyse::{AccessKind, Analyser, Schema, Scope};
use tiergate_postgres::PostgresSite;
use tiergate_tests::{Config, Kind};

use super::generator::{self, Generator};

const STATEMENTS: usize = 2500;

/// Each table or view that this backend has locked, and whether it did so to write.
const LOCKED: &str = "
    SELECT 'lock', relation::regclass, bool_or(mode NOT IN ('AccessShareLock', 'RowShareLock'))
    FROM pg_locks
    WHERE pid = pg_backend_pid() AND relation >= 16384 AND relation::regclass::text NOT LIKE '%pkey'
    GROUP BY relation";

/// Relations, and whether each is written.
type Footprint = BTreeMap<String, bool>;

/// What Postgres locked that the analysis lacks, or takes for a read when it is a write.
fn missed<'a>(analysed: &Footprint, locked: &'a Footprint) -> Vec<&'a str> {
    let lacks = |name, written| analysed.get(name).is_none_or(|&writes| written && !writes);
    locked
        .iter()
        .filter(|&(name, &written)| lacks(name, written))
        .map(|(name, _)| &**name)
        .collect()
}

#[tokio::test]
async fn a_footprint_has_every_table_that_postgres_locks() {
    let database = Kind::Postgres.database(&generator::schema()).await;
    let text = Config::three_levels()
        .site("main", &database, "tables = { '*' = 'low' }")
        .section("sites.main.functions", generator::FUNCTIONS)
        .to_string();
    let config =
        Arc::new(tiergate_config::Config::from_toml(&text, Path::new("tiergate.toml")).unwrap());
    let catalog = PostgresSite::new("main", &database.url()).unwrap().catalog().await.unwrap();
    let scope = Scope::new(
        Arc::clone(&config),
        config.labels.find("low").unwrap(),
        &[config.role_named("everything").unwrap()],
        config.site_named("main").unwrap(),
        None,
        vec![Some(Arc::new(Schema::new(catalog)))],
    );
    let analyser = Analyser::new(1000);
    let postgres = database.owner().set("jit", "off").connect().await;
    postgres.run(&format!("ANALYZE; PREPARE locked AS {LOCKED}")).await;

    let mut generator = Generator::new(5);
    let (mut ran, mut unnamed, mut exact, mut faults) = (0, 0, 0, Vec::new());
    for _ in 0..STATEMENTS {
        let sql = generator.statement();
        let statement = analyser.parse(&sql).unwrap_or_else(|cause| panic!("{sql}: {cause}"));
        let plan =
            analyser.plan(&statement[0], &scope).unwrap_or_else(|cause| panic!("{sql}: {cause}"));
        assert!(!plan.whole_site, "{sql}");
        let accesses = plan.accesses.iter();
        let analysed: Footprint =
            accesses.map(|each| (each.table.name.clone(), each.kind != AccessKind::Read)).collect();

        let Ok(rows) = postgres.try_rows(&format!("BEGIN; {sql}; EXECUTE locked; ROLLBACK")).await
        else {
            postgres.run("ROLLBACK").await;
            continue;
        };
        let locks = rows.iter().filter_map(|row| row.strip_prefix("lock|")?.split_once('|'));
        let locked: Footprint = locks.map(|(name, mode)| (name.into(), mode == "t")).collect();
        ran += 1;
        exact += usize::from(analysed.keys().eq(locked.keys()));
        unnamed += usize::from(locked.keys().any(|name| !sql.contains(name)));
        let lacking = missed(&analysed, &locked);
        if !lacking.is_empty() {
            faults.push(format!("{lacking:?} in {sql}"));
            continue;
        }
        for name in locked.keys() {
            let mut short = analysed.clone();
            short.remove(name);
            assert_eq!(missed(&short, &locked), [name], "the comparison is blind: {sql}");
        }
    }
    println!(
        "{ran} ran, {unnamed} locked what they did not name, and {exact} footprints were exact"
    );
    faults.sort_by_key(String::len);
    assert!(
        faults.is_empty(),
        "{} missed, as {:#?}",
        faults.len(),
        &faults[..faults.len().min(12)]
    );
    assert!(ran > STATEMENTS * 4 / 5 && unnamed > ran / 3, "{ran} ran, {unnamed} reached further");
    // A footprint of every table would pass the comparison, and serve nobody.
    assert!(exact > ran / 4, "only {exact} of {ran} were exact");
}
