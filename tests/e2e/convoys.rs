//! Reads by key that share a round trip each get what they would have got alone.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_tests::{
    Config, Database, Kind, Proxy, Replies, Signal, Target, Wire, eventually, on_both_kinds,
};

use crate::{TIERGATE, provision};

const CLIENTS: usize = 16;

/// Row 21 is too long to be carried.
fn tables() -> String {
    let items = (1..=20).map(|id| format!("({id}, 0, '2020-01-01 00:00+00', 'item {id}')"));
    format!(
        "CREATE TABLE items (id integer PRIMARY KEY, version integer, at timestamptz, note text);
         INSERT INTO items VALUES {}, (21, 0, NULL, repeat('long', 300000));
         CREATE TABLE others (id integer PRIMARY KEY, note text);
         INSERT INTO others SELECT id, 'other ' || id FROM items",
        items.collect::<Vec<_>>().join(", ")
    )
}

const PREPARED: [(&str, &str); 3] = [
    ("all", "SELECT * FROM items WHERE id = $1"),
    ("some", "SELECT at, version FROM items WHERE id = $1 LIMIT 1"),
    ("other", "SELECT * FROM others WHERE id = $1"),
];

struct Stage {
    wires: Vec<Wire>,
    user: &'static str,
    proxy: Proxy,
    database: Database,
}

async fn prepare(wire: &mut Wire, zone: &str) {
    wire.query(&format!("SET TimeZone = '{zone}'")).ready().await;
    for (name, sql) in PREPARED {
        assert_eq!(wire.parse(name, sql, &[]).sync().ready().await.tags(), "1Z");
    }
}

impl Stage {
    async fn new(user: &'static str, threads: &str) -> Self {
        Self::on(Kind::Postgres, user, threads).await
    }

    async fn on(kind: Kind, user: &'static str, threads: &str) -> Self {
        let database = kind.database("").await;
        let config = Config::three_levels()
            .server("http = '127.0.0.1:0'")
            .user_with("root", "high", "admin = true")
            .site("main", &database, "convoy_time = '1h'\ntables = { '*' = 'low' }");
        let proxy = TIERGATE.serve_with(config, &[("TOKIO_WORKER_THREADS", threads)]);
        proxy.connect("low", "main").await.run(&tables()).await;
        let mut wires = Vec::new();
        for _ in 0..CLIENTS {
            prepare(wires.push_mut(proxy.login(user, "main").wire().await), "UTC").await;
        }
        Self { wires, user, proxy, database }
    }

    /// Has the proxy find all that the clients have queued at one moment.
    async fn send_together(&mut self) {
        self.proxy.signal(Signal::Stop);
        for wire in &mut self.wires {
            wire.send().await;
        }
        self.proxy.signal(Signal::Continue);
    }

    async fn carried(&self) -> f64 {
        self.proxy.metric("root", &format!("carried_reads_total{{label='{}'}}", self.user)).await
    }

    /// Has each client ask for the row of its own number, counted from 1.
    async fn ask_for_own_rows(&mut self) {
        for (at, wire) in self.wires.iter_mut().enumerate() {
            wire.bind("", "all", &[Some(&(at + 1).to_string())]).execute("", 0).sync();
        }
        self.send_together().await;
    }

    async fn warm_up(&mut self) {
        eventually("a convoy", async || {
            self.ask_for_own_rows().await;
            for (at, wire) in self.wires.iter_mut().enumerate() {
                assert_own_row(at, &wire.ready().await);
            }
            self.carried().await > CLIENTS as f64
        })
        .await;
    }
}

fn assert_own_row(at: usize, replies: &Replies) {
    assert_eq!(replies.tags(), "2DCZ", "{replies:?}");
    assert!(replies.gists('D')[0].ends_with(&format!("|item {}", at + 1)), "{replies:?}");
}

