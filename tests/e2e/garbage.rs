//! Bad input gets an error or a closed connection, and no other client notices.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_tests::{Kind, Wire, on_both_kinds};

use crate::one_site;

on_both_kinds!(malformed_messages_are_refused, damaged_conversations_hurt_nobody_else);

#[tokio::test]
async fn a_bad_startup_ends_the_connection() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let bystander = proxy.connect("low", "main").await;
    let _silent = Wire::open(proxy.port()).await;
    for bytes in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"\0\0\0\0\0\0\0\0",
        b"\xff\xff\xff\xff\0\x03\0\0",
        b"\x7f\xff\xff\xff\0\x03\0\0",
        b"\0\0\0\x08\0\x02\0\0",
        b"\0\0\0\x09\0\x03\0\0\0",
        b"\0\0\0\x0c\0\x03\0\0user",
        b"\0\0\0\x08\x04\xd2\x16\x2e",
    ] {
        let replies = Wire::open(proxy.port()).await.raw(bytes).rest().await;
        assert!(["", "E"].contains(&&*replies.tags()), "{bytes:?}: {replies:?}");
    }
    let mut hasty = Wire::open(proxy.port()).await;
    hasty.startup(&proxy.login("low", "main"), &[]).query("DELETE FROM wards");
    assert!(["R", "RE"].contains(&&*hasty.rest().await.tags()));
    assert_eq!(bystander.one("SELECT name FROM wards").await, "north");
}

async fn malformed_messages_are_refused(kind: Kind) {
    let (_database, proxy) = one_site(kind, "pool_size = 1").await;
    let bystander = proxy.connect("low", "main").await;
    for bytes in [
        &b"?\0\0\0\x04"[..],
        b"Q\0\0\0\x03",
        b"Q\xff\xff\xff\xff",
        b"Q\x7f\xff\xff\xff",
        b"Q\0\0\0\x05x",
        b"Q\0\0\0\x07\xff\xfe\0",
        b"P\0\0\0\x08\0\0\x7f\xff",
        b"B\0\0\0\x0e\0\0\0\0\0\x01\x7f\xff\xff\xff",
        b"D\0\0\0\x06?\0",
        b"E\0\0\0\x04",
        b"F\0\0\0\x0e\0\0\0\x01\0\0\0\0\0\0",
    ] {
        let mut wire = proxy.login("low", "main").wire().await;
        wire.query("BEGIN; DELETE FROM wards").ready().await;
        let replies = wire.raw(bytes).sync().ready().await;
        assert!(["", "E", "EZ"].contains(&&*replies.tags()), "{bytes:?}: {replies:?}");
        wire.query("COMMIT").hang_up().await.rest().await;
        assert_eq!(bystander.one("SELECT name FROM wards").await, "north", "{bytes:?}");
    }
}

async fn damaged_conversations_hurt_nobody_else(kind: Kind) {
    let (_database, proxy) = one_site(kind, "pool_size = 1").await;
    let bystander = proxy.connect("low", "main").await;
    for seed in 0..60 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut wire = proxy.login("low", "main").wire().await;
        wire.query("BEGIN").parse("s", "SELECT name FROM wards WHERE id = $1", &[23]);
        wire.bind("p", "s", &[Some("1")]).execute("p", 1).flush();
        wire.query("COPY wards FROM STDIN").copy_data("2\tsouth\n").copy_done().sync();
        for _ in 0..random.random_range(1..4) {
            // BEGIN stays whole, so that nothing here can commit.
            let at = random.random_range(11..wire.out.len());
            wire.out[at] = random.random();
        }
        wire.hang_up().await.rest().await;
        assert_eq!(bystander.one("SELECT * FROM wards").await, "1|north", "seed {seed}");
    }
}

#[tokio::test]
async fn absurd_nesting_gets_an_error() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let client = proxy.connect("low", "main").await;
    for (open, close) in [("(SELECT ", ")"), ("", "::int"), ("", " + 1"), ("NOT ", "")] {
        let sql = format!("SELECT {}1{}", open.repeat(50_000), close.repeat(50_000));
        let outcome = client.outcome(&sql).await;
        assert!(outcome.starts_with("54") || outcome == "42601", "{open}{close}: {outcome}");
    }
    assert_eq!(client.one("SELECT name FROM wards").await, "north");
}
