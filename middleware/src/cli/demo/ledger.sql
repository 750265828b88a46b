DROP TABLE IF EXISTS invoices;
CREATE TABLE invoices (id integer PRIMARY KEY, item text NOT NULL, amount integer NOT NULL);
INSERT INTO invoices VALUES (1, 'Linen', 420), (2, 'Oxygen', 1300);
DROP TABLE IF EXISTS rota;
CREATE TABLE rota (id integer PRIMARY KEY, names text NOT NULL);
INSERT INTO rota VALUES (1, '');
