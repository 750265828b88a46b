//! What changes a catalog's stamp, and what does not.

use tiergate_adapters::Site;

use crate::site_with;

#[tokio::test]
async fn all_ddl_changes_the_stamp() {
    let (database, site) = site_with("").await;
    let owner = database.owner().connect().await;
    let mut stamp = site.catalog_stamp().await.unwrap();
    for ddl in [
        "CREATE TABLE t (id int)",
        "CREATE TABLE u (id int)",
        "ALTER TABLE t ADD note text",
        "ALTER TABLE t RENAME note TO remark",
        "ALTER TABLE t ALTER remark SET DEFAULT 'a'",
        "ALTER TABLE t ALTER remark SET DEFAULT 'b'",
        "ALTER TABLE t ADD PRIMARY KEY (id)",
        "ALTER TABLE u ADD FOREIGN KEY (id) REFERENCES t",
        "CREATE VIEW v AS SELECT id FROM t",
        "CREATE OR REPLACE VIEW v AS SELECT id FROM u",
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'",
        "CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END'",
        "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()",
        "ALTER TABLE t DISABLE TRIGGER g",
        "CREATE POLICY p ON t USING (true)",
        "ALTER POLICY p ON t USING (false)",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
        "CREATE TABLE child (id int)",
        "ALTER TABLE child INHERIT u",
        "CREATE SEQUENCE s",
        "ALTER SEQUENCE s OWNED BY t.id",
        "ALTER SEQUENCE s OWNED BY u.id",
        "CREATE DOMAIN d AS int",
        "ALTER DOMAIN d ADD CHECK (VALUE > 0)",
        "CREATE OPERATOR === (leftarg = int, rightarg = int, function = int4eq)",
        "CREATE SCHEMA other",
        "ALTER TABLE child SET SCHEMA other",
        "ALTER TABLE u RENAME TO w",
        "ALTER SCHEMA other RENAME TO another",
        "ALTER ROLE CURRENT_USER SET search_path = another",
        "DROP VIEW public.v",
    ] {
        owner.run(ddl).await;
        let next = site.catalog_stamp().await.unwrap();
        assert_ne!(std::mem::replace(&mut stamp, next), stamp, "{ddl}");
    }
    assert_eq!(site.catalog().await.unwrap().settings["search_path"], "another");
}

#[tokio::test]
async fn rows_upkeep_and_temporary_tables_leave_the_stamp_alone() {
    let (database, site) = site_with("CREATE TABLE t (id serial PRIMARY KEY, note text)").await;
    let owner = database.owner().connect().await;
    let (stamp, catalog) = (site.catalog_stamp().await.unwrap(), site.catalog().await.unwrap());
    for sql in [
        "INSERT INTO t (note) SELECT 'x' FROM generate_series(1, 100)",
        "ANALYZE",
        "VACUUM FREEZE",
        "VACUUM FULL t",
        "TRUNCATE t",
        "CREATE TEMP TABLE scratch (id serial PRIMARY KEY, note text DEFAULT '' CHECK (note > ''))",
        "CREATE TEMP VIEW glance AS SELECT * FROM t",
        "DISCARD TEMP",
    ] {
        owner.run(sql).await;
        assert_eq!(site.catalog_stamp().await.unwrap(), stamp, "{sql}");
        assert_eq!(site.catalog().await.unwrap(), catalog, "{sql}");
    }
}
