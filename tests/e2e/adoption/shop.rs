//! The steps of docs/adopting.md.

use tiergate_tests::Kind;

use super::{Adopted, PLAIN_PASSWORD, assert_findings, findings, init, site_names};

const INTERNAL: &str = "customers addresses orders order_lines shipments warehouses stock \
                        movements movements_in movements_out order_totals";
const SECRET: &str = r#""hr.employees" "hr.salaries" "hr.bonuses" "hr.payroll""#;

fn relabel(config: &str, keys: &str, entry: &str) -> String {
    keys.split(' ').fold(config.to_owned(), |config, key| {
        let old = format!("\n{key} = \"public\"");
        assert!(config.contains(&old), "{key} is not in:\n{config}");
        config.replace(&old, &format!("\n{key} = {entry}"))
    })
}

#[tokio::test]
async fn a_shop_goes_from_init_to_enforced_labels() {
    let database = Kind::Postgres.database(include_str!("../../../config/examples/shop.sql")).await;
    let config = init(&[&database.url()]).await;
    let site = site_names(&config)[0].to_owned();
    let drafted = r#"place_order = { reads = ["products"], writes = ["order_lines", "orders"] }"#;
    assert!(config.contains(drafted), "{config}");
    assert_findings(&findings(&config).await, &[PLAIN_PASSWORD]);

    let mut unedited = Adopted::serve(&config);
    let app = unedited.connect(&site, "public").await;
    assert_eq!(app.one("SELECT place_order(1, 1, 2)").await, "1");
    assert_eq!(app.one("TABLE hr.payroll").await, "manager|52000");
    app.fails("42501", "SELECT count_rows('hr.salaries')").await.mentions(&["not declared"]);
    unedited.proxy.kill();

    let config = relabel(&relabel(&config, INTERNAL, "'internal'"), SECRET, "'secret'");
    let view = format!("warnings sites.{site}.tables.availability");
    assert_findings(&findings(&config).await, &[PLAIN_PASSWORD, (&view, "stock (internal)")]);
    let config = relabel(&config, "availability", "{ label = 'public', declassifies = true }");
    assert_findings(&findings(&config).await, &[PLAIN_PASSWORD]);

    let labelled = Adopted::serve(&config);
    let public = labelled.connect(&site, "public").await;
    public.run("UPDATE products SET price = 35 WHERE id = 1").await;
    assert_eq!(public.one("SELECT product, price FROM price_history").await, "1|30");
    public.run("DELETE FROM products WHERE id = 2").await;
    assert_eq!(public.one("SELECT count(*) FROM tags").await, "0");
    assert_eq!(public.one("TABLE catalogue").await, "1|kettle|kitchen|35");
    for sql in ["TABLE customers", "TABLE movements_out", "SELECT place_order(1, 1, 1)"] {
        public.fails("42501", sql).await.mentions(&["internal"]);
    }

    let internal = labelled.connect(&site, "internal").await;
    assert_eq!(internal.one("SELECT place_order(1, 1, 3)").await, "2");
    assert_eq!(internal.rows("TABLE order_totals ORDER BY 1").await, ["1|60", "2|105"]);
    assert_eq!(internal.one("SELECT sum(units) FROM movements_out").await, "-5");
    internal.run("DELETE FROM customers").await;
    assert_eq!(internal.one("SELECT count(*) FROM order_lines").await, "0");
    internal.fails("42501", "UPDATE products SET price = 0").await;
    internal.fails("42501", "TABLE hr.payroll").await.mentions(&["secret"]);

    let secret = labelled.connect(&site, "secret").await;
    secret.run("INSERT INTO hr.bonuses SELECT 1, units FROM stock WHERE product = 1").await;
    assert_eq!(secret.one("TABLE hr.bonuses").await, "1|5");
    secret.fails("42501", "SELECT move_stock(1, amount) FROM hr.salaries").await;
    secret.run("DELETE FROM hr.employees").await;
    assert_eq!(database.one("SELECT count(*) FROM hr.salaries").await, "0");

    assert_eq!(public.rows("TABLE availability ORDER BY 1").await, ["1|t", "2|f"]);
    public.fails("42501", "TABLE stock").await;
}
