//! Session state, through rollbacks and errors.

use super::Stage;

#[tokio::test]
async fn a_rollback_brings_back_what_discard_temp_and_unlisten_dropped() {
    let stage = Stage::new("low").await;
    let mut twin = stage.twin().await;
    for (make, end, look) in [
        ("CREATE TEMP TABLE t AS SELECT 1", "DISCARD TEMP", "Q TABLE t"),
        ("LISTEN news", "UNLISTEN news", "Q SELECT pg_listening_channels()"),
    ] {
        let kept = twin.same(&format!("Q {make}\n{look}")).await;
        for undone in [
            format!("Q BEGIN; {end}; ROLLBACK"),
            format!("Q {end}; SELECT 1/0"),
            format!("X {end} / X SELECT 1/0 / S"),
            format!("Q BEGIN; SAVEPOINT s; {end}\n{look}\nQ ROLLBACK TO s\n{look}\nQ COMMIT"),
        ] {
            assert_eq!(twin.same(&format!("{undone}\n{look}")).await, kept, "{undone}");
        }
        let turns = format!("Q BEGIN; {end}; UPDATE far SET id = id; COMMIT\n{look}");
        assert_ne!(twin.same(&turns).await, kept);
        assert_ne!(twin.same(&format!("Q {make}\nQ {end}\n{look}")).await, kept);
    }
}

#[tokio::test]
async fn an_error_that_skips_an_unlock_costs_neither_the_session_nor_a_savepoint() {
    let stage = Stage::new("low").await;
    let mut twin = stage.twin().await;
    let skipped = "X SELECT 1/(id-1) FROM items / X SELECT pg_advisory_unlock(1) / S";
    twin.same(&format!("Q BEGIN; SAVEPOINT s\n{skipped}\nQ ROLLBACK TO s; COMMIT")).await;
    let turns = format!("Q SELECT pg_advisory_lock(1)\n{skipped}\nQ SELECT pg_advisory_unlock(1)");
    assert!(twin.same(&turns).await.contains("D(t)"));
}

#[tokio::test]
async fn a_held_cursor_whose_query_fails_fails_its_commit() {
    let stage = Stage::new("low").await;
    let mut twin = stage.twin().await;
    let declare = "DECLARE c CURSOR WITH HOLD FOR SELECT 1/(id-2) FROM items";
    for turn in [
        format!("Q {declare}"),
        format!("X {declare} / S"),
        format!("Q BEGIN; TABLE far; {declare}\nQ COMMIT"),
        format!("Q LISTEN news\nQ {declare}"),
    ] {
        assert!(twin.same(&turn).await.contains("E(22012)"), "{turn}");
        twin.same("Q FETCH c\nQ DECLARE c CURSOR WITH HOLD FOR TABLE items\nQ FETCH c; CLOSE c")
            .await;
    }
}
