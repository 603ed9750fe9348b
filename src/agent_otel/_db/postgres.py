"""The PostgreSQL backend, through psycopg's connection pool."""

import atexit
import contextlib
import logging
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.numeric import Int8
from psycopg_pool import ConnectionPool

from agent_otel._db.database import (
    BadValueError,
    Connection,
    Database,
    Parameters,
    Schema,
    StoreError,
    UnavailableError,
    marks,
    run_steps,
)
from agent_otel._runtime import forks
from agent_otel._runtime.threads import is_ours

_POOL_NAME = "agent-otel"
_WAIT_SECONDS = 10
_PREPARE_AFTER_USES = 5  # psycopg's default
_DEFAULTS = {"connect_timeout": 5, "tcp_user_timeout": 30_000, "application_name": "agent-otel"}
_FORMATS = "agent_otel_formats"
# For one transaction. Compiling a query of ours takes longer than running it. A reader's best plan depends on its
# filters' values, and on room to hash a subquery's rows.
_FOR_WRITING = b"SELECT set_config('jit', 'off', true)"
_FOR_READING = (
    _FOR_WRITING + b", set_config('plan_cache_mode', 'force_custom_plan', true), set_config('work_mem', '32MB', true)"
)
_LOCK_CLASS = 0x616F746C  # sets our advisory locks apart from an application's
_LOCKS = 512  # for traces, and as many for sessions. Keys share them, since the server has room for only a few thousand

# We report an outage ourselves, once.
logging.getLogger("psycopg.pool").addFilter(lambda record: not is_ours() and _POOL_NAME not in record.getMessage())


class _Connection:
    """A `Connection` over psycopg, which writes its placeholders as `%s`."""

    is_postgres = True
    can_inline = True
    any_of = "= ANY(?)"
    prelude = ""

    def __init__(self, raw: psycopg.Connection[Any]) -> None:
        self._raw = raw
        self.format = 0  # until it has been read
        self._locked: set[int] = set()

    def run(self, sql: str, parameters: Parameters = ()) -> int:
        return self._raw.execute(_translated(sql), parameters).rowcount

    def run_many(self, sql: str, rows: Iterable[Parameters]) -> None:
        with self._raw.cursor() as cursor:
            cursor.executemany(_translated(sql), rows)

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]:
        return self._raw.execute(_translated(self.prelude + sql), parameters).fetchall()

    def each_row(self, sql: str, parameters: Parameters = ()) -> Iterable[tuple[Any, ...]]:
        return self.rows(sql, parameters)

    def insert(self, sql: str, rows: Sequence[Parameters]) -> None:
        if rows:  # one statement each, since the server refuses one that changes a row twice
            self.run_many(sql.format(rows=f"({marks(rows[0])})"), rows)

    def rows_at_once(self, columns: str, source: str, parameters: Parameters = ()) -> Sequence[Sequence[Any]]:
        return self.rows(f"SELECT {columns} FROM {source}", parameters)

    def listed(self, values: Iterable[str] | Iterable[int]) -> object:
        """Numbers go as `BIGINT`: the server hashes a long list only if it has the type of the column."""
        return [Int8(value) if isinstance(value, int) else value for value in values]

    def lock_traces(self, trace_ids: Iterable[str]) -> None:
        self._lock({zlib.crc32(key.encode()) % _LOCKS for key in trace_ids})

    def lock_sessions(self, session_ids: Iterable[str]) -> None:
        self._lock({_LOCKS + zlib.crc32(key.encode()) % _LOCKS for key in session_ids})

    def lock_everything(self) -> None:
        self._lock(set(range(2 * _LOCKS)))

    def _lock(self, wanted: set[int]) -> None:
        # In one order everywhere, so that two processes do not deadlock.
        if numbers := sorted(wanted - self._locked):
            self._locked |= wanted
            self.rows(f"SELECT pg_advisory_xact_lock({_LOCK_CLASS}, it) FROM unnest(CAST(? AS INT[])) it", (numbers,))


def _translated(sql: str) -> bytes:
    return sql.replace("%", "%%").replace("?", "%s").encode()


def has_own_session(raw: psycopg.Connection[Any]) -> bool:
    """Whether the connection keeps one server process. It does not behind a pooler such as PgBouncer.

    There, a prepared statement or a `LISTEN` would stay behind for some other client. A pooler is recognised by the
    process id that it announces, which differs from the server's.
    """
    with raw.transaction():
        return raw.execute("SELECT pg_backend_pid()").fetchall() == [(raw.info.backend_pid,)]


def _prepare_statements_if_direct(raw: psycopg.Connection[Any]) -> None:
    if has_own_session(raw):
        raw.prepare_threshold = _PREPARE_AFTER_USES


