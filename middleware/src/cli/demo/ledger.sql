DROP TABLE IF EXISTS invoices;
CREATE TABLE invoices (id integer PRIMARY KEY, item text NOT NULL, amount integer NOT NULL);
INSERT INTO invoices VALUES (1, 'Linen', 420), (2, 'Oxygen', 1300);
