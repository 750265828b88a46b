"""psycopg 3. Usage: with_psycopg.py URL basics|features"""

import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import psycopg
from psycopg import errors
from psycopg.types.json import Jsonb

URL = sys.argv[1]


def basics(db):
    db.execute(
        "CREATE TABLE items (id integer PRIMARY KEY, name text, price numeric(8, 2), sold boolean,"
        " made date, seen timestamptz, code uuid, photo bytea)"
    )
    seen = datetime(2024, 2, 29, 12, 30, tzinfo=UTC)
    row = (1, "o'clock ☕", Decimal("12.50"), True, date(2024, 1, 2), seen, UUID(int=7), b"\0\xff")
    db.execute("INSERT INTO items VALUES (%s, %s, %s, %s, %s, %s, %s, %s)", row)
    db.cursor().executemany("INSERT INTO items (id, name) VALUES (%s, %s)", [(2, "b"), (3, None)])
    for binary in (False, True):
        for prepare in (False, True):
            query = "SELECT * FROM items WHERE id = %s"
            assert db.execute(query, [1], binary=binary, prepare=prepare).fetchall() == [row]
    print(db.execute("SELECT name FROM items WHERE id = ANY(%s) ORDER BY id", [[2, 3]]).fetchall())
    with db.transaction():
        db.execute("UPDATE items SET name = %s WHERE id = %s", ["kept", 2])
        try:
            with db.transaction():
                db.execute("DELETE FROM items WHERE id = %s", [3])
                db.execute("INSERT INTO items (id) VALUES (%s)", [1])
        except errors.UniqueViolation as error:
            print(error.sqlstate)
    print(db.execute("SELECT id, name FROM items ORDER BY id").fetchall())


def pipelines(db):
    with db.pipeline() as pipeline:
        added = [db.execute("INSERT INTO items VALUES (%s) RETURNING id", [n]) for n in range(20)]
        pipeline.sync()
        assert [cursor.fetchone()[0] for cursor in added] == list(range(20))
    try:
        with db.pipeline():
            for key in (20, 0, 21):
                db.execute("INSERT INTO items VALUES (%s)", [key])
    except errors.UniqueViolation as error:
        print(error.diag.constraint_name)
    assert db.execute("SELECT count(*) FROM items").fetchone() == (20,)


def copies(db):
    with db.cursor().copy("COPY items FROM STDIN") as copy:
        for key in range(20, 1000):
            copy.write_row((key, Jsonb({"tab\t": key})))
    with db.cursor().copy("COPY items FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "jsonb"])
        copy.write_row((1000, Jsonb([None])))
    try:
        with db.cursor().copy("COPY items FROM STDIN") as copy:
            copy.write_row((1001, None))
            raise KeyError("abandoned")
    except (KeyError, errors.QueryCanceled) as error:
        print(type(error).__name__)
    with db.cursor().copy("COPY (SELECT * FROM items WHERE id > 997 ORDER BY id) TO STDOUT") as out:
        print(list(out.rows()))


def cursors(db, other):
    with db.transaction(), db.cursor("scrolled", scrollable=True) as cursor:
        cursor.execute("SELECT id FROM items WHERE id >= %s ORDER BY id", [10])
        print(cursor.fetchmany(3), cursor.description)
        cursor.scroll(-2)
        assert [key for (key,) in cursor] == list(range(11, 1001))
    with db.cursor("held", withhold=True) as cursor:
        cursor.execute("SELECT id FROM items ORDER BY id")
        print(cursor.fetchmany(2))
        other.execute("DELETE FROM items WHERE id = 2")
        assert cursor.fetchone() == (2,)


def prepared(db, other):
    db.prepared_max = 3
    for turn in range(12):
        for client in (db, other):
            query = f"SELECT id + {turn % 5} FROM items WHERE id = %s"
            assert client.execute(query, [7], prepare=True).fetchone() == (7 + turn % 5,)


def temporary(db, other):
    db.execute("CREATE TEMP TABLE staging AS SELECT id FROM items WHERE id < 5")
    print(other.execute("SELECT to_regclass('staging')").fetchone())
    print(db.execute("UPDATE items SET tags = '1' FROM staging s WHERE s.id = items.id").rowcount)


def features(db):
    db.execute("CREATE TABLE items (id integer PRIMARY KEY, tags jsonb)")
    pipelines(db)
    copies(db)
    with psycopg.connect(URL, autocommit=True) as other:
        cursors(db, other)
        prepared(db, other)
        temporary(db, other)
    print(psycopg.types.TypeInfo.fetch(db, "int4range"))


with psycopg.connect(URL, autocommit=True) as connection:
    {"basics": basics, "features": features}[sys.argv[2]](connection)
print("done")