class Postgres(Database):
    """A `Database` on a PostgreSQL server. It is migrated, and its pool opened, on first use."""

    now_us = "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000000 AS BIGINT)"
    is_postgres = True

    def __init__(self, url: str, schema: Schema, *, read_only: bool, pool_size: tuple[int, int]) -> None:
        super().__init__(schema, read_only)
        try:
            self._options: dict[str, Any] = {**_DEFAULTS, **conninfo_to_dict(url), "client_encoding": "utf8"}
            self._options["prepare_threshold"] = None  # until a connection is known to have a session of its own
        except psycopg.Error:
            raise StoreError("the PostgreSQL URL is not valid") from None  # the error would quote it
        host, port, name = (self._options.get(key, "") for key in ("host", "port", "dbname"))
        self.where = f"postgresql://{host}:{port or 5432}/{name}"
        self._pool_size = pool_size
        self._has_connected = False
        self._pool: ConnectionPool[Any] | None = None
        self._inherited: list[object] = []
        self._lock = threading.Lock()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._inherited.append(self._pool)  # its sockets are the parent's, and must not be closed from here
        self._pool = None
        self._lock = threading.Lock()

    def close(self) -> None:
        pool = self._pool
        self._pool = None
        atexit.unregister(self.close)
        if pool is not None:
            pool.close(timeout=0)

    def compact(self) -> list[str]:
        """Not `VACUUM FULL`, which would stop every reader and writer for as long as it takes."""
        with self.own_connection() as raw:
            ours = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename ~ '^agent_otel_'"
            raw.execute(f"VACUUM (ANALYZE) {', '.join(name for (name,) in raw.execute(ours).fetchall())}".encode())
        return ["PostgreSQL's free space, until it is reused or you run VACUUM FULL; its write-ahead log and replicas"]

    @contextlib.contextmanager
    def own_connection(self) -> Iterator[psycopg.Connection[Any]]:
        """A connection outside the pool, in autocommit mode."""
        with self._as_store_errors(), psycopg.connect(autocommit=True, **self._options) as raw:
            yield raw

    @contextlib.contextmanager
    def _transaction(self, *, writes: bool) -> Iterator[Connection]:
        with self._as_store_errors(), self._connection() as raw:
            if not writes:
                raw.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            raw.execute(_FOR_WRITING if writes else _FOR_READING)
            connection = _Connection(raw)
            connection.format = self._version(connection)
            self._pending_migrations(connection.format)  # raises if a newer release has migrated it
            yield connection

    def _connection(self) -> contextlib.AbstractContextManager[psycopg.Connection[Any]]:
        try:
            return self._open_pool().connection()
        except RuntimeError:  # a pool needs threads, and none can start while Python 3.12 exits
            return psycopg.connect(**self._options)

    def _open_pool(self) -> ConnectionPool[Any]:
        with self._lock:
            if self._pool is None:
                self._migrate()  # outside the pool, whose timeout would hide why a connection failed
                smallest, largest = self._pool_size
                self._pool = ConnectionPool(
                    kwargs=self._options,
                    configure=_prepare_statements_if_direct,
                    min_size=min(smallest, largest),
                    max_size=largest,
                    name=_POOL_NAME,
                    timeout=_WAIT_SECONDS,
                    open=True,
                )
                atexit.register(self.close)
            return self._pool

    def _migrate(self) -> None:
        with self.own_connection() as raw, raw.transaction():
            connection = _Connection(raw)
            if not self.read_only:
                connection.rows("SELECT pg_advisory_xact_lock(hashtext(?))", (_FORMATS,))
            exists = connection.rows("SELECT to_regclass(?) IS NOT NULL", (_FORMATS,))[0][0]
            version = 0
            if exists:
                version = self._version(connection)
            if steps := self._pending_migrations(version):
                connection.run(
                    f"CREATE TABLE IF NOT EXISTS {_FORMATS} (name TEXT PRIMARY KEY, version INTEGER NOT NULL)"
                )
                run_steps(connection, steps)
                connection.run(
                    f"INSERT INTO {_FORMATS} VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET version = excluded.version",
                    (self._schema.name, len(self._schema.migrations)),
                )
                if self._has_connected:  # so its tables were dropped since
                    self.generation += 1
        self._has_connected = True

    def _version(self, connection: Connection) -> int:
        found = connection.rows(f"SELECT version FROM {_FORMATS} WHERE name = ?", (self._schema.name,))
        return int(found[0][0]) if found else 0

    @contextlib.contextmanager
    def _as_store_errors(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            cause = str(error).strip().partition("\n")[0].replace(self._options.get("password") or "\0", "…")
            if isinstance(error, psycopg.DataError | psycopg.IntegrityError) or (error.sqlstate or "").startswith("54"):
                raise BadValueError(f"{self.where}: {cause}") from None
            if not (error.sqlstate or "").startswith("40"):  # not a mere deadlock: the pool's connections may be dead
                self.close()
            raise UnavailableError(f"{self.where}: {cause}") from None
