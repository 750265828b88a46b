//! Simple and extended queries, pipelines, COPY and cancel.

use tiergate_tests::{Config, Kind, Target, Wire, eventually, on_both_kinds, within};

use crate::{TABLES, TIERGATE, is_asleep, one_site};

on_both_kinds!(
    the_replies_are_those_of_postgres,
    values_keep_their_types_in_binary,
    pipelined_queries_are_answered_in_order,
    a_refusal_in_a_pipeline_skips_to_the_sync,
    a_large_result_arrives_whole,
    copy_goes_both_ways,
    cancel_stops_a_running_statement,
);

/// Sends the same messages to the proxy and to a plain Postgres with the same tables.
async fn the_replies_are_those_of_postgres(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let reference = Kind::Postgres.database(TABLES).await;
    let mut wires = [proxy.login("low", "main").wire().await, reference.owner().wire().await];
    let steps: &[fn(&mut Wire) -> &mut Wire] = &[
        |wire| wire.query(""),
        |wire| wire.query("SELECT 1; SELECT name, NULL FROM wards"),
        |wire| wire.query("SELEKT"),
        |wire| wire.query("SELECT nothing FROM wards"),
        |wire| wire.query("INSERT INTO wards VALUES (2, 'south'), (3, 'east') RETURNING id"),
        |wire| wire.query("INSERT INTO wards VALUES (4, 'west'); INSERT INTO wards VALUES (1, '')"),
        |wire| wire.query("INSERT INTO wards VALUES (1, '') ON CONFLICT DO NOTHING"),
        |wire| wire.query("UPDATE wards SET name = id::text || '!' WHERE id > 1"),
        |wire| wire.query("BEGIN; SAVEPOINT s; DELETE FROM wards"),
        |wire| wire.query("INSERT INTO wards VALUES (1, ''), (1, '')"),
        |wire| wire.query("SELECT 1"),
        |wire| wire.query("ROLLBACK TO s"),
        |wire| wire.query("COMMIT"),
        |wire| {
            let sql = "SELECT name FROM wards WHERE id >= $1 ORDER BY id";
            wire.parse("s", sql, &[]).describe(Target::Statement, "s").sync()
        },
        |wire| wire.parse("s", "SELECT 1", &[]).sync(),
        |wire| wire.bind("p", "s", &[Some("1")]).execute("p", 2).execute("p", 2).sync(),
        |wire| wire.bind("", "s", &[Some("3")]).describe(Target::Portal, "").execute("", 0).sync(),
        |wire| wire.bind("", "s", &[]).sync(),
        |wire| wire.execute("p", 0).sync(),
        |wire| wire.extended("DELETE FROM wards").extended("SELECT nothing FROM wards").sync(),
        |wire| wire.extended("").sync(),
        |wire| wire.query("SELECT * FROM wards ORDER BY id"),
    ];
    for (at, step) in steps.iter().enumerate() {
        let [through_proxy, direct] = &mut wires;
        let (seen, wanted) = (step(through_proxy).ready().await, step(direct).ready().await);
        assert_eq!(seen.trace(), wanted.trace(), "step {at}: {seen:?}");
    }
}

async fn values_keep_their_types_in_binary(kind: Kind) {
    let columns = "id bigint, ratio double precision, flag boolean, note text, data bytea";
    let database = kind.database(&format!("CREATE TABLE typed ({columns})")).await;
    let proxy =
        TIERGATE.serve(Config::three_levels().site("main", &database, "tables.typed = 'low'"));
    let client = proxy.connect("low", "main").await;
    let sent = (i64::MAX, 0.1, true, "żółw'; --", &[0_u8, 255][..]);
    let insert = "INSERT INTO typed VALUES ($1, $2, $3, $4, $5) RETURNING *";
    let row =
        within(insert, client.query_one(insert, &[&sent.0, &sent.1, &sent.2, &sent.3, &sent.4]))
            .await
            .unwrap();
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3), row.get(4)), sent);
    let text = client.one("SELECT * FROM typed").await;
    assert_eq!(text, "9223372036854775807|0.1|t|żółw'; --|\\x00ff");
}

async fn pipelined_queries_are_answered_in_order(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    for at in 0..100 {
        wire.extended(&format!("SELECT id + {at} FROM wards")).sync();
        wire.query("SELECT * FROM patients").query("SHOW tiergate.label");
    }
    for at in 0..100 {
        assert_eq!(wire.ready().await.trace(), format!("1 2 D({}) C(SELECT 1) Z(I)", at + 1));
        assert_eq!(wire.ready().await.trace(), "E(42501) Z(I)");
        assert_eq!(wire.ready().await.trace(), "T D(low) C(SHOW) Z(I)");
    }
    wire.parse("", "SELECT name FROM wards", &[]).describe(Target::Statement, "").flush();
    assert_eq!(wire.until("TE").await.tags(), "1tT", "Flush needs no Sync");
}

