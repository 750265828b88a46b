"""A SQLAlchemy application with Alembic migrations. Usage: main.py URL"""

import sys
from pathlib import Path

from alembic import command
from alembic.config import Config
from models import Author, Book
from sqlalchemy import MetaData, create_engine, inspect, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, selectinload

engine = create_engine(sys.argv[1].replace("postgres", "postgresql+psycopg", 1), pool_pre_ping=True)
alembic = Config(attributes={"engine": engine})
alembic.set_main_option("script_location", str(Path(__file__).parent / "migrations"))

command.upgrade(alembic, "head")
command.check(alembic)

reflected = MetaData()
reflected.reflect(engine)
assert sorted(reflected.tables) == ["alembic_version", "authors", "books"]
inspector = inspect(engine)
for table in ("authors", "books"):
    print(inspector.get_columns(table), inspector.get_pk_constraint(table))
    print(inspector.get_foreign_keys(table), inspector.get_indexes(table))
print(inspector.get_enums(), inspector.get_sequence_names(), inspector.get_schema_names())

with Session(engine) as session, session.begin():
    session.add(Author(name="Homer", books=[Book(title="Iliad"), Book(title="Odyssey")]))
    with session.begin_nested():
        session.add(Author(name="Virgil", books=[Book(title="Aeneid", facts={"books": 12})]))
        try:
            with session.begin_nested():
                session.add(Author(name="Ovid"))
                session.flush()
                session.add(Author(name="Homer"))
        except IntegrityError as error:
            print(error.orig.sqlstate)

with Session(engine) as session, session.begin():
    query = select(Book).where(Book.facts["books"].as_integer() == 12)
    session.scalars(query.with_for_update(skip_locked=True)).one().state = "out"

with Session(engine.execution_options(isolation_level="REPEATABLE READ")) as session:
    query = select(Author).order_by(Author.id).options(selectinload(Author.books))
    authors = session.scalars(query.execution_options(yield_per=2))
    assert [(it.name, [(book.title, book.state) for book in it.books]) for it in authors] == [
        ("Anonymous", []),
        ("Homer", [("Iliad", "in"), ("Odyssey", "in")]),
        ("Virgil", [("Aeneid", "out")]),
    ]

command.downgrade(alembic, "base")
assert inspect(engine).get_table_names() == ["alembic_version"]
print("done")
