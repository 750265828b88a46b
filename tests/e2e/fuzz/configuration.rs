//! The configuration file, and the small languages inside it.

use std::path::Path;

use tiergate_config::{
    Config, ConfigErrors, Crown, HandlerConfig, HandlerSource, PostgresUrl, Verifier,
};

use super::Fuzzer;

const BASE: &str = "
    labels = { levels = ['low', 'top secret'], categories = ['a', 'é'], integrity = ['raw', 'ok'] }
    users.ana = { password = 'pw', clearance = 'low' }
    sites.main.url = 'sqlite:main.db'\n";

const RICH: &str = r#"
[server]
listen = "[::1]:6543"
[labels]
above = { a = [], b = ["a"], c = ["a"], d = ["b", "c"] }
categories = ["x", "y"]
[sites.main]
url = "postgres://app:pw@db:5432/main?sslmode=require"
tables = { "s.*" = "b:x", t = { label = "a", row_label = "l" }, u = { label = "d", append_up = true } }
[roles]
one = { rights = { "*" = ["select"] } }
two = { inherits = ["one"], rights = { t = ["all"] } }
[users.ana]
password = "pw"
clearance = "d:x,y"
floor = "a"
roles = ["two"]
[handlers.once]
max_rounds = 2
rules = [{ site = "main", action = "rollback", max_rollbacks = 1 }, { action = "ignore" }]
[transactions]
handler = "once"
lock_timeout = "30s"
[scheduler]
name = "role-order"
[limits]
message_size = "64MB"
"#;

fn load(text: &str) -> Result<Config, ConfigErrors> {
    Config::from_toml(text, Path::new("/nonexistent/tiergate.toml"))
}

/// Loads the base, with each key set to a string.
fn load_with(pairs: &[(&str, &str)]) -> Result<Config, ConfigErrors> {
    let line = |(key, value): &(&str, &str)| format!("{key} = {}\n", serde_json::json!(value));
    load(&format!("{BASE}{}", pairs.iter().map(line).collect::<String>()))
}

#[test]
fn a_file_loads_or_has_errors_of_one_line_each() {
    let seeds = [
        RICH,
        include_str!("../../../config/examples/clinic.toml"),
        include_str!("../../../config/examples/regions.toml"),
    ];
    seeds.iter().for_each(|seed| drop(load(seed).unwrap()));
    let mut fuzzer = Fuzzer::new(1000);
    while fuzzer.next_round() {
        let text = fuzzer.text(&seeds);
        fuzzer.attempt(&text, || match load(&text) {
            Ok(Config { labels, .. }) => {
                labels.ids().for_each(|id| assert_eq!(labels.find(labels.name(id)), Ok(id)));
                true
            }
            Err(errors) => {
                assert_eq!(errors.to_string().lines().count(), errors.iter().count(), "{errors}");
                errors.labels().and_then(|labels| Some(Crown::smallest(labels)?.explain(labels)));
                false
            }
        });
    }
    fuzzer.finish();
}

#[test]
fn a_url_never_shows_its_password() {
    let seeds = [
        "postgres://app:hunter@db:5432/main?sslmode=verify-full&sslrootcert=system",
        "postgresql://app@a:1,[::1]:2/m%20n?password=hunter&connect_timeout=10",
        "postgres://app:hunter@%2Fsocket/main?port=7&options=-c%20a%3Db&sslmode=disable",
        "sqlite://../a/./b.db",
    ];
    let mut fuzzer = Fuzzer::new(2000);
    while fuzzer.next_round() {
        let url = fuzzer.text(&seeds);
        fuzzer.attempt(&url, || {
            let shown = match load_with(&[("sites.other.url", &url)]) {
                Ok(config) => format!("{0} {0:?}", config.sites[1].location),
                Err(errors) => errors.to_string(),
            };
            let has_password = url.starts_with("postgres://")
                && url.matches("hunter").count() == 1
                && PostgresUrl::parse(&url).map_or(url.contains("//app:hunter@"), |parsed| {
                    parsed.config.get_password().is_some_and(|it| it.starts_with(b"hunter"))
                });
            assert!(!(has_password && shown.contains("hunter")), "{shown}");
            has_password
        });
    }
    fuzzer.finish();
}

#[test]
fn labels_and_quantities_mean_the_same_when_written_out_again() {
    let mut fuzzer = Fuzzer::new(1500);
    let keys = ["sites.main.tables.t", "limits.login_timeout", "limits.message_size"];
    let seeds = [
        &["top secret:é,a/ok", "LOW : a", "low/raw"][..],
        &["30s", "1.5 h", "250ms", "2d", "1min"],
        &["64MB", "1 GB", "2048", "1.5kB"],
    ];
    while fuzzer.next_round() {
        let which = fuzzer.below(3);
        let text = fuzzer.text(seeds[which]);
        let normal = |text: &str| {
            let config = load_with(&[(keys[which], text)]).ok()?;
            let (wait, size) =
                (config.limits.login_timeout.as_millis(), config.limits.message_size);
            assert!((1..=365 * 86_400_000).contains(&wait) && (1 << 10..=1 << 30).contains(&size));
            Some(match which {
                0 => config.labels.name(config.sites[0].table("public", "t")?.label).to_owned(),
                1 => format!("{wait}ms"),
                _ => format!("{size}B"),
            })
        };
        fuzzer.attempt(&text, || {
            normal(&text).inspect(|once| assert_eq!(normal(once).as_ref(), Some(once))).is_some()
        });
    }
    fuzzer.finish();
}

#[test]
fn a_verifier_is_written_as_it_was_read() {
    let mut fuzzer = Fuzzer::new(3000);
    let seed = Verifier::with_salt("pw", b"salt").to_string();
    while fuzzer.next_round() {
        let text = fuzzer.text(&[&seed]);
        fuzzer.attempt(&text, || {
            let Ok(verifier) = text.parse::<Verifier>() else { return false };
            assert!(verifier.iterations > 0 && verifier.stored_key.len() == 32);
            let written = verifier.to_string();
            assert_eq!(written.split_once(':').unwrap().1, text.split_once(':').unwrap().1);
            assert_eq!(written.parse(), Ok(verifier));
            true
        });
    }
    fuzzer.finish();
}

#[test]
fn a_handler_written_in_place_keeps_every_rule_and_loads_no_library() {
    let seeds = [
        r#"{"max_rounds": 2, "rules": [{"site": "main", "action": "rollback", "to": "a", "max_rollbacks": 1}, {"action": "ignore"}]}"#,
        r#"{"rules": [{"savepoint": "start", "action": "continue", "run": ["SELECT 1", "TABLE t"]}]}"#,
        r#"{"library": "evil.so", "options": {"rules": [null, true, 1.5, [[]], {"": {}}]}}"#,
    ];
    let (mut fuzzer, config) = (Fuzzer::new(5000), load(BASE).unwrap());
    while fuzzer.next_round() {
        let text = fuzzer.text(&seeds);
        fuzzer.attempt(&text, || {
            let Ok(json) = serde_json::from_str::<serde_json::Value>(&text) else { return false };
            let Ok(handler) = HandlerConfig::in_place(json.clone(), &config) else { return false };
            let HandlerSource::Rules(rules) = handler.source else { panic!("a library") };
            assert_eq!(rules.len(), json["rules"].as_array().map_or(0, Vec::len));
            assert!(handler.max_rounds.is_none_or(|most| (1..=1000).contains(&most)));
            true
        });
    }
    fuzzer.finish();
}
