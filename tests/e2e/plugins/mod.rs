//! Scheduler plugins: shipped, built from Rust and from C, and faulty.

pub mod build;
mod header;

use std::path::Path;

use tiergate_tests::{Client, Config, Database, Kind, Proxy, eventually, scratch};

use crate::TIERGATE;

/// Each clerk and the manager add their names to one row, so the row records their order.
struct Office {
    _database: Database,
    proxy: Proxy,
    admin: Client,
}

fn config(database: &Database, scheduler: &str) -> Config {
    let clerk = "roles = ['clerk']";
    Config::new("levels = ['low']")
        .site("main", database, "tables.'*' = 'low'")
        .section("roles.clerk", "rights = { book = ['select', 'update'], other = ['select'] }")
        .section("roles.manager", "inherits = ['clerk']\nrights.book = ['alter']\npriority = 1000")
        .user_with("a", "low", clerk)
        .user_with("b", "low", clerk)
        .user_with("c", "low", clerk)
        .user_with("M", "low", "roles = ['manager']")
        .user_with("admin", "low", "roles = ['everything']\nadmin = true")
        .section("scheduler", scheduler)
}

fn library(path: &Path) -> String {
    format!("library = '{}'", path.display())
}

impl Office {
    async fn new(scheduler: &str) -> Self {
        let setup = "CREATE TABLE book (id integer PRIMARY KEY, names text); INSERT INTO book VALUES (1, '');
                     CREATE TABLE other (id integer)";
        let database = Kind::Postgres.database(setup).await;
        let proxy = TIERGATE.serve(config(&database, scheduler));
        Self { admin: proxy.connect("admin", "main").await, _database: database, proxy }
    }

    /// Queues a, b, M and c behind the admin, in that order, and gives the order they ran in.
    /// Any `early` one has begun its transaction before the others.
    async fn order(&self, early: Option<&str>) -> String {
        let mut wires = Vec::new();
        for user in ["a", "b", "M", "c"] {
            let mut wire = self.proxy.login(user, "main").wire().await;
            let start = if early == Some(user) { "BEGIN; SELECT * FROM other" } else { "BEGIN" };
            wire.query(start).ready().await;
            wires.push((user, wire));
        }
        self.admin.run("BEGIN; UPDATE book SET names = '' WHERE id = 1").await;
        for (user, wire) in &mut wires {
            wire.query(&format!("UPDATE book SET names = names || '{user}' WHERE id = 1"));
            wire.query("COMMIT").send().await;
            let waiting = async || {
                let locks = self.admin.rows("SHOW tiergate.locks").await;
                locks.iter().any(|row| row.split('|').nth(1) == Some(user) && row.ends_with("|f"))
            };
            eventually("the client to queue", waiting).await;
        }
        self.admin.run("COMMIT").await;
        for (_, wire) in &mut wires {
            assert_eq!(wire.ready().await.trace(), "C(UPDATE 1) Z(T)");
            assert_eq!(wire.ready().await.trace(), "C(COMMIT) Z(I)");
        }
        self.admin.one("SELECT names FROM book").await
    }

    async fn status(&self) -> String {
        self.admin.one("SHOW tiergate.scheduler").await
    }
}

#[tokio::test]
async fn each_shipped_scheduler_has_its_own_order() {
    for (scheduler, early, order) in [
        ("options.patience = '1h'", None, "Mabc"),
        ("name = 'priority'", None, "Mabc"),
        ("name = 'timestamp'", Some("c"), "cabM"),
        ("name = 'fifo'", Some("c"), "abMc"),
    ] {
        assert_eq!(Office::new(scheduler).await.order(early).await, order, "{scheduler}");
    }
}

#[tokio::test]
async fn the_crate_that_plugin_new_makes_builds_and_takes_effect() {
    let folder = scratch();
    let built = build::in_rust(folder.path(), |source| {
        assert!(source.lines().count() <= 30 && source.contains("forbid(unsafe_code)"));
        source
    });
    let built = built.await;
    let office = Office::new(&(library(&built) + "\noptions.patience = '1h'")).await;
    assert_eq!(office.order(None).await, "Mabc");
    TIERGATE.run(&["plugin", "test", built.to_str().unwrap()], "").await.success();
    let again = TIERGATE
        .run(&["plugin", "new", folder.path().join("my-plugin").to_str().unwrap()], "")
        .await;
    assert!(again.code == Some(1) && again.text().contains("not empty"));
}

#[tokio::test]
async fn a_shipped_scheduler_needs_only_the_sdk_and_loads_as_a_library() {
    let folder = scratch();
    let built = build::in_rust(folder.path(), |_| build::shipped_source("role-order")).await;
    let office = Office::new(&(library(&built) + "\noptions.patience = '1h'")).await;
    assert_eq!(office.order(None).await, "Mabc");
}

#[tokio::test]
async fn a_c_plugin_takes_effect() {
    let folder = scratch();
    let office = Office::new(&library(&build::in_c(folder.path(), "GOOD").await)).await;
    assert_eq!(office.order(None).await, "cMba");
}

#[tokio::test]
async fn a_panic_or_an_invalid_pick_falls_back_to_fifo() {
    let folder = scratch();
    let panics = |source: String| {
        source.replace("let oldest =", "std::panic::set_hook(Box::new(|_| ())); assert!(self.role.is_empty(), \"on purpose\"); let oldest =")
    };
    for (built, why) in [
        (build::in_rust(folder.path(), panics).await, "panicked: on purpose"),
        (build::in_c(folder.path(), "INVALID").await, "not waiting"),
    ] {
        let office = Office::new(&library(&built)).await;
        assert_eq!(office.order(None).await, "abMc");
        let status = office.status().await;
        assert!(status.starts_with("low|fifo|") && status.contains(why), "{status}");
        assert!(office.proxy.log().contains("replaced by fifo"));
        assert_eq!(
            TIERGATE.run(&["plugin", "test", built.to_str().unwrap()], "").await.code,
            Some(1)
        );
    }
}

#[tokio::test]
async fn an_endless_hold_is_released() {
    let folder = scratch();
    let office = Office::new(&library(&build::in_c(folder.path(), "HOLD").await)).await;
    assert_eq!(office.order(None).await, "abMc");
    assert!(office.status().await.split('|').nth(3).is_some_and(|released| released != "0"));
}

#[tokio::test]
async fn a_scheduler_that_cannot_load_stops_the_start_with_the_reason() {
    let (folder, database) = (scratch(), Kind::Sqlite.database("").await);
    for (scheduler, reason) in [
        ("library = 'absent.so'".to_owned(), "No such file"),
        ("library = 'tiergate.toml'".to_owned(), "cannot load"),
        (library(&build::in_c(folder.path(), "NO_ENTRY").await), "does not export tiergate_plugin"),
        (library(&build::in_c(folder.path(), "VERSION=99").await), "version 99 of the plugin ABI"),
        (
            library(&build::in_c(folder.path(), "GOOD").await) + "\noptions.x = 1",
            "unknown option \"x\"",
        ),
        ("options.patience = 'soon'".to_owned(), "is not a time"),
        ("name = 'fiffo'".to_owned(), "\"fifo\""),
        ("name = 'fifo'\nlibrary = 'a.so'".to_owned(), "not both"),
    ] {
        let output = TIERGATE.run_with(&["serve"], config(&database, &scheduler).to_string()).await;
        let text = output.text();
        assert!(
            output.code == Some(1) && text.contains(reason) && text.contains("scheduler"),
            "{text}"
        );
        assert!(!text.contains("listening"), "{text}");
    }
}
