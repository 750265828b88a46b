//! The limits on clients and on logins.

use std::process::Command;

use tiergate_tests::{
    Client, Config, Database, Kind, Login, Process, Wire, eventually, free_port, scratch,
};

use crate::{TABLE_LABELS, TABLES, TIERGATE};

async fn limited(keys: &str) -> (Database, Config) {
    let database = Kind::Sqlite.database(TABLES).await;
    let config = Config::three_levels().site("main", &database, TABLE_LABELS);
    (database, config.section("limits", keys))
}

#[tokio::test]
async fn each_label_has_its_own_count_of_clients() {
    let (_database, config) = limited("clients = 2").await;
    let proxy = TIERGATE.serve(config);
    let high = proxy.login("high", "main");
    let (first, _second) = (high.connect().await, high.connect().await);
    let refusal = high.refused().await;
    assert_eq!(refusal.mentions(&["limits.clients"]).state, "53300");

    let rising = high.clone().label("low").connect().await;
    let _low = proxy.connect("low", "main").await;
    rising.fails("53300", "SET tiergate.label = 'high'").await;
    drop(first);
    eventually("a place", async || rising.outcome("SET tiergate.label = 'high'").await == "ok")
        .await;
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "north");
}

#[tokio::test]
async fn when_files_are_short_one_label_still_cannot_take_them_all() {
    let (_database, config) = limited("").await;
    let (folder, port) = (scratch(), free_port());
    let text = config.to_string().replace("127.0.0.1:0", &format!("127.0.0.1:{port}"));
    std::fs::write(folder.path().join("tiergate.toml"), text).unwrap();
    let script = "ulimit -n 120 && exec \"$0\" serve --config tiergate.toml";
    let mut command = Command::new("sh");
    let mut proxy =
        Process::start(command.args(["-c", script, TIERGATE.0]).current_dir(folder.path()), "");
    proxy.wait_for(|it| it.stdout().contains("listening").then_some(())).unwrap();

    let (mut crowd, high) = (Vec::new(), Login::new(port, "high", "main"));
    while let Ok(client) = Client::connect(&high).await {
        crowd.push(client);
    }
    assert_eq!(high.refused().await.mentions(&["open files"]).state, "53300");
    for _ in 0..10 {
        crowd.push(Login::new(port, "low", "main").connect().await);
        assert_eq!(crowd.last().unwrap().one("SELECT name FROM wards").await, "north");
    }
}

#[tokio::test]
async fn silent_connections_give_way_to_a_login() {
    let (_database, config) = limited("logins = 2\nlogin_timeout = '1h'").await;
    let proxy = TIERGATE.serve(config);
    let mut oldest = Wire::open(proxy.port()).await;
    let _newer = Wire::open(proxy.port()).await;
    assert_eq!(proxy.connect("low", "main").await.one("SELECT name FROM wards").await, "north");
    assert_eq!(oldest.rest().await.gists('E'), ["53300"]);
}
