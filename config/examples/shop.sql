-- A shop's Postgres schema, with a few rows. docs/adopting.md puts labels on it.

-- The catalogue.
CREATE TABLE categories (id integer PRIMARY KEY, name text NOT NULL);
CREATE TABLE brands (id integer PRIMARY KEY, name text NOT NULL);
CREATE TABLE products (
    id serial PRIMARY KEY,
    category integer REFERENCES categories,
    brand integer REFERENCES brands ON DELETE SET NULL,
    name text NOT NULL,
    price integer NOT NULL CHECK (price >= 0),
    changed timestamptz
);
CREATE TABLE tags (product integer REFERENCES products ON DELETE CASCADE, tag text);
CREATE TABLE reviews (product integer REFERENCES products ON DELETE CASCADE, stars integer);
CREATE TABLE price_history (product integer, price integer, until timestamptz DEFAULT now());
CREATE VIEW catalogue AS
    SELECT p.id, p.name, c.name AS category, price
    FROM products AS p JOIN categories AS c ON c.id = p.category;

CREATE FUNCTION keep_price() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.price <> OLD.price THEN
        INSERT INTO price_history (product, price) VALUES (OLD.id, OLD.price);
    END IF;
    NEW.changed := now();
    RETURN NEW;
END $$;
CREATE TRIGGER keep_price BEFORE UPDATE ON products FOR EACH ROW EXECUTE FUNCTION keep_price();

CREATE FUNCTION price_of(product integer) RETURNS integer LANGUAGE sql STABLE
    RETURN (SELECT price FROM products WHERE id = product);

-- Customers, orders and stock.
CREATE TABLE customers (id serial PRIMARY KEY, name text NOT NULL, email text UNIQUE);
CREATE TABLE addresses (customer integer REFERENCES customers ON DELETE CASCADE, town text);
CREATE TABLE orders (id serial PRIMARY KEY, customer integer REFERENCES customers ON DELETE CASCADE);
CREATE TABLE order_lines (
    order_id integer REFERENCES orders ON DELETE CASCADE,
    product integer NOT NULL,
    quantity integer NOT NULL,
    price integer NOT NULL,
    PRIMARY KEY (order_id, product)
);
CREATE TABLE shipments (order_id integer REFERENCES orders ON DELETE CASCADE, sent date);
CREATE TABLE warehouses (id integer PRIMARY KEY, town text);
CREATE TABLE stock (product integer PRIMARY KEY, warehouse integer REFERENCES warehouses, units integer);
CREATE TABLE movements (product integer, units integer) PARTITION BY RANGE (units);
CREATE TABLE movements_out PARTITION OF movements FOR VALUES FROM (MINVALUE) TO (0);
CREATE TABLE movements_in PARTITION OF movements FOR VALUES FROM (0) TO (MAXVALUE);
CREATE VIEW order_totals AS
    SELECT order_id, sum(quantity * price) AS total FROM order_lines GROUP BY order_id;
CREATE VIEW availability AS SELECT product, units > 0 AS in_stock FROM stock;

CREATE FUNCTION move_stock(item integer, change integer) RETURNS void LANGUAGE sql AS $$
    UPDATE stock SET units = units + change WHERE product = item;
    INSERT INTO movements VALUES (item, change);
$$;
CREATE FUNCTION take_stock() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM move_stock(NEW.product, -NEW.quantity);
    RETURN NULL;
END $$;
CREATE TRIGGER take_stock AFTER INSERT ON order_lines FOR EACH ROW EXECUTE FUNCTION take_stock();

CREATE FUNCTION place_order(buyer integer, item integer, amount integer) RETURNS integer
LANGUAGE plpgsql AS $$
DECLARE
    placed integer;
BEGIN
    INSERT INTO orders (customer) VALUES (buyer) RETURNING id INTO placed;
    INSERT INTO order_lines VALUES (placed, item, amount, price_of(item));
    RETURN placed;
END $$;

-- Staff and pay.
CREATE SCHEMA hr;
CREATE TABLE hr.employees (id integer PRIMARY KEY, name text NOT NULL);
CREATE TABLE hr.salaries (employee integer REFERENCES hr.employees ON DELETE CASCADE, amount integer);
CREATE TABLE hr.bonuses (employee integer REFERENCES hr.employees ON DELETE CASCADE, amount integer);
CREATE VIEW hr.payroll AS
    SELECT name, amount FROM hr.employees JOIN hr.salaries ON employee = id;

-- No one can tell from its text what this reads.
CREATE FUNCTION count_rows(name text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    total bigint;
BEGIN
    EXECUTE 'SELECT count(*) FROM ' || name::regclass INTO total;
    RETURN total;
END $$;

INSERT INTO categories VALUES (1, 'kitchen');
INSERT INTO brands VALUES (1, 'own brand');
INSERT INTO products (category, brand, name, price) VALUES (1, 1, 'kettle', 30), (1, 1, 'pan', 20);
INSERT INTO tags VALUES (2, 'steel');
INSERT INTO customers (name, email) VALUES ('first customer', 'first@example.com');
INSERT INTO addresses VALUES (1, 'Leeds');
INSERT INTO warehouses VALUES (1, 'York');
INSERT INTO stock VALUES (1, 1, 10), (2, 1, 0);
INSERT INTO hr.employees VALUES (1, 'manager');
INSERT INTO hr.salaries VALUES (1, 52000);
