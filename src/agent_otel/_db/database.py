"""What SQLite and PostgreSQL have in common, so that one body of SQL serves both. Parameters are written `?`."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from agent_otel._runtime.threads import quietly

Parameters = Sequence[object]


class StoreError(Exception):
    """The store cannot do what was asked. The message says why, and holds no password."""


class BadValueError(StoreError):
    """The database refuses a value, so the same work without that one may succeed."""


class UnavailableError(StoreError):
    """The store is locked, full, read-only or unreachable, so a later try may work.

    `is_lasting` marks a cause that a person must mend, such as a missing permission.
    """

    def __init__(self, message: str, *, is_lasting: bool = False) -> None:
        super().__init__(message)
        self.is_lasting = is_lasting


class MovedError(UnavailableError):
    """The file was deleted, renamed or replaced during a transaction. The next one uses what is at the path now."""


class Connection(Protocol):
    """Runs SQL within one transaction.

    `sqlite3` gives up the GIL for each row that it steps over, and a busy application may then keep it for 5 ms. So a
    writer uses `insert` and `rows_at_once`, which take a few steps for any number of rows.
    """

    format: int  # that of the tables, as this transaction sees them
    is_postgres: bool
    can_inline: bool  # whether it knows `NOT MATERIALIZED`. One that does not always inlines
    any_of: str  # SQL to follow a column, which takes what `listed` returns as its one parameter
    prelude: str  # SQL that `rows` puts before each query

    def run(self, sql: str, parameters: Parameters = ()) -> int:
        """Returns how many rows changed."""

    def run_many(self, sql: str, rows: Iterable[Parameters]) -> None: ...

    def insert(self, sql: str, rows: Sequence[Parameters]) -> None:
        """`sql` has `{rows}` after its `VALUES`."""

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]: ...

    def each_row(self, sql: str, parameters: Parameters = ()) -> Iterable[tuple[Any, ...]]:
        """As `rows`, for very many that need not be held at once. Read them all before the transaction ends."""

    def rows_at_once(self, columns: str, source: str, parameters: Parameters = ()) -> Sequence[Sequence[Any]]:
        """`SELECT columns FROM source`, in any order. Only for text and whole numbers."""

    def listed(self, values: Iterable[str] | Iterable[int]) -> object: ...

    def lock_traces(self, trace_ids: Iterable[str]) -> None:
        """Wait for other writers that have locked any of these, and keep them waiting until this transaction ends.

        No two writers deadlock if each locks all its traces in one call, and then all its sessions in one.
        """

    def lock_sessions(self, session_ids: Iterable[str]) -> None: ...

    def lock_everything(self) -> None:
        """For a change that learns only as it goes which traces and sessions it touches."""


Step = str | Callable[[Connection], None]


class Schema(NamedTuple):
    """A named set of tables, as the migrations that build it.

    `migrations[n]` takes format n to n + 1. One that has been released is never changed. A reader never migrates:
    `prelude` gives it a `WITH` clause under which the tables of an older format read as the newest.
    """

    name: str
    migrations: Sequence[Sequence[Step]]
    prelude: Callable[[Connection], str] | None = None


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
            if self._schema.prelude is not None and connection.format < len(self._schema.migrations):
                connection.prelude = self._schema.prelude(connection)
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

    def compact(self) -> list[str]:
        """Clear the space that deleted rows took. Returns each place where their bytes may remain."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _transaction(self, *, writes: bool) -> contextlib.AbstractContextManager[Connection]:
        raise NotImplementedError

    def _pending_migrations(self, version: int) -> list[Step]:
        """The steps that bring a format up to date; none for a reader. Raises if the format cannot be used."""
        newest = len(self._schema.migrations)
        if version > newest:
            raise StoreError(f"{self.where} has format {version}, and this agent-otel reads up to {newest}: upgrade it")
        if self.read_only:
            if not version:
                raise EmptyError(f"{self.where} holds no data yet")
            return []
        return [step for migration in self._schema.migrations[version:] for step in migration]


class EmptyError(StoreError):
    """There is nothing at that location, and a reader must not create it."""


def marks(values: Sequence[object]) -> str:
    """One `?` placeholder for each value."""
    return ", ".join("?" * len(values))


def run_steps(connection: Connection, steps: Iterable[Step]) -> None:
    for step in steps:
        if isinstance(step, str):
            connection.run(step)
        else:
            step(connection)
