//! SIGHUP, under clients that stay connected.

mod authority;
mod load;
mod resources;

use tiergate_tests::{Client, Config, Database, Kind, Proxy, Signal, on_both_kinds};

use crate::{TABLE_LABELS, TABLES, TIERGATE};

/// A policy that a test changes one part of.
#[derive(Clone, Copy)]
struct Policy<'a> {
    site: &'a str,
    /// The rights of the role `nurse`.
    rights: &'a str,
    /// The clearance and further keys of the user `ana`.
    ana: Option<(&'a str, &'a str)>,
    more: &'a str,
}

const FIRST: Policy = Policy {
    site: TABLE_LABELS,
    rights: "'*' = ['all']",
    ana: Some(("mid", "roles = ['nurse']")),
    more: "",
};

impl Policy<'_> {
    fn text(&self, database: &Database) -> String {
        let mut config = Config::new("levels = ['low', 'mid', 'high']\ncategories = ['pay']")
            .user("low", "low")
            .user("mid", "mid")
            .user_with("admin", "high:pay", "admin = true")
            .section("roles.nurse", &format!("rights = {{ {} }}", self.rights))
            .site("main", database, self.site);
        if let Some((clearance, keys)) = self.ana {
            config = config.user_with("ana", clearance, keys);
        }
        format!("{config}\n{}", self.more)
    }

    async fn serve(&self, kind: Kind) -> Running {
        let database = kind.database(TABLES).await;
        Running { proxy: TIERGATE.serve(self.text(&database)), database }
    }
}

struct Running {
    proxy: Proxy,
    database: Database,
}

impl Running {
    fn reload(&mut self, policy: Policy) {
        self.proxy.reload(policy.text(&self.database)).unwrap();
    }

    async fn connect(&self, user: &str) -> Client {
        self.proxy.connect(user, "main").await
    }
}

on_both_kinds!(an_open_transaction_lives_through_a_reload);

async fn an_open_transaction_lives_through_a_reload(kind: Kind) {
    let mut it = FIRST.serve(kind).await;
    let ana = it.connect("ana").await;
    ana.run("SET application_name = 'kept'; PREPARE ward AS SELECT name FROM wards").await;
    ana.run("BEGIN; UPDATE rota SET name = 'days'").await;
    // These names sort first, and so would shift every id.
    let more =
        "[roles.a]\n[users.a]\npassword = 'open-sesame'\nclearance = 'low:pay'\nroles = ['nurse']";
    it.reload(Policy { more, ..FIRST });
    ana.run("COMMIT").await;
    assert_eq!(ana.one("EXECUTE ward").await, "north");
    assert_eq!(ana.one("SHOW application_name").await, "kept");
    assert_eq!(ana.one("SHOW tiergate.roles").await, "nurse");
    assert_eq!(it.database.one("SELECT name FROM rota").await, "days");

    let newcomer = it.connect("a").await;
    assert_eq!(newcomer.one("SHOW tiergate.label").await, "low:pay");
    assert_eq!(newcomer.one("SELECT name FROM wards").await, "north");
    newcomer.fails("42501", "SELECT * FROM rota").await;

    it.reload(FIRST);
    let refusal = it.proxy.login("admin", "main").label("low:pay").refused().await;
    assert_eq!(refusal.state, "28000");
}

#[tokio::test]
async fn a_bad_file_keeps_the_old_policy_and_says_why() {
    let mut it = FIRST.serve(Kind::Sqlite).await;
    let ana = it.connect("ana").await;
    let revoked = Policy { rights: "", ..FIRST }.text(&it.database);
    let other_site = "[sites.other]\nurl = 'sqlite:other.db'";
    for (text, words) in [
        (format!("{revoked}\n[limits\n"), &["tiergate.toml", "line"][..]),
        (format!("{revoked}\n[limits]\nclient = 1"), &["limits.client", "clients"]),
        (format!("{revoked}\n[scheduler]\nlibrary = 'gone.so'"), &["gone.so"]),
        (format!("{revoked}\n[handlers.h]\nlibrary = 'gone.so'"), &["gone.so"]),
        (format!("{revoked}\n{other_site}"), &["sites", "restart"]),
        (revoked.replace("127.0.0.1:0", "127.0.0.1:1"), &["server.listen", "restart"]),
        (revoked.replace("'mid', 'high'", "'high', 'mid'"), &["labels", "restart"]),
        (revoked.replace("url = 'sqlite:", "url = 'sqlite:/x"), &["sites.main.url", "restart"]),
        (revoked.replace("url =", "max = 'high'\nurl ="), &["sites.main.min", "restart"]),
        (String::new(), &["no user"]),
    ] {
        let why = it.proxy.reload(&text).unwrap_err();
        assert!(words.iter().all(|word| why.contains(word)), "{words:?} in {why}");
        assert_eq!(ana.one("SELECT name FROM rota").await, "nights");
    }
    std::fs::remove_file(it.proxy.config_file()).unwrap();
    it.proxy.signal(Signal::Hangup);
    assert_eq!(ana.one("SELECT name FROM rota").await, "nights");
    tiergate_tests::eventually("the refusal", async || {
        it.proxy.log().contains("cannot read the file")
    })
    .await;
    it.proxy.reload(revoked).unwrap();
    ana.fails("42501", "SELECT name FROM rota").await;
}
