//! Deadlocks of every kind are broken, and transactions sent whole have none.

use futures_util::future::join_all;
use tiergate_tests::{Kind, Wire};

use super::stage::{Actor, Keys, Layout, Stage, all, read, write};

on_every_layout!(the_least_significant_loses, transactions_sent_whole_never_deadlock);

/// The clerk must have lost, and the manager must be able to finish before the clerk rolls back.
async fn the_clerk_loses(mut actors: [Actor<'_>; 2], clerk: usize) {
    actors[clerk].resumes("40P01").await;
    actors[1 - clerk].resumes("").await;
    actors[1 - clerk].runs("COMMIT").await;
    actors[clerk].gets("SELECT 1", "25P02").await;
    actors[clerk].runs("ROLLBACK").await;
}

/// The clerk as the older and as the younger, with its place.
const CASTS: [([&str; 2], usize); 2] = [(["clerk", "manager"], 0), (["manager", "clerk"], 1)];

async fn the_least_significant_loses(layout: Layout) {
    let stage = Stage::new(layout).await;
    for ((users, clerk), id) in CASTS.into_iter().zip([1, 2]) {
        let [mut first, mut second] = stage.actors(users).await;
        let old = (id * 10).to_string();
        first.gets(&all(&["BEGIN", &read("a", id)]), &old).await;
        second.gets(&all(&["BEGIN", &read("b", id)]), &old).await;
        first.queues(&write("b", id, 0)).await;
        second.wire.query(&write("a", id, 0)).send().await;
        the_clerk_loses([first, second], clerk).await;
    }
    let [mut ann] = stage.actors(["ann"]).await;
    ann.gets("SELECT v FROM a ORDER BY id; SELECT v FROM b ORDER BY id", "0 20 10 0").await;
    stage.comes_to_rest().await;
}

#[tokio::test]
async fn a_ring_of_three_loses_only_its_youngest() {
    let stage = Stage::new(Layout::Across).await;
    let [mut ann, mut bob, mut cat] = stage.actors(["ann", "bob", "cat"]).await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
    bob.runs(&all(&["BEGIN", &write("b", 1, 11)])).await;
    cat.runs(&all(&["BEGIN", &write("a", 2, 21)])).await;
    cat.queues(&read("a", 1)).await;
    bob.queues(&read("a", 2)).await;
    ann.wire.query(&read("b", 1)).send().await;
    cat.resumes("40P01").await;
    bob.resumes("20").await;
    bob.runs("COMMIT").await;
    ann.resumes("11").await;
}

#[tokio::test]
async fn through_the_pools_of_two_sites() {
    let stage =
        Stage::with(Layout::Across, Keys { site: "pool_size = 1", ..Keys::default() }).await;
    for (users, clerk) in CASTS {
        let [mut first, mut second] = stage.actors(users).await;
        first.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
        second.runs(&all(&["BEGIN", &write("b", 1, 0)])).await;
        first.queues(&read("b", 3)).await;
        second.wire.query(&read("a", 3)).send().await;
        the_clerk_loses([first, second], clerk).await;
    }
}

/// One wait is inside Postgres and the other in the proxy, so neither sees the ring alone.
#[tokio::test]
async fn through_a_unique_key_inside_postgres() {
    let stage = Stage::new(Layout::Across).await;
    for (users, clerk) in CASTS {
        let [mut first, mut second] = stage.actors(users).await;
        first.runs("BEGIN; INSERT INTO codes VALUES (1, 'same')").await;
        second.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
        second.wire.query("INSERT INTO codes VALUES (2, 'same')").send().await;
        stage.postgres_waits_on("Lock").await;
        first.wire.query(&write("a", 1, 0)).send().await;
        the_clerk_loses([first, second], clerk).await;
        assert_eq!(stage.main().one("DELETE FROM codes RETURNING id").await, ["2", "1"][clerk]);
    }
}

#[tokio::test]
async fn a_wait_inside_postgres_that_is_no_deadlock_is_left_alone() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut ann, mut bob, mut cat] = stage.actors(["ann", "bob", "cat"]).await;
    ann.runs("BEGIN; INSERT INTO codes VALUES (1, 'same')").await;
    bob.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
    bob.wire.query("INSERT INTO codes VALUES (2, 'same')").send().await;
    cat.queues(&write("a", 1, 11)).await;
    // The proxy looks twice, so that it has acted on a look taken during the wait.
    let looks = "SELECT max(query_start) FROM pg_stat_activity WHERE datname = current_database()
                 AND application_name = 'tiergate' AND query LIKE '%pg_blocking_pids%'";
    let owner = stage.main().owner().connect().await;
    for _ in 0..2 {
        let last = owner.one(looks).await;
        tiergate_tests::eventually("a look", async || owner.one(looks).await != last).await;
    }
    ann.runs("COMMIT").await;
    bob.resumes("23505").await;
    bob.runs("ROLLBACK").await;
    cat.resumes("").await;
}

/// Reads both tables and then adds one to both rows of `table`, starting with the row `first`.
fn send_whole(wire: &mut Wire, extended: bool, table: &str, first: i32) {
    let add = format!("UPDATE {table} SET v = v + 1 WHERE id = $1");
    let (a, b) = ("SELECT 1 FROM a WHERE id = $1", "SELECT 1 FROM b WHERE id = $1");
    let steps = [(a, first), (b, first), (&add, first), (&add, 3 - first)];
    if extended {
        wire.extended("BEGIN");
        for (sql, id) in steps {
            wire.parse("", sql, &[]).bind("", "", &[Some(&id.to_string())]).execute("", 0);
        }
        wire.extended("COMMIT").sync();
    } else {
        let steps = steps.map(|(sql, id)| sql.replace("$1", &id.to_string()));
        wire.query(&format!("BEGIN; {}; COMMIT", steps.join("; ")));
    }
}

async fn transactions_sent_whole_never_deadlock(layout: Layout) {
    let stage = Stage::with(layout, Keys { site: "pool_size = 2", ..Keys::default() }).await;
    let [mut ann, mut bob, mut cat] = stage.actors(["ann", "bob", "cat"]).await;
    for extended in [false, true] {
        // Statement by statement, each would now hold a read lock that the other must pass.
        cat.gets(&all(&["BEGIN", &read("a", 1)]), &(10 + 2 * i32::from(extended)).to_string())
            .await;
        for actor in [&mut ann, &mut bob] {
            send_whole(&mut actor.wire, extended, "a", 1);
            actor.is_kept_waiting("a whole transaction").await;
        }
        let mut locks = stage.view("locks", &["user", "granted"]).await;
        locks.dedup();
        assert_eq!(locks, ["ann|f", "bob|f", "cat|t"], "extended: {extended}");
        cat.runs("COMMIT").await;
        ann.resumes("1 1").await;
        bob.resumes("1 1").await;
    }

    let crowd = stage.actors(["ann"; 8]).await.into_iter().enumerate();
    join_all(crowd.map(async |(number, mut actor)| {
        for _ in 0..10 {
            let (table, first) = (["a", "b"][number / 2 % 2], [1, 2][number / 4]);
            send_whole(&mut actor.wire, number % 2 == 0, table, first);
            actor.resumes("1 1").await;
        }
    }))
    .await;
    ann.gets("SELECT v FROM a ORDER BY id; SELECT v FROM b ORDER BY id", "54 64 50 60").await;
}
