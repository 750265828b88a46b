use crate::{BASE, assert_errors, parse, with_base};

#[test]
fn every_error_comes_at_once_with_its_key() {
    let outcome = with_base(
        "pool_sise = 4
         max = 'mid'
         tables = { 'x.y' = 'high', t = 'lwo', u = 'low:c', v = { lable = 'low' }, w = 'low/ok' }
         functions.f = { reads = ['t*'], weight = 1.5 }
         [server]
         listen = '6543'
         [roles.nurse]
         inherits = ['nurses']
         rights.t = ['selcet']
         [users.ana]
         password = 'SCRAM-SHA-256$4096:abc'
         clearance = 'mid'
         label = 'high'
         roles = ['nurs']
         granted_by.nurse = 'bass'
         admin = 'yes'
         [transactions]
         isolation = 'snapshot'
         lock_timeout = 30
         idle_timeout = '0s'
         [limits]
         clients = -1
         message_size = '2GB'
         [limit]",
    );
    assert!(outcome.as_ref().unwrap_err().to_string().starts_with("/etc/tiergate/test.toml: "));
    assert_errors(
        outcome,
        &[
            ("sites.main.pool_sise", "nearest valid one is \"pool_size\""),
            ("sites.main.tables.\"x.y\"", "outside the site's range, which is \"mid\" and below"),
            ("sites.main.tables.t", "nearest is \"low\""),
            ("sites.main.tables.u", "unknown category \"c\""),
            ("sites.main.tables.v.label", "missing"),
            ("sites.main.tables.v.lable", "\"label\""),
            ("sites.main.tables.w", "unknown integrity"),
            ("sites.main.functions.f.reads", "is a pattern"),
            ("sites.main.functions.f.weight", "whole number"),
            ("server.listen", "host:port"),
            ("roles.nurse.inherits", "nearest is \"nurse\""),
            ("roles.nurse.rights.t", "nearest is \"select\""),
            ("users.ana.password", "malformed"),
            ("users.ana.label", "not within the clearance"),
            ("users.ana.roles", "nearest is \"nurse\""),
            ("users.ana.granted_by.nurse", "nearest is \"base\""),
            ("users.ana.granted_by.nurse", "not one of this user's"),
            ("users.ana.admin", "true or false"),
            ("transactions.isolation", "read committed"),
            ("transactions.lock_timeout", "a unit"),
            ("transactions.idle_timeout", "from 1ms"),
            ("limits.clients", "from 1"),
            ("limits.message_size", "to 1GB"),
            ("limit", "\"limits\""),
        ],
    );
}

#[test]
fn an_empty_file_names_what_is_required() {
    let expected = [("labels.levels", "no level"), ("sites", "no site"), ("users", "no user")];
    assert_errors(parse(""), &expected);
}

#[test]
fn one_fault_in_the_levels_is_one_error() {
    for (levels, key, words) in [
        ("above = { low = ['high'], high = ['low'] }", "labels.above", "high > low > high"),
        ("above = { high = ['high'] }", "labels.above", "high > high"),
        ("above = { high = ['mid'] }", "labels.above.high", "unknown level \"mid\""),
        ("levels = ['high', 'HI GH']", "labels.levels", "twice"),
        ("levels = ['high', 'a:b']", "labels.levels", "cannot be part"),
        ("levels = []", "labels.levels", "no level"),
        ("levels = ['high'], above = {}", "labels.above", "not both"),
    ] {
        let text = BASE.replace("levels = ['low', 'mid', 'high']", levels);
        assert_errors(parse(&text), &[(key, words)]);
    }
}

#[test]
fn cycles_and_empty_ranges_are_refused() {
    let roles = "[roles]\na.inherits = ['b']\nb.inherits = ['a']";
    assert_errors(with_base(roles), &[("roles.a.inherits", "a > b > a")]);
    assert_errors(with_base("min = 'low:a'\nmax = 'high'"), &[("sites.main.max", "dominate")]);
    let user = "[users.u]\npassword = 'pw'\nclearance = 'low'\nfloor = 'mid'";
    assert_errors(with_base(user), &[("users.u.floor", "floor \"mid\"")]);
}

#[test]
fn two_sites_cannot_be_one_database() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| format!("sqlite:{}/{name}", folder.path().display());
    std::fs::write(folder.path().join("real.db"), "").unwrap();
    std::os::unix::fs::symlink("real.db", folder.path().join("link.db")).unwrap();
    let sites = |a: &str, b: &str| with_base(&format!("[sites]\na.url = '{a}'\nb.url = '{b}'"));
    for (a, b) in [
        ("postgres://x@localhost/one", "postgresql://y:pw@127.0.0.1:5432/one"),
        ("postgres://one@HOST", "postgres://x@host/other?dbname=one"),
        ("sqlite:new.db", "sqlite:///etc/tiergate/sub/../new.db"),
        (&path("real.db"), &path("link.db")),
    ] {
        assert_errors(sites(a, b), &[("sites.b.url", "same database as site \"a\"")]);
    }
    sites("postgres://x@host/one", "postgres://x@host:5433/one").unwrap();
    sites("postgres://x@host/one", "postgres://x@host/two").unwrap();
}

#[test]
fn no_password_is_shown() {
    for text in [
        BASE.replace("'pw'", "'hunter2"),
        BASE.replace("'pw'", "hunter2"),
        BASE.replace("'pw'", "['hunter2', 1]"),
        BASE.replace("postgres:", "mysql:"),
        BASE.replace("@db", "@db:port"),
        BASE.replace("app:", "app:x@"),
    ] {
        let errors = parse(&text).unwrap_err().to_string();
        assert!(!errors.contains("hunter2") && errors.lines().count() == 1, "{errors}");
    }
    let config = parse(&BASE.replace("'pw'", "'hunter2'")).unwrap();
    assert!(!format!("{config:?}").contains("hunter2"));
}

#[test]
fn a_syntax_error_gives_its_line() {
    assert_errors(with_base("pool_size = = 3"), &[("", "line 7")]);
}
