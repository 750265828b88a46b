//! The `[cluster]` section.

use tiergate_config::ClusterMode;

use crate::{assert_errors, with_base};

const LOG: &str = "log = 'postgres://log:hunter2@db/log'";

#[test]
fn the_default_is_one_proxy_and_a_file() {
    let cluster = with_base("").unwrap().cluster;
    assert_eq!((cluster.mode, cluster.log), (ClusterMode::Single, None));
}

#[test]
fn the_password_of_the_log_is_never_shown() {
    let cluster = with_base(&format!("[cluster]\nmode = 'failover'\n{LOG}")).unwrap().cluster;
    let shown = format!("{cluster:?}");
    assert!(shown.contains("db:5432/log") && !shown.contains("hunter2"), "{shown}");
}

#[test]
fn unsafe_arrangements_are_refused() {
    let with = |keys: &str| with_base(&format!("[cluster]\n{keys}"));
    assert_errors(with("mode = 'failover'"), &[("cluster.log", "missing")]);
    assert_errors(with("mode = 'failovr'"), &[("cluster.mode", "failover")]);
    assert_errors(with("log = 'sqlite:log.db'"), &[("cluster.log", "postgres://")]);
    assert_errors(with("log = 'postgres://log@db/main'"), &[("cluster.log", "of its own")]);
    assert_errors(with("lease_timeout = '10ms'"), &[("cluster.lease_timeout", "1s")]);
    assert_errors(with(&format!("mode = 'shared'\n{LOG}")), &[("cluster.mode", "read committed")]);
    let file = "[sites.edge]\nurl = 'sqlite:edge.db'";
    assert_errors(
        with(&format!("mode = 'failover'\n{LOG}\n{file}")),
        &[("cluster.mode", "SQLite")],
    );
    with(&format!("{LOG}\n{file}")).unwrap();
}