/// Queues a read that the seed chooses. Some find no row, some fail, and a few are very long.
fn ask(wire: &mut Wire, seed: u64) -> &mut Wire {
    let mut random = StdRng::seed_from_u64(seed);
    let id = match random.random_range(0..100) {
        0 => "21".to_owned(),
        1..6 => "none".to_owned(),
        _ => random.random_range(0..21).to_string(),
    };
    let (name, _) = PREPARED[[0, 0, 0, 0, 1, 1, 2][random.random_range(0..7)]];
    match random.random_range(0..4) {
        0 => return wire.query(&format!("SELECT note, at FROM items WHERE id = {id}")),
        1 => wire.bind_binary("", name, &[Some(&id)]),
        2 => wire.bind("", name, &[Some(&id)]).describe(Target::Portal, ""),
        _ => wire.bind("", name, &[Some(&id)]),
    };
    wire.execute("", 0).sync()
}

/// Every byte, but only the SQLSTATE of an error, and not the table of each column.
fn comparable(mut replies: Replies) -> Replies {
    for reply in replies.0.iter_mut().filter(|reply| reply.tag == 'E') {
        reply.body = [b"C", reply.gist().as_bytes(), b"\0\0"].concat();
    }
    for reply in replies.0.iter_mut().filter(|reply| reply.tag == 'T') {
        let mut at = 2;
        while let Some(name) = reply.body[at..].iter().position(|&byte| byte == 0) {
            at += name + 1;
            reply.body[at..at + 6].fill(0);
            at += 18;
        }
    }
    replies
}

on_both_kinds!(each_read_gets_postgres_s_answer_to_its_own_question);

async fn each_read_gets_postgres_s_answer_to_its_own_question(kind: Kind) {
    for (user, threads) in [("low", "1"), ("high", "2")] {
        let mut stage = Stage::on(kind, user, threads).await;
        let twin = Kind::Postgres.database(&tables()).await;
        let zone = |at: usize| usize::from(at.is_multiple_of(5));
        let mut direct = Vec::new();
        for (index, name) in ["UTC", "Asia/Tokyo"].into_iter().enumerate() {
            prepare(direct.push_mut(twin.owner().wire().await), name).await;
            for (_, wire) in stage.wires.iter_mut().enumerate().filter(|it| zone(it.0) == index) {
                wire.query(&format!("SET TimeZone = '{name}'")).ready().await;
            }
        }
        stage.wires[1].query("SET default_transaction_isolation = 'read committed'").ready().await;
        let (writer, mut seeds) = (stage.proxy.connect("low", "main").await, 0..);
        eventually("many reads to be carried", async || {
            let change = "UPDATE items SET version = version + 1";
            tokio::join!(writer.run(change), twin.run(change));
            let seeds: Vec<_> = seeds.by_ref().take(CLIENTS).collect();
            stage.wires.iter_mut().zip(&seeds).for_each(|(wire, &seed)| _ = ask(wire, seed));
            stage.send_together().await;
            for (at, (wire, seed)) in stage.wires.iter_mut().zip(seeds).enumerate() {
                let expected = ask(&mut direct[zone(at)], seed).ready().await;
                assert_eq!(comparable(wire.ready().await), comparable(expected), "seed {seed}");
            }
            stage.carried().await > 50.0
        })
        .await;
    }
}

on_both_kinds!(each_read_keeps_to_its_own_label_and_rights_across_a_reload);

