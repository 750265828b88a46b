//! The classic anomalies. Each is prevented by default, and those that READ COMMITTED allows are
//! shown to happen there, by the same steps.

use super::stage::{Layout, READ_COMMITTED, SERIALIZABLE, Stage, all, read, write};

on_every_layout!(dirty_write, dirty_read, lost_update, read_skew, write_skew, phantom);

/// Each table with the other, so that across sites each kind of site takes each part.
const PAIRS: [(&str, &str); 2] = [("a", "b"), ("b", "a")];

async fn dirty_write(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for (begin, value) in [(SERIALIZABLE, 100), (READ_COMMITTED, 200)] {
        for (table, other) in PAIRS {
            ann.runs(&all(&[begin, &write(table, 1, value)])).await;
            bob.runs(&all(&[begin, &read(other, 3)])).await;
            bob.queues(&write(table, 1, value + 1)).await;
            ann.runs(&all(&[&write(table, 2, value), "COMMIT"])).await;
            bob.resumes("").await;
            bob.runs(&all(&[&write(table, 2, value + 1), "COMMIT"])).await;
            ann.gets(&format!("SELECT DISTINCT v FROM {table}"), &(value + 1).to_string()).await;
        }
    }
}

async fn dirty_read(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for (table, other) in PAIRS {
        ann.runs(&all(&[SERIALIZABLE, &write(table, 1, 11)])).await;
        bob.gets(&all(&[READ_COMMITTED, &read(other, 1), &read(table, 1)]), "10 10").await;
        bob.runs("COMMIT").await;
        bob.gets(&all(&[SERIALIZABLE, &read(other, 1)]), "10").await;
        bob.queues(&read(table, 1)).await;
        ann.runs("ROLLBACK").await;
        bob.resumes("10").await;
        bob.runs("COMMIT").await;
    }
}

/// Each adds one to the value that it read.
async fn lost_update(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for (table, other) in PAIRS {
        let look = |begin, id| all(&[begin, &read(other, 3), &read(table, id)]);
        ann.gets(&look(SERIALIZABLE, 1), "10").await;
        bob.gets(&look(SERIALIZABLE, 1), "10").await;
        ann.queues(&write(table, 1, 11)).await;
        bob.gets(&write(table, 1, 11), "40P01").await;
        ann.resumes("").await;
        ann.runs("COMMIT").await;
        bob.runs("ROLLBACK").await;
        bob.gets(&look(SERIALIZABLE, 1), "11").await;
        bob.runs(&all(&[&write(table, 1, 12), "COMMIT"])).await;
        ann.gets(&read(table, 1), "12").await;

        ann.gets(&look(READ_COMMITTED, 2), "20").await;
        bob.gets(&look(READ_COMMITTED, 2), "20").await;
        ann.runs(&all(&[&write(table, 2, 21), "COMMIT"])).await;
        bob.runs(&all(&[&write(table, 2, 21), "COMMIT"])).await;
        ann.gets(&read(table, 2), "21").await;
    }
}

/// Bob changes one table and then the other, so the second is never ahead of the first.
async fn read_skew(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for ((first, second), id) in PAIRS.into_iter().zip([1, 2]) {
        let between = if layout == Layout::Across { "; COMMIT; BEGIN" } else { "" };
        let raise = |to| {
            let (lead, follow) = (write(first, id, to), write(second, id, to));
            format!("BEGIN; {lead}{between}; {}; {follow}; COMMIT", read(first, id))
        };
        let old = (id * 10).to_string();
        ann.gets(&all(&[SERIALIZABLE, &read(first, id)]), &old).await;
        bob.queues(&raise(50)).await;
        ann.gets(&read(second, id), &old).await;
        ann.runs("COMMIT").await;
        bob.resumes("50").await;

        ann.gets(&all(&[READ_COMMITTED, &read(first, id)]), "50").await;
        bob.gets(&raise(60), "60").await;
        ann.gets(&all(&[&read(second, id), "COMMIT"]), "60").await;
    }
}

/// Each empties one row, having seen that the other row is not empty.
async fn write_skew(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    let both = |id| all(&[&read("a", id), &read("b", id)]);
    ann.gets(&all(&[SERIALIZABLE, &both(1)]), "10 10").await;
    bob.gets(&all(&[SERIALIZABLE, &both(1)]), "10 10").await;
    ann.queues(&write("a", 1, 0)).await;
    bob.gets(&write("b", 1, 0), "40P01").await;
    ann.resumes("").await;
    ann.runs("COMMIT").await;
    bob.runs("COMMIT").await;
    ann.gets(&both(1), "0 10").await;

    ann.gets(&all(&[READ_COMMITTED, &both(2)]), "20 20").await;
    bob.gets(&all(&[READ_COMMITTED, &both(2)]), "20 20").await;
    ann.runs(&all(&[&write("a", 2, 0), "COMMIT"])).await;
    bob.runs(&all(&[&write("b", 2, 0), "COMMIT"])).await;
    ann.gets(&both(2), "0 0").await;
}

async fn phantom(layout: Layout) {
    let stage = Stage::new(layout).await;
    let [mut ann, mut bob] = stage.actors(["ann", "bob"]).await;
    for (table, other) in PAIRS {
        for (condition, change) in [
            ("v > 25", format!("INSERT INTO {table} VALUES (3, 30)")),
            ("id = 3", format!("INSERT INTO {table} VALUES (3, 30)")),
            ("id = 3", format!("INSERT INTO {table} SELECT 1 + 2, 30")),
            ("id = 3", format!("UPDATE {table} SET id = 3 WHERE id = 2")),
            ("v > 25", write(table, 2, 30)),
        ] {
            let count = format!("SELECT count(*) FROM {table} WHERE {condition}");
            let reset = format!("DELETE FROM {table}; INSERT INTO {table} VALUES (1, 10), (2, 20)");
            ann.gets(&all(&[SERIALIZABLE, &read(other, 1), &count]), "10 0").await;
            bob.queues(&change).await;
            ann.gets(&count, "0").await;
            ann.runs("COMMIT").await;
            bob.resumes("").await;
            bob.runs(&reset).await;

            ann.gets(&all(&[READ_COMMITTED, &read(other, 1), &count]), "10 0").await;
            bob.runs(&change).await;
            ann.gets(&all(&[&count, "COMMIT"]), "1").await;
            bob.runs(&reset).await;
        }
    }
}
