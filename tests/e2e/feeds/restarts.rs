//! Crashes, shutdowns, late starts and retention.

use tiergate_tests::Kind::{self, Postgres, Sqlite};
use tiergate_tests::{Cluster, Signal, eventually, on_both_kinds};

use super::{
    ALL_ITEMS, Chain, EVERYTHING, ITEMS, LOGICAL, Node, database, entries, files, replicating,
};

on_both_kinds!(
    a_commit_across_sites_is_published_once_whatever_its_fate,
    a_clean_stop_publishes_what_is_left,
    retention_leaves_enough_for_a_newcomer,
);

async fn a_commit_across_sites_is_published_once_whatever_its_fate(kind: Kind) {
    let chain = Chain::new();
    // Making a slot waits for every prepared transaction on the server.
    let own = (kind == Postgres).then(|| Cluster::private(&LOGICAL));
    let source = match &own {
        Some(cluster) => replicating(cluster, ITEMS).await,
        None => database(kind, ITEMS).await,
    };
    let other = Sqlite.database("CREATE TABLE tally (n integer)").await;
    let config = chain.config("low", &source, EVERYTHING)
        + &format!("[sites.other]\nurl = '{}'\ntables = {{ tally = 'low' }}", other.url());
    let mut low = Node::start("low", config, source).await;
    let mid = chain.start("mid", database(Sqlite, "").await, None).await;
    mid.reaches("low", "streaming", "").await;
    let both = |id, name| {
        format!(
            "BEGIN; INSERT INTO low_items VALUES ({id}, '{name}'); INSERT INTO tally VALUES (1); COMMIT"
        )
    };
    low.client.run(&both(2, "plain")).await;
    for (id, point) in (3..).zip(["before-decision", "after-decision", "after-commit"]) {
        low.restart_with(&[("TIERGATE_CRASH_AT", point)]).await;
        assert_eq!(low.client.outcome(&both(id, point)).await, "closed");
    }
    low.restart().await;
    low.client.run(&both(6, "last")).await;
    mid.shows(ALL_ITEMS, &["1|one", "2|plain", "4|after-decision", "5|after-commit", "6|last"])
        .await;
    assert_eq!(entries(&chain.dir("low")).len(), 4);
}

async fn a_clean_stop_publishes_what_is_left(kind: Kind) {
    let chain = Chain::new();
    let (mut low, mid) = chain.pair([kind, Sqlite], ITEMS).await;
    low.client.run("INSERT INTO low_items SELECT n, 'many' FROM generate_series(2, 500) n").await;
    low.proxy.signal(Signal::Terminate);
    low.proxy.wait().success();
    assert_eq!(entries(&chain.dir("low")).len(), 1);
    mid.shows("SELECT count(*) FROM low_items", &["500"]).await;
}

async fn retention_leaves_enough_for_a_newcomer(kind: Kind) {
    let chain = Chain::new();
    let keys = match kind {
        Postgres => "tables = ['*']\nretain_size = '8kB'",
        Sqlite => "tables = ['*']\nretain_age = '300ms'",
    };
    let mut low = chain.start("low", database(kind, ITEMS).await, Some(keys)).await;
    let mut mid = chain.start("mid", database(Sqlite, "").await, None).await;
    mid.reaches("low", "streaming", "").await;
    mid.proxy.kill();
    let (dir, mut id) = (chain.dir("low"), 1);
    let (first, mut snapshots) = (files(&dir, "segment").remove(0), files(&dir, "snapshot"));
    // Snapshots are taken while the writer goes on, so each must match its position exactly.
    eventually("new snapshots", async || {
        id += 1;
        low.client.run(&format!("INSERT INTO low_items VALUES ({id}, repeat('x', 200))")).await;
        snapshots.extend(files(&dir, "snapshot").pop());
        snapshots.dedup();
        snapshots.len() > 2 && !first.exists()
    })
    .await;
    let size = || {
        files(&dir, "segment").iter().flat_map(std::fs::metadata).map(|it| it.len()).sum::<u64>()
    };
    // Retention this short could outrun the newcomer.
    low.edit("retain_", "#retain_");
    low.restart().await;
    let newcomer = chain.start("mid", database(kind, "").await, None).await;
    newcomer.matches(&low, ALL_ITEMS).await;
    low.edit("#retain_", "retain_");
    low.restart().await;
    let last = format!("-{:012}.snapshot", id - 1);
    eventually("pruning to end", async || match &files(&dir, "snapshot")[..] {
        [only] if kind == Sqlite => only.to_string_lossy().ends_with(&last),
        [_] => size() <= 8 << 10,
        _ => false,
    })
    .await;

    mid.restart().await;
    mid.reaches("low", "stopped", "there is a gap").await;
    assert_eq!(mid.client.rows(ALL_ITEMS).await, ["1|one"]);
    // Nor may it outrun the second load.
    low.edit("retain_", "#retain_");
    low.restart().await;
    mid.raise_generation().await;
    mid.matches(&low, ALL_ITEMS).await;
}

