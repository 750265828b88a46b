//! A replay may replace a result that has not been sent, and must repeat one that has.

use tiergate_tests::{Kind, PASSWORD, eventually, within};

use super::stage::{Kinds, ONE, Stage, TWO, postgres, report, send_whole, sqlite, tables};

on_sites!([postgres, sqlite]:
    what_the_client_has_seen_must_stay_true,
    a_portal_must_give_the_same_rows_again,
    ddl_is_replayed_too,
);
on_sites!([postgres, sqlite_postgres]: unsent_results_are_replaced, flushed_results_are_not);

/// Each script's results change when x goes from 10 to 11, and not when it is written unchanged.
async fn what_the_client_has_seen_must_stay_true(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let scripts: [&[&str]; 8] = [
        &["SELECT v FROM x"],
        &["SELECT id FROM x WHERE v > 10"],
        &["SELECT FROM x WHERE v = 10"],
        &["SELECT 0 / (v - 11) FROM x"],
        &["SAVEPOINT a", "SELECT 0 / (v - 10) FROM x", "ROLLBACK TO a"],
        &["SELECT set_config('application_name', v::text, true) IS NULL FROM x"],
        &["DECLARE c CURSOR FOR SELECT v FROM x", "FETCH 1 FROM c"],
        &["DECLARE c CURSOR FOR SELECT v FROM x", "FETCH 1 FROM c", "CLOSE c"],
    ];
    // SQLite sites have no DECLARE.
    let runs_here =
        |script: &&[&str]| kinds[ONE] == Kind::Postgres || !script[0].starts_with("DECLARE");
    for script in scripts.into_iter().filter(runs_here) {
        for (x, outcome) in [(11, "40001"), (10, "ok")] {
            stage.reset().await;
            stage.high.run("BEGIN").await;
            for sql in script {
                let expected = if sql.contains("v - 10") { "22012" } else { "ok" };
                assert_eq!(stage.high.outcome(sql).await, expected, "{sql}");
            }
            stage.high.run("INSERT INTO h2 VALUES (2)").await;
            stage.low.run(&format!("UPDATE x SET v = {x}")).await;
            assert_eq!(stage.high.outcome("COMMIT").await, outcome, "{script:?} with x = {x}");
            assert_eq!(stage.stored().await, if x == 10 { "/ 2" } else { "/" });
        }
        stage.has_committed(&report("asep", [2, 1], 2, 1, true)).await;
    }
}

#[tokio::test]
async fn a_command_tag_and_returned_rows_are_results_too() {
    let stage = Stage::new(postgres()).await;
    for sql in [
        "INSERT INTO h1 SELECT v FROM x WHERE v = 10",
        "INSERT INTO h1 SELECT v FROM x RETURNING v",
    ] {
        stage.reset().await;
        stage.high.run(&format!("BEGIN; {sql}")).await;
        stage.bump(&["x"]).await;
        stage.aborts(&["would now differ"]).await;
    }
}

#[tokio::test]
async fn so_are_the_words_of_an_error_or_a_notice() {
    let say = "CREATE FUNCTION say(integer) RETURNS void LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE '%', $1; END$$";
    let one = Kind::Postgres.database(&(tables(ONE) + say)).await;
    let databases = [one, Kind::Postgres.database(&tables(TWO)).await];
    let sections = "[sites.one.functions]\nsay = {}";
    let stage = Stage::over(databases, sections).await;
    for sql in ["SELECT ('v is ' || v)::integer FROM x", "SELECT say(v) FROM x"] {
        for (x, outcome) in [(11, "40001"), (10, "ok")] {
            stage.reset().await;
            stage.high.run("BEGIN; SAVEPOINT a").await;
            if stage.high.outcome(sql).await == "22P02" {
                stage.high.run("ROLLBACK TO a").await;
            }
            stage.high.run("INSERT INTO h2 VALUES (2)").await;
            stage.low.run(&format!("UPDATE x SET v = {x}")).await;
            assert_eq!(stage.high.outcome("COMMIT").await, outcome, "{sql} with x = {x}");
        }
    }
}

#[tokio::test]
async fn a_deferred_trigger_reads_down_before_the_last_round() {
    // It waits for the test's lock, and then reads x.
    let trigger = "CREATE TABLE h0 (v integer);
        CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
            PERFORM pg_advisory_xact_lock(7); INSERT INTO h1 SELECT 100 + v FROM x; RETURN NULL; END$$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON h0 INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION late();
        CREATE FUNCTION look() RETURNS integer LANGUAGE sql AS 'SELECT v FROM x'";
    let one = Kind::Postgres.database(&(tables(ONE) + trigger)).await;
    let databases = [one, Kind::Postgres.database(&tables(TWO)).await];
    let sections = "[sites.one.functions]\nlate = { reads = ['x'], writes = ['h1'] }\nlook = { reads = ['x'] }";
    let stage = Stage::over(databases, sections).await;
    let gate = stage.databases[ONE].owner().connect().await;
    for (protocol, outcome, stored) in [("asep", "ok", "11 111 /"), ("sep", "40001", "/")] {
        stage.reset().await;
        gate.run("SELECT pg_advisory_lock(7)").await;
        stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = '{protocol}'")).await;
        stage.high.run("INSERT INTO h1 SELECT v FROM x; INSERT INTO h0 VALUES (1)").await;
        let (committed, ()) = tokio::join!(stage.high.outcome("COMMIT"), async {
            let held = "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))";
            eventually("the trigger", async || gate.one(held).await == "1").await;
            stage.bump(&["x"]).await;
            gate.run("SELECT pg_advisory_unlock(7)").await;
        });
        assert_eq!((&*committed, &*stage.stored().await), (outcome, stored), "{protocol}");
    }
    stage.high.fails("0A000", "DECLARE c CURSOR WITH HOLD FOR SELECT look()").await;
}

