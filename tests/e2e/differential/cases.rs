//! What real drivers send, and what has broken other proxies.

use tiergate_tests::{Login, Wire};

use super::script::Talker;
use super::{Stage, Twin};

/// Each is a conversation of one client, and a part of its last answer.
const CONVERSATIONS: &[(&str, &str)] = &[
    // asyncpg waits for a description without a Sync.
    (
        "P s SELECT name FROM base WHERE id = $1 / DS s / H
         b - s 2 / E - / S",
        "D(base2)",
    ),
    // pg-cursor reads a portal in parts, outside a transaction.
    (
        "P - SELECT id FROM base ORDER BY id / B c - / DP c / H
         E c 10 / H
         E c 10 / H
         E c 10 / H / CP c / S",
        "D(25) C(SELECT 5) 3 Z(I)",
    ),
    // postgres.js writes many queries at once.
    ("X SELECT 1 / S / X TABLE far / S / X SELECT 1/0 / S / X SHOW DateStyle / S", "C(SHOW) Z(I)"),
    // psycopg's pipeline is one implicit transaction, here over two sites.
    (
        "P i INSERT INTO items VALUES ($1) / B - i 7 / E - / X DELETE FROM far / DS i / B - i 7 / E - / S
         Q SELECT count(*) FROM far; SELECT count(*) FROM items",
        "D(3)",
    ),
    // An error skips everything up to Sync.
    ("X SELECT nothing / Q DELETE FROM items / X SET TimeZone = 'Asia/Tokyo' / S", "E(42703) Z(I)"),
    // The proxy's own answers and errors keep their place.
    (
        "X DELETE FROM items / X SHOW TimeZone / X SELECT 2 / X DEALLOCATE absent / X SELECT 3 / S",
        "D(2) C(SELECT 1) 1 2 E(26000) Z(I)",
    ),
    // tokio-postgres sends a Sync that COPY ignores.
    ("X COPY items FROM STDIN / S / d 8\tcopied / c / S", "C(COPY 1) Z(I)"),
    // Rails drops by SQL what it prepared by message.
    (
        "P a1 SELECT 1 / S
         Q DEALLOCATE a1
         B - a1 / S / P a1 SELECT 2 / B - a1 / E - / S",
        "E(26000) Z(I) 1 2 D(2)",
    ),
    // One text, with two sets of parameter types.
    ("P a:23 SELECT $1 / P b:25 SELECT $1 / DS a / DS b / B - b 01 / E - / B - a 01 / E - / S", "D(01)"),
    // Npgsql resets in the same write as its next batch.
    (
        "Q SET TimeZone = 'Asia/Tokyo'; PREPARE n AS SELECT 1
         Q DISCARD ALL / X SHOW TimeZone / P n SELECT 2 / B - n / E - / S",
        "D(2)",
    ),
    // A FETCH may be prepared before its cursor exists, and a write in a read-only transaction.
    (
        "P f FETCH c / DS f / B - f / E - / S
         X DECLARE c CURSOR FOR TABLE base / H / S
         Q BEGIN READ ONLY; DECLARE c CURSOR FOR TABLE base
         B - f / E - / P w DELETE FROM items / B - w / E - / S / Q ROLLBACK",
        "C(FETCH 1) 1 2 E(25006)",
    ),
    // Several statements in one Query are a transaction block.
    ("Q SET app.mark = 1; DECLARE c CURSOR FOR TABLE base", "C(DECLARE CURSOR) Z(I)"),
    // SQLAlchemy recovers from an error.
    (
        "Q BEGIN; SAVEPOINT sa_1
         X INSERT INTO items VALUES (1) / S
         Q
         X  / S
         Q /* app */ ROLLBACK TO SAVEPOINT sa_1
         Q INSERT INTO items VALUES (9); COMMIT",
        "C(COMMIT) Z(I)",
    ),
];

#[tokio::test]
async fn drivers_get_the_answers_of_postgres() {
    for label in ["low", "mid"] {
        let stage = Stage::new(label).await;
        let mut twin = stage.twin().await;
        for (turns, sign) in CONVERSATIONS {
            let last = twin.same(turns).await;
            assert!(last.contains(sign), "{turns}\n{last}");
            twin.same("Q DISCARD ALL").await;
        }
        let rows: String = (10..20_000).map(|id| format!(" / d {id}\tlate")).collect();
        let copy = twin.same(&format!("X COPY items FROM STDIN / d 1\tagain{rows} / c / S")).await;
        assert!(copy.ends_with("E(23505) Z(I)"), "{copy}");
        stage.compare_data().await.unwrap();
    }
}

