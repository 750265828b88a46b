CREATE TABLE t (n int PRIMARY KEY)
;
SELEC 1
INSERT INTO t VALUES (1); INSERT INTO t VALUES (1)
INSERT INTO t VALUES (1); COMMIT; INSERT INTO t VALUES (2); SELECT 1 / 0
SAVEPOINT a
BEGIN; SAVEPOINT a; INSERT INTO t VALUES (3); SAVEPOINT b; SET TimeZone = 'Asia/Tokyo'
BEGIN
INSERT INTO t VALUES (4), (3)
SELECT 1
RELEASE b
ROLLBACK TO b
SHOW timezone
SELECT * FROM t ORDER BY n
ROLLBACK TO a
ROLLBACK TO b
ROLLBACK TO a; INSERT INTO t VALUES (5); RELEASE a; COMMIT
BEGIN; INSERT INTO t VALUES (6); CREATE TABLE gone (n int); SELECT * FROM gone; SELECT nope
COMMIT
SELECT * FROM gone
SELECT * FROM t ORDER BY n
ROLLBACK
BEGIN READ ONLY; SHOW transaction_read_only
DELETE FROM t
ROLLBACK; BEGIN; LOCK t; SET TRANSACTION READ ONLY; CREATE TABLE no (n int)
ROLLBACK; BEGIN; VACUUM
ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; SHOW transaction_isolation; INSERT INTO t VALUES (7); COMMIT
SELECT pg_catalog.set_config($1, $2, false) <- app.user | ann
BEGIN
SELECT pg_catalog.set_config($1, $2, true) <- app.user | bob
SELECT pg_catalog.set_config($1, $2, false) <- statement_timeout | 120000
SELECT pg_catalog.set_config($1, $2, false) <- DateStyle | dmy
COMMIT
SELECT pg_catalog.current_setting($1) <- app.user
SELECT pg_catalog.set_config($1, $2, false) <- statement_timeout | ∅
SELECT pg_catalog.set_config($1, $2, false) <- TimeZone | Nowhere/Land
SELECT current_setting('app.none', true)
SHOW nope
SET application_name = 'x'
PREPARE find (int) AS SELECT n, $2::text FROM t WHERE n = $1
EXECUTE find (2 + 3, 'x')
EXECUTE find (1)
PREPARE add AS INSERT INTO t VALUES ($1); EXECUTE add ('8'); DEALLOCATE add; EXECUTE add (9)
SET statement_timeout = 20; SELECT pg_sleep(5)