#[tokio::test]
async fn feeds_outlast_their_servers() {
    let (chain, cluster) = (Chain::new(), Cluster::private(&LOGICAL));
    let low = chain.start("low", replicating(&cluster, ITEMS).await, EVERYTHING).await;
    let mid = chain.start("mid", replicating(&cluster, "").await, Some("tables = []")).await;
    let high = chain.start("high", database(Sqlite, "").await, None).await;
    high.reaches("mid", "streaming", "").await;
    for (id, end) in (2..).zip([Cluster::kill, Cluster::stop]) {
        let insert = format!("INSERT INTO low_items VALUES ({id}, 'before')");
        eventually("the site to serve", async || low.client.try_rows(ALL_ITEMS).await.is_ok())
            .await;
        low.client.run(&insert).await;
        end(&cluster);
        cluster.start();
    }
    high.shows(ALL_ITEMS, &["1|one", "2|before", "3|before"]).await;
    assert_eq!(entries(&chain.dir("mid")).len(), 2);
    mid.reaches("mid", "streaming", "").await;
}

#[tokio::test]
async fn the_slot_is_dropped_when_publishing_is_turned_off() {
    let chain = Chain::new();
    let (mut low, _mid) = chain.pair([Postgres, Sqlite], ITEMS).await;
    let slots = "SELECT count(*) FROM pg_replication_slots WHERE database = current_database()";
    assert_ne!(low.database.one(slots).await, "0");
    let section =
        format!("[feeds.publish]\ndir = '{}'\ntables = ['*']", chain.dir("low").display());
    low.edit(&section, "");
    low.restart().await;
    eventually("the slot to go", async || low.database.one(slots).await == "0").await;
    low.client.run("ALTER TABLE low_items ADD extra text").await;
}

#[tokio::test]
async fn a_standby_goes_on_with_both_sides_of_a_feed() {
    let (chain, log) = (Chain::new(), Postgres.database("").await);
    let low = chain.start("low", database(Sqlite, ITEMS).await, EVERYTHING).await;
    let site = database(Postgres, "").await;
    let config = chain.config("mid", &site, Some("tables = []"))
        + &format!("[cluster]\nmode = 'failover'\nlog = '{}'\nlease_timeout = '3s'", log.url());
    let shared = config.replace("'failover'", "'shared'");
    let refusal = crate::TIERGATE.run_with(&["check", "--offline"], shared).await;
    assert!(refusal.stdout.contains("one proxy must order all of a feed"), "{}", refusal.text());

    let mut first = Node::start("mid", config.clone(), site).await;
    let high = chain.start("high", database(Sqlite, "").await, None).await;
    low.client.run("INSERT INTO low_items VALUES (2, 'first')").await;
    high.matches(&low, ALL_ITEMS).await;
    let before = entries(&chain.dir("mid")).len();
    first.proxy.signal(Signal::Stop);
    low.client.run("INSERT INTO low_items VALUES (3, 'between')").await;
    let _second = crate::TIERGATE.serve(config);
    first.proxy.signal(Signal::Continue);
    low.client.run("INSERT INTO low_items VALUES (4, 'second')").await;
    high.matches(&low, ALL_ITEMS).await;
    assert_eq!(entries(&chain.dir("mid")).len(), before + 2);
}
