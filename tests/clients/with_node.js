// node-postgres and pg-cursor. Usage: with_node.js URL basics|features
import assert from "node:assert/strict";
import { once } from "node:events";
import pg from "pg";
import Cursor from "pg-cursor";

const [connectionString, part] = process.argv.slice(2);
const pool = new pg.Pool({ connectionString, max: 6 });

async function basics(db) {
  await db.query(`CREATE TABLE items (id integer PRIMARY KEY, name text, price numeric(8, 2),
                  sold boolean, seen timestamptz, photo bytea)`);
  const row = [1, "o'clock ☕", "12.50", true, new Date(1709209800000), Buffer.from([0, 255])];
  await db.query("INSERT INTO items VALUES ($1, $2, $3, $4, $5, $6)", row);
  const named = { name: "by key", text: "SELECT * FROM items WHERE id = $1", rowMode: "array" };
  const found = await Promise.all(Array.from({ length: 12 }, () => pool.query({ ...named }, [1])));
  found.forEach(({ rows }) => assert.deepEqual(rows, [row]));
  await db.query("BEGIN");
  await db.query("INSERT INTO items (id) VALUES ($1)", [2]);
  await assert.rejects(db.query("INSERT INTO items (id) VALUES ($1)", [1]), { code: "23505" });
  await db.query("ROLLBACK");
  console.log((await db.query("SELECT id, name FROM items WHERE id = ANY($1)", [[1, 2]])).rows);
}

async function features(db) {
  await db.query("CREATE TABLE items AS SELECT generate_series(1, 95) AS id");
  const cursor = db.query(new Cursor("SELECT id FROM items WHERE id > $1 ORDER BY id", [0]));
  const sizes = [];
  for (let rows; (rows = await cursor.read(10)).length > 0; ) {
    sizes.push(rows.length);
    console.log(rows[0], (await pool.query("SELECT count(*) FROM items")).rows);
  }
  assert.deepEqual(sizes, [...Array(9).fill(10), 5]);

  const abandoned = db.query(new Cursor("SELECT id FROM items ORDER BY id"));
  console.log(await abandoned.read(2));
  await abandoned.close();
  const failing = db.query(new Cursor("SELECT 100 / (15 - id) FROM items"));
  assert.equal((await failing.read(10)).length, 10);
  await assert.rejects(failing.read(10), { code: "22012" });

  const results = await db.query("DELETE FROM items WHERE id > 3; SELECT sum(id) FROM items");
  console.log(results.map(({ command, rowCount, rows }) => [command, rowCount, rows[0]]));

  await db.query("LISTEN news");
  const heard = once(db, "notification");
  await pool.query("NOTIFY news, 'first'");
  assert.equal((await heard)[0].payload, "first");
}

const db = await pool.connect();
await { basics, features }[part](db);
db.release();
await pool.end();
console.log("done");
