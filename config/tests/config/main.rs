//! The crate, through its public interface.

mod cluster;
mod errors;
mod handlers;
mod labels;
mod loading;
mod names;
mod scheduling;

use std::path::{Path, PathBuf};

use proptest::test_runner::{Config as Runs, RngSeed};
use tiergate_config::{Config, ConfigErrors};

/// A valid file, to which a test appends keys of `sites.main` and then other sections.
const BASE: &str = "labels = { levels = ['low', 'mid', 'high'], categories = ['a', 'b'] }
[users.base]
password = 'pw'
clearance = 'high'
[sites.main]
url = 'postgres://app:hunter2@db/main'
";

fn parse(text: &str) -> Result<Config, ConfigErrors> {
    Config::from_toml(text, Path::new("/etc/tiergate/test.toml"))
}

fn with_base(rest: &str) -> Result<Config, ConfigErrors> {
    parse(&format!("{BASE}{rest}"))
}

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name)
}

fn seeded(cases: u32) -> Runs {
    Runs { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Runs::default() }
}

/// There must be exactly these errors, each given as its key and some words of its cause.
#[track_caller]
fn assert_errors(outcome: Result<Config, ConfigErrors>, expected: &[(&str, &str)]) {
    let errors = outcome.expect_err("the file is at fault");
    for (key, words) in expected {
        let found = errors.iter().any(|error| error.key == *key && error.cause.contains(words));
        assert!(found, "no error at {key} with {words:?} among:\n{errors}");
    }
    assert_eq!(errors.to_string().lines().count(), expected.len(), "{errors}");
}
