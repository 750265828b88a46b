//! The status page, in a real browser.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use tiergate_tests::{Kind, Output, PASSWORD, run, scratch};

use super::Stage;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update --no-proxy-server \
                     --enable-logging=stderr --dump-dom";

/// The page as Chromium holds it, and what Chromium logged.
async fn browse(url: &str) -> Output {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let names = ["chromium", "chromium-browser", "google-chrome"];
    let mut places = std::env::split_paths(&path).flat_map(|it| names.map(|name| it.join(name)));
    let program = places.find(|it| it.is_file()).expect("chromium is missing: run `make test`");
    let (mut command, profile) = (Command::new(program), scratch());
    command.args(FLAGS.split_whitespace());
    command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    command.arg(format!("--user-data-dir={}", profile.path().display()));
    // Its sandbox refuses to start as root.
    if tempfile::tempfile().unwrap().metadata().unwrap().uid() == 0 {
        command.arg("--no-sandbox");
    }
    run(command.arg(url), "").await
}

fn section<'a>(page: &'a str, id: &str) -> &'a str {
    let (_, rest) = page.split_once(&format!("<section id=\"{id}\">")).expect(page);
    rest.split_once("</section>").unwrap().0
}

#[tokio::test]
async fn a_browser_logs_in_and_shows_every_part_with_names_as_text() {
    const USER: &str = "<img src=x>&amp;";
    let stage = Stage::with(Kind::Postgres, |config| {
        let config = config.section("roles.'<script>'", "rights = { wards = ['select'] }");
        // The clerk must still be waiting once the browser has started.
        let config = config.section("transactions", "lock_timeout = '1h'");
        config.user_with(USER, "low", "roles = ['<script>']")
    })
    .await;
    stage.database.run(r#"CREATE TABLE "<hr>" (id integer)"#).await;
    let (odd, holder) = (stage.connect(USER).await, stage.connect("low").await);
    odd.run("TABLE wards").await;
    odd.fails("42501", r#"TABLE "<hr>""#).await;
    holder.run("BEGIN; UPDATE wards SET name = 'a'").await;
    let _waiter = stage.queue("clerk", "BEGIN; TABLE wards").await;

    let output =
        browse(&format!("http://root:{PASSWORD}@127.0.0.1:{}/", stage.proxy.http_port())).await;
    // The console is where a browser tells of anything that the page's policy blocked.
    assert!(!output.text().contains(":CONSOLE"), "{}", output.text());
    let page = output.success();
    for (id, words) in [
        ("labels", &["<svg", ">low<", ">mid<", ">high<"][..]),
        ("pools", &["main", "Postgres", "1 of 16"]),
        ("waits", &["<b>clerk</b>", "<b>low</b>", "idle in transaction"]),
        ("latency", &["&lt;script&gt;", " ms"]),
        ("refusals", &["&lt;img src=x&gt;&amp;amp;", "&lt;hr&gt;", "the right to select"]),
        ("in-doubt", &["settled"]),
        ("feeds", &["no feeds"]),
    ] {
        let text = section(&page, id);
        assert!(words.iter().all(|word| text.contains(word)), "{words:?} in {text}");
    }
    assert!(!["<script", "<img", "<hr", "<link", "url("].iter().any(|tag| page.contains(tag)));
    let lower = stage.get("junior", "/").await;
    assert!(section(&lower, "labels").contains(">low<") && !lower.contains(">mid<"));
}
