//! Seeded sequences from clients that take turns on a pool of one.
//!
//! `DIFFERENTIAL_SEEDS=0..5000` runs other seeds. A sequence that differs is cut down before it
//! is shown.

use std::ops::Range;

use super::generator::{CLIENTS, Generator, Visit};
use super::{Difference, Stage, Twin};

/// How many differing sequences to show.
const SHOWN: usize = 8;

const RESTORE: &str = "Q DELETE FROM items WHERE id > 0; DELETE FROM far WHERE id > 1; \
                       INSERT INTO items SELECT * FROM base WHERE id < 4";

struct Run {
    stage: Stage,
    twins: Vec<Twin>,
    /// The turns of the last sequence.
    told: String,
}

impl Run {
    async fn play(&mut self, visits: &[Visit]) -> Result<(), Difference> {
        self.told.clear();
        while self.twins.len() < CLIENTS {
            self.twins.push(self.stage.twin().await);
        }
        let outcome = self.visit_all(visits).await;
        for twin in &mut self.twins {
            // After a difference the two may answer these differently, but end up alike.
            for turn in ["S / Q ROLLBACK", "Q DISCARD ALL / Q"] {
                let reset = twin.try_turn(turn).await;
                assert!(outcome.is_err() || reset.is_ok(), "{}{reset:?}", self.told);
            }
        }
        if self.told.contains("extra") {
            self.twins[0].try_turn("Q DROP TABLE IF EXISTS extra").await.ok();
        }
        if let Err(difference) = self.twins[0].try_turn(RESTORE).await {
            assert!(outcome.is_err(), "{}{difference}", self.told);
        }
        outcome
    }

    async fn visit_all(&mut self, visits: &[Visit]) -> Result<(), Difference> {
        for visit in visits.iter().filter(|visit| !visit.steps.is_empty()) {
            let mut replies = String::new();
            for steps in visit.steps.split_inclusive(|(_, waits)| *waits) {
                let steps: Vec<_> = steps.iter().map(|(step, _)| step.as_str()).collect();
                replies = self.turn(visit.client, &steps.join(" / ")).await?;
            }
            if !replies.ends_with("Z(I)") || !self.told.ends_with("S\n") {
                replies = self.turn(visit.client, "S").await?;
            }
            if !replies.ends_with("Z(I)") {
                self.turn(visit.client, "Q COMMIT").await?;
            }
        }
        self.turn(0, "Q TABLE items ORDER BY id; TABLE far ORDER BY id").await.map(drop)
    }

    async fn turn(&mut self, client: usize, turn: &str) -> Result<String, Difference> {
        self.told += &format!("{client}: {turn}\n");
        let outcome = self.twins[client].try_turn(turn).await;
        if let Some(lost) = outcome.as_ref().err().filter(|it| it.postgres.ends_with("end")) {
            panic!("Postgres hung up:\n{}at {lost}", self.told);
        }
        outcome
    }

    /// Leaves out every step that a difference does not need, and describes what remains.
    async fn shrink(&mut self, mut visits: Vec<Visit>, difference: &Difference) -> String {
        let mut shortest = format!("{}at {difference}", self.told);
        for visit in (0..visits.len()).rev() {
            let count = visits[visit].steps.len();
            for cut in std::iter::once(0..count).chain((0..count).rev().map(|at| at..at + 1)) {
                let mut fewer = visits.clone();
                if cut.end <= fewer[visit].steps.len() {
                    fewer[visit].steps.drain(cut);
                    if let Err(difference) = self.play(&fewer).await {
                        (visits, shortest) = (fewer, format!("{}at {difference}", self.told));
                    }
                }
            }
        }
        shortest
    }
}

fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("DIFFERENTIAL_SEEDS").map_or(usual, |range| {
        let (from, to) = range.split_once("..").expect("a range such as 0..5000");
        from.parse().unwrap()..to.parse().unwrap()
    })
}

async fn sequences_agree(label: &'static str, usual: Range<u64>) {
    let mut run = Run { stage: Stage::new(label).await, twins: Vec::new(), told: String::new() };
    let mut differences = 0;
    for seed in seeds(usual) {
        let visits = Generator::sequence(seed, label == "low");
        if let Err(difference) = run.play(&visits).await {
            eprintln!("seed {seed} at {label}:\n{}\n", run.shrink(visits, &difference).await);
            differences += 1;
            assert!(differences < SHOWN, "too many sequences differ");
        }
    }
    assert_eq!(differences, 0, "sequences differ");
    run.stage.compare_data().await.unwrap();
}

#[tokio::test]
async fn sequences_agree_at_the_lowest_label() {
    sequences_agree("low", 0..100).await;
}

#[tokio::test]
async fn sequences_agree_at_a_label_that_reads_down() {
    sequences_agree("mid", 100..200).await;
}
