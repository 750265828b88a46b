//! Cursors, savepoints, COPY and DDL, step by step.

use tiergate_tests::Target;

use super::Twins;

const ITEMS: &str = "
    CREATE TABLE items (id serial PRIMARY KEY, name text, price numeric(6,2))
    INSERT INTO items (name, price) SELECT 'item ' || n, n / 4.0 FROM generate_series(1, 9) n";

async fn with_items() -> Twins {
    let mut twins = Twins::new().await;
    twins.script(ITEMS).await;
    twins
}

#[tokio::test]
async fn cursors_savepoints_and_definitions() {
    let mut twins = with_items().await;
    twins.script(include_str!("script.sql")).await;
    twins.assert_same();
}

#[tokio::test]
async fn a_cursor_is_a_portal() {
    let mut twins = with_items().await;
    twins.query("BEGIN").await;
    let declare = "DECLARE c CURSOR FOR SELECT * FROM items WHERE id > $1 ORDER BY id";
    twins
        .compare(declare, |wire| {
            wire.parse("", declare, &[]).describe(Target::Statement, "");
            wire.bind("", "", &[Some("2")]).execute("", 0).sync()
        })
        .await;
    twins.compare("describe", |wire| wire.describe(Target::Portal, "c").sync()).await;
    twins.query("FETCH 1 FROM c").await;
    twins.query("UPDATE items SET name = 'changed'").await;
    twins.binary("binary fetch", "FETCH 2 FROM c", &[0, 0]).await;
    twins
        .compare("fetch in parts", |wire| {
            wire.parse("", "FETCH 3 FROM c", &[]).bind("", "", &[]);
            wire.execute("", 2).execute("", 2).sync()
        })
        .await;
    twins.compare("close", |wire| wire.close(Target::Portal, "c").sync()).await;
    assert_eq!(twins.query("FETCH c").await.gists('E'), ["34000"]);
    twins.assert_same();
}

#[tokio::test]
async fn copy_in_each_format() {
    let mut twins = with_items().await;
    for (options, data) in [
        ("", "20\ta\\tb\t1.005\n21\t\\N\t\\N\n"),
        ("(FORMAT csv, HEADER)", "id,name,price\n22,\"a,\"\"b\",2\n23,,\n"),
        ("", "24\tfine\t1\n25\ttoo dear\t10000\n"),
        ("", "26\tshort\n"),
    ] {
        let sql = format!("COPY items FROM STDIN {options}");
        twins.compare(data, |wire| wire.query(&sql).copy_data(data).copy_done()).await;
        twins.query(&format!("COPY items TO STDOUT {options}")).await;
    }
    let dump = twins.query("COPY items TO STDOUT (FORMAT binary)").await;
    let pieces = dump.0.iter().filter(|reply| reply.tag == 'd');
    let dump: Vec<u8> = pieces.flat_map(|reply| reply.body.clone()).collect();
    for data in [&dump[..], &dump[..dump.len() - 2], &dump[..40], &dump[1..], &[]] {
        twins.query("DELETE FROM items").await;
        twins
            .compare(&format!("{} bytes", data.len()), |wire| {
                wire.query("COPY items FROM STDIN (FORMAT binary)");
                data.chunks(7).fold(wire, |wire, piece| wire.message(b'd', piece)).copy_done()
            })
            .await;
        twins.query("SELECT * FROM items ORDER BY id").await;
    }
    twins.assert_same();
}

#[tokio::test]
async fn what_sqlite_lacks_is_refused() {
    let mut twins = with_items().await;
    for sql in [
        "LISTEN news",
        "NOTIFY news",
        "CREATE TEMPORARY TABLE scratch (id int)",
        "DECLARE c CURSOR WITH HOLD FOR SELECT 1",
        "BEGIN; DECLARE c SCROLL CURSOR FOR SELECT 1",
        "BEGIN; DECLARE c CURSOR FOR SELECT 1; FETCH PRIOR FROM c",
    ] {
        assert_eq!(twins.sqlite.query(sql).ready().await.gists('E'), ["0A000"], "{sql}");
        twins.sqlite.query("ROLLBACK").ready().await;
    }
}

#[tokio::test]
async fn a_stored_value_that_does_not_fit_names_its_column() {
    let mut twins = with_items().await;
    twins.file.run("UPDATE items SET price = 'dear' WHERE id = 2").await;
    for sql in ["SELECT * FROM items", "SELECT sum(price) FROM items", "COPY items TO STDOUT"] {
        let replies = twins.sqlite.query(sql).ready().await;
        let error = replies.0.iter().find(|reply| reply.tag == 'E').expect(sql);
        assert!(String::from_utf8_lossy(&error.body).contains("items.price"), "{sql}");
    }
}
