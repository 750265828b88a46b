//! Rules and their actions, from the configuration and written in place.

use super::stage::{Kinds, ONE, Stage, postgres_sqlite, report, set_handler, sqlite};

on_sites!([postgres, sqlite]:
    each_action_has_its_effect,
    a_handler_has_only_the_authority_of_its_session,
);

/// High reads x, Low changes it, and High writes what it read at both sites.
async fn carry_a_stale_x(stage: &Stage, handler: &str) {
    stage.reset().await;
    stage.begin_with(handler).await;
    let x = stage.high.one("SELECT v FROM x").await;
    stage.bump(&["x"]).await;
    stage.high.run(&format!("INSERT INTO h1 VALUES ({x}); INSERT INTO h2 VALUES ({x})")).await;
}

async fn each_action_has_its_effect(kinds: Kinds) {
    let handlers = "[handlers]
        never.rules = [{ action = 'abort' }]
        forward.rules = [{ action = 'continue', run = ['UPDATE h1 SET v = (SELECT v FROM x)'] }]";
    let stage = Stage::with(kinds, handlers).await;
    carry_a_stale_x(&stage, "never").await;
    stage.aborts(&["\"x\""]).await;
    for (handler, rounds, stored) in [
        ("forward", 2, "11 / 10"),
        (r#"{"rules": [{"action": "continue"}]}"#, 2, "10 / 10"),
        (r#"{"rules": [{"action": "ignore"}]}"#, 1, "10 / 10"),
    ] {
        carry_a_stale_x(&stage, handler).await;
        stage.commits(&report("asep", [2, 1], rounds, 0, false)).await;
        assert_eq!(stage.stored().await, stored, "{handler}");
    }

    // With no signal there is no trade.
    stage.begin_with("forward").await;
    stage.high.run("SELECT v FROM x").await;
    stage.commits(&report("asep", [1, 1], 1, 0, true)).await;

    // A site that had only read becomes a second writer.
    stage.reset().await;
    stage.begin_with(r#"{"rules": [{"run": ["INSERT INTO h1 SELECT v FROM x"]}]}"#).await;
    stage.high.run("SELECT id FROM x; INSERT INTO h2 VALUES (2)").await;
    stage.bump(&["x"]).await;
    stage.commits(&report("asep", [2, 1], 2, 1, false)).await;
    assert_eq!(stage.stored().await, "11 / 2");
}

async fn a_handler_has_only_the_authority_of_its_session(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    for (user, run, why) in [
        ("high", "UPDATE x2 SET v = 0", "x2"),
        ("mid", "SELECT v FROM h1", "h1"),
        ("reader", "INSERT INTO h1 VALUES (1)", "h1"),
        ("high", "INSERT INTO h2 VALUES (1)", "at the signalled site"),
        ("high", "INSERT INTO h1 VALUES (1); COMMIT", "only query and change rows"),
        ("high", "SET tiergate.label = low", "only query and change rows"),
        ("high", "DROP TABLE h1", "only query and change rows"),
        ("high", "SELEC 1", "syntax"),
    ] {
        let client = stage.proxy.connect(user, "one").await;
        let handler = format!(r#"{{"rules": [{{"action": "continue", "run": ["{run}"]}}]}}"#);
        client.run(&format!("BEGIN; {}; SELECT v FROM x", set_handler(&handler))).await;
        stage.bump(&["x"]).await;
        client.fails("40001", "COMMIT").await.mentions(&["could not be repaired", why]);
        stage.is_untouched().await;
        assert_eq!(client.one("SELECT v FROM x2").await, "100");
    }
}

#[tokio::test]
async fn the_first_rule_that_fits_is_used_and_the_configuration_names_the_default() {
    let sections = "[transactions]\nhandler = 'choosy'
        [handlers.choosy]
        rules = [{ site = 'two', action = 'abort' }, { savepoint = 'a', action = 'ignore' },
                 { max_rollbacks = 0, action = 'abort' }]";
    let stage = Stage::with(sqlite(), sections).await;
    assert_eq!(stage.high.one("SHOW tiergate.handler").await, "choosy");
    let history = async |table| {
        stage
            .high
            .run("BEGIN; SELECT id FROM x; SAVEPOINT a; SELECT id FROM x2; SELECT id FROM y")
            .await;
        stage.bump(&[table]).await;
    };
    history("y").await;
    stage.aborts(&["\"y\" at site \"two\""]).await;
    history("x2").await;
    stage.commits(&report("asep", [2, 2], 1, 0, false)).await;
    history("x").await;
    stage.commits(&report("asep", [2, 2], 2, 1, true)).await;
}

#[tokio::test]
async fn rollbacks_and_rounds_are_limited() {
    let stage = Stage::with(postgres_sqlite(), "[transactions]\nmax_rounds = 2").await;
    for (handler, outcome) in [
        ("", "40001"),
        (r#"{"max_rounds": 3, "rules": [{"max_rollbacks": 1}, {"action": "abort"}]}"#, "40001"),
        (r#"{"max_rounds": 3, "rules": [{"max_rollbacks": 2}, {"action": "abort"}]}"#, "ok"),
    ] {
        stage.reset().await;
        stage.begin_with(handler).await;
        stage.high.run("INSERT INTO h1 SELECT v FROM x; INSERT INTO h2 VALUES (2)").await;
        stage.bump(&["x"]).await;
        // x changes again during the first replay.
        let again = stage.obstruct(ONE, 11).await.holds_for(stage.bump(&["x"]));
        assert_eq!(tokio::join!(stage.high.outcome("COMMIT"), again).0, outcome, "{handler}");
        if outcome != "ok" {
            stage.is_untouched().await;
        }
    }
    stage.has_committed(&report("asep", [2, 1], 3, 2, true)).await;
    assert_eq!(stage.stored().await, "12 / 2");

    stage.reset().await;
    stage.begin_with(r#"{"max_rounds": 1}"#).await;
    stage.high.run("INSERT INTO h1 SELECT v FROM x").await;
    stage.bump(&["x"]).await;
    stage.aborts(&["max_rounds"]).await;
}

#[tokio::test]
async fn a_faulty_handler_is_refused_when_it_is_set() {
    let stage = Stage::with(sqlite(), "[handlers.once]\nmax_rounds = 2").await;
    let long = format!(r#"{{"rules": [{{"run": ["{}"]}}]}}"#, "x".repeat(70_000));
    let deep = format!(r#"{{"rules": {}"#, "[".repeat(10_000));
    for (handler, cause) in [
        ("onse", "\"once\""),
        ("{", "not JSON"),
        (r#"{"library": "libmine.so"}"#, "only the configuration"),
        (r#"{"rule": []}"#, "\"rules\""),
        (r#"{"rules": null}"#, "expected a list, found null"),
        (r#"{"max_rounds": 1001}"#, "from 1 to 1000"),
        (r#"{"max_rounds": 18446744073709551615}"#, "tiergate.handler"),
        (r#"{"rules": [{"site": "three"}]}"#, "rules[0].site"),
        (r#"{"rules": [{"action": "ignore", "to": "a"}]}"#, "`to` goes with"),
        (r#"{"rules": [{"run": ["SELECT \u0000"]}]}"#, "zero byte"),
        (r#"{"rules": [{"action": "a\u0000b"}]}"#, "unknown action"),
        (&long, "larger than 64kB"),
        (&deep, "not JSON"),
    ] {
        let set = format!("SET tiergate.handler = '{handler}'");
        stage.high.fails("22023", &set).await.mentions(&[cause]);
    }
    for handler in ["once", r#"{"max_rounds": 3}"#, ""] {
        stage.high.run(&format!("SET tiergate.handler = '{handler}'")).await;
        assert_eq!(stage.high.one("SHOW tiergate.handler").await, handler);
    }
}

#[tokio::test]
async fn a_later_rollback_does_not_lose_a_forward_repair() {
    let stage = Stage::new(postgres_sqlite()).await;
    let repair = r#"{"savepoint": "start", "action": "continue", "run": ["UPDATE h1 SET v = (SELECT v FROM x)"]}"#;
    stage.begin_with(&format!(r#"{{"rules": [{repair}]}}"#)).await;
    stage.high.run("INSERT INTO h1 SELECT v FROM x; SAVEPOINT a; SELECT id FROM x2").await;
    stage.bump(&["x"]).await;
    let second_signal = stage.obstruct(ONE, 11).await.holds_for(stage.bump(&["x2"]));
    let (outcome, ()) = tokio::join!(stage.high.outcome("COMMIT"), second_signal);
    let ending = format!("{outcome}: {}", stage.stored().await);
    assert!(["ok: 11 /", "40001: /"].contains(&&*ending), "{ending}");
}
