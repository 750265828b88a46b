//! Mutation fuzzers for the decoders and parsers, and the refusal of each limit.
//!
//! `FUZZ_SEED` (default 1) chooses the inputs. `FUZZ_ROUNDS` (default 1000) is how many a typical
//! fuzzer tries; cheap ones try a multiple, and costly ones a share.

mod analysis;
mod configuration;
mod copies;
mod frames;
mod harness;
mod limits;
mod logins;
mod mutator;
mod records;
mod settings;
mod statements;
mod values;

use tiergate_tests::{Config, Database, Kind, Proxy, Replies, Wire};

use crate::TIERGATE;
use harness::Fuzzer;

/// A SQLite site behind the proxy, and Postgres itself to compare it with.
struct Twins {
    sqlite: Wire,
    postgres: Wire,
    proxy: Proxy,
    _databases: [Database; 2],
}

impl Twins {
    async fn new(setup: &str) -> Self {
        let databases = [Kind::Sqlite.database("").await, Kind::Postgres.database("").await];
        let config = Config::three_levels().site("main", &databases[0], "tables = { '*' = 'low' }");
        let proxy = TIERGATE.serve(config);
        let sqlite = proxy.login("low", "main").wire().await;
        let postgres = databases[1].owner().wire().await;
        let mut twins = Self { sqlite, postgres, proxy, _databases: databases };
        for sql in ["SET TimeZone = 'UTC'; SET statement_timeout = '20s'", setup] {
            for replies in twins.both(|wire| wire.query(sql)).await {
                assert!(!failed(&replies), "{replies:?}");
            }
        }
        twins
    }

    /// The replies of the SQLite site, and then of Postgres.
    async fn both(&mut self, say: impl Fn(&mut Wire) -> &mut Wire) -> [Replies; 2] {
        [say(&mut self.sqlite).ready().await, say(&mut self.postgres).ready().await]
    }
}

fn failed(replies: &Replies) -> bool {
    replies.tags().contains('E')
}

/// The bodies of the replies with this tag.
fn bodies(replies: &Replies, tag: char) -> Vec<&[u8]> {
    replies.0.iter().filter(|reply| reply.tag == tag).map(|reply| &reply.body[..]).collect()
}

/// What follows the names in a Bind of one value.
fn one_argument(value: &[u8], binary: bool, binary_results: bool) -> Vec<u8> {
    let length = (value.len() as u32).to_be_bytes();
    [&[0, 1, 0, binary.into(), 0, 1][..], &length, value, &[0, 1, 0, binary_results.into()]]
        .concat()
}

/// Queues a whole run of a statement.
fn run_with<'a>(wire: &'a mut Wire, sql: &str, arguments: &[u8]) -> &'a mut Wire {
    wire.parse("", sql, &[]).message(b'B', &[b"\0\0", arguments].concat()).execute("", 0).sync()
}
