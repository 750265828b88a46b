CREATE TABLE t (id serial PRIMARY KEY, code varchar(3) UNIQUE, n int NOT NULL DEFAULT 0 CHECK (n >= 0), price numeric(5,2) DEFAULT 1, at timestamptz DEFAULT now(), tags text[], doc jsonb, span interval)
CREATE TABLE t (n int)
CREATE TABLE IF NOT EXISTS t (n int)
INSERT INTO t (code) VALUES ('a'), ('b') RETURNING id, code, n, price, at = now()
INSERT INTO t VALUES (DEFAULT, 'c', 2.6, 1.005, '2024-01-01 00:00+01', '{x,"y z"}', '{"k":1}', '36 h') RETURNING *
INSERT INTO t DEFAULT VALUES RETURNING id
INSERT INTO t (code, n) VALUES ($1, $2) RETURNING id, n + $3 <- d | 4 | 1
SELECT lastval()
INSERT INTO t (id, code) VALUES (10, 'a')
INSERT INTO t (id, code) VALUES (10, 'long')
INSERT INTO t (id, n) VALUES (10, NULL)
INSERT INTO t (id) VALUES (NULL)
INSERT INTO t (id, n) VALUES (10, 1), (11, -1)
INSERT INTO t (id, n) VALUES (10, 3000000000)
INSERT INTO t (id, n) VALUES (10, true)
INSERT INTO t (id, price) VALUES (10, 1000)
INSERT INTO t (nope) VALUES (1)
INSERT INTO t (id, code) VALUES (10, 'a') ON CONFLICT DO NOTHING
INSERT INTO t AS x (id, code, n) VALUES (10, 'a', 5), (11, 'e', 6) ON CONFLICT (code) DO UPDATE SET n = x.n + excluded.n WHERE x.n < 9 RETURNING x.id, n
INSERT INTO t (id) VALUES (1), (1) ON CONFLICT (id) DO UPDATE SET n = 1
INSERT INTO t (id) SELECT 1 ON CONFLICT ON CONSTRAINT t_pkey DO UPDATE SET n = t.n + 1
INSERT INTO t (id) VALUES (1) ON CONFLICT (n) DO NOTHING
UPDATE t SET n = n + -1, price = price * 1.105 WHERE id = 1 RETURNING n, price
UPDATE t SET n = (SELECT sum(n) FROM t u WHERE u.id <= t.id)
UPDATE t SET (code, n) = ('z', DEFAULT) WHERE id = 2
UPDATE t SET n = v.n FROM (VALUES (3, 30), (99, 1)) v (id, n) WHERE v.id = t.id RETURNING t.id
UPDATE t SET n = 10 / (id - 3) + 10
SELECT id, code, n, price FROM t ORDER BY id
CREATE TABLE child (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, t int REFERENCES t ON DELETE CASCADE, later int REFERENCES t DEFERRABLE INITIALLY DEFERRED, twice int GENERATED ALWAYS AS (t * 2) STORED)
INSERT INTO child (t) VALUES (1), (2) RETURNING *
INSERT INTO child (id) VALUES (7)
INSERT INTO child (t) VALUES (99)
INSERT INTO child (later) VALUES (99)
DELETE FROM t USING child WHERE child.t = t.id AND child.id = 1 RETURNING code
SELECT t FROM child
TRUNCATE t
DROP TABLE t
TRUNCATE t, child RESTART IDENTITY
INSERT INTO t (code) VALUES ('A') RETURNING id
CREATE UNIQUE INDEX ON t (lower(code)) WHERE n = 0
INSERT INTO t (code) VALUES ('a') ON CONFLICT (lower(code)) WHERE n = 0 DO NOTHING
DROP INDEX t_lower_idx
ALTER TABLE t ADD COLUMN extra smallint NOT NULL DEFAULT -7, DROP COLUMN doc, DROP COLUMN at
ALTER TABLE t ADD COLUMN must int NOT NULL
ALTER TABLE t RENAME COLUMN extra TO "Extra"
ALTER TABLE t ADD CONSTRAINT small CHECK (n < 5)
UPDATE t SET n = 5
ALTER TABLE t DROP CONSTRAINT small
ALTER TABLE t RENAME TO u
SELECT * FROM u
CREATE TABLE copied AS SELECT id, price FROM u
SELECT * FROM copied
DROP TABLE IF EXISTS u, child, nope
CREATE TABLE accounts (aid int NOT NULL, bid int, filler char(4)) WITH (fillfactor = 100)
INSERT INTO accounts (aid, bid, filler) SELECT aid, (aid - 1) / 10 + 1, '' FROM generate_series(1, 20) AS aid
VACUUM ANALYZE accounts
ALTER TABLE accounts ADD PRIMARY KEY (aid)
ALTER TABLE accounts ADD PRIMARY KEY (bid)
ALTER TABLE accounts ALTER COLUMN bid SET NOT NULL
INSERT INTO accounts VALUES (1, 1)
INSERT INTO accounts VALUES (21, NULL)
SELECT aid, filler FROM accounts WHERE aid = 11 GROUP BY aid
