//! tokio-postgres's typed interface. The rest of the suite uses this driver too.

use tiergate_tests::{Kind, on_both_kinds, state, within};

use crate::one_site;

on_both_kinds!(tokio_postgres_binds_pipelines_and_pages);

async fn tokio_postgres_binds_pipelines_and_pages(kind: Kind) {
    let (_database, proxy) = one_site(kind, "pool_size = 1").await;
    let mut client = proxy.connect("low", "main").await;
    client.run("DROP TABLE wards; CREATE TABLE wards (id bigint PRIMARY KEY, name text)").await;
    within("the driver", async {
        let add = client.prepare("INSERT INTO wards VALUES ($1, $2)").await.unwrap();
        let (first, again, second) = tokio::join!(
            biased;
            client.execute(&add, &[&1_i64, &"o'clock ☕"]),
            client.execute(&add, &[&1_i64, &"again"]),
            client.execute(&add, &[&2_i64, &None::<&str>]),
        );
        assert_eq!([first, again, second].map(state), ["ok", "23505", "ok"]);

        let transaction = client.transaction().await.unwrap();
        let query = "SELECT name FROM wards WHERE id = ANY($1) ORDER BY id";
        let portal = transaction.bind(query, &[&vec![1_i64, 2, 3]]).await.unwrap();
        for name in [Some("o'clock ☕"), None] {
            let page = transaction.query_portal(&portal, 1).await.unwrap();
            assert_eq!(page.iter().map(|row| row.get(0)).collect::<Vec<Option<&str>>>(), [name]);
        }
        transaction.commit().await.unwrap();
    })
    .await;
}
