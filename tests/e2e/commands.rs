//! `check`, `serve`, `password` and `demo`, and the configurations that they are given.

use serde_json::Value;
use tiergate_tests::{Config, Kind, PASSWORD, Process, Signal, free_port, scratch};
use tiergate_tests::{postgres_program, run};

use crate::{TABLE_LABELS, TABLES, TIERGATE};

async fn good_config() -> (tiergate_tests::Database, Config) {
    let database = Kind::Sqlite.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    (database, config)
}

#[tokio::test]
async fn check_passes_a_good_configuration_and_warns_of_a_plain_password() {
    let (_file, config) = good_config().await;
    let postgres = Kind::Postgres.database("").await;
    let config = config
        .site("other", &postgres, "")
        .section("users.careless", "password = 'hunter2'\nclearance = 'low'");
    let output = TIERGATE.run_with(&["check", "--json"], config.to_string()).await.success();
    let report: Value = serde_json::from_str(&output).unwrap();
    assert_eq!(report["errors"], Value::Array(Vec::new()));
    assert_eq!(report.get("crown"), Some(&Value::Null));
    assert!(report["warnings"].to_string().contains("users.careless.password"), "{output}");
    assert!(!output.contains("hunter2"));
}

#[tokio::test]
async fn every_error_is_reported_at_once_and_nothing_starts() {
    let (_database, config) = good_config().await;
    let config = config
        .section("sites.second", "url = 'sqlite:second.db'\npool_sise = 4")
        .section("sites.third", "url = 'mysql://app:hunter2@127.0.0.1/db'")
        .section("roles.odd", "rights = { wards = ['peek'] }")
        .user_with("ana", "cosmic", "roles = ['ghost']")
        .to_string();
    for arguments in [&["check"][..], &["check", "--offline", "--json"], &["serve"]] {
        let output = TIERGATE.run_with(arguments, &config).await;
        let text = output.text();
        assert_eq!(output.code, Some(1), "{text}");
        for wanted in [
            "tiergate.toml",
            "sites.second.pool_sise",
            "pool_size",
            "sites.third.url",
            "peek",
            "users.ana.clearance",
            "cosmic",
            "ghost",
        ] {
            assert!(text.contains(wanted), "{arguments:?} left out {wanted}:\n{text}");
        }
        assert!(!text.contains("listening") && !text.contains("hunter2"), "{text}");
    }
}