#[tokio::test]
async fn statements_stay_with_their_client_and_follow_the_schema() {
    let stage = Stage::new("low").await;
    let (mut one, mut other) = (stage.twin().await, stage.twin().await);
    one.same("P - SELECT 'mine' / P all SELECT * FROM items WHERE id = 1 / DS all / S").await;
    other.same("X SELECT 'theirs' / S").await;
    assert!(one.same("B - - / E - / S").await.contains("D(mine)"));
    other.same("Q ALTER TABLE items ADD size integer DEFAULT 5").await;
    let again = "P all SELECT * FROM items WHERE id = 1 / B - all / DP - / E - / S";
    assert!(other.same(again).await.contains("D(1|item1|5)"));
    assert_eq!(one.same("B - all / E - / S").await, "E(0A000) Z(I)");
}

#[tokio::test]
async fn startup_is_negotiated_and_its_parameters_hold_at_every_site() {
    async fn start(login: Login, requests: &[u32]) -> (Talker, String) {
        let mut wire = Wire::open(login.port).await;
        for request in requests {
            wire.raw(&8_u32.to_be_bytes()).raw(&request.to_be_bytes());
            assert_eq!(wire.byte().await, Some(b'N'), "neither GSS nor TLS is set up");
        }
        let login = login.set("statement_timeout", "77s");
        let parameters = [
            ("extra_float_digits", "0"),
            ("search_path", "public, absent"),
            ("TimeZone", "asia/tokyo"),
            ("DateStyle", "ISO"),
            ("_pq_.unknown", "on"),
        ];
        // Asks for protocol 3.2.
        wire.startup(&login, &parameters).out[7] = 2;
        let replies = wire.authenticate(&login.password).await;
        let mut told = replies.gists('S');
        told.retain(|setting| !setting.starts_with("session_authorization"));
        told.sort();
        (Talker::new(wire), format!("{} {:?} {told:?}", replies.0[0].tag, replies.0[0].body))
    }
    let stage = Stage::new("low").await;
    let (postgres, expected) = start(stage.reference.owner(), &[]).await;
    let gss_then_tls = [80_877_104, 80_877_103];
    let (tiergate, told) = start(stage.proxy.login("low", "main"), &gss_then_tls).await;
    assert_eq!(told, expected);
    let look = "SELECT pi(), to_timestamp(0), current_setting('search_path'), \
                current_setting('statement_timeout')";
    let turn = format!("Q RESET ALL; {look}; {look} FROM far");
    assert!(Twin { postgres, tiergate }.same(&turn).await.contains("09:00:00+09"));
}

#[tokio::test]
async fn settings_follow_their_client_to_every_site_and_no_further() {
    let stage = Stage::new("mid").await;
    let (mut one, mut other) = (stage.twin().await, stage.twin().await);
    let values = "SELECT to_timestamp(0), coalesce(current_setting('app.tenant', true), '')";
    let look = format!("Q {values} FROM base WHERE id = 1; {values} FROM far");
    let untouched = other.same(&look).await;
    for change in [
        "Q SET TimeZone = 'Asia/Tokyo'",
        "P - SELECT set_config('app.tenant', $1, false) FROM far / B - - acme / E - / S",
        "Q BEGIN; SET app.tenant = 'undone'; TABLE far; ROLLBACK",
        "Q BEGIN; SET TimeZone = 'Asia/Dubai'; SAVEPOINT s; SET app.tenant = 'undone'; TABLE far
         Q ROLLBACK TO s; COMMIT",
        "Q BEGIN; SET LOCAL app.tenant = 'brief'; TABLE far; TABLE items; COMMIT",
    ] {
        one.same(change).await;
        assert_eq!(other.same(&look).await, untouched);
        assert_ne!(one.same(&look).await, untouched);
    }
    assert!(one.same(&look).await.contains("04:00:00+04|acme"));
}

#[tokio::test]
async fn pinned_state_stays_with_its_client_while_it_works_at_two_sites() {
    let stage = Stage::new("low").await;
    let (mut one, mut other) = (stage.twin().await, stage.twin().await);
    let backend = "SELECT pg_backend_pid()";
    let sharing = stage.proxy.connect("low", "main").await;
    for (make, look, end) in [
        ("CREATE TEMP TABLE t AS TABLE items", "SELECT count(*) FROM t", "DROP TABLE t"),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE base", "FETCH c", "CLOSE c"),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE far", "MOVE 0 c", "CLOSE ALL"),
        ("LISTEN news", "SELECT pg_listening_channels()", "UNLISTEN news"),
        ("SELECT pg_advisory_lock(1)", "SELECT pg_try_advisory_lock(1)", "DISCARD ALL"),
    ] {
        let look = format!("X {look} / S");
        one.same(&format!("Q {make}")).await;
        one.same("Q BEGIN; UPDATE far SET id = id; UPDATE items SET id = id; COMMIT").await;
        assert_ne!(other.same(&look).await, one.same(&look).await, "{make}");
        one.same(&format!("Q {end}")).await;
        let pooled = sharing.one(backend).await;
        assert_eq!(one.tiergate.wire.query(backend).ready().await.gists('D'), [pooled], "{end}");
    }
}
