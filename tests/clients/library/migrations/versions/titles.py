import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "titles"
down_revision = "tables"


def upgrade():
    op.alter_column("authors", "name", type_=sa.String(80), comment="As printed")
    op.alter_column("books", "name", new_column_name="title")
    op.add_column("books", sa.Column("facts", JSONB))
    with op.get_context().autocommit_block():
        op.create_index("ix_books_title", "books", ["title"], postgresql_concurrently=True)


def downgrade():
    op.drop_index("ix_books_title")
    op.drop_column("books", "facts")
    op.alter_column("books", "title", new_column_name="name")
