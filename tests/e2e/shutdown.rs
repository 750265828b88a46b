//! SIGTERM.

use std::cell::Cell;
use std::net::TcpStream;

use futures_util::future::join_all;
use tiergate_tests::{Config, Kind, Proxy, Signal, eventually, on_both_kinds};

use crate::crashes::bank::{Bank, EVERYWHERE, Style, teller};
use crate::{TABLE_LABELS, TABLES, TIERGATE, is_asleep, one_site};

async fn terminate(proxy: &mut Proxy) {
    proxy.signal(Signal::Terminate);
    eventually("the shutdown to begin", async || proxy.log().contains("stopping")).await;
}

on_both_kinds!(an_open_transaction_finishes_and_idle_sessions_end);

async fn an_open_transaction_finishes_and_idle_sessions_end(kind: Kind) {
    let (database, mut proxy) = one_site(kind, "").await;
    let login = proxy.login("low", "main");
    let (mut idle, mut open) = (login.wire().await, login.wire().await);
    open.query("BEGIN; UPDATE wards SET name = 'south'").ready().await;
    terminate(&mut proxy).await;
    assert_eq!(idle.rest().await.gists('E'), ["57P01"]);
    assert!(TcpStream::connect(("127.0.0.1", proxy.port())).is_err());

    assert_eq!(open.query("INSERT INTO wards VALUES (2, 'east')").ready().await.tags(), "CZ");
    assert_eq!(open.query("COMMIT").ready().await.gists('C'), ["COMMIT"]);
    assert_eq!(open.rest().await.gists('E'), ["57P01"]);
    assert_eq!(proxy.wait().code, Some(0));
    assert_eq!(database.rows("SELECT name FROM wards ORDER BY id").await, ["south", "east"]);
}

#[tokio::test]
async fn what_outlasts_the_limit_or_a_second_signal_is_rolled_back() {
    for (limit, again) in [("100ms", false), ("1h", true)] {
        let database = Kind::Postgres.database(TABLES).await;
        let config = Config::three_levels().site("main", &database, TABLE_LABELS);
        let mut proxy = TIERGATE.serve(config.server(&format!("shutdown_timeout = '{limit}'")));
        let mut silent = proxy.login("low", "main").wire().await;
        silent.query("BEGIN; DELETE FROM wards").ready().await;
        let mut busy = proxy.login("mid", "main").wire().await;
        busy.query("DELETE FROM rota; SELECT pg_sleep(600)").send().await;
        eventually("the sleep", async || is_asleep(&database).await).await;

        terminate(&mut proxy).await;
        if again {
            proxy.signal(Signal::Interrupt);
        }
        assert_eq!(silent.rest().await.gists('E'), ["57P01"]);
        assert_eq!(busy.rest().await.gists('E'), ["57P01"]);
        assert_eq!(proxy.wait().code, Some(0));
        assert!(!is_asleep(&database).await);
        assert_eq!(database.one("SELECT count(*) FROM wards, rota").await, "1");
    }
}

#[tokio::test]
async fn a_stop_under_load_leaves_nothing_for_recovery() {
    let bank = Bank::on_one_server().await;
    for limit in ["30s", "1ms", "1ms"] {
        let mut proxy =
            TIERGATE.serve(bank.config().server(&format!("shutdown_timeout = '{limit}'")));
        let (tellers, commits) = (join_all((0..6).map(|_| teller(&proxy))).await, Cell::new(0));
        let work = tellers.iter().zip([Style::Whole, Style::Interactive].repeat(3)).map(
            async |(client, style)| {
                while !client.is_closed() {
                    let (_, outcome) = bank.transfer(client, EVERYWHERE, style).await;
                    commits.set(commits.get() + usize::from(outcome == "ok"));
                }
            },
        );
        let stop = async {
            eventually("commits", async || commits.get() > 10).await;
            terminate(&mut proxy).await;
        };
        tokio::join!(join_all(work), stop);
        assert_eq!(proxy.wait().code, Some(0));
        bank.assert_balanced().await;
        proxy.restart();
        assert!(!proxy.log().contains("recovery"), "{}", proxy.log());
    }
}
