"""What SQLite and PostgreSQL have in common, so that one body of SQL serves both. Parameters are written `?`."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from agent_otel._runtime.threads import quietly

Parameters = Sequence[object]


class StoreError(Exception):
    """The store cannot do what was asked. The message says why, and holds no password."""


class UnavailableError(StoreError):
    """The store is locked, full, read-only or unreachable, so a later try may work.

    `is_lasting` marks a cause that a person must mend, such as a missing permission.
    """

    def __init__(self, message: str, *, is_lasting: bool = False) -> None:
        super().__init__(message)
        self.is_lasting = is_lasting


class MovedError(UnavailableError):
    """The file was deleted, renamed or replaced during a transaction. The next one uses what is at the path now."""


class Schema(NamedTuple):
    """A named set of tables, as the migrations that build it.

    `migrations[n]` takes format n to n + 1. One that has been released is never changed. A reader never migrates:
    its queries must cope with each older format, which `Connection.format` tells them.
    """

    name: str
    migrations: Sequence[Sequence[str]]


class Connection(Protocol):
    """Runs SQL within one transaction."""

    format: int  # that of the tables, as this transaction sees them

    def run(self, sql: str, parameters: Parameters = ()) -> int:
        """Returns how many rows changed."""

    def run_many(self, sql: str, rows: Iterable[Parameters]) -> None: ...

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]: ...


class Database:
    """The base of `Sqlite` and `Postgres`. It connects on first use, and again after a failure."""

    where: str
    now_us: str  # SQL for the database's own clock, which all machines agree on
    is_postgres = False
    generation = 0  # rises when the database is found to have been replaced, and so lacks what was written before

    def __init__(self, schema: Schema, read_only: bool) -> None:
        self._schema = schema
        self.read_only = read_only

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        with quietly(), self._transaction(writes=False) as connection:
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[Connection]:
        if self.read_only:
            raise StoreError(f"{self.where} was opened read-only")
        with quietly(), self._transaction(writes=True) as connection:
            yield connection

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]:
        with self.reading() as connection:
            return connection.rows(sql, parameters)

    def close(self) -> None:
        raise NotImplementedError

    def _transaction(self, *, writes: bool) -> contextlib.AbstractContextManager[Connection]:
        raise NotImplementedError

    def _pending_migrations(self, version: int) -> list[str]:
        """The statements that bring a format up to date; none for a reader. Raises if the format cannot be used."""
        newest = len(self._schema.migrations)
        if version > newest:
            raise StoreError(f"{self.where} has format {version}, and this agent-otel reads up to {newest}: upgrade it")
        if self.read_only:
            if not version:
                raise EmptyError(f"{self.where} holds no data yet")
            return []
        return [statement for migration in self._schema.migrations[version:] for statement in migration]


class EmptyError(StoreError):
    """There is nothing at that location, and a reader must not create it."""


def marks(values: Sequence[object]) -> str:
    """One `?` placeholder for each value."""
    return ", ".join("?" * len(values))
