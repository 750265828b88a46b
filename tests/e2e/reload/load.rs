//! Reloads that race with transactions.

use std::cell::Cell;

use futures_util::future::join_all;
use tiergate_tests::{Kind, eventually, on_both_kinds};

use super::{FIRST, Policy};

on_both_kinds!(no_update_is_lost_while_a_table_moves_between_labels);

/// Sessions at both labels read a counter and write it back. Only locks in the right tier keep that exact.
async fn no_update_is_lost_while_a_table_moves_between_labels(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    it.database.run("UPDATE rota SET name = '0'").await;
    let clients = join_all(["low", "mid", "low", "mid"].map(|user| it.connect(user))).await;
    let (commits, done) = (Cell::new(0), Cell::new(false));
    let work = join_all(clients.iter().map(async |client| {
        while !done.get() {
            let attempt = async {
                let read = client.try_rows("BEGIN; SELECT name FROM rota WHERE id = 1").await?;
                let next = read[0].parse::<u32>().unwrap() + 1;
                client.try_rows(&format!("UPDATE rota SET name = '{next}' WHERE id = 1")).await?;
                client.try_rows("COMMIT").await
            };
            match &*tiergate_tests::state(attempt.await) {
                "ok" => commits.set(commits.get() + 1),
                "40001" | "40P01" | "42501" => client.run("ROLLBACK").await,
                other => panic!("a transaction failed with {other}"),
            }
        }
    }));
    let reloads = async {
        for round in 0..20 {
            let (label, size) = (["low", "mid"][round % 2], 1 + round % 3);
            it.reload(Policy {
                site: &format!("tables.rota = '{label}'\npool_size = {size}"),
                ..FIRST
            });
            let before = commits.get();
            eventually("commits", async || commits.get() > before).await;
        }
        done.set(true);
    };
    tokio::join!(work, reloads);
    assert_eq!(it.database.one("SELECT name FROM rota").await, commits.get().to_string());
}