async fn a_refusal_in_a_pipeline_skips_to_the_sync(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    wire.extended("DELETE FROM wards").extended("SELECT * FROM patients");
    wire.extended("SELECT 1").query("SELECT 2").sync().query("SELECT name FROM wards");
    let mut replies = wire.ready().await;
    // The refusal may answer the Parse, the Bind or the Execute.
    replies.0.retain(|reply| !"12".contains(reply.tag));
    assert_eq!(replies.trace(), "C(DELETE 1) E(42501) Z(I)");
    assert_eq!(wire.ready().await.trace(), "T D(north) C(SELECT 1) Z(I)");
}

const COUNT_FOR_EVER: &str = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)";

async fn a_large_result_arrives_whole(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let padding = "x".repeat(500);
    let sql = format!("{COUNT_FOR_EVER} SELECT i, '{padding}' FROM n LIMIT 20000");
    let rows = proxy.connect("low", "main").await.rows(&sql).await;
    assert!(rows.into_iter().eq((1..=20_000).map(|i| format!("{i}|{padding}"))));
}

async fn copy_goes_both_ways(kind: Kind) {
    let (database, proxy) = one_site(kind, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let copy_in = "COPY wards FROM STDIN";
    assert_eq!(wire.query(copy_in).until("GZ").await.trace(), "G");
    wire.copy_data("2\tsou").copy_data("th\n3\t\\N\n").copy_done();
    assert_eq!(wire.ready().await.trace(), "C(COPY 2) Z(I)");

    // As tokio-postgres does it: the first Sync is ignored.
    assert_eq!(wire.extended(copy_in).sync().until("GZ").await.trace(), "1 2 G");
    wire.copy_data("4\twest\n").copy_done().sync();
    assert_eq!(wire.ready().await.trace(), "C(COPY 1) Z(I)");

    wire.query(copy_in).until("GZ").await;
    assert_eq!(wire.copy_data("5\tx\n").copy_fail("no").ready().await.trace(), "E(57014) Z(I)");
    wire.query(copy_in).until("GZ").await;
    wire.copy_data("6\tx\n1\tx\n").copy_data("7\tx\n").copy_done();
    assert_eq!(wire.ready().await.trace(), "E(23505) Z(I)");
    assert_eq!(wire.query("COPY rota FROM STDIN").until("GZ").await.trace(), "E(42501) Z(I)");

    let replies = wire.query("COPY (SELECT * FROM wards ORDER BY id) TO STDOUT").ready().await;
    assert_eq!(replies.gists('d').concat(), "1\tnorth\n2\tsouth\n3\t\\N\n4\twest\n");
    assert!(replies.trace().ends_with("c C(COPY 4) Z(I)"), "{replies:?}");
    assert_eq!(database.one("SELECT count(*) FROM wards").await, "4");
}

async fn cancel_stops_a_running_statement(kind: Kind) {
    let (_database, proxy) = one_site(kind, "pool_size = 1").await;
    let client = proxy.connect("low", "main").await;
    let endless = format!("{COUNT_FOR_EVER} SELECT count(*) FROM n");
    // A request that comes before the statement has no effect, so keep asking.
    let keep_cancelling = eventually("the statement to end", async || {
        client.cancel().await;
        false
    });
    tokio::select! {
        outcome = client.outcome(&endless) => assert_eq!(outcome, "57014"),
        () = keep_cancelling => {}
    }
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "north");
}

#[tokio::test]
async fn cancel_needs_the_right_key_and_hits_no_other_client() {
    let (database, proxy) = one_site(Kind::Postgres, "pool_size = 1").await;
    let login = proxy.login("low", "main");
    let (mut sleeper, mut earlier) = (login.wire().await, login.wire().await);
    earlier.query("SELECT * FROM wards").ready().await;
    sleeper.query("SELECT pg_sleep(600)").send().await;
    eventually("the sleep", async || is_asleep(&database).await).await;

    earlier.cancel().await;
    earlier.key = (sleeper.key.0, !sleeper.key.1);
    earlier.cancel().await;
    assert!(is_asleep(&database).await);
    sleeper.cancel().await;
    assert_eq!(sleeper.ready().await.gists('E'), ["57014"]);
    assert_eq!(sleeper.query("SELECT name FROM wards").ready().await.gists('D'), ["north"]);
}
