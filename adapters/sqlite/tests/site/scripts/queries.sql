CREATE TABLE team (id int PRIMARY KEY, name text NOT NULL)
CREATE TABLE person (id bigint PRIMARY KEY, team int REFERENCES team, name varchar(10), pay numeric(8,2), score float8, ok bool, born date, "Tag" char(2))
INSERT INTO team VALUES (1, 'red'), (2, 'blue'), (3, 'none')
INSERT INTO person VALUES (1, 1, 'ann', 100.5, 0.1, true, '1990-01-01', 'a'), (2, 1, 'bob', 9, 0.2, false, NULL, 'b'), (3, 2, 'cy', NULL, 0.3, NULL, '1985-05-05', NULL), (4, NULL, NULL, 20, NULL, true, '2000-12-31', 'a')
SELECT * FROM person ORDER BY pay
SELECT id, name FROM person ORDER BY name DESC, 1 LIMIT 3 OFFSET 1
SELECT p.id AS n, "Tag", 5 AS five FROM public.person p WHERE ok OR pay < 10 ORDER BY five, n DESC FOR UPDATE
SELECT id FROM person WHERE name = $1 OR pay > $2 OR born < $3 OR id = ANY($4) OR "Tag" = $5 ORDER BY id <- bob | 50 | 1980-01-01 | {4} | z
SELECT count(*), count(pay), sum(pay), avg(pay), min(pay), max(pay), sum(id), sum(team), avg(team), sum(score), avg(score), max(born), min(name), bool_and(ok), count(DISTINCT team) FROM person
SELECT count(*), sum(pay), max(id), array_agg(id), string_agg(name, ',') FROM person WHERE false
SELECT team, string_agg(name, ',' ORDER BY name DESC), array_agg(pay ORDER BY id), count(*) FILTER (WHERE ok), json_agg(name ORDER BY id) FROM person GROUP BY team HAVING count(*) > 0 ORDER BY team
SELECT string_agg(DISTINCT name, '+'), array_agg(DISTINCT team) FROM person
SELECT id % 2 AS odd, sum(pay) FROM person GROUP BY odd ORDER BY sum(pay)
SELECT (id % 2) + 1, count(*) FROM person GROUP BY id % 2 ORDER BY 1
SELECT t.name, count(p.id) FROM team t LEFT JOIN person p ON p.team = t.id GROUP BY t.id ORDER BY t.id
SELECT name, count(*) FROM person
SELECT name FROM person GROUP BY team
SELECT 1 FROM person WHERE count(*) > 0
SELECT id FROM person, team
SELECT nope FROM person
SELECT * FROM nope
SELECT x.id FROM person
SELECT t.id, p.id FROM team t FULL JOIN person p ON p.team = t.id ORDER BY p.id, t.id
SELECT * FROM team JOIN (SELECT team AS id, pay FROM person) p USING (id) ORDER BY pay
SELECT * FROM team NATURAL FULL JOIN (VALUES (1, 'x'), (9, 'y')) v (id, mark) ORDER BY id
SELECT count(*) FROM team a, team b RIGHT JOIN person p ON p.team = b.id CROSS JOIN team c
SELECT name, (SELECT max(pay) FROM person WHERE team = t.id), EXISTS (SELECT FROM person WHERE team = t.id), ARRAY(SELECT id FROM person WHERE team = t.id ORDER BY id DESC) FROM team t ORDER BY id
SELECT (SELECT id FROM person)
SELECT id FROM team WHERE id NOT IN (SELECT team FROM person)
SELECT id FROM person WHERE pay >= ALL (SELECT pay FROM person WHERE pay IS NOT NULL) OR (team, ok) IN (SELECT 1, false) ORDER BY 1
SELECT DISTINCT team FROM person ORDER BY team DESC
SELECT DISTINCT x FROM (VALUES (1.0), (1.0), (10), (9)) v (x) ORDER BY 1
SELECT count(DISTINCT x) FROM (VALUES (1.0), (1.00)) v (x)
SELECT DISTINCT ON (team) team, name FROM person ORDER BY team, pay
SELECT id FROM team UNION SELECT pay FROM person ORDER BY 1
SELECT NULL UNION ALL SELECT 1 UNION ALL (SELECT id FROM team ORDER BY id DESC LIMIT 1) ORDER BY 1
SELECT id FROM person EXCEPT SELECT id FROM team INTERSECT SELECT 2 ORDER BY id
SELECT id FROM team UNION SELECT name FROM team
WITH rich AS (SELECT * FROM person WHERE pay > 10), team AS (SELECT count(*) AS n FROM rich) SELECT id, n FROM rich, team ORDER BY id
WITH RECURSIVE f (n, v) AS (SELECT 1, 1::numeric UNION ALL SELECT n + 1, v * (n + 1) FROM f WHERE n < 25) SELECT max(v) FROM f
WITH RECURSIVE r (n) AS (VALUES (1) UNION SELECT n % 3 + 1 FROM r) SELECT * FROM r ORDER BY n
SELECT id, row_number() OVER w, rank() OVER (ORDER BY team), sum(pay) OVER w, lag(name, 1, '-') OVER w, avg(pay) OVER (w ROWS 1 PRECEDING), max(pay) OVER (PARTITION BY team), count(*) OVER () FROM person WINDOW w AS (ORDER BY id) ORDER BY id
SELECT team, sum(sum(pay)) OVER (ORDER BY team) FROM person GROUP BY team ORDER BY team
SELECT * FROM generate_series(5, 1, -2) WITH ORDINALITY
SELECT d FROM generate_series(date '2024-01-01', date '2024-01-03', '1 day') d
SELECT * FROM unnest(array['a', NULL]) WITH ORDINALITY AS u (v, n)
SELECT x = x FROM (SELECT random() AS x) r
SELECT CASE WHEN pay > 10 THEN '1.0' ELSE '1' END AS k, count(*) FROM person GROUP BY 1 ORDER BY 1
SELECT id FROM team LIMIT -1
SELECT id FROM team ORDER BY id LIMIT NULL OFFSET 2
SELECT FROM team
VALUES (1, 'a'), (2.5, NULL) ORDER BY 1 DESC
TABLE team
CREATE VIEW payroll AS SELECT t.name, sum(p.pay) AS total, count(*) FROM team t JOIN person p ON p.team = t.id GROUP BY t.name
SELECT * FROM payroll WHERE total > 20 OR total IS NULL ORDER BY name
DROP TABLE person
DROP VIEW payroll
