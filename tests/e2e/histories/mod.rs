//! Concurrent list-append histories through the real binary, held to an independent checker.

mod checker;
mod store;

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_tests::{Client, DEADLINE, Refusal};

use checker::{Anomaly, Operation, Transaction, check};
use store::{KEYS_PER_LABEL, LABELS, Store, fill, key, sql};

const CLIENTS_PER_LABEL: usize = 3;
/// Each client goes on until it has committed this many in each style, so no run is vacuous.
const COMMITS_PER_STYLE: usize = 15;

#[derive(Clone, Copy)]
enum Style {
    Interactive,
    Whole,
    LoneRead,
}

/// Sends each operation by itself.
async fn step_through(client: &Client, operations: &mut [Operation]) -> Result<(), Refusal> {
    for operation in operations.chunks_mut(1) {
        let rows = client.try_rows(&sql(&operation[0])).await?;
        fill(operation, &rows);
    }
    Ok(())
}

async fn send(client: &Client, style: Style, operations: &mut [Operation]) -> Result<(), Refusal> {
    match style {
        Style::LoneRead => step_through(client, operations).await.map_err(|it| panic!("{it:?}")),
        Style::Interactive => {
            client.run("BEGIN").await;
            step_through(client, operations).await?;
            Ok(client.try_rows("COMMIT").await.map(drop)?)
        }
        Style::Whole => {
            let statements: Vec<_> = operations.iter().map(sql).collect();
            let rows =
                client.try_rows(&format!("BEGIN; {}; COMMIT", statements.join("; "))).await?;
            fill(operations, &rows);
            Ok(())
        }
    }
}

/// `progress` is the time of the last commit by any client.
async fn work(
    store: &Store,
    label: usize,
    seed: u64,
    progress: &Cell<Instant>,
) -> Vec<Transaction> {
    let mut random = StdRng::seed_from_u64(seed);
    let client = store.connect(label).await;
    let mut history: Vec<Transaction> = Vec::new();
    let styles = [Style::Interactive, Style::LoneRead, Style::Whole];
    let mut commits = 0;
    while commits < COMMITS_PER_STYLE * styles.len() {
        let style = styles[(commits + seed as usize) % styles.len()];
        let lone = matches!(style, Style::LoneRead);
        let length = if lone { 1 } else { random.random_range(2..=5) };
        let operations = (0..length).map(|_| match !lone && random.random_bool(0.45) {
            true => store.append(key(label, 0, 0) + random.random_range(0..KEYS_PER_LABEL)),
            false => Operation::Read(random.random_range(0..key(label + 1, 0, 0)), Vec::new()),
        });
        let mut operations: Vec<_> = operations.collect();
        let outcome = send(&client, style, &mut operations).await;
        match &outcome {
            Ok(()) => {
                commits += 1;
                progress.set(Instant::now());
            }
            Err(refusal) => {
                assert!(
                    ["40001", "40P01"].contains(&&*refusal.state),
                    "{refusal:?} {operations:?}"
                );
                assert!(progress.get().elapsed() < DEADLINE, "nothing commits: {refusal:?}");
                client.run("ROLLBACK").await;
            }
        }
        history.push(Transaction { operations, committed: outcome.is_ok() });
        // Lower clients are never signalled, and would otherwise be done before the others.
        let pause = random.random_range(0..=8 * (LABELS.len() - 1 - label) as u64);
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
    history
}

async fn assert_serializable(protocol: &str) {
    let store = Store::new(protocol).await;
    let progress = Cell::new(Instant::now());
    let clients = 0..LABELS.len() * CLIENTS_PER_LABEL;
    let clients = clients.map(|at| work(&store, at / CLIENTS_PER_LABEL, at as u64, &progress));
    let history = join_all(clients).await.concat();
    let verdict = check(&history, &store.lists().await);
    if let Err(Anomaly::Cycle(members)) = &verdict {
        members.iter().for_each(|&at| eprintln!("{at}: {:?}", history[at].operations));
    }
    assert_eq!(verdict, Ok(()));
}

#[tokio::test]
async fn sep_is_serializable() {
    assert_serializable("sep").await;
}

#[tokio::test]
async fn asep_is_serializable() {
    assert_serializable("asep").await;
}

/// High reads x and is done with that site. Low changes x and y. High reads y, and commits.
async fn straddle(protocol: &str) -> Result<(), Anomaly> {
    let store = Store::new(protocol).await;
    let (low, high) = (store.connect(0).await, store.connect(2).await);
    let (x, y) = (key(0, 0, 0), key(0, 2, 0));
    let mut by_low = vec![store.append(x), store.append(y)];
    let mut by_high = vec![
        store.append(key(2, 0, 0)),
        Operation::Read(x, Vec::new()),
        Operation::Read(y, Vec::new()),
        store.append(key(2, 2, 0)),
    ];
    high.run("BEGIN").await;
    step_through(&high, &mut by_high[..2]).await.unwrap();
    send(&low, Style::Whole, &mut by_low).await.unwrap();
    step_through(&high, &mut by_high[2..]).await.unwrap();
    let committed = high.outcome("COMMIT").await == "ok";
    let history = [
        Transaction { operations: by_low, committed: true },
        Transaction { operations: by_high, committed },
    ];
    check(&history, &store.lists().await)
}

#[tokio::test]
async fn the_checker_catches_ep() {
    assert_eq!(straddle("ep").await, Err(Anomaly::Cycle(vec![0, 1])));
    assert_eq!(straddle("sep").await, Ok(()));
    assert_eq!(straddle("asep").await, Ok(()));
}
