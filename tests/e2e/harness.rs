//! The harness's own promises.

use std::path::Path;
use std::process::Command;

use tiergate_tests::{Cluster, Kind, Process, Signal, eventually, run};
use tokio::net::TcpStream;

const AS_VICTIM: &str = "HARNESS_VICTIM";

/// Runs a copy of itself, which starts a server and is then killed.
#[tokio::test]
async fn a_killed_test_leaves_no_server_and_no_files() {
    if std::env::var_os(AS_VICTIM).is_some() {
        let cluster = Cluster::private(&[]);
        eprintln!("{} {}", cluster.port(), cluster.socket_folder().parent().unwrap().display());
        eventually("the kill", async || false).await;
    }
    let mut copy = Command::new(std::env::current_exe().unwrap());
    copy.args(["a_killed_test_leaves_no_server", "--nocapture"]).env(AS_VICTIM, "1");
    let mut victim = Process::start(&mut copy, "");
    let line = victim.wait_for(|it| Some(it.stderr().split_once('\n')?.0.to_owned())).unwrap();
    let (port, folder) = line.split_once(' ').unwrap();
    let address = format!("127.0.0.1:{port}");
    assert!(TcpStream::connect(&address).await.is_ok() && Path::new(folder).exists());

    victim.signal(Signal::Kill);
    eventually("the files to go", async || !Path::new(folder).exists()).await;
    assert!(TcpStream::connect(&address).await.is_err());
}

#[tokio::test]
async fn a_private_cluster_takes_settings_and_keeps_commits_through_a_crash() {
    let cluster = Cluster::private(&["max_prepared_transactions=0"]);
    let database = cluster.database("CREATE TABLE t AS SELECT 7 AS id").await;
    cluster.kill();
    cluster.start();
    assert!(cluster.log().contains("automatic recovery"));
    assert_eq!(database.one("SELECT id, current_setting('is_superuser') FROM t").await, "7|off");
    assert_eq!(database.one("SHOW max_prepared_transactions").await, "0");
}

#[tokio::test]
async fn the_clients_show_what_postgres_sends() {
    let database = Kind::Postgres.database("").await;
    let mut wire = database.owner().wire().await;
    let replies = wire.extended("SELECT 7, NULL").extended("SELECT nothing").sync().ready().await;
    assert_eq!(replies.trace(), "1 2 D(7|NULL) C(SELECT 1) E(42703) Z(I)");
    assert_eq!(database.owner().password("wrong").refused().await.state, "28P01");
    assert_eq!(database.owner().psql("SELECT 7").await.success(), "7\n");
    assert_eq!(run(&mut Command::new("false"), "").await.code, Some(1));
}
