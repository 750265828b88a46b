//! `check` finds, explains and draws crowns.

mod remedies;

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;
use tiergate_tests::{Config, Output, run, scratch};

use crate::TIERGATE;

const SQUARE: &str = "above = { a = [], b = [], c = ['a', 'b'], d = ['a', 'b'] }";

/// A configuration with these keys of `[labels]`, which also names each of `named`.
fn naming(labels: &str, named: &[impl AsRef<str>]) -> Config {
    let config = Config::new(labels).section("sites.main", "url = 'sqlite:main.db'");
    let named = named.iter().enumerate();
    named.fold(config, |config, (at, label)| config.user(&format!("u{at}"), label.as_ref()))
}

fn levels(above: &BTreeMap<String, Vec<String>>) -> String {
    let entries: Vec<_> = above.iter().map(|(name, below)| format!("{name} = {below:?}")).collect();
    format!("above = {{ {} }}", entries.join(", "))
}

async fn check(config: &Config, arguments: &[&str]) -> Output {
    TIERGATE.run_with(&[&["check", "--offline"], arguments].concat(), config.to_string()).await
}

fn crown_in(report: &str) -> Vec<String> {
    let report: Value = serde_json::from_str(report).unwrap();
    serde_json::from_value::<Option<_>>(report["crown"].clone()).unwrap().unwrap_or_default()
}

async fn crown(config: &Config) -> Vec<String> {
    crown_in(&check(config, &["--json"]).await.success())
}

#[tokio::test]
async fn the_recorded_orders_have_their_smallest_crowns() {
    for line in include_str!("cases.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let above = serde_json::from_value(case["above"].clone()).unwrap();
        let found = crown(&naming(&levels(&above), &["c0"])).await;
        assert_eq!(case["smallest_crown"], found.len(), "{found:?} in {line}");
    }
}

#[tokio::test]
async fn the_subsets_of_three_categories_have_a_crown() {
    let named = ["s:x", "s:y", "s:z", "s:x,y", "s:x,z", "s:y,z", "s:x,y,z"];
    let config = naming("levels = ['s']\ncategories = ['x', 'y', 'z']", &named);
    let ring = crown(&config).await;
    let mut sorted = ring.clone();
    sorted.sort();
    assert_eq!(sorted, ["s:x", "s:x,y", "s:x,z", "s:y", "s:y,z", "s:z"]);
    for upper in [1, 3, 5] {
        let holds = |lower: usize| ring[upper].contains(&ring[lower % 6][2..]);
        assert!(holds(upper - 1) && holds(upper + 1), "{ring:?}");
    }
}

#[tokio::test]
async fn two_stacked_diamonds_have_none() {
    let above = "above = { o = [], a = ['o'], b = ['o'], m = ['a', 'b'], \
                 c = ['m'], d = ['m'], t = ['c', 'd'] }";
    let config = naming(above, &["t"]);
    assert_eq!(crown(&config).await, [""; 0]);
    assert!(!check(&config, &[]).await.success().contains("crown"));
}

#[tokio::test]
async fn without_feeds_a_crown_is_only_reported() {
    let report = check(&naming(SQUARE, &["c"]), &[]).await.success();
    for wanted in ["note: ", "form a crown", "could apply a transaction", "0 errors, 0 warnings"] {
        assert!(report.contains(wanted), "{report}");
    }
}

#[tokio::test]
async fn with_feeds_a_crown_is_an_error_that_is_listed_and_drawn() {
    let folder = scratch();
    let file = folder.path().join("order.svg");
    let feeds = "label = 'a'\npublish = { dir = 'out', tables = ['*'] }";
    let config = naming(SQUARE, &["a"]).section("feeds", feeds);
    let output = check(&config, &["--json", "--svg", file.to_str().unwrap()]).await;
    assert_eq!((output.code, crown_in(&output.stdout).len()), (Some(1), 4));
    assert!(fs::read_to_string(&file).unwrap().contains("a crown of 4 labels"));
    let served = TIERGATE.run_with(&["serve"], config.to_string()).await;
    for output in [check(&config, &[]).await, served] {
        let told = output.text().matches("form a crown").count();
        assert_eq!((output.code, told), (Some(1), 1), "{output:?}");
    }
    let mended = "above = { a = [], b = [], m = ['a', 'b'], c = ['m'], d = ['m'] }";
    assert_eq!(crown(&naming(mended, &["a"]).section("feeds", feeds)).await, [""; 0]);
}

#[tokio::test]
async fn a_file_with_errors_still_has_its_crown_listed_and_drawn() {
    let folder = scratch();
    let file = folder.path().join("order.svg");
    let config = naming(SQUARE, &["c"]).section("limits", "clients = 'many'");
    let output = check(&config, &["--json", "--svg", file.to_str().unwrap()]).await;
    assert_eq!((output.code, crown_in(&output.stdout).len()), (Some(1), 4));
    assert!(fs::read_to_string(&file).unwrap().contains("a crown of 4 labels"));
}

#[tokio::test]
async fn a_picture_that_cannot_be_drawn_is_an_error() {
    let (good, cycle) = (naming(SQUARE, &["c"]), naming("above = { a = ['a'] }", &["a"]));
    for (config, file, cause) in [
        (&good, "absent/order.svg", "No such file"),
        (&good, "./tiergate.toml", "that is the configuration"),
        (&cycle, "order.svg", "the labels could not be read"),
    ] {
        let output = check(config, &["--svg", file]).await;
        let wanted = format!("cannot draw {file}: {cause}");
        assert!(output.code == Some(1) && output.stdout.contains(&wanted), "{output:?}");
    }
}

#[tokio::test]
async fn the_manual_shows_what_check_prints_and_draws() {
    let page = include_str!("../../../docs/crowns.md");
    let block = |kind| page.split_once(kind).unwrap().1.split_once("```").unwrap().0;
    let folder = scratch();
    fs::write(folder.path().join("tiergate.toml"), block("```toml\n")).unwrap();
    let arguments = ["check", "--offline", "--config", "tiergate.toml", "--svg", "crown.svg"];
    let report = run(TIERGATE.command(folder.path()).args(arguments), "").await.success();
    let note = block("```text\n").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(report.contains(&note), "{report}");
    let picture = fs::read_to_string(folder.path().join("crown.svg")).unwrap();
    assert_eq!(picture, include_str!("../../../docs/crown.svg"));
}

#[tokio::test]
async fn thousands_of_labels_are_checked_and_drawn() {
    let half = 1000;
    let lower = |at: usize| format!("l{}", at % half);
    let pairs = (0..half)
        .flat_map(|at| [(lower(at), vec![]), (format!("u{at}"), vec![lower(at), lower(at + 1)])]);
    let config = naming(&levels(&pairs.collect()), &["l0"]);
    let report = check(&config, &["--svg", "order.svg"]).await.success();
    assert!(report.contains("and 988 more") && report.len() < 4000, "{report}");
}
