//! Handlers in shared libraries.

use tiergate_tests::{Config, Kind, scratch};

use super::stage::{Stage, postgres_sqlite, report, sqlite};
use crate::TIERGATE;
use crate::plugins::build;

#[tokio::test]
async fn the_example_plugin_needs_only_the_sdk_and_takes_effect() {
    let folder = scratch();
    let source = include_str!("../../../plugins/tolerant/src/lib.rs");
    let built = build::in_rust(folder.path(), |_| source.to_owned()).await;
    let sections = format!(
        "[handlers.patient]\nlibrary = {built:?}
         [handlers.hasty]\nlibrary = {built:?}\noptions = {{ replays = 0, may_be_stale = 'x2, x3' }}"
    );
    let stage = Stage::with(postgres_sqlite(), &sections).await;
    let history = async |handler, table| {
        stage.reset().await;
        stage.begin_with(handler).await;
        stage
            .high
            .run(&format!("INSERT INTO h1 SELECT v FROM {table}; INSERT INTO h2 VALUES (2)"))
            .await;
        stage.bump(&[table]).await;
    };
    history("patient", "x").await;
    stage.commits(&report("asep", [2, 1], 2, 1, true)).await;
    assert_eq!(stage.stored().await, "11 / 2");
    history("hasty", "x").await;
    stage.aborts(&["\"x\""]).await;
    history("hasty", "x3").await;
    stage.commits(&report("asep", [2, 1], 1, 0, false)).await;
    assert_eq!(stage.stored().await, "1000 / 2");
}

/// Does what the covering savepoint's name says.
const OBEDIENT: &str = r#"
struct Obedient;

impl tiergate_sdk::Handler for Obedient {
    const NAME: &std::ffi::CStr = c"obedient";

    fn new(_: &mut tiergate_sdk::Options) -> Result<Self, String> {
        std::panic::set_hook(Box::new(|_| ()));
        Ok(Self)
    }

    fn choose(&self, situation: &tiergate_sdk::Situation) -> Result<tiergate_sdk::Choice, String> {
        use tiergate_sdk::{Action, Choice};
        match situation.savepoint {
            "panic" => panic!("on purpose"),
            "tell" => Err(format!("{situation:?}")),
            "muddle" => Ok(Action::Abort.run("SELECT 1")),
            "trespass" => Ok(Action::Continue.run("UPDATE x2 SET v = 0")),
            _ => Ok(Choice::rollback_to("start").run("INSERT INTO h1 SELECT v FROM x")),
        }
    }
}
"#;

#[tokio::test]
async fn a_plugin_that_fails_or_panics_votes_no_and_is_asked_again() {
    let folder = scratch();
    let beside_a_scheduler =
        |source: String| source.replace("export!(", "export!(handler = Obedient, ") + OBEDIENT;
    let built = build::in_rust(folder.path(), beside_a_scheduler).await;
    let sections =
        format!("[scheduler]\nlibrary = {built:?}\n[handlers.mine]\nlibrary = {built:?}");
    let stage = Stage::with(sqlite(), &sections).await;
    let history = async |savepoint: &str| {
        stage.reset().await;
        stage.begin_with("mine").await;
        stage
            .high
            .run(&format!("INSERT INTO h2 VALUES (2); SAVEPOINT {savepoint}; SELECT id FROM x"))
            .await;
        stage.bump(&["x"]).await;
    };
    let facts = r#"user: "high", label: "high", site: "one", savepoint: "tell", savepoints: ["start", "tell"], tables: ["x"], round: 1, rollbacks: 0"#;
    for (savepoint, why) in [
        ("panic", "panicked: on purpose"),
        ("tell", facts),
        ("muddle", "would undo"),
        ("trespass", "x2"),
    ] {
        history(savepoint).await;
        stage.aborts(&[why]).await;
    }
    history("repair").await;
    stage.commits(&report("asep", [2, 1], 2, 1, false)).await;
    assert_eq!(stage.stored().await, "11 / 2");
}

#[tokio::test]
async fn a_handler_that_cannot_load_stops_the_start_with_the_reason() {
    let (folder, database) = (scratch(), Kind::Sqlite.database("").await);
    let scheduler = build::in_c(folder.path(), "GOOD").await;
    for (library, reason) in
        [("absent.so".into(), "No such file"), (scheduler, "it has no handler")]
    {
        let config = Config::three_levels()
            .site("main", &database, "")
            .section("handlers.mine", &format!("library = {library:?}"));
        let output = TIERGATE.run_with(&["serve"], config.to_string()).await;
        let text = output.text();
        assert!(
            output.code == Some(1) && text.contains(reason) && text.contains("\"mine\""),
            "{text}"
        );
    }
}
