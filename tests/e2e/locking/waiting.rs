//! What a waiter holds, and every way in which a wait can end.

use tiergate_tests::{Kind, eventually, on_both_kinds};

use super::stage::{Keys, Layout, Stage, all, read, write};

on_both_kinds!(
    a_wait_for_a_lock_or_a_connection_times_out,
    an_idle_transaction_loses_its_locks,
    a_waiter_for_its_first_lock_holds_no_connection,
    reserved_connections_serve_their_role_alone,
    a_queued_statement_can_be_cancelled,
    a_client_that_vanishes_while_queued_frees_its_locks,
    a_failed_transaction_frees_its_locks_at_once,
);

async fn a_wait_for_a_lock_or_a_connection_times_out(kind: Kind) {
    for (site, id) in [("", 1), ("pool_size = 1", 2)] {
        let keys = Keys { site, transactions: "lock_timeout = '500ms'", ..Keys::default() };
        let stage = Stage::with(Layout::One(kind), keys).await;
        let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
        ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
        bob.gets(&all(&["BEGIN", &read("a", id)]), "55P03").await;
        bob.gets("SELECT 1", "25P02").await;
        ann.runs("COMMIT").await;
        bob.runs("ROLLBACK").await;
        stage.comes_to_rest().await;
        bob.gets(&read("a", 1), "11").await;
    }
}

async fn an_idle_transaction_loses_its_locks(kind: Kind) {
    let keys = Keys { transactions: "idle_timeout = '200ms'", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut ann, mut bob, mut cat] = stage.actors(["ann", "bob", "cat"]).await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
    bob.gets("UPDATE a SET v = v + 1 WHERE id = 1 RETURNING v", "11").await;
    ann.resumes("25P03").await;
    // She has been idle for longer, but in no transaction.
    cat.gets(&read("a", 1), "11").await;
}

async fn a_waiter_for_its_first_lock_holds_no_connection(kind: Kind) {
    let keys = Keys { site: "pool_size = 2", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut ann, mut bob, mut cat, mut low] = stage.actors(["ann", "bob", "cat", "low"]).await;
    let add = "UPDATE a SET v = v + 1 WHERE id = 1 RETURNING v";
    ann.gets(&all(&["BEGIN", add]), "11").await;
    bob.runs("BEGIN").await;
    bob.queues(add).await;
    cat.wire.extended(add).sync();
    cat.is_kept_waiting(add).await;
    assert!(stage.view("pools", &["label", "size", "in_use"]).await.contains(&"low|2|1".into()));
    low.gets(&read("b", 1), "10").await;
    ann.runs("COMMIT").await;
    bob.resumes("12").await;
    bob.runs("COMMIT").await;
    cat.resumes("13").await;
}

async fn reserved_connections_serve_their_role_alone(kind: Kind) {
    let keys = Keys { site: "pool_size = 2", manager: "reserve = 1", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut ann, mut bob, mut manager] = stage.actors(["ann", "bob", "manager"]).await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
    bob.queues(&read("b", 1)).await;
    let pools = stage.view("pools", &["label", "size", "in_use", "waiting"]).await;
    assert!(pools.contains(&"low|2|1|1".into()), "{pools:?}");
    manager.gets(&read("b", 2), "20").await;
    assert!(stage.is_queued("bob").await);
    ann.runs("COMMIT").await;
    bob.resumes("10").await;
}

async fn a_queued_statement_can_be_cancelled(kind: Kind) {
    for (site, id) in [("", 1), ("pool_size = 1", 2)] {
        let stage = Stage::with(Layout::One(kind), Keys { site, ..Keys::default() }).await;
        let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
        ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
        bob.queues(&write("a", id, 0)).await;
        bob.wire.cancel().await;
        bob.resumes("57014").await;
        assert!(!stage.is_queued("bob").await);
        ann.runs("COMMIT").await;
        bob.gets("SELECT v FROM a ORDER BY id", "11 20").await;
        stage.comes_to_rest().await;
    }
}

async fn a_client_that_vanishes_while_queued_frees_its_locks(kind: Kind) {
    // The limit outlasts the test, so that only noticing the closed socket can end the wait.
    let keys = Keys { transactions: "lock_timeout = '1h'", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut ann, mut bob, mut cat] = stage.actors(["ann", "bob", "cat"]).await;
    ann.gets(&all(&["BEGIN", &read("a", 1)]), "10").await;
    bob.runs(&all(&["BEGIN", &write("b", 1, 0)])).await;
    bob.queues(&all(&[&write("a", 1, 0), "COMMIT"])).await;
    cat.queues("UPDATE b SET v = v + 1 WHERE id = 1 RETURNING v").await;
    drop(bob);
    cat.resumes("11").await;
    eventually("bob to leave the queue", async || !stage.is_queued("bob").await).await;
    ann.runs("COMMIT").await;
    stage.comes_to_rest().await;
    ann.gets(&read("a", 1), "10").await;
}

/// As in Postgres, where nobody waits for the ROLLBACK of a transaction with no savepoint.
async fn a_failed_transaction_frees_its_locks_at_once(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 0)])).await;
    bob.queues("UPDATE a SET v = v + 1 WHERE id = 1 RETURNING v").await;
    ann.gets("INSERT INTO b VALUES (1, 0)", "23505").await;
    bob.resumes("11").await;
}
