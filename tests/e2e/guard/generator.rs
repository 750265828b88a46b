//! Seeded statements over a schema whose relations all have the columns `id` and `n`.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const TABLES: [&str; 13] = [
    "a", "b", "c", "d", "e", "log", "trail", "logged", "ruled", "policed", "parent", "owner", "bin",
];

/// The rest of the schema, once the plain tables exist.
const LINKS: &str = "
    CREATE FUNCTION peek() RETURNS integer STABLE LANGUAGE plpgsql AS
        $$BEGIN RETURN (SELECT min(id) FROM d); END$$;
    CREATE FUNCTION bump() RETURNS integer LANGUAGE plpgsql AS
        $$BEGIN DELETE FROM bin WHERE id = 0; RETURN 1; END$$;
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN UPDATE log SET n = n WHERE id = 1; RETURN NULL; END$$;
    CREATE FUNCTION follow() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN UPDATE trail SET n = peek() WHERE id = 1; RETURN NULL; END$$;
    CREATE TRIGGER note AFTER INSERT OR DELETE ON logged EXECUTE FUNCTION note();
    CREATE TRIGGER follow AFTER UPDATE ON log FOR EACH ROW EXECUTE FUNCTION follow();
    CREATE RULE also AS ON UPDATE TO ruled DO ALSO DELETE FROM logged WHERE id IN (SELECT -id FROM e);
    ALTER TABLE policed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY known ON policed USING (EXISTS (SELECT FROM c));
    CREATE TABLE child () INHERITS (parent);
    CREATE TABLE grandchild () INHERITS (child);
    CREATE TABLE whole (id integer PRIMARY KEY, n integer) PARTITION BY RANGE (id);
    CREATE TABLE first PARTITION OF whole FOR VALUES FROM (MINVALUE) TO (3);
    CREATE TABLE rest PARTITION OF whole DEFAULT;
    CREATE TRIGGER note AFTER INSERT ON rest FOR EACH ROW EXECUTE FUNCTION note();
    CREATE TABLE owned (id integer PRIMARY KEY,
        n integer REFERENCES owner ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE leaf (id integer PRIMARY KEY,
        n integer REFERENCES owned ON DELETE SET NULL ON UPDATE CASCADE);
    CREATE TRIGGER note AFTER UPDATE ON leaf FOR EACH ROW EXECUTE FUNCTION note();
    CREATE TABLE pointer (id integer PRIMARY KEY,
        n integer REFERENCES whole ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE checked (id integer PRIMARY KEY, n integer DEFAULT bump() CHECK (peek() > -9));
    INSERT INTO whole TABLE a; INSERT INTO owned TABLE a; INSERT INTO leaf TABLE a;
    INSERT INTO pointer TABLE a; INSERT INTO checked TABLE a; INSERT INTO grandchild TABLE a;
    CREATE VIEW simple AS SELECT * FROM owner WHERE EXISTS (SELECT FROM b);
    CREATE VIEW stacked AS TABLE simple;
    CREATE VIEW joined AS SELECT id, whole.n + peek() AS n FROM whole JOIN parent USING (id);
    CREATE TRIGGER note INSTEAD OF INSERT OR UPDATE OR DELETE ON joined
        FOR EACH ROW EXECUTE FUNCTION note();";

pub const FUNCTIONS: &str = "
    peek = { reads = ['d'] }
    bump = { writes = ['bin'] }
    note = { writes = ['log'] }
    follow = { reads = ['d'], writes = ['trail'] }";

const OTHERS: [&str; 12] = [
    "child",
    "grandchild",
    "whole",
    "first",
    "rest",
    "owned",
    "leaf",
    "pointer",
    "checked",
    "simple",
    "stacked",
    "joined",
];

pub fn schema() -> String {
    let create = |name| {
        format!(
            "CREATE TABLE {name} (id integer PRIMARY KEY, n integer);
             INSERT INTO {name} VALUES (1, 1), (2, 2), (3, 3);"
        )
    };
    TABLES.map(create).concat() + LINKS
}

// In a form, `%t` is a relation, `%q` a query of two columns, `%e` an integer and `%w` a write.

const STATEMENTS: &[&str] = &[
    "%q",
    "%q",
    "%w",
    "%w",
    "%w RETURNING %e",
    "WITH unused AS (%w) SELECT %e",
    "WITH w AS (%q) %w",
    "EXPLAIN ANALYZE %w",
    "SELECT %e FROM %t FOR UPDATE",
    "LOCK %t IN SHARE MODE",
    "MERGE INTO %t x USING (%q) s (i, m) ON x.id = s.i + 9 WHEN MATCHED AND %e > 0 THEN DELETE \
     WHEN NOT MATCHED AND s.i < 0 THEN INSERT VALUES (%e + 20, 1)",
    "MERGE INTO %t x USING (SELECT 1 AS i) s ON x.id = s.i WHEN MATCHED THEN UPDATE SET n = %e",
];

const WRITES: &[&str] = &[
    "INSERT INTO %t VALUES (%e + 10, 1)",
    "INSERT INTO %t (id) VALUES (%e + 10)",
    "INSERT INTO %t SELECT 10, 1 FROM (%q) s LIMIT 1",
    "INSERT INTO %t VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET n = %e WHERE %e > 0",
    "UPDATE %t SET n = %e WHERE id = %e",
    "UPDATE %t SET id = id + 10 WHERE id = %e",
    "UPDATE %t SET (n, id) = (SELECT %e, 12) WHERE id = 2",
    "UPDATE %t x SET n = 2 FROM (%q) s (i, m) WHERE x.id = s.i",
    "DELETE FROM %t WHERE id = %e",
    "DELETE FROM %t x USING %t y WHERE x.id = y.n",
];

const QUERIES: &[&str] = &[
    "TABLE %t",
    "SELECT id, %e FROM ONLY %t",
    "SELECT id, n FROM %t WHERE n = %e",
    "SELECT id, n FROM %t ORDER BY %e + id LIMIT %e OFFSET %e - 1",
    "SELECT x.id, y.n FROM %t x LEFT JOIN %t y ON x.id = %e",
    "SELECT id, n FROM %t x NATURAL JOIN %t y",
    "SELECT x.id, y.m FROM %t x, LATERAL (%q) y (i, m)",
    "SELECT 1, count(*) FILTER (WHERE %e > 0)::integer FROM %t GROUP BY %e + id HAVING %e > 0",
    "SELECT id, min(n) OVER (PARTITION BY %e + id ROWS (SELECT %e) PRECEDING) FROM %t",
    "SELECT DISTINCT ON (%e + id) id, n FROM %t",
    "SELECT g, g FROM generate_series(1, %e) g",
    "VALUES (%e, %e)",
    "(%q) UNION ALL (%q)",
    "(%q) EXCEPT (%q)",
    "WITH a (id, n) AS (%q), b (id, n) AS (%q) SELECT * FROM a UNION SELECT * FROM (%q) s",
    "WITH c (id, n) AS (TABLE c) SELECT id, %e FROM public.c",
    "WITH RECURSIVE r (id, n) AS ((%q) UNION SELECT id, %e FROM r) TABLE r",
];

const EXPRESSIONS: &[&str] = &[
    "1",
    "peek()",
    "bump()",
    "(SELECT min(id) FROM %t)",
    "(SELECT 1 FROM (%q) s LIMIT 1)",
    "CASE WHEN EXISTS (%q) THEN 1 ELSE %e END",
    "CASE WHEN (1, 1) IN (%q) THEN 1 ELSE 2 END",
    "CASE WHEN 1 = ANY (SELECT id FROM %t) THEN 1 ELSE 2 END",
    "coalesce(%e, %e)",
    "greatest(%e, nullif(%e, 0))",
    "(ARRAY[1, 2, 3])[%e]",
    "(ARRAY(SELECT 1 FROM %t))[1]",
    "abs(%e)::text::integer",
    "(ROW(%e, 1)).f1",
];

pub struct Generator(StdRng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn statement(&mut self) -> String {
        self.expand(STATEMENTS, 0)
    }

    fn expand(&mut self, forms: &[&str], depth: usize) -> String {
        // The first form of a query or an expression goes no deeper.
        let stops = depth > 1 && self.0.random_range(0..4) < depth;
        let form = forms[if stops { 0 } else { self.0.random_range(0..forms.len()) }];
        let mut parts = form.split('%');
        let mut text = parts.next().unwrap().to_owned();
        for part in parts {
            let (hole, rest) = part.split_at(1);
            text += &match hole {
                "q" => self.expand(QUERIES, depth + 1),
                "e" => self.expand(EXPRESSIONS, depth + 1),
                "w" => self.expand(WRITES, depth),
                _ => {
                    let place = self.0.random_range(0..TABLES.len() + OTHERS.len());
                    TABLES.iter().chain(&OTHERS).nth(place).unwrap().to_string()
                }
            };
            text += rest;
        }
        text
    }
}
