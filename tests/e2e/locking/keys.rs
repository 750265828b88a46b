//! What is locked: a key, a table, or nothing.

use tiergate_tests::{Kind, on_both_kinds};

use super::stage::{Keys, Layout, Stage, all, read, write};

on_both_kinds!(
    every_spelling_of_a_key_is_one_lock,
    a_lone_read_waits_for_no_writer,
    the_isolation_level_can_be_asked_for_in_every_way,
    locks_outlast_a_rollback_to_a_savepoint,
);

async fn every_spelling_of_a_key_is_one_lock(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    bob.runs("INSERT INTO a VALUES (7, 70), (8, 80)").await;
    let update = |key: &str| format!("UPDATE a SET v = v WHERE id = {key} RETURNING v");
    for spelling in ["bare", "quoted", "text", "int4", "int8"] {
        ann.gets(&all(&["BEGIN", &read("a", 7)]), "70").await;
        for key in [8_i32, 7] {
            let mut binary = |oid, value: &[u8]| {
                let length = (value.len() as i32).to_be_bytes();
                let bind = [b"\0\0\0\x01\0\x01\0\x01", &length[..], value, b"\0\0"].concat();
                bob.wire
                    .parse("", &update("$1"), &[oid])
                    .message(b'B', &bind)
                    .execute("", 0)
                    .sync();
            };
            match spelling {
                "int4" => binary(23, &key.to_be_bytes()),
                "int8" => binary(20, &i64::from(key).to_be_bytes()),
                "bare" => _ = bob.wire.query(&update(&key.to_string())),
                "quoted" => _ = bob.wire.query(&update(&format!("'0{key}'"))),
                _ => {
                    let value = format!("00{key}");
                    bob.wire.parse("", &update("$1"), &[]).bind("", "", &[Some(&value)]);
                    bob.wire.execute("", 0).sync();
                }
            }
            if key == 8 {
                assert_eq!(bob.answer().await, "80", "{spelling}");
            }
        }
        bob.is_kept_waiting(spelling).await;
        ann.runs("COMMIT").await;
        bob.resumes("70").await;
    }
}

#[tokio::test]
async fn writers_of_different_keys_and_plain_inserts_run_together() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for (actor, id) in [(&mut ann, 1), (&mut bob, 2)] {
        let (keyed, unkeyed) = (format!("VALUES ({id}0, 0)"), format!("SELECT {id} + 10, 0"));
        actor.runs(&all(&["BEGIN", &write("a", id, 0)])).await;
        actor.runs(&format!("INSERT INTO a {keyed}; INSERT INTO b {unkeyed}")).await;
    }
    ann.runs("COMMIT").await;
    bob.runs("COMMIT").await;
    ann.gets("SELECT count(*) FROM a WHERE v = 0; SELECT count(*) FROM b WHERE v = 0", "4 2").await;
}

#[tokio::test]
async fn a_conflict_on_a_partition_s_own_index_locks_the_table() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    ann.runs(
        "CREATE TABLE p (id integer PRIMARY KEY, code text) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p DEFAULT; CREATE UNIQUE INDEX ON p1 (code);
         INSERT INTO p VALUES (1, 'x')",
    )
    .await;
    ann.runs("BEGIN; INSERT INTO p VALUES (2, 'x') ON CONFLICT DO NOTHING").await;
    bob.queues("DELETE FROM p WHERE id = 1").await;
    ann.runs("COMMIT").await;
    bob.resumes("").await;
}

#[tokio::test]
async fn a_sqlite_file_has_one_writer_and_its_readers_see_each_commit() {
    let stage = Stage::new(Layout::One(Kind::Sqlite)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    bob.gets(&all(&["BEGIN", &read("b", 1)]), "10").await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
    bob.queues(&write("b", 2, 21)).await;
    ann.runs("COMMIT").await;
    bob.resumes("").await;
    bob.gets(&all(&[&read("a", 1), "COMMIT"]), "11").await;
}

async fn a_lone_read_waits_for_no_writer(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    ann.runs("BEGIN; UPDATE a SET v = 0").await;
    bob.gets(&read("a", 1), "10").await;
    bob.wire.extended("SELECT sum(v) FROM a").sync();
    assert_eq!(bob.answer().await, "30");
    ann.runs("COMMIT").await;
    bob.gets(&read("a", 1), "0").await;
}

#[tokio::test]
async fn a_running_lone_read_holds_no_lock() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    ann.wire.query("SELECT pg_sleep(600) FROM a").send().await;
    stage.postgres_waits_on("PgSleep").await;
    assert_eq!(stage.view("locks", &["user"]).await, [""; 0]);
    bob.runs("UPDATE a SET v = 0").await;
    ann.wire.cancel().await;
    ann.resumes("57014").await;
}

async fn the_isolation_level_can_be_asked_for_in_every_way(kind: Kind) {
    let keys = Keys { transactions: "isolation = 'read committed'", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut ann] = stage.actors(["ann"]).await;
    for (steps, locks) in [
        (&["BEGIN"][..], false),
        (&["BEGIN ISOLATION LEVEL SERIALIZABLE"], true),
        (&["BEGIN ISOLATION LEVEL REPEATABLE READ"], true),
        (&["BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"], true),
        (&["SET default_transaction_isolation = 'serializable'", "BEGIN"], true),
        (&["BEGIN ISOLATION LEVEL READ UNCOMMITTED"], false),
    ] {
        for step in steps {
            ann.runs(step).await;
        }
        ann.gets(&read("a", 1), "10").await;
        assert_eq!(!stage.view("locks", &["user"]).await.is_empty(), locks, "{steps:?}");
        ann.runs("COMMIT").await;
        stage.comes_to_rest().await;
    }
}

/// The client still knows what it read.
async fn locks_outlast_a_rollback_to_a_savepoint(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    ann.gets(&all(&["BEGIN; SAVEPOINT s", &read("a", 1), "ROLLBACK TO s"]), "10").await;
    bob.queues(&write("a", 1, 11)).await;
    ann.runs("COMMIT").await;
    bob.resumes("").await;
}
