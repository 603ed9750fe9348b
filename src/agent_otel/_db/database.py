"""What SQLite and PostgreSQL have in common, so that one body of SQL serves both. Parameters are written `?`."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from agent_otel._runtime.threads import quietly

Parameters = Sequence[object]


class StoreError(Exception):
    """The store cannot do what was asked. The message says why, and holds no password."""


class UnavailableError(StoreError):
    """For now: it is locked, full, read-only or unreachable."""

    def __init__(self, message: str, *, is_lasting: bool = False) -> None:
        super().__init__(message)
        self.is_lasting = is_lasting


class MovedError(UnavailableError):
    """The file was deleted, renamed or replaced during a transaction. The next one uses what is at the path now."""


class Schema(NamedTuple):
    """`migrations[n]` takes format n to n + 1. One that has been released is never changed."""

    name: str
    migrations: Sequence[Sequence[str]]


class Connection(Protocol):
    def run(self, sql: str, parameters: Parameters = ()) -> int:
        """Returns how many rows changed."""

    def run_many(self, sql: str, rows: Iterable[Parameters]) -> None: ...

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]: ...


class Database:
    """Connects on first use, and again after a failure."""

    where: str
    now_us: str  # SQL for the database's own clock, which all machines agree on
    is_postgres = False
    generation = 0  # rises whenever the database turns out to be another one, which lacks what was written before

    def __init__(self, schema: Schema, read_only: bool) -> None:
        self._schema, self.read_only = schema, read_only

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

    def _steps_from(self, version: int) -> list[str]:
        """The statements that bring a format up to date. Raises where that cannot be done."""
        newest = len(self._schema.migrations)
        if version > newest:
            raise StoreError(f"{self.where} has format {version}, and this agent-otel reads up to {newest}: upgrade it")
        if version < newest and self.read_only:
            cause = f"has format {version}: open it for writing once, to migrate it" if version else "holds no data yet"
            raise (StoreError if version else EmptyError)(f"{self.where} {cause}")
        return [statement for migration in self._schema.migrations[version:] for statement in migration]


class EmptyError(StoreError):
    """There is nothing at that location, and a reader must not create it."""


def marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
