//! What `tiergate check` says of feeds, and the example.

use std::fs;
use std::path::Path;

use tiergate_tests::Kind::{Postgres, Sqlite};
use tiergate_tests::{Binary, Cluster, Login, Process, eventually, scratch};

use super::{Chain, EVERYTHING, ITEMS, configure, database, feeds};
use crate::TIERGATE;

async fn errors(config: &str, arguments: &[&str]) -> String {
    let output = TIERGATE.run_with(&[&["check", "--json"], arguments].concat(), config).await;
    let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
    let errors = report["errors"].as_array().unwrap().iter();
    errors
        .map(|it| format!("{}: {}\n", it["key"].as_str().unwrap(), it["cause"].as_str().unwrap()))
        .collect()
}

#[tokio::test]
async fn a_configuration_that_cannot_be_right_is_refused() {
    let (chain, site) = (Chain::new(), database(Sqlite, "").await);
    let good = chain.config("high", &site, Some("tables = ['high_notes']"));
    assert_eq!(errors(&good, &["--offline"]).await, "");
    let row_labels = "'high_*' = { label = 'high', row_label = 'marking' }";
    for (old, new, words) in [
        ("label = 'mid'", "label = 'high'", "\"high\" is not below \"high\""),
        ("label = 'mid'", "label = 'low'", "\"low\" arrives in the feed of \"mid\""),
        ("label = 'mid'", "label = 'low'", "\"mid\" is directly beneath \"high\""),
        ("/mid'", "/high'", "needs a directory of its own"),
        ("'high_notes'", "'mid_notes'", "is labelled \"mid\" here, not \"high\""),
        (
            "'high_*' = 'high'",
            row_labels,
            "feeds.publish.tables: \"high_notes\" cannot be published",
        ),
        ("site = 'main'", "site = 'mian'", "feeds.site: unknown site"),
        ("tables = ['high_notes']", "tables = []\nretain_sise = '1GB'", "\"retain_size\""),
        (
            "tables = ['high_notes']",
            "tables = []\nretain_size = '1MB'\nsegment_size = '2MB'",
            "segment_size",
        ),
    ] {
        let found = errors(&good.replace(old, new), &["--offline"]).await;
        assert!(found.contains(words), "{words} is missing from {found:?}");
    }
}

#[tokio::test]
async fn a_crown_is_an_error_with_feeds_alone() {
    let site = database(Sqlite, "").await;
    let order = "above = { a = [], b = [], x = ['a', 'b'], y = ['a', 'b'] }";
    let plain = configure(order, &["a", "b", "x", "y"], &site).to_string();
    assert_eq!(errors(&plain, &["--offline"]).await, "");
    let with_feeds = plain + &feeds("a", Some("dir = 'out'\ntables = []"), &[]);
    let found = errors(&with_feeds, &["--offline"]).await;
    assert!(found.starts_with("feeds: ") && found.contains("crown"), "{found}");
    let served = TIERGATE.run_with(&["serve"], &with_feeds).await;
    assert!(served.stderr.contains("crown"), "{}", served.text());
}

#[tokio::test]
async fn check_reports_a_site_that_cannot_publish() {
    let chain = Chain::new();
    let odd = format!("{ITEMS} CREATE UNLOGGED TABLE low_fast (n integer)");
    let unfit = Cluster::shared().database(&odd).await;
    let found = errors(&chain.config("low", &unfit, EVERYTHING), &[]).await;
    for words in ["wal_level = logical", "REPLICATION", "\"low_fast\" is unlogged"] {
        assert!(found.contains(words), "{words} is missing from {found:?}");
    }
    let waiting = Cluster::private(&["synchronous_standby_names=*", "synchronous_commit=local"]);
    let found = errors(&chain.config("low", &waiting.database(ITEMS).await, EVERYTHING), &[]).await;
    assert!(found.contains("synchronous_standby_names"), "{found}");
    let low = chain.start("low", unfit, EVERYTHING).await;
    low.reaches("low", "stopped", "wal_level = logical").await;

    let fit = chain.start("low", database(Postgres, ITEMS).await, EVERYTHING).await;
    fit.reaches("low", "streaming", "").await;
    let checked =
        TIERGATE.run_with(&["check"], chain.config("low", &fit.database, EVERYTHING)).await;
    assert!(!checked.success().contains("feeds_v1"));
    let found = errors(&chain.config("low", &fit.database, Some("tables = ['low_x*']")), &[]).await;
    assert!(found.contains("no table labelled \"low\" matches \"low_x*\""), "{found}");
}

#[tokio::test]
async fn the_example_carries_a_row_from_base_to_hq() {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../config/examples/diamond");
    let (folder, mut proxies) = (scratch(), Vec::new());
    for label in ["base", "north", "south", "hq"] {
        let [config, schema] = ["toml", "sql"].map(|kind| format!("{label}.{kind}"));
        fs::copy(example.join(&config), folder.path().join(&config)).unwrap();
        let file = rusqlite::Connection::open(folder.path().join(format!("{label}.db"))).unwrap();
        file.execute_batch(&fs::read_to_string(example.join(schema)).unwrap()).unwrap();
        proxies.push(serve(TIERGATE, folder.path(), &config));
    }
    let connect = async |at: usize| {
        Login::new(proxies[at].1, "ana", "main").password("change-me").connect().await
    };
    connect(0).await.run("INSERT INTO products VALUES (2, 'rope')").await;
    connect(1).await.run("INSERT INTO north_stock VALUES (2, 40)").await;
    let (hq, join) =
        (connect(3).await, "SELECT name, amount FROM products JOIN north_stock ON product = id");
    eventually("the row", async || hq.try_rows(join).await.is_ok_and(|rows| rows == ["rope|40"]))
        .await;
}

fn serve(binary: Binary, folder: &Path, config: &str) -> (Process, u16) {
    let mut command = binary.command(folder);
    command.args(["serve", "--config", config]).env("TIERGATE__SERVER__LISTEN", "127.0.0.1:0");
    let mut process = Process::start(&mut command, "");
    let port = process.wait_for(|process| {
        let said = process.stdout();
        said.split_once("listening on 127.0.0.1:")?.1.split_once('\n')?.0.trim().parse().ok()
    });
    let port = port.unwrap_or_else(|| panic!("{config}: {}", process.stderr()));
    (process, port)
}

#[tokio::test]
async fn feeds_go_on_at_provisioned_sites() {
    let chain = Chain::new();
    let (low, mid) = chain.pair([Postgres, Postgres], ITEMS).await;
    for node in [&low, &mid] {
        let grant = format!("ALTER ROLE {} CREATEROLE", node.database.owner().user);
        node.database.superuser().connect().await.run(&grant).await;
        let config = fs::read(node.proxy.config_file()).unwrap();
        TIERGATE.run_with(&["provision", "--apply"], config).await.success();
        eventually("the label's role", async || {
            let role = node.client.try_rows("SELECT current_user").await;
            role.is_ok_and(|role| role != [node.database.owner().user])
        })
        .await;
    }
    low.client.run("UPDATE low_items SET name = 'new'").await;
    mid.shows("SELECT * FROM low_items", &["1|new"]).await;
}
