//! One connection reaches every site.

use tiergate_tests::{Config, Database, Kind, Proxy, on_both_kinds};

use crate::TIERGATE;

on_both_kinds!(
    a_name_resolves_at_home_then_at_the_one_site_that_has_it,
    a_name_at_several_other_sites_is_ambiguous,
    ddl_goes_to_the_home_site,
    one_statement_cannot_use_two_sites,
    a_transaction_reads_and_writes_anywhere,
);

/// The sites `east` (of this kind), `west` (Postgres) and `south` (SQLite). Each has a table named
/// for it, and the first two have `twin`. Each table's one row names its site.
async fn three_sites(kind: Kind) -> (Vec<Database>, Proxy) {
    let (mut databases, mut config) = (Vec::new(), Config::three_levels());
    for (site, kind) in [("east", kind), ("west", Kind::Postgres), ("south", Kind::Sqlite)] {
        let table = |name| {
            format!("CREATE TABLE {name} (site text); INSERT INTO {name} VALUES ('{site}');")
        };
        let twin = if site == "south" { String::new() } else { table("twin") };
        let database = kind.database(&(table(site) + &twin)).await;
        config = config.site(site, &database, "tables = { '*' = 'low' }");
        databases.push(database);
    }
    (databases, TIERGATE.serve(config))
}

async fn a_name_resolves_at_home_then_at_the_one_site_that_has_it(kind: Kind) {
    let (_databases, proxy) = three_sites(kind).await;
    let client = proxy.connect("low", "east").await;
    let all = "SELECT * FROM east; SELECT * FROM west; SELECT * FROM south; SELECT * FROM twin";
    assert_eq!(client.rows(all).await, ["east", "west", "south", "east"]);
    client.run("SET tiergate.site = 'west'").await;
    assert_eq!(client.one("SHOW tiergate.site").await, "west");
    assert_eq!(client.rows(all).await, ["east", "west", "south", "west"]);
    client.fails("3D000", "SET tiergate.site = 'north'").await;
    client.fails("42P01", "SELECT * FROM north").await;
}

async fn a_name_at_several_other_sites_is_ambiguous(kind: Kind) {
    let (_databases, proxy) = three_sites(kind).await;
    let client = proxy.connect("low", "south").await;
    client.fails("42P09", "SELECT * FROM twin").await.mentions(&["twin", "east", "west"]);
    assert_eq!(client.one("SELECT * FROM south").await, "south");
}

async fn ddl_goes_to_the_home_site(kind: Kind) {
    let (databases, proxy) = three_sites(kind).await;
    let client = proxy.connect("low", "east").await;
    client
        .run("BEGIN; CREATE TABLE fresh (id integer); INSERT INTO fresh VALUES (7); COMMIT")
        .await;
    assert_eq!(databases[0].one("SELECT id FROM fresh").await, "7");
    assert_eq!(proxy.connect("low", "south").await.one("SELECT id FROM fresh").await, "7");
}

async fn one_statement_cannot_use_two_sites(kind: Kind) {
    let (databases, proxy) = three_sites(kind).await;
    let client = proxy.connect("low", "east").await;
    for sql in ["SELECT * FROM east, west", "INSERT INTO east SELECT * FROM west"] {
        client.fails("0A000", sql).await.mentions(&["east", "west"]);
    }
    assert_eq!(databases[0].rows("SELECT * FROM east").await, ["east"]);
}

async fn a_transaction_reads_and_writes_anywhere(kind: Kind) {
    let (databases, proxy) = three_sites(kind).await;
    let client = proxy.connect("low", "east").await;
    client.run("BEGIN; DELETE FROM east; DELETE FROM west; ROLLBACK").await;
    assert_eq!(databases[0].rows("SELECT * FROM east").await, ["east"]);
    assert_eq!(databases[1].rows("SELECT * FROM west").await, ["west"]);

    client.run("BEGIN; DELETE FROM west; DELETE FROM east; SELECT * FROM south; COMMIT").await;
    assert_eq!(databases[0].one("SELECT count(*) FROM east").await, "0");
    assert_eq!(databases[1].one("SELECT count(*) FROM west").await, "0");
}
