//! `kill -9` at random moments, under load. `make kills` sets KILLS and SEED for a long run.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::{join, join_all};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tiergate_tests::{Client, Cluster, Login, eventually};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::audit::Told;
use super::bank::{Bank, EAST, EVERYWHERE, SITES, Style};

const TELLERS: u64 = 4;
/// Between audits, kills also land on the recovery from the one before.
const KILLS_PER_AUDIT: u64 = 4;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

/// Makes transfers until `stop`, logging in again whenever it must.
async fn work(bank: &Bank, login: &RefCell<Login>, stop: &Cell<bool>, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    while !stop.get() {
        let login = login.borrow().clone();
        if let Ok(client) = Client::connect(&login).await {
            while !stop.get() && !client.is_closed() {
                let mut sites = EVERYWHERE.to_vec();
                sites.shuffle(&mut random);
                sites.truncate(random.random_range(2..=4));
                let style = if random.random() { Style::Whole } else { Style::Interactive };
                if bank.transfer(&client, &sites, style).await.1 != "ok" {
                    sleep(Duration::from_millis(5)).await;
                }
            }
        }
        sleep(Duration::from_millis(5)).await;
    }
}

/// Off this thread, so that the tellers carry on meanwhile.
async fn in_background(server: &Cluster, action: fn(&Cluster)) {
    let server = server.clone();
    spawn_blocking(move || action(&server)).await.unwrap();
}

#[tokio::test]
async fn transfers_survive_random_kills() {
    let (kills, seed) = (setting("KILLS", 8), setting("SEED", 1));
    let mut random = StdRng::seed_from_u64(seed);
    let bank = Bank::on_two_servers().await;
    let mut proxy = bank.serve();
    let login = RefCell::new(proxy.login("teller", SITES[EAST]));
    let mut done = 0;
    while done < kills {
        let stop = Cell::new(false);
        let tellers = join_all((0..TELLERS).map(|_| work(&bank, &login, &stop, random.random())));
        let killer = async {
            for turn in 0..KILLS_PER_AUDIT.min(kills - done) {
                if turn == 0 || random.random_bool(0.75) {
                    let before = bank.count(Told::Committed);
                    eventually("a commit", async || bank.count(Told::Committed) > before).await;
                }
                sleep(Duration::from_micros(random.random_range(0..150_000))).await;
                let server = &bank.servers[random.random_range(0..2)];
                let (kills_proxy, kills_server) =
                    [(true, false), (false, true), (true, false), (true, true)][done as usize % 4];
                if kills_server {
                    in_background(server, Cluster::kill_outright).await;
                }
                if kills_proxy {
                    proxy.restart();
                    login.replace(proxy.login("teller", SITES[EAST]));
                }
                if kills_server {
                    in_background(server, Cluster::start).await;
                }
                done += 1;
            }
            stop.set(true);
        };
        join(tellers, killer).await;
        bank.assert_works(&proxy).await;
        let [committed, refused, unknown] =
            [Told::Committed, Told::Refused, Told::Nothing].map(|told| bank.count(told));
        println!(
            "seed {seed}, {done} kills: sound, with {committed} transfers acknowledged, \
             {refused} refused and {unknown} unanswered"
        );
    }
}
