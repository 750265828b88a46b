//! Between labels: a read-down is watched and signalled, and nobody waits on above.

use tiergate_tests::{Kind, on_both_kinds};

use super::stage::{Keys, Layout, READ_COMMITTED, Stage, all, read, write};

on_every_layout!(
    a_change_to_what_was_read_down_fails_the_commit,
    only_a_committed_change_to_what_was_read_signals,
);
on_both_kinds!(
    a_read_down_passes_an_open_writer_and_is_signalled_by_its_commit,
    lower_ddl_ends_an_idle_higher_reader,
    a_full_higher_pool_stops_no_lower_session,
);

async fn a_change_to_what_was_read_down_fails_the_commit(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    for (table, own) in [("a", "high_b"), ("b", "high_a")] {
        for (look, seen, change) in [
            (read(table, 1), "10", write(table, 1, 11)),
            (read(table, 1), "11", format!("UPDATE {table} SET v = v + 1")),
            (read(table, 3), "", format!("INSERT INTO {table} VALUES (3, 30)")),
            (
                format!("SELECT count(*) FROM {table}"),
                "3",
                format!("DELETE FROM {table} WHERE id = 2"),
            ),
        ] {
            high.gets(&all(&["BEGIN", &look]), seen).await;
            ann.runs(&change).await;
            high.runs(&write(own, 1, 0)).await;
            high.gets("COMMIT", "40001").await;
            high.gets(&read(own, 1), "10").await;
        }
    }
    stage.comes_to_rest().await;
}

async fn only_a_committed_change_to_what_was_read_signals(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    for (begin, change) in [
        ("BEGIN", all(&["BEGIN", &write("a", 1, 11), "ROLLBACK"])),
        ("BEGIN", write("a", 2, 21)),
        ("BEGIN", write("b", 1, 11)),
        (READ_COMMITTED, write("a", 1, 11)),
    ] {
        high.gets(&all(&[begin, &read("a", 1)]), "10").await;
        ann.runs(&change).await;
        high.runs("UPDATE high_b SET v = v + 1").await;
        assert_eq!(high.ask("COMMIT").await, "", "{begin}, then {change}");
    }
    high.gets(&read("high_b", 1), "14").await;
}

async fn a_read_down_passes_an_open_writer_and_is_signalled_by_its_commit(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    for (end, outcome) in [("ROLLBACK", ""), ("COMMIT", "40001")] {
        ann.runs(&all(&[READ_COMMITTED, &write("a", 1, 11)])).await;
        high.gets(&all(&["BEGIN", &read("a", 1)]), "10").await;
        ann.runs(end).await;
        high.runs(&write("high_a", 1, 0)).await;
        high.gets("COMMIT", outcome).await;
    }
}

async fn lower_ddl_ends_an_idle_higher_reader(kind: Kind) {
    let stage = Stage::new(Layout::One(kind)).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    for ddl in ["ALTER TABLE a ADD COLUMN note text", "TRUNCATE a", "DROP TABLE a"] {
        ann.runs("DELETE FROM a; INSERT INTO a (id, v) VALUES (1, 10)").await;
        high.gets("BEGIN; SELECT * FROM a WHERE id = 0; SELECT v FROM a", "10").await;
        high.runs(&write("high_a", 1, 0)).await;
        ann.runs(ddl).await;
        high.gets("COMMIT", "40001").await;
        high.gets(&read("high_a", 1), "10").await;
    }
}

/// It leaves no signal to act on, but Postgres still holds its lock on the table.
#[tokio::test]
async fn lower_ddl_ends_a_higher_reader_at_read_committed() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    high.gets(&all(&[READ_COMMITTED, &read("a", 1)]), "10").await;
    ann.runs("TRUNCATE a").await;
    high.gets(&read("high_a", 1), "40001").await;
    high.gets(&read("high_a", 1), "25P02").await;
    high.runs("ROLLBACK").await;
}

#[tokio::test]
async fn lower_ddl_ends_a_higher_reader_that_is_running_or_not_reading() {
    let stage = Stage::new(Layout::One(Kind::Postgres)).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    let flood = "SELECT repeat('x', 10000) FROM a, generate_series(1, 100000)";
    for (look, event) in [("SELECT pg_sleep(600) FROM a", "PgSleep"), (flood, "ClientWrite")] {
        for in_transaction in [true, false] {
            if in_transaction {
                high.runs("BEGIN").await;
            }
            high.wire.query(look).send().await;
            stage.postgres_waits_on(event).await;
            ann.runs("TRUNCATE a").await;
            // A lone read that has relayed nothing may instead run again, on the empty table.
            let answer = high.answer().await;
            let ran_again = !in_transaction && answer.is_empty();
            assert!(answer == "40001" || ran_again, "{event}, {in_transaction}: {answer:.20}");
            high.runs("ROLLBACK").await;
            ann.runs("INSERT INTO a VALUES (1, 10)").await;
        }
    }
    stage.comes_to_rest().await;
}

async fn a_full_higher_pool_stops_no_lower_session(kind: Kind) {
    let keys = Keys { site: "pool_size = 1", ..Keys::default() };
    let stage = Stage::with(Layout::One(kind), keys).await;
    let [mut holder, mut waiter, mut ann] = stage.actors(["high", "high", "ann"]).await;
    holder.gets(&all(&["BEGIN", &read("a", 1), &write("high_a", 1, 0)]), "10").await;
    waiter.queues(&read("a", 2)).await;
    ann.gets(&all(&["BEGIN", &read("a", 1), &read("a", 2), "COMMIT"]), "10 20").await;
    holder.runs("COMMIT").await;
    waiter.resumes("20").await;
}

#[tokio::test]
async fn a_lower_writer_takes_a_sqlite_file_from_a_higher_one() {
    let stage = Stage::new(Layout::One(Kind::Sqlite)).await;
    let [mut high, mut ann] = stage.actors(["high", "ann"]).await;
    high.runs(&all(&["BEGIN", &write("high_a", 1, 0)])).await;
    ann.runs(&all(&["BEGIN", &write("a", 1, 11)])).await;
    high.gets("COMMIT", "40001").await;
    high.gets(&read("high_a", 1), "10").await;

    high.queues(&write("high_a", 1, 0)).await;
    ann.runs("COMMIT").await;
    high.resumes("").await;
    high.gets(&all(&[&read("a", 1), &read("high_a", 1)]), "11 0").await;
}
