//! The names and values of settings.

use tiergate_tests::{Config, Kind, on_both_kinds};

use super::{Fuzzer, failed};
use crate::{TIERGATE, one_site};

on_both_kinds!(a_setting_is_taken_or_left_alone_and_raises_nobody);

const SEEDS: [(&str, &[&str]); 14] = [
    ("tiergate.label", &["low", "high", "mid:low/low"]),
    ("tiergate.roles", &["everything, everything", ""]),
    ("tiergate.commit", &["asep", "SEP"]),
    ("tiergate.site", &["main"]),
    ("tiergate.handler", &[r#"{"max_rounds": 2, "rules": [{"action": "abort"}]}"#]),
    ("search_path", &[r#""$user", public, "a""b""#]),
    ("lock_timeout", &["1.5min", "20000 ms", "0"]),
    ("idle_session_timeout", &["1000000 s", "0"]),
    ("TimeZone", &["Europe/London", "UTC", "-3", "+05:30"]),
    ("DateStyle", &["ISO, MDY"]),
    ("extra_float_digits", &["3", "-2"]),
    ("client_encoding", &["utf-8", "UNICODE"]),
    ("default_transaction_isolation", &["read committed", "serializable"]),
    ("app.user", &["ana"]),
];

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

async fn a_setting_is_taken_or_left_alone_and_raises_nobody(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let mut wire = proxy.login("low", "main").wire().await;
    let mut fuzzer = Fuzzer::new(400);
    while fuzzer.next_round() {
        let &(name, values) = fuzzer.pick(&SEEDS);
        let value = quote(&fuzzer.text(values));
        let set = match fuzzer.below(4) {
            0 => format!("SELECT set_config({}, {value}, false)", quote(&fuzzer.text(&[name]))),
            _ => format!("SET {name} = {value}"),
        };
        let show = format!("SHOW {name}");
        let before = wire.query(&show).ready().await.gists('D');
        // One write, so that a short idle timeout cannot end the session.
        wire.query(&set).query(&show).query("TABLE patients").query("RESET ALL");
        let [replies, after, secret] = [wire.ready().await, wire.ready().await, wire.ready().await];
        fuzzer.answered(&proxy, &set, &wire.ready().await);
        fuzzer.answered(&proxy, &set, &replies);
        let kept = !failed(&replies) || after.gists('D') == before;
        fuzzer.judge(kept && failed(&secret), &set, (&replies, &after, &secret));
    }
    fuzzer.finish();
}

#[tokio::test]
async fn a_search_path_finds_what_postgres_finds() {
    let schemas = ["open", r#""Open""#, r#""a""b, c""#, "closed", r#""é""#];
    let tables =
        schemas.map(|it| format!("CREATE SCHEMA {it}; CREATE TABLE {it}.t AS SELECT '{it}' n;"));
    let database = Kind::Postgres.database(&tables.concat()).await;
    let labels = r#"tables = { "*" = "low", "closed.*" = "high", "Open.*" = "high" }"#;
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, labels));
    let (mut ours, mut theirs) =
        (proxy.login("low", "main").wire().await, database.owner().wire().await);
    let seeds = [
        r#"OPEN, closed"#,
        r#" "$user" , "Open",open"#,
        r#""a""b, c",closed"#,
        r#"É, "", é, closed"#,
        r#"OPEN, é"#,
        r#""a""b, c",open"#,
        r#" "$user", É, "", é"#,
    ];
    let mut fuzzer = Fuzzer::new(500);
    while fuzzer.next_round() {
        let path = fuzzer.text(&seeds);
        let sql = format!("SELECT set_config('search_path', {}, true); TABLE t", quote(&path));
        let (replies, truth) = (ours.query(&sql).ready().await, theirs.query(&sql).ready().await);
        fuzzer.answered(&proxy, &path, &replies);
        let found = truth.gists('D').into_iter().nth(1);
        // A name is refused if a closed table has it anywhere on the path.
        let closed = format!(
            "SELECT set_config('search_path', {}, true); \
             SELECT current_schemas(false) && '{{closed,Open}}'",
            quote(&path)
        );
        let closed = theirs.query(&closed).ready().await.gists('D').into_iter().nth(1);
        let allowed = found.filter(|_| closed.as_deref() == Some("f"));
        fuzzer.judge(replies.gists('D').into_iter().nth(1) == allowed, &path, (&replies, &truth));
    }
    fuzzer.finish();
}
