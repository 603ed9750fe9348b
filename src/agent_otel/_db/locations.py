"""Opens the database at a location."""

from agent_otel._config import extras
from agent_otel._config.parsers import is_postgres_url
from agent_otel._config.settings import Settings
from agent_otel._db.database import Database, Schema, StoreError


def database_at(
    location: str, schema: Schema, settings: Settings, *, read_only: bool = False, busy_seconds: float = 10
) -> Database:
    """The database at a file's path or a PostgreSQL URL. Only the driver that it needs is imported."""
    if not is_postgres_url(location):
        from agent_otel._db.sqlite import Sqlite

        return Sqlite(location, schema, read_only=read_only, wal=settings.store_wal, busy_seconds=busy_seconds)
    if not extras.is_installed("postgres"):
        raise StoreError(extras.advice("PostgreSQL", "postgres"))
    from agent_otel._db.postgres import Postgres

    return Postgres(location, schema, read_only=read_only, pool_size=(settings.store_pool_min, settings.store_pool_max))
