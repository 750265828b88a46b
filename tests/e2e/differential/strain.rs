//! Clients that vanish, cancel, or ask for too much.

use std::cell::Cell;
use std::fs;

use tiergate_tests::{Proxy, Wire, eventually};

use super::Stage;
use super::script::queue;
use crate::is_asleep;

const ENDLESS: &str = "SELECT repeat('x', 1000), generate_series(1, 1000000000)";

/// The most that the proxy has had resident, in megabytes.
fn peak(proxy: &Proxy) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.id())).unwrap();
    let size = status.split_once("VmHWM:").unwrap().1.split_whitespace().next();
    size.unwrap().parse::<u64>().unwrap() >> 10
}

impl Stage {
    async fn wire(&self) -> Wire {
        self.proxy.login(self.label, "main").wire().await
    }

    async fn backends(&self, condition: &str) -> String {
        let count = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()";
        self.main.one(&format!("{count} AND {condition}")).await
    }
}

#[tokio::test]
async fn a_client_that_vanishes_leaves_nothing_behind() {
    let stage = Stage::with("low", |it| it.section("sites.main.functions", "slow = {}")).await;
    let mut other = stage.twin().await;
    let slow_commit = "
        CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON items INITIALLY DEFERRED
            FOR EACH ROW WHEN (new.id = 99) EXECUTE FUNCTION slow()";
    for (turn, last) in [
        ("Q SELECT 1", "Z"),
        (&format!("Q {ENDLESS}"), "D"),
        ("Q COPY items FROM STDIN / d 8\tpartial", "G"),
        ("Q INSERT INTO items VALUES (99) / Q COMMIT", "Z"),
    ] {
        let (mut holder, mut queued) = (stage.wire().await, stage.wire().await);
        let committing = turn.ends_with("COMMIT");
        if committing {
            stage.main.run(slow_commit).await;
            // An unknown name has the proxy read the catalog now, and not at its next poll.
            other.same("Q TABLE nowhere").await;
        }
        let work = "BEGIN; SELECT pg_advisory_lock(1); DELETE FROM far; DELETE FROM items";
        assert!(holder.query(work).ready().await.trace().ends_with("Z(T)"));
        queued.query("DELETE FROM items").hang_up().await.rest().await;
        queue(&mut holder, turn);
        assert!(holder.until(last).await.gists('E').is_empty(), "{turn}");
        if committing {
            eventually("the commit", async || is_asleep(&stage.main).await).await;
        }
        drop(holder);
        other.same("Q TABLE far; TABLE items; SELECT pg_advisory_xact_lock(1)").await;
        let busy = "state <> 'idle' AND pid <> pg_backend_pid() AND query !~ 'pg_catalog'";
        eventually("the site to rest", async || stage.backends(busy).await == "0").await;
        assert!(stage.main.prepared().await.is_empty() && stage.far.prepared().await.is_empty());
    }
}

#[tokio::test]
async fn a_queued_statement_can_be_cancelled_and_a_late_cancel_hits_nothing() {
    let stage = Stage::new("low").await;
    let (mut holder, mut queued) = (stage.twin().await, stage.twin().await);
    holder.same("Q BEGIN; LOCK items").await;
    for wire in [&mut queued.postgres.wire, &mut queued.tiergate.wire] {
        let mut canceller = Wire::open(wire.port()).await;
        canceller.key = wire.key;
        wire.query("DELETE FROM items").send().await;
        // Each request is seen through, since one left on its way could hit a later statement.
        let ended = Cell::new(false);
        let keep_cancelling = eventually("the statement to end", async || {
            canceller.cancel().await;
            ended.get()
        });
        tokio::join!(keep_cancelling, async {
            assert_eq!(wire.ready().await.trace(), "E(57014) Z(I)");
            ended.set(true);
        });
    }
    holder.same("Q COMMIT").await;
    let nap = "Q SELECT pg_sleep(0.05), count(*) FROM items";
    queued.tiergate.wire.cancel().await;
    assert!(holder.same(nap).await.contains("D(|3)"));
    assert!(queued.same(nap).await.contains("D(|3)"));
}

#[tokio::test]
async fn distinct_statements_do_not_pile_up() {
    let stage = Stage::new("low").await;
    let mut wire = stage.wire().await;
    let list = vec![format!("'{}'", "x".repeat(500)); 40].join(",");
    let mut before = 0;
    // The first half fills the caches. The second has 20 MB of text.
    for serial in 0..2000 {
        let sql = format!("SELECT {serial} FROM items WHERE name IN ({list})");
        queue(&mut wire, &format!("P s {sql} / B - s / E - / CS s / S"));
        assert_eq!(wire.ready().await.tags(), "12C3Z");
        if serial == 1000 {
            before = peak(&stage.proxy);
        }
    }
    assert!(peak(&stage.proxy) < before + 16, "from {before} MB to {}", peak(&stage.proxy));
}

#[tokio::test]
async fn too_much_is_answered_or_refused_and_others_carry_on() {
    let stage = Stage::with("low", |it| it.section("limits", "prepared_statements = 50")).await;
    let (mut greedy, mut other) = (stage.twin().await, stage.twin().await);
    let huge = format!("Q SELECT length('{}')", "x".repeat(10 << 20));
    assert!(greedy.same(&huge).await.contains("D(10485760)"));
    let wire = &mut greedy.tiergate.wire;
    for serial in 0..60 {
        wire.parse(&format!("s{serial}"), "SELECT 1", &[]);
    }
    assert_eq!(wire.sync().ready().await.trace(), format!("{}E(54000) Z(I)", "1 ".repeat(50)));
    let casts = format!("SELECT 1{}", "::int".repeat(10_000));
    assert!(wire.query(&casts).ready().await.trace().starts_with("E(54"));
    other.same("P s0 TABLE items / B - s0 / E - / S").await;
}

#[tokio::test]
async fn a_slow_reader_slows_the_site() {
    let stage = Stage::new("mid").await;
    let mut wire = stage.wire().await;
    wire.query("BEGIN; TABLE base").ready().await;
    let before = peak(&stage.proxy);
    wire.query(ENDLESS).send().await;
    for _ in 0..3 {
        let blocked = async || stage.backends("wait_event = 'ClientWrite'").await == "1";
        eventually("the site to wait", blocked).await;
        for _ in 0..15_000 {
            assert_ne!(wire.next().await.unwrap().tag, 'E');
        }
    }
    assert!(peak(&stage.proxy) < before + 16, "from {before} MB to {}", peak(&stage.proxy));
}
