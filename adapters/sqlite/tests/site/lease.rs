//! The lease on a file, and ending a connection from outside.

use std::fs;

use tiergate_adapters::Site;
use tiergate_adapters::frame::frontend;
use tiergate_sqlite::SqliteSite;
use tiergate_tests::within;

use crate::peer::File;

async fn refusal(site: &SqliteSite) -> String {
    site.lease().await.err().expect("a refusal").state.as_str().to_owned()
}

#[tokio::test]
async fn one_lease_under_any_name() {
    let file = File::new("");
    let link = file.path.with_file_name("link.db");
    let other = SqliteSite::new("other", &link);
    assert_eq!(refusal(&other).await, "08006");
    std::os::unix::fs::symlink(&file.path, &link).unwrap();
    let lease = file.site.lease().await.unwrap();
    assert_eq!(refusal(&other).await, "55006");
    drop(lease);
    let _lease = other.lease().await.unwrap();
    assert_eq!(refusal(&file.site).await, "55006");
}

#[tokio::test]
async fn the_lease_is_lost_with_either_file() {
    for (name, replace) in [
        ("site.db", false),
        ("site.db", true),
        ("site.db-tiergate", false),
        ("site.db-tiergate", true),
    ] {
        let file = File::new("");
        let lease = file.site.lease().await.unwrap();
        tokio::select! { biased; () = lease.lost() => panic!("lost at once"), () = async {} => {} }
        let (path, spare) = (file.path.with_file_name(name), file.path.with_file_name("spare"));
        fs::write(&spare, "").unwrap();
        if replace { fs::rename(spare, path) } else { fs::remove_file(path) }.unwrap();
        within("the loss", lease.lost()).await;
    }
}

#[tokio::test]
async fn ending_rolls_back_whatever_the_connection_is_doing() {
    let file = File::new("CREATE TABLE t (n INT)");
    let outside = rusqlite::Connection::open(&file.path).unwrap();
    outside.busy_timeout(std::time::Duration::ZERO).unwrap();
    let mut lease = file.site.lease().await.unwrap();
    for (index, doing) in [
        "",
        "SELECT pg_sleep(600); COMMIT",
        "SELECT * FROM generate_series(1, 100000000)",
        "PREPARE TRANSACTION 'p'",
    ]
    .iter()
    .flat_map(|sql| [sql; 2])
    .enumerate()
    {
        let mut peer = file.connect().await;
        peer.expect(&[("BEGIN; INSERT INTO t VALUES (1)", "")]).await;
        peer.send(|out| frontend::query(out, doing)).await;
        if index % 2 == 0 {
            peer.connection.backend.end().await.unwrap();
        } else {
            drop(lease);
            lease = file.site.lease().await.unwrap();
        }
        assert_eq!(outside.execute("DELETE FROM t", []).unwrap(), 0, "{doing}");
    }
}