async fn each_read_keeps_to_its_own_label_and_rights_across_a_reload(kind: Kind) {
    let setup = "CREATE TABLE notes (id integer PRIMARY KEY, body text, marking text);
                 INSERT INTO notes VALUES (0, 'plain', 'low'), (1, 'canary', 'high')";
    let database = match kind {
        Kind::Postgres => provision::database(setup).await,
        Kind::Sqlite => kind.database(setup).await,
    };
    let keys = "convoy_time = '1h'\ntables.notes = { label = 'low', row_label = 'marking' }";
    let config = |guest_rights| {
        let config = Config::three_levels().server("http = '127.0.0.1:0'");
        let config = config.section("roles.guest", &format!("rights.notes = ['{guest_rights}']"));
        let config = config.user_with("guest", "high", "roles = ['guest']");
        config.user_with("root", "high", "admin = true").site("main", &database, keys)
    };
    if kind == Kind::Postgres {
        provision::provision(&config("select")).await;
    }
    let mut proxy = TIERGATE.serve(config("select"));
    let mut clients = Vec::new();
    for user in ["low", "low", "high", "guest"].repeat(CLIENTS / 2) {
        let mut wire = proxy.login(user, "main").wire().await;
        wire.parse("note", "SELECT body FROM notes WHERE id = $1", &[]).sync().ready().await;
        clients.push((user, wire));
    }
    let carried = async |proxy: &Proxy| {
        let low = proxy.metric("root", "carried_reads_total{label='low'}").await;
        [low, proxy.metric("root", "carried_reads_total{label='high'}").await]
    };
    for guest_rights in ["select", "insert"] {
        proxy.reload(config(guest_rights)).unwrap();
        let (before, mut round) = (carried(&proxy).await, 0);
        eventually("convoys at both labels", async || {
            round += 1;
            let id = |at: usize| (at / 4 + round) % 2;
            proxy.signal(Signal::Stop);
            for (at, (_, wire)) in clients.iter_mut().enumerate() {
                wire.bind("", "note", &[Some(&id(at).to_string())]).execute("", 0).sync();
                wire.send().await;
            }
            proxy.signal(Signal::Continue);
            for (at, (user, wire)) in clients.iter_mut().enumerate() {
                let expected = match (*user, id(at)) {
                    ("guest", _) if guest_rights != "select" => "E(42501) Z(I)",
                    (_, 0) => "2 D(plain) C(SELECT 1) Z(I)",
                    ("low", _) => "2 C(SELECT 0) Z(I)",
                    _ => "2 D(canary) C(SELECT 1) Z(I)",
                };
                assert_eq!(wire.ready().await.trace(), expected, "{user}");
            }
            let now = carried(&proxy).await;
            now.iter().zip(before).all(|(now, before)| now - before > CLIENTS as f64)
        })
        .await;
    }
}

#[tokio::test]
async fn behind_a_lock_each_read_is_cancelled_or_abandoned_alone() {
    let mut stage = Stage::new("low", "1").await;
    stage.warm_up().await;
    let outsider = stage.database.owner().connect().await;
    outsider.run("BEGIN; LOCK TABLE items").await;
    stage.ask_for_own_rows().await;
    let waiting = format!(
        "SELECT count(*) >= {CLIENTS} FROM pg_locks JOIN pg_database ON oid = database
         WHERE NOT granted AND datname = current_database()"
    );
    let all_wait = async || outsider.one(&waiting).await == "t";
    eventually("each read to wait on its own connection", all_wait).await;

    let mut patient = Vec::new();
    for (at, mut wire) in stage.wires.drain(..).enumerate() {
        match at % 3 {
            0 => patient.push((at, wire)),
            1 => drop(wire),
            _ => {
                wire.cancel().await;
                assert_eq!(wire.ready().await.trace(), "E(57014) Z(I)");
            }
        }
    }
    outsider.run("COMMIT").await;
    for (at, mut wire) in patient {
        assert_own_row(at, &wire.ready().await);
    }
    let client = stage.proxy.connect("low", "main").await;
    assert_eq!(client.one("SELECT note FROM others WHERE id = 3").await, "other 3");
}

#[tokio::test]
async fn a_column_added_at_the_site_fails_each_prepared_read_as_in_postgres() {
    let mut stage = Stage::new("low", "1").await;
    stage.warm_up().await;
    stage.database.run("ALTER TABLE items ADD COLUMN extra integer").await;
    stage.ask_for_own_rows().await;
    for wire in &mut stage.wires {
        assert_eq!(wire.ready().await.trace(), "E(0A000) Z(I)");
    }
}

#[tokio::test]
async fn amid_lower_ddl_each_read_gets_its_own_row_or_is_aborted() {
    let mut stage = Stage::new("high", "2").await;
    stage.warm_up().await;
    let low = stage.proxy.connect("low", "main").await;
    for round in 0..5 {
        stage.ask_for_own_rows().await;
        low.run(&format!("ALTER TABLE items ALTER version SET DEFAULT {round}")).await;
        for (at, wire) in stage.wires.iter_mut().enumerate() {
            let replies = wire.ready().await;
            if replies.gists('E') != ["40001"] {
                assert_own_row(at, &replies);
            }
        }
        stage.warm_up().await;
    }
}
