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
