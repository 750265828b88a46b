DROP TABLE IF EXISTS patients;
CREATE TABLE patients (id integer PRIMARY KEY, ward integer NOT NULL, diagnosis text NOT NULL);
INSERT INTO patients VALUES (1, 1, 'arrhythmia'), (2, 2, 'twins');
