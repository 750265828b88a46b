//! Queries and changes that SQLite would answer differently.

use crate::peer::File;

#[tokio::test]
async fn they_give_0a000_and_change_nothing() {
    let file = File::new(
        "CREATE TABLE tree (id int PRIMARY KEY, up int REFERENCES tree ON UPDATE CASCADE ON DELETE CASCADE);
         INSERT INTO tree VALUES (1, NULL), (2, 1), (3, 2);
         CREATE VIEW sizes AS SELECT count(*) AS total FROM tree",
    );
    let mut peer = file.connect().await;
    for sql in [
        "UPDATE tree SET id = id + up * 10 WHERE id > 1",
        "DELETE FROM tree WHERE random() < 2",
        "WITH RECURSIVE a AS (SELECT * FROM tree), tree AS (SELECT 9) SELECT * FROM a",
        "WITH RECURSIVE tree AS (SELECT * FROM tree) SELECT * FROM tree",
        "SELECT (id, up) = (SELECT 2, 1) FROM tree",
        "SELECT (SELECT 1 WHERE sum(id) > 0) FROM tree",
        "PREPARE back(int) AS SELECT lag(id, $1) OVER (ORDER BY id) FROM tree; EXECUTE back(-2)",
        "EXECUTE back(NULL)",
    ] {
        peer.expect(&[(sql, "0A000")]).await;
    }
    for uses in
        ["total > 1", "sum(total)", "total + 1", "coalesce(total, 0)", "1 UNION SELECT total"]
    {
        peer.expect(&[(&format!("SELECT {uses} FROM sizes"), "0A000")]).await;
        assert!(peer.last_error.as_ref().unwrap().message.contains("sizes.total"), "{uses}");
    }
    peer.expect(&[
        ("SELECT total::int + 1 FROM sizes", "4"),
        ("SELECT total::text + 1 FROM sizes", "42883"),
        ("SELECT * FROM tree ORDER BY id", "1|∅, 2|1, 3|2"),
    ])
    .await;
}