#[tokio::test]
async fn a_deferred_key_is_checked_on_repaired_data() {
    let child = "CREATE TABLE h0 (v integer REFERENCES h1 INITIALLY DEFERRED)";
    let one = Kind::Postgres.database(&(tables(ONE) + child)).await;
    let stage = Stage::over([one, Kind::Postgres.database(&tables(TWO)).await], "").await;
    for (protocol, offset, outcome) in
        [("sep", 0, "40001"), ("asep", 1, "23503"), ("asep", 0, "ok")]
    {
        stage.high.run(&format!("BEGIN; SET LOCAL tiergate.commit = '{protocol}'")).await;
        stage.high.run(&format!("INSERT INTO h0 SELECT v + {offset} FROM x")).await;
        stage.bump(&["x"]).await;
        stage.high.run("INSERT INTO h1 SELECT v FROM x").await;
        assert_eq!(stage.high.outcome("COMMIT").await, outcome, "{protocol}");
    }
    assert_eq!(stage.stored().await, "13 /");
}

#[tokio::test]
async fn the_tag_of_a_statement_that_calls_set_config_is_replaced() {
    let stage = Stage::new(postgres()).await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    let obstacle = stage.obstruct(TWO, 2).await;
    let fill = "INSERT INTO h1 SELECT n FROM x, generate_series(10, v) AS n
                WHERE set_config('app.note', 'a', true) = 'a'";
    send_whole(&mut wire, false, &[fill, "INSERT INTO h2 VALUES (2)"]).await;
    obstacle.holds_for(stage.bump(&["x"])).await;
    assert_eq!(wire.ready().await.gists('C'), ["BEGIN", "INSERT 0 2", "INSERT 0 1", "COMMIT"]);
    assert_eq!(stage.stored().await, "10 11 / 2");
}

#[tokio::test]
async fn a_replay_needs_the_rights_of_its_own_time() {
    let copier = "[roles.copier]\nrights = { x = ['select'], 'h*' = ['insert'] }
                  [users.ana]\npassword = 'PASSWORD'\nclearance = 'high'\nroles = ['copier']";
    let mut stage = Stage::with(postgres(), &copier.replace("PASSWORD", PASSWORD)).await;
    let config = std::fs::read_to_string(stage.proxy.config_file()).unwrap();
    let copy = "INSERT INTO h1 SELECT v FROM x";
    for prepared in [false, true] {
        for (right, outcome, stored) in [("x2 = [", "40001", "/"), ("x = [", "ok", "11 /")] {
            stage.reset().await;
            stage.proxy.reload(&config).unwrap();
            let ana = stage.proxy.connect("ana", "one").await;
            ana.run("BEGIN").await;
            match prepared {
                true => assert_eq!(within(copy, ana.execute(copy, &[])).await.unwrap(), 1),
                false => ana.run(copy).await,
            }
            stage.proxy.reload(config.replace("x = [", right)).unwrap();
            stage.bump(&["x"]).await;
            assert_eq!(ana.outcome("COMMIT").await, outcome, "{right} {prepared}");
            assert_eq!(stage.stored().await, stored);
        }
    }
}

async fn a_portal_must_give_the_same_rows_again(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    stage.low.run("INSERT INTO x VALUES (2, 20)").await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    // Only the first row is fetched.
    for (changed, outcome) in [(2, "C(COMMIT) Z(I)"), (1, "E(40001) Z(I)")] {
        wire.query("BEGIN").ready().await;
        wire.parse("", "SELECT v FROM x WHERE id >= $1 ORDER BY id", &[]).bind(
            "p",
            "",
            &[Some("1")],
        );
        assert_eq!(wire.execute("p", 1).sync().ready().await.trace(), "1 2 D(10) s Z(T)");
        stage.low.run(&format!("UPDATE x SET v = v + 1 WHERE id = {changed}")).await;
        assert_eq!(wire.query("COMMIT").ready().await.trace(), outcome);
    }
}