#[tokio::test]
async fn a_missing_empty_or_unreadable_file_is_named() {
    for command in ["check", "serve"] {
        let mut outputs = vec![TIERGATE.run(&[command, "--config", "tiergate.toml"], "").await];
        for content in [&b""[..], b"[labels", b"\xff\x00\xfe"] {
            outputs.push(TIERGATE.run_with(&[command], content).await);
        }
        for output in outputs {
            assert!(
                output.code == Some(1) && output.text().contains("tiergate.toml"),
                "{output:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_file_saved_on_windows_loads() {
    let (_database, config) = good_config().await;
    let text = format!("\u{FEFF}{config}").replace('\n', "\r\n");
    let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let clean = TIERGATE.run_with(&["check"], config.to_string()).await.success();
    for bytes in [text.into_bytes(), little, big] {
        assert_eq!(TIERGATE.run_with(&["check"], bytes).await.success(), clean);
    }
}

#[tokio::test]
async fn check_reports_an_unreachable_site_unless_offline() {
    let url = format!("url = 'postgres://app:hunter2@127.0.0.1:{}/db'", free_port());
    let config = Config::three_levels().section("sites.absent", &url).to_string();
    TIERGATE.run_with(&["check", "--offline"], &config).await.success();
    let output = TIERGATE.run_with(&["check"], &config).await;
    assert_eq!(output.code, Some(1));
    assert!(output.text().contains("absent") && !output.text().contains("hunter2"), "{output:?}");
}

#[tokio::test]
async fn the_environment_overrides_the_file() {
    let (_database, config) = good_config().await;
    let other = Kind::Postgres.database(&TABLES.replace("north", "other")).await;
    let proxy = TIERGATE.serve_with(config, &[("TIERGATE__SITES__MAIN__URL", &other.url())]);
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "other");
}

#[tokio::test]
async fn serve_reports_a_port_that_is_taken() {
    let (_database, config) = good_config().await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let config = config.to_string().replace("127.0.0.1:0", &address);
    let output = TIERGATE.run_with(&["serve"], config).await;
    assert!(output.code == Some(1) && output.stderr.contains(&address), "{output:?}");
}

#[tokio::test]
async fn a_restarted_proxy_has_what_was_committed_and_no_more() {
    let (_database, config) = good_config().await;
    let mut proxy = TIERGATE.serve(config);
    let client = proxy.connect("low", "main").await;
    client.run("UPDATE wards SET name = 'south'").await;
    client.run("BEGIN; DELETE FROM wards").await;
    proxy.restart();
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "south");
}

#[tokio::test]
async fn password_makes_a_verifier_that_logs_in() {
    let verifier = TIERGATE.run(&["password"], "pass word é\n").await.success();
    assert!(verifier.starts_with("SCRAM-SHA-256$4096:"), "{verifier}");
    assert_ne!(TIERGATE.run(&["password"], "pass word é\n").await.success(), verifier, "salted");
    assert_eq!(TIERGATE.run(&["password"], "").await.code, Some(1));

    let (_database, config) = good_config().await;
    let keys = format!("password = '{}'\nclearance = 'low'", verifier.trim());
    let proxy = TIERGATE.serve(config.section("users.ana", &keys));
    let login = proxy.login("ana", "main");
    assert_eq!(login.clone().password("pass word é").psql("SELECT 1").await.success(), "1\n");
    assert_eq!(login.password(PASSWORD).refused().await.state, "28P01");
}

#[tokio::test]
async fn a_log_that_cannot_be_written_stops_nothing() {
    let (_database, config) = good_config().await;
    let folder = scratch();
    std::fs::write(folder.path().join("tiergate.toml"), config.to_string()).unwrap();
    let mut command = std::process::Command::new("sh");
    command.args(["-c", "exec \"$0\" serve --config tiergate.toml 2>/dev/full", TIERGATE.0]);
    let mut proxy = Process::start(command.current_dir(&folder).env_clear(), "");
    proxy.wait_for(|proxy| proxy.stdout().contains("listening").then_some(())).unwrap();
    proxy.signal(Signal::Terminate);
    proxy.wait().success();
}

#[tokio::test]
async fn the_demo_runs_anywhere_and_leaves_nothing() {
    let folder = scratch();
    let tour = run(TIERGATE.command(folder.path()).arg("demo"), "").await.success();
    assert!(tour.contains("42501"), "the tour shows a refusal:\n{tour}");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn the_demo_leaves_nothing_when_a_signal_ends_it() {
    for signal in [Signal::Interrupt, Signal::Terminate, Signal::Hangup] {
        let folder = scratch();
        let mut demo =
            Process::start(TIERGATE.command(folder.path()).args(["demo", "--serve"]), "");
        demo.wait_for(|demo| demo.stdout().contains("No read up").then_some(())).unwrap();
        demo.signal(signal);
        // The tour may have ended meanwhile, and then the signal is its proper end.
        let output = demo.wait();
        assert!(output.code == Some(0) || output.stderr.contains("interrupted"), "{output:?}");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0, "after {signal:?}");
    }
}

#[tokio::test]
async fn the_demo_can_stay_up_for_the_psql_lines_that_it_prints() {
    let folder = scratch();
    let mut command = TIERGATE.command(folder.path());
    let mut demo = Process::start(command.args(["demo", "--serve", "--dir", "kept"]), "");
    let url = demo.wait_for(|demo| {
        let stdout = demo.stdout();
        let (line, _) = stdout.split_once("\npsql postgres")?.1.split_once('\n')?;
        Some(format!("postgres{}", line.split(' ').next()?))
    });
    let url = url.unwrap_or_else(|| panic!("the demo ended:\n{}", demo.wait().text()));
    let answer = run(postgres_program("psql").args(["-XAtw", &url]), "SELECT 6 * 7").await;
    assert_eq!(answer.success(), "42\n");
    demo.signal(Signal::Terminate);
    demo.wait().success();
    let mut check = TIERGATE.command(folder.path());
    run(check.args(["check", "--config", "kept/tiergate.toml"]), "").await.success();
}

#[tokio::test]
async fn bash_completes_commands_and_options() {
    let script = TIERGATE.run(&["completions", "bash"], "").await.success();
    for (line, wanted) in [
        ("tiergate ch", "check"),
        ("tiergate check --s", "--svg"),
        ("tiergate plugin n", "new"),
        ("tiergate completions z", "zsh"),
    ] {
        let ask = format!(
            r#"{script}
            COMP_WORDS=({line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            [[ $(complete -p tiergate) =~ -F\ ([a-z_]+) ]]
            "${{BASH_REMATCH[1]}}" tiergate "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            echo "${{COMPREPLY[@]}}""#
        );
        let answer = run(&mut std::process::Command::new("bash"), &ask).await.success();
        assert_eq!(answer.trim(), wanted);
    }
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        assert!(TIERGATE.run(&["completions", shell], "").await.success().contains("offline"));
    }
    let output = TIERGATE.run(&["completions", "csh"], "").await;
    assert!(output.code == Some(2) && output.stderr.contains("bash"), "{output:?}");
}

#[tokio::test]
async fn the_commands_of_the_example_unit_serve_from_its_state_directory() {
    let (_database, config) = good_config().await;
    let folder = scratch();
    let file = folder.path().join("tiergate.toml");
    std::fs::write(&file, config.to_string()).unwrap();
    let unit = include_str!("../../config/examples/tiergate.service")
        .replace("/etc/tiergate", folder.path().to_str().unwrap())
        .replace("%S", folder.path().to_str().unwrap());
    let value = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let command = |key| {
        let mut command = TIERGATE.command(folder.path());
        command.args(value(key).split(' ').skip(1)).envs(value("Environment=").split_once('='));
        command
    };
    run(&mut command("ExecReload="), "").await.success();
    let mut proxy = Process::start(&mut command("ExecStart="), "");
    proxy.wait_for(|proxy| proxy.stdout().contains("listening").then_some(())).unwrap();
    assert!(folder.path().join(value("StateDirectory=")).is_dir());
}
