DROP TABLE IF EXISTS wards;
CREATE TABLE wards (id integer PRIMARY KEY, name text NOT NULL, beds integer NOT NULL);
INSERT INTO wards VALUES (1, 'Cardiology', 12), (2, 'Maternity', 8);
