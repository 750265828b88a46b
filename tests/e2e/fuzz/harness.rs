//! Counts rounds and collects faults, so that one run shows several.

use std::fmt::Debug;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};

use tiergate_tests::{Proxy, Replies, run};

use super::mutator::Mutator;

const MOST_FAULTS: usize = 25;

pub struct Fuzzer {
    mutator: Mutator,
    seed: u64,
    rounds_left: u64,
    faults: Vec<String>,
    /// How many inputs were valid enough to be judged by the oracle.
    judged: u64,
}

fn variable(name: &str, default: u64) -> u64 {
    let number = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is not a number"));
    std::env::var(name).map_or(default, number)
}

/// The first panic in a process's log, on whichever thread or task it was.
fn panic_in(log: &str) -> Option<String> {
    let from = log.find("panicked at").or_else(|| log.find("has overflowed its stack"))?;
    Some(log[from..].lines().take(2).collect::<Vec<_>>().join(" "))
}

impl Fuzzer {
    /// One that runs `rounds` rounds by default.
    pub fn new(rounds: u64) -> Self {
        let seed = variable("FUZZ_SEED", 1);
        let rounds_left = rounds.max(rounds * variable("FUZZ_ROUNDS", 1000) / 1000);
        Self { mutator: Mutator::new(seed), seed, rounds_left, faults: Vec::new(), judged: 0 }
    }

    pub fn next_round(&mut self) -> bool {
        let goes_on = self.rounds_left > 0 && self.faults.len() < MOST_FAULTS;
        self.rounds_left -= u64::from(goes_on);
        goes_on
    }

    /// Runs `work` in this process. It panics on a fault, and says whether its oracle applied.
    pub fn attempt(&mut self, input: impl Debug, work: impl FnOnce() -> bool) {
        match catch_unwind(AssertUnwindSafe(work)) {
            Ok(judged) => self.judged += u64::from(judged),
            Err(_) => self.faults.push(format!("{input:?}: the panic is shown above")),
        }
    }

    pub fn judge(&mut self, holds: bool, input: impl Debug, outcome: impl Debug) {
        self.judged += 1;
        if !holds {
            self.faults.push(format!("{input:?}: {outcome:?}"));
        }
    }

    /// Stops at once if the proxy has panicked, even though it lives on.
    pub fn watch(&self, proxy: &Proxy, input: impl Debug) {
        self.watch_log(&proxy.log(), input);
    }

    pub fn watch_log(&self, log: &str, input: impl Debug) {
        if let Some(panic) = panic_in(log) {
            panic!("FUZZ_SEED={}: {input:?}: {panic}\n{}", self.seed, self.faults.join("\n"));
        }
    }

    /// The session must have lived, and any error must be the input's fault.
    pub fn answered(&mut self, proxy: &Proxy, input: impl Debug, replies: &Replies) {
        self.watch(proxy, &input);
        assert!(replies.tags().ends_with('Z'), "FUZZ_SEED={}: {input:?}: {replies:?}", self.seed);
        if replies.gists('E').iter().any(|state| state.starts_with("XX") || state == "08006") {
            self.faults.push(format!("{input:?}: {replies:?}"));
        }
    }

    pub fn finish(self) {
        assert!(self.faults.is_empty(), "FUZZ_SEED={}\n{}", self.seed, self.faults.join("\n"));
        assert!(self.judged > 0, "no input got as far as the oracle");
        println!("{} judged", self.judged);
    }
}

impl Deref for Fuzzer {
    type Target = Mutator;

    fn deref(&self) -> &Mutator {
        &self.mutator
    }
}

impl DerefMut for Fuzzer {
    fn deref_mut(&mut self) -> &mut Mutator {
        &mut self.mutator
    }
}

#[test]
#[should_panic = "the panic is shown above"]
fn a_planted_panic_is_found() {
    let mut fuzzer = Fuzzer::new(1000);
    while fuzzer.next_round() {
        let text = fuzzer.text(&["12:34"]);
        // It cuts a character in two, unless the text is ASCII.
        fuzzer.attempt(&text, || text.len() > 3 && !text[3..].is_empty());
    }
    fuzzer.finish();
}

#[test]
#[should_panic = "no input got as far"]
fn an_oracle_that_never_applies_is_a_failure() {
    Fuzzer::new(0).finish();
}

#[tokio::test]
async fn a_panic_that_another_process_survives_is_noticed() {
    const NAME: &str = "fuzz::harness::a_panic_that_another_process_survives_is_noticed";
    if std::env::var_os("FUZZ_PLANT").is_some() {
        return assert!(tokio::spawn(async { panic!("planted") }).await.is_err());
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = run(child.args([NAME, "--exact", "--nocapture"]).env("FUZZ_PLANT", "1"), "").await;
    assert_eq!(output.code, Some(0));
    let noticed = catch_unwind(|| Fuzzer::new(0).watch_log(&output.stderr, "input")).unwrap_err();
    assert!(noticed.downcast_ref::<String>().unwrap().contains("planted"));
}
