"""asyncpg. Usage: with_asyncpg.py URL basics|features"""

import asyncio
import sys
from datetime import UTC, datetime
from decimal import Decimal

import asyncpg

URL = sys.argv[1]


async def basics(db):
    await db.execute(
        "CREATE TABLE items (id integer PRIMARY KEY, name text, price numeric(8, 2),"
        " sold boolean, seen timestamptz)"
    )
    row = (1, "o'clock ☕", Decimal("12.50"), True, datetime(2024, 2, 29, 12, 30, tzinfo=UTC))
    await db.executemany("INSERT INTO items VALUES ($1, $2, $3, $4, $5)", [row, (2, *[None] * 4)])
    statement = await db.prepare("SELECT * FROM items WHERE id = $1")
    print(statement.get_parameters(), statement.get_attributes())
    assert tuple(await statement.fetchrow(1)) == row
    try:
        async with db.transaction():
            await db.execute("DELETE FROM items WHERE id = $1", 2)
            await db.execute("INSERT INTO items (id) VALUES ($1)", 1)
    except asyncpg.UniqueViolationError as error:
        print(error.sqlstate)
    # The pool resets a connection each time that it takes one back.
    async with asyncpg.create_pool(URL, min_size=1, max_size=4) as pool:
        query = "SELECT count(*) FROM items WHERE id <= $1"
        counts = await asyncio.gather(*(pool.fetchval(query, key) for key in range(12)))
        assert counts == [0, 1] + [2] * 10
    print(await db.fetch("SELECT id FROM items WHERE name = ANY($1)", [row[1], "other"]))


async def introspection(db):
    await db.execute("CREATE TABLE items (id integer PRIMARY KEY, moods mood[], pair pair)")
    await db.execute("INSERT INTO items VALUES ($1, $2, $3)", 0, ["low", "high"], ("high", 3))
    print(await db.fetch("SELECT * FROM items"))
    await db.set_type_codec("json", schema="pg_catalog", encoder=str, decoder=len)
    assert await db.fetchval("SELECT '[1]'::json") == 3


async def streaming(db):
    records = [(key, ["low"], None) for key in range(1, 200)]
    print(await db.copy_records_to_table("items", records=records))
    async with db.transaction(isolation="repeatable_read", readonly=True):
        cursor = db.cursor("SELECT id FROM items ORDER BY id", prefetch=30)
        assert [row["id"] async for row in cursor] == list(range(200))
    try:
        await db.execute("SELECT pg_sleep(600)", timeout=3)
    except TimeoutError:
        print("cancelled", await db.fetchval("SELECT count(*) FROM items"))


async def resets(db):
    async with asyncpg.create_pool(URL, min_size=1, max_size=1) as pool:
        heard = asyncio.Queue()
        async with pool.acquire() as held:

            def listener(_connection, _process, channel, payload):
                heard.put_nowait((channel, payload))

            await held.add_listener("news", listener)
            await held.execute("SET work_mem = '7MB'; SELECT pg_advisory_lock(1)")
            await db.execute("SELECT pg_notify('news', $1)", "first")
            print(await heard.get())
            assert not await db.fetchval("SELECT pg_try_advisory_lock(1)")
            await held.remove_listener("news", listener)
        assert await pool.fetchval("SHOW work_mem") == "4MB"
        assert await db.fetchval("SELECT pg_try_advisory_lock(1)")


async def main():
    db = await asyncpg.connect(URL)
    for step in {"basics": [basics], "features": [introspection, streaming, resets]}[sys.argv[2]]:
        await step(db)
    await db.close()


asyncio.run(main())
print("done")