async fn unsent_results_are_replaced(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    // Low would evict a writer of the SQLite file.
    let (last, last_tag, stored) = match kinds[ONE] {
        Kind::Postgres => ("INSERT INTO h1 SELECT v FROM x RETURNING v", "INSERT 0 1", "11 / 2"),
        Kind::Sqlite => ("SELECT v FROM x", "SELECT 1", "/ 2"),
    };
    for extended in [false, true] {
        stage.reset().await;
        let obstacle = stage.obstruct(TWO, 2).await;
        let statements = [
            "SELECT v FROM x",
            "SELECT v FROM y",
            "SELECT 'new' FROM x WHERE v > 10",
            "INSERT INTO h2 VALUES (2)",
            last,
        ];
        send_whole(&mut wire, extended, &statements).await;
        obstacle.holds_for(stage.bump(&["x"])).await;
        let replies = wire.ready().await;
        assert_eq!(replies.gists('D'), ["11", "20", "new", "11"], "{replies:?}");
        let tags = ["BEGIN", "SELECT 1", "SELECT 1", "SELECT 1", "INSERT 0 1", last_tag, "COMMIT"];
        assert_eq!(replies.gists('C'), tags);
        assert_eq!(
            replies.tags(),
            if extended { "12C12DC12DC12DC12C12DC12CZ" } else { "CTDCTDCTDCCTDCCZ" }
        );
        assert_eq!(stage.stored().await, stored);
        let shown = wire.query("SHOW tiergate.last_commit").ready().await;
        assert_eq!(shown.gists('D'), [report("asep", [2, 2], 2, 1, true)]);
    }

    // With no BEGIN, the last statement's tag is written after the commit.
    stage.reset().await;
    let obstacle = stage.obstruct(TWO, 2).await;
    wire.query("SELECT v FROM x; INSERT INTO h2 VALUES (2); SELECT v FROM x").send().await;
    obstacle.holds_for(stage.bump(&["x"])).await;
    assert_eq!(
        wire.ready().await.trace(),
        "T D(11) C(SELECT 1) C(INSERT 0 1) T D(11) C(SELECT 1) Z(I)"
    );
}

async fn flushed_results_are_not(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    let obstacle = stage.obstruct(TWO, 2).await;
    wire.extended("BEGIN").extended("SELECT v FROM x").flush();
    wire.extended("INSERT INTO h2 VALUES (2)").extended("COMMIT").sync();
    assert_eq!(wire.until("D").await.gists('D'), ["10"]);
    obstacle.holds_for(stage.bump(&["x"])).await;
    assert_eq!(wire.ready().await.gists('E'), ["40001"]);
    stage.is_untouched().await;
}

#[tokio::test]
async fn a_value_carried_to_another_site_counts_as_sent() {
    let stage = Stage::new(postgres()).await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    let obstacle = stage.obstruct(TWO, 10).await;
    let statements = [
        "SELECT set_config('application_name', v::text, true) FROM x",
        "INSERT INTO h2 VALUES (current_setting('application_name')::integer)",
    ];
    send_whole(&mut wire, false, &statements).await;
    obstacle.holds_for(stage.bump(&["x"])).await;
    assert_eq!(wire.ready().await.gists('E'), ["40001"]);
    stage.is_untouched().await;
}

#[tokio::test]
async fn a_transaction_too_large_to_keep_commits_but_cannot_be_replayed() {
    let stage = Stage::with(sqlite(), "[limits]\nreplay_memory = '16kB'").await;
    let large = format!("BEGIN; SELECT id FROM x WHERE v <> length('{}')", "x".repeat(20_000));
    stage.high.run(&large).await;
    stage.commits(&report("asep", [1, 1], 1, 0, true)).await;
    stage.high.run(&large).await;
    stage.bump(&["x"]).await;
    stage.aborts(&["limits.replay_memory"]).await;
}

async fn ddl_is_replayed_too(kinds: Kinds) {
    let stage = Stage::new(kinds).await;
    stage.high.run("BEGIN; SELECT id FROM x").await;
    stage.bump(&["x"]).await;
    stage.high.run("CREATE TABLE h3 (v integer); INSERT INTO h3 SELECT v FROM x").await;
    stage.high.run("ALTER TABLE h3 ADD w integer DEFAULT 7").await;
    stage.commits(&report("asep", [1, 1], 2, 1, true)).await;
    assert_eq!(stage.high.one("SELECT * FROM h3").await, "11|7");
}

#[tokio::test]
async fn a_result_too_large_to_hold_back_counts_as_sent() {
    let stage = Stage::new(postgres()).await;
    let mut wire = stage.proxy.login("high", "one").wire().await;
    let obstacle = stage.obstruct(TWO, 2).await;
    let large = "SELECT v, repeat('x', 100000) FROM x, generate_series(1, 200)";
    send_whole(&mut wire, false, &[large, "INSERT INTO h2 VALUES (2)"]).await;
    let (replies, ()) = tokio::join!(wire.ready(), obstacle.holds_for(stage.bump(&["x"])));
    assert_eq!(replies.gists('E'), ["40001"]);
    stage.is_untouched().await;
}
