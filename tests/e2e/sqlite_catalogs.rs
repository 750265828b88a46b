//! With a SQLite site as home, the system catalogs say what Postgres's say of the same schema.

use std::process::Command;

use tiergate_tests::{Config, Kind, Login, run};

use crate::TIERGATE;

const SCHEMA: &str = "
    CREATE TABLE wards (id integer PRIMARY KEY, name varchar(20) NOT NULL UNIQUE,
        open boolean DEFAULT true, note text DEFAULT 'it''s', made timestamptz DEFAULT now());
    CREATE TABLE beds (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        ward integer REFERENCES wards ON DELETE CASCADE, price numeric(8, 2) DEFAULT 1.50,
        size integer DEFAULT 3 CHECK (size > 0), tags text[], \"order\" timestamp(3));
    CREATE TABLE stays (id serial PRIMARY KEY, bed bigint,
        CONSTRAINT sleeps FOREIGN KEY (bed) REFERENCES beds DEFERRABLE INITIALLY DEFERRED);
    CREATE INDEX by_ward ON beds (ward, size DESC);
    CREATE UNIQUE INDEX by_note ON wards (lower(note)) WHERE id > 5;
    CREATE VIEW names AS SELECT id, name FROM wards;";

/// What psql prints, without the owners' names, which differ.
async fn printed(login: &Login, command: &str) -> String {
    let output = run(login.command("psql").args(["-XAw", "-c", command]), "").await;
    assert_eq!(output.stderr, "", "{command}");
    output.success().replace(&format!("|{}", login.user), "|tiergate")
}

#[tokio::test]
async fn psql_prints_what_it_prints_on_postgres() {
    let (file, direct) = (Kind::Sqlite.database("").await, Kind::Postgres.database("").await);
    let proxy =
        TIERGATE.serve(Config::three_levels().site("main", &file, "tables = { '*' = 'low' }"));
    let (login, owner) = (proxy.login("low", "main"), direct.owner());
    login.connect().await.run(SCHEMA).await;
    owner.connect().await.run(SCHEMA).await;
    let columns = "SELECT table_name, column_name, ordinal_position, column_default, is_nullable,
            data_type, character_maximum_length, numeric_precision, numeric_scale, udt_name, is_identity
        FROM information_schema.columns WHERE table_schema = 'public' ORDER BY 1, 3";
    let tables = "SELECT table_name, table_type FROM information_schema.tables
        WHERE table_schema = 'public' ORDER BY 1";
    let described =
        ["\\d wards", "\\d beds", "\\d stays", "\\d names", "\\d by_ward", "\\d wards_pkey"];
    for command in ["\\dt", "\\di", "\\dv", "\\dn", columns, tables].into_iter().chain(described) {
        assert_eq!(printed(&login, command).await, printed(&owner, command).await, "{command}");
    }
    // A SQLite site has no sequences to list.
    assert_eq!(printed(&login, "\\d").await, printed(&owner, "\\dtv").await);
}

/// asyncpg looks up any array type but `text[]` and `oid[]`, and SQLAlchemy asks about the server.
const DRIVERS: &str = "
import asyncio, sys, asyncpg, sqlalchemy
async def main():
    db = await asyncpg.connect(sys.argv[1])
    print(await db.fetchval('SELECT $1::int[]', [1, 2]))
    await db.set_type_codec('json', schema='pg_catalog', encoder=str, decoder=len)
    print(await db.fetchval('SELECT $1::json', [1]))
asyncio.run(main())
engine = sqlalchemy.create_engine('postgresql+psycopg:' + sys.argv[1].split(':', 1)[1])
with engine.connect() as db:
    print(db.scalar(sqlalchemy.text('SELECT count(*) FROM wards WHERE id = :id'), {'id': 1}))
    tables = sqlalchemy.inspect(db)
    print(tables.has_table('wards'), tables.has_table('beds'), tables.get_table_names())
";

#[tokio::test]
async fn drivers_look_up_types_and_tables() {
    let file = Kind::Sqlite.database("CREATE TABLE wards (id integer)").await;
    let proxy =
        TIERGATE.serve(Config::three_levels().site("main", &file, "tables = { '*' = 'low' }"));
    let python =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/clients/.installed/python/bin/python");
    let mut command = Command::new(python);
    command.env_clear().args(["-c", DRIVERS, &proxy.login("low", "main").url()]);
    assert_eq!(run(&mut command, "").await.success(), "[1, 2]\n3\n0\nTrue False ['wards']\n");
}
