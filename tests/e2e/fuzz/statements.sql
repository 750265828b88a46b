SELECT name FROM wards WHERE id = 1 AND name <> 'it''s' ORDER BY 1 LIMIT 2
SELECT w.name, p.name FROM wards w LEFT JOIN patients p USING (id)
SELECT (SELECT max(name) FROM patients), 1.5::float(24), E'a\nb', $x$;$x$
WITH patients AS (SELECT * FROM wards) SELECT name FROM patients UNION ALL SELECT name FROM wards
WITH RECURSIVE a (n) AS (SELECT 1 UNION SELECT n + 1 FROM a WHERE n < 3) SELECT * FROM a, public.patients LIMIT 9
TABLE wards /* TABLE patients */; TABLE "wards" -- ; TABLE patients
SELECT '; TABLE patients; --', U&"n!0061me" UESCAPE '!' FROM U&"w\0061rds"
SELECT name, count(*) OVER (PARTITION BY id ORDER BY name) FROM wards WHERE EXISTS (TABLE patients)
SELECT CASE WHEN id IN (1, 2) THEN upper(name) ELSE 'patients'::regclass::text END FROM wards
INSERT INTO wards VALUES (2, 'south'), (3, DEFAULT) ON CONFLICT (id) DO UPDATE SET name = excluded.name RETURNING *
INSERT INTO wards SELECT id + 1, name FROM patients RETURNING name
UPDATE wards SET name = patients.name FROM wards patients WHERE wards.id = -1 OR patients.id = 1 RETURNING wards.name
DELETE FROM wards WHERE id = ANY (ARRAY[1, 2]) RETURNING (SELECT name FROM patients)
COPY (SELECT name FROM wards) TO STDOUT (FORMAT csv, HEADER)
COPY patients (name) TO STDOUT
DECLARE c CURSOR FOR SELECT * FROM wards FOR UPDATE; FETCH 1 FROM c; CLOSE c
PREPARE p (int) AS SELECT name FROM wards WHERE id = $1; EXECUTE p (1); DEALLOCATE p
SELECT set_config('app.patients', name, true), current_setting('tiergate.label') FROM wards
SET LOCAL search_path = public, "patients"; SAVEPOINT a; SHOW search_path; ROLLBACK TO a
EXPLAIN (COSTS off) SELECT query_to_xml('TABLE patients', true, true, '')
CREATE VIEW rota AS SELECT name FROM patients WHERE id BETWEEN 1 AND 2
ALTER TABLE wards ADD COLUMN n numeric(5, 2) DEFAULT 0 CHECK (n >= 0) REFERENCES patients (id)
CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE 1 WHEN 1 THEN 2 END; END; TABLE wards
MERGE INTO wards USING patients p ON p.id = wards.id WHEN MATCHED THEN UPDATE SET name = p.name
