//! Ten thousand clients log in, run one query each, and stay.

use futures_util::{StreamExt, stream};
use tiergate_tests::Wire;

use crate::measure::{resident_megabytes, sized};
use crate::peers::{Peers, cluster};
use crate::report::{Report, Target};

const CLIENTS: usize = 10_000;
const LOGINS_AT_ONCE: usize = 32;
/// Files that a process needs besides its clients' sockets.
const SPARE_FILES: usize = 200;

pub async fn run(report: &mut Report) {
    let clients = sized(CLIENTS);
    let (allowed, needed) = (raise_file_limit(), clients + SPARE_FILES);
    assert!(allowed >= needed, "{needed} open files are needed, but `ulimit -Hn` is {allowed}");
    let cluster = cluster(&[]);
    let table = "CREATE TABLE notes (id integer PRIMARY KEY); INSERT INTO notes VALUES (1)";
    let peers = Peers::new(&cluster, cluster.database(table).await).await;

    let mut figures = Vec::new();
    for route in [&peers.pgbouncer, &peers.tiergate] {
        let proxy = route.proxy.unwrap();
        let before = resident_megabytes(proxy);
        let logins = stream::iter(0..clients).map(async |_| {
            let mut wire = route.login.wire().await;
            read(&mut wire).await;
            wire
        });
        let mut wires: Vec<_> = logins.buffer_unordered(LOGINS_AT_ONCE).collect().await;
        figures.push((before, resident_megabytes(proxy)));
        // A proxy that had dropped its clients would look small.
        stream::iter(&mut wires).for_each_concurrent(LOGINS_AT_ONCE, read).await;
    }

    report.row("", ["PgBouncer", "Tiergate"]);
    report.figures("MB resident with no clients", figures.iter().map(|it| Some(it.0)));
    report.figures(&format!("MB resident with {clients}"), figures.iter().map(|it| Some(it.1)));
    let each =
        figures.iter().map(|(before, after)| Some((after - before) * 1024.0 / clients as f64));
    report.figures("kB for each client", each);
    report.judge(&format!("MB with {clients} idle clients"), figures[1].1, Target::AtMost(100.0));
}

async fn read(wire: &mut Wire) {
    let replies = wire.query("SELECT id FROM notes WHERE id = 1").ready().await;
    assert_eq!(replies.tags(), "TDCZ", "{replies:?}");
}

/// Raises the limit on open files as far as is allowed, for this process and those that it starts
/// from now on. Gives the new limit.
#[allow(unsafe_code)]
pub fn raise_file_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only `limit`, which outlives it.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) }, 0);
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: the call reads only `limit`, which outlives it.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) }, 0);
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}
