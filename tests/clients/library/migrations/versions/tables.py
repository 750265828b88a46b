import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ENUM

revision = "tables"
down_revision = None


def upgrade():
    authors = op.create_table(
        "authors",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(20), nullable=False, unique=True),
    )
    op.create_table(
        "books",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("author_id", sa.Integer, nullable=False),
        sa.ForeignKeyConstraint(["author_id"], ["authors.id"], ondelete="CASCADE"),
        sa.Column("name", sa.String, nullable=False),
        sa.Column(
            "state", ENUM(name="state", create_type=False), nullable=False, server_default="in"
        ),
    )
    op.bulk_insert(authors, [{"name": "Anonymous"}])


def downgrade():
    op.drop_table("books")
    op.drop_table("authors")
