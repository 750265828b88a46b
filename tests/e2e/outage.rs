//! A site that is down fails its own tables only, and serves again when it returns.

use tiergate_tests::{Client, Cluster, Config, Database, Kind, eventually};

use crate::{TABLE_LABELS, TABLES, TIERGATE};

/// The site `fragile` is in the cluster. The site `steady` has the table `notices`.
async fn two_sites() -> (Cluster, [Database; 2], Config) {
    let cluster = Cluster::private(&[]);
    let fragile = cluster.database(TABLES).await;
    let steady = Kind::Sqlite.database("CREATE TABLE notices (id integer)").await;
    let config = Config::three_levels()
        .site("fragile", &fragile, &format!("{TABLE_LABELS}\npool_size = 1"))
        .site("steady", &steady, "tables = { notices = 'low' }");
    (cluster, [fragile, steady], config)
}

async fn assert_down(client: &Client) {
    client.fails("08006", "SELECT name FROM wards").await.mentions(&["fragile"]);
    assert_eq!(client.one("SELECT count(*) FROM notices").await, "0");
}

async fn assert_returns(client: &Client) {
    let sql = "SELECT name FROM wards";
    eventually("the site's return", async || client.outcome(sql).await != "08006").await;
    assert_eq!(client.one(sql).await, "north");
}

#[tokio::test]
async fn a_site_that_is_down_at_the_start() {
    let (cluster, _databases, config) = two_sites().await;
    cluster.stop();
    let proxy = TIERGATE.serve(config);
    let client = proxy.connect("low", "steady").await;
    assert_down(&client).await;
    cluster.start();
    assert_returns(&client).await;
    client.fails("42501", "SELECT * FROM patients").await;
    assert!(!proxy.log().contains(tiergate_tests::PASSWORD));
}

#[tokio::test]
async fn a_site_that_goes_down_later() {
    let (cluster, _databases, config) = two_sites().await;
    let proxy = TIERGATE.serve(config);
    let client = proxy.connect("low", "fragile").await;
    for end in [Cluster::stop, Cluster::kill] {
        assert_returns(&client).await;
        end(&cluster);
        assert_down(&client).await;
        assert_down(&proxy.connect("low", "steady").await).await;
        cluster.start();
    }
    assert_returns(&client).await;
}

#[tokio::test]
async fn a_transaction_that_loses_its_site_does_not_go_on_without_it() {
    let (cluster, [fragile, _steady], config) = two_sites().await;
    let proxy = TIERGATE.serve(config);
    let client = proxy.connect("low", "fragile").await;
    client.run("BEGIN; DELETE FROM wards").await;
    cluster.restart();
    client.fails("08006", "INSERT INTO wards VALUES (2, 'south')").await;
    client.fails("25P02", "INSERT INTO wards VALUES (3, 'east')").await;
    client.run("COMMIT").await;
    assert_returns(&client).await;
    assert_eq!(fragile.one("SELECT * FROM wards").await, "1|north");
}
