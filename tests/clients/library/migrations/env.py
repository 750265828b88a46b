from alembic import context
from models import Base

with context.config.attributes["engine"].connect() as connection:
    context.configure(connection, target_metadata=Base.metadata)
    with context.begin_transaction():
        context.run_migrations()
