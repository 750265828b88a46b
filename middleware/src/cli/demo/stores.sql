DROP TABLE IF EXISTS deliveries;
DROP TABLE IF EXISTS shelves;
CREATE TABLE shelves (id integer PRIMARY KEY);
CREATE TABLE deliveries (
    invoice integer PRIMARY KEY,
    shelf integer NOT NULL REFERENCES shelves (id) DEFERRABLE INITIALLY DEFERRED
);
INSERT INTO shelves VALUES (1), (2);
