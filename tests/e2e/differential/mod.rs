//! Sends the same messages to Postgres and to Tiergate, and compares the replies and the data.

mod cases;
mod generator;
mod random;
mod script;
mod state;
mod strain;

use std::fmt;

use tiergate_tests::{Config, DEADLINE, Database, Kind, Login, Proxy};
use tokio::time::timeout;

use self::script::Talker;
use crate::TIERGATE;

/// `base` has the lowest label, and `items` that of the sessions.
const MAIN: &str = "
    CREATE TABLE base (id integer PRIMARY KEY, name text);
    CREATE TABLE items (id integer PRIMARY KEY, name text);
    INSERT INTO base SELECT n, 'base' || n FROM generate_series(1, 25) n;
    INSERT INTO items SELECT n, 'item' || n FROM generate_series(1, 3) n;";

/// At a second site. The reference has the tables of both.
const FAR: &str = "
    CREATE TABLE far (id integer PRIMARY KEY, name text);
    INSERT INTO far VALUES (1, 'away');";

/// The first thing that Tiergate did and Postgres did not.
#[derive(Debug)]
struct Difference {
    turn: String,
    postgres: String,
    tiergate: String,
}

impl fmt::Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { turn, postgres, tiergate } = self;
        write!(out, "{turn:.500}\n  postgres: {postgres:.2000}\n  tiergate: {tiergate:.2000}")
    }
}

fn compare(turn: &str, postgres: &[String], tiergate: &[String]) -> Result<String, Difference> {
    let (postgres, tiergate) = (postgres.join(" "), tiergate.join(" "));
    match postgres == tiergate {
        true => Ok(postgres),
        false => Err(Difference { turn: turn.into(), postgres, tiergate }),
    }
}

/// Allows for what no client can rely on.
fn excuse(postgres: &mut Vec<String>, tiergate: &[String]) {
    // Postgres warns of its own leak, after binding a COMMIT in a failed transaction.
    postgres.retain(|reply| reply != "N(01000)");
    // A message that is wrong in two ways may get either error.
    for (expected, heard) in postgres.iter_mut().zip(tiergate) {
        if matches!(
            [expected.as_str(), heard],
            ["E(08P01)", "E(25P02)" | "E(42P03)"]
                | ["E(25P02)", "E(34000)"]
                | ["E(42P01)" | "E(42703)", "E(42P05)"]
        ) {
            expected.clone_from(heard);
        }
    }
}

/// One client, connected to each.
struct Twin {
    postgres: Talker,
    tiergate: Talker,
}

impl Twin {
    /// Takes a turn at both, and gives the replies if they are the same.
    async fn try_turn(&mut self, turn: &str) -> Result<String, Difference> {
        let (mut expected, mut heard) = (Vec::new(), Vec::new());
        let (direct, through) = tokio::join!(
            timeout(DEADLINE / 2, self.postgres.take_turn(turn, &mut expected)),
            timeout(DEADLINE / 2, self.tiergate.take_turn(turn, &mut heard)),
        );
        assert!(direct.is_ok(), "Postgres waits for more after {turn:.500}");
        if through.is_err() {
            heard.push("silence".into());
        }
        excuse(&mut expected, &heard);
        compare(turn, &expected, &heard)
    }

    /// Takes each line as a turn, and gives the replies to the last.
    async fn same(&mut self, turns: &str) -> String {
        let mut replies = String::new();
        for turn in turns.lines().map(str::trim).filter(|turn| !turn.is_empty()) {
            replies = self.try_turn(turn).await.unwrap_or_else(|it| panic!("{turns}\nat {it}"));
        }
        replies
    }
}

/// A proxy whose two sites have pools of one, and a plain database with the same tables.
struct Stage {
    proxy: Proxy,
    main: Database,
    far: Database,
    reference: Database,
    label: &'static str,
}

impl Stage {
    async fn new(label: &'static str) -> Self {
        Self::with(label, |config| config).await
    }

    async fn with(label: &'static str, adjust: impl FnOnce(Config) -> Config) -> Self {
        let main = Kind::Postgres.database(MAIN).await;
        let far = Kind::Postgres.database(FAR).await;
        let reference = Kind::Postgres.database(&format!("{MAIN}{FAR}")).await;
        let keys = |tables: &str| format!("pool_size = 1\nmax_pinned = 3\ntables = {{ {tables} }}");
        let config = Config::three_levels()
            .site("main", &main, &keys(&format!("base = 'low', '*' = '{label}'")))
            .site("other", &far, &keys(&format!("far = '{label}'")));
        Self { proxy: TIERGATE.serve(adjust(config)), main, far, reference, label }
    }

    async fn twin(&self) -> Twin {
        // A site knows a client with no name as `tiergate`.
        let talker =
            async |login: Login| Talker::new(login.set("application_name", "twin").wire().await);
        Twin {
            postgres: talker(self.reference.owner()).await,
            tiergate: talker(self.proxy.login(self.label, "main")).await,
        }
    }

    /// Compares the tables, behind the proxy's back.
    async fn compare_data(&self) -> Result<(), Difference> {
        for (site, table) in [(&self.main, "items"), (&self.far, "far")] {
            let sql = format!("SELECT * FROM {table} ORDER BY id");
            compare(&sql, &self.reference.rows(&sql).await, &site.rows(&sql).await)?;
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_difference_in_replies_or_in_data_is_caught() {
    let stage = Stage::new("low").await;
    let mut twin = stage.twin().await;
    twin.same("Q TABLE items").await;
    stage.compare_data().await.unwrap();
    let planted = "UPDATE items SET name = 'planted' WHERE id = 3; DELETE FROM items WHERE id = 1;
                   ALTER TABLE base ALTER name TYPE varchar(9)";
    stage.reference.run(planted).await;
    for (turn, sign) in [
        ("X SELECT name FROM items WHERE id = 3 / S", "D(planted)"),
        ("Q UPDATE items SET id = id", "C(UPDATE 2)"),
        ("P - TABLE base / DS - / S", "1043"),
        ("Q SELECT 1/(count(*) - 2) > 0 FROM items", "E(22012)"),
    ] {
        let difference = twin.try_turn(turn).await.unwrap_err();
        assert!(difference.postgres.contains(sign) && !difference.tiergate.contains(sign));
    }
    assert!(stage.compare_data().await.unwrap_err().postgres.contains("planted"));
}
