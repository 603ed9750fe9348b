"""The SQLite backend, from the standard library."""

import contextlib
import json
import math
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from agent_otel._db.database import (
    BadValueError,
    Connection,
    Database,
    EmptyError,
    MovedError,
    Parameters,
    Schema,
    StoreError,
    UnavailableError,
    marks,
    run_steps,
)
from agent_otel._db.sqlite_files import FileId, OpenFiles, create_if_missing
from agent_otel._runtime import forks, log

_LASTING_ERRORS = ("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")
_TRANSIENT_ERRORS = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PROTOCOL", "SQLITE_NOMEM")
_MAX_ROWS_PER_INSERT = 512
_MAX_PARAMETERS = 32_766 if sqlite3.sqlite_version_info >= (3, 32) else 999
_NULL = math.nan  # SQLite stores it as NULL, and `sqlite3` binds it 15 times as fast as None


class _Connection:
    """A `Connection` over `sqlite3`."""

    is_postgres = False
    can_inline = sqlite3.sqlite_version_info >= (3, 35)
    any_of = "IN (SELECT value FROM json_each(?))"
    prelude = ""

    def __init__(self, raw: sqlite3.Connection) -> None:
        self._raw = raw
        self.format = _version(raw)

    def run(self, sql: str, parameters: Parameters = ()) -> int:
        return self._raw.execute(sql, parameters).rowcount

    def run_many(self, sql: str, rows: Iterable[Parameters]) -> None:
        self._raw.executemany(sql, rows)

    def rows(self, sql: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]:
        return self._raw.execute(self.prelude + sql, parameters).fetchall()

    def each_row(self, sql: str, parameters: Parameters = ()) -> Iterable[tuple[Any, ...]]:
        return self._raw.execute(self.prelude + sql, parameters)

    def insert(self, sql: str, rows: Sequence[Parameters]) -> None:
        if not rows:
            return
        one = f"({marks(rows[0])})"
        # The caller rolls the whole transaction back, so SQLite need not keep a journal to undo one statement.
        sql = sql.replace("INSERT", "INSERT OR FAIL", 1)
        done = 0
        while left := min(len(rows) - done, _MAX_ROWS_PER_INSERT, _MAX_PARAMETERS // len(rows[0])):
            count = 1 << (left.bit_length() - 1)  # a few sizes only, since each is compiled and cached
            values = [_NULL if value is None else value for row in rows[done : done + count] for value in row]
            self.run(sql.format(rows=", ".join([one] * count)), values)
            done += count

    def rows_at_once(self, columns: str, source: str, parameters: Parameters = ()) -> Sequence[Sequence[Any]]:
        ((text,),) = self.rows(f"SELECT json_group_array(json_array({columns})) FROM {source}", parameters)
        return list(json.loads(text))

    def listed(self, values: Iterable[str] | Iterable[int]) -> object:
        return json.dumps(list(values), ensure_ascii=False)

    def lock_traces(self, trace_ids: Iterable[str]) -> None:
        """A writer has the whole file."""

    def lock_sessions(self, session_ids: Iterable[str]) -> None:
        pass

    def lock_everything(self) -> None:
        pass


class Sqlite(Database):
    """A `Database` in a SQLite file, with one connection that threads take turns to use.

    It follows the path: if the file is deleted or replaced, the next transaction opens what is there now.
    """

    now_us = "CAST((julianday('now') - 2440587.5) * 86400000000 AS BIGINT)"

    def __init__(self, path: str, schema: Schema, *, read_only: bool, wal: bool, busy_seconds: float) -> None:
        super().__init__(schema, read_only)
        self.where = path
        self._uri = Path(path).as_uri()  # here, since it imports modules on Python 3.14
        self._wal = wal
        self._busy_seconds = busy_seconds
        self.was_created = False
        self._raw: sqlite3.Connection | None = None
        self._files: OpenFiles | None = None  # those of the connection
        self._last_file: FileId | None = None  # None until the first connection, and once the file has gone
        self._has_connected = False
        self._lock = threading.RLock()
        _databases.add(self)
        forks.install()

    def close(self) -> None:
        with self._lock:
            if self._raw is not None and self._files is not None and self._has_moved():
                self._leave_moved_files(self._raw, self._files)
            raw = self._raw
            self._raw = None
            self._files = None
            if raw is not None:
                raw.close()

    def compact(self) -> list[str]:
        with self._lock:
            try:
                raw = self._raw or self._connect()
                raw.execute("VACUUM")
                ((is_busy, _, _),) = raw.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            except sqlite3.Error as error:
                return [f"The free pages of {self.where} ({error}). Erase again to clear them"]
        if is_busy:
            return [f"The old pages of {self.where}, which another process is reading. Erase again to clear them"]
        return []

    def _has_moved(self) -> bool:
        return self._files is not None and not self._files.are_in_place()

    def _leave_moved_files(self, raw: sqlite3.Connection, files: OpenFiles) -> None:
        if not self.read_only and files.can_checkpoint():
            with contextlib.suppress(sqlite3.Error):  # so that a renamed file has the rows that were only in its log
                raw.rollback()
                raw.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        if not self.read_only or os.path.exists(self.where):  # a reader must not read another file with this log
            files.remove_leftovers()
        self._last_file = None

    @contextlib.contextmanager
    def _transaction(self, *, writes: bool) -> Iterator[Connection]:
        with self._lock:
            try:
                if self._has_moved():
                    self.close()
                raw = self._raw or self._connect()
                raw.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                connection = _Connection(raw)
                self._pending_migrations(connection.format)  # raises if a newer release has migrated it
                yield connection
                raw.execute("COMMIT")
            except BaseException as error:
                has_moved = self._has_moved()
                self.close()  # which rolls back
                if not isinstance(error, sqlite3.Error | OSError):
                    raise
                if not has_moved:
                    raise self._as_store_error(error) from None
            else:
                has_moved = writes and self._has_moved()
            if has_moved:
                raise MovedError(f"{self.where} was deleted or replaced while it was in use")

    def _find_file(self) -> OpenFiles:
        """Create the file if a writer finds none, and say so if it is not the one that was open before."""
        is_new = not self.read_only and create_if_missing(self.where)
        if self.read_only and not os.path.exists(self.where):
            raise EmptyError(f"there is no store at {self.where}")
        if os.path.isdir(self.where):
            raise UnavailableError(f"{self.where} is a folder, not a file", is_lasting=True)
        files = OpenFiles(self.where)
        if not self._has_connected:
            self.was_created = is_new
        elif is_new or files.database_id != self._last_file:
            self.generation += 1
            if not self.read_only:
                log.warn(f"the store {self.where} was deleted or replaced: new rows go there, earlier ones may be gone")
        self._has_connected = True
        self._last_file = files.database_id
        return files

    def _connect(self) -> sqlite3.Connection:
        self._files = self._find_file()
        uri = f"{self._uri}?mode={'ro' if self.read_only else 'rw'}"
        raw = self._raw = sqlite3.connect(
            uri, timeout=self._busy_seconds, isolation_level=None, check_same_thread=False, uri=True
        )
        version = _version(raw)
        needs_migration = bool(self._pending_migrations(version))
        raw.execute("PRAGMA cache_size = -16000")
        if not self.read_only and (not version or not self._wal):  # a migration keeps the mode that was chosen
            raw.execute(f"PRAGMA journal_mode = {'WAL' if self._wal else 'DELETE'}").fetchall()
        if raw.execute("PRAGMA journal_mode").fetchall() == [("wal",)]:
            # With WAL, a power cut can then cost the last writes, not the file.
            raw.execute("PRAGMA synchronous = NORMAL")
        if needs_migration:
            raw.execute("BEGIN IMMEDIATE")
            connection = _Connection(raw)
            run_steps(connection, self._pending_migrations(connection.format))  # another process may have been first
            raw.execute(f"PRAGMA user_version = {len(self._schema.migrations)}")
            raw.execute("COMMIT")
        self._files.note_connected()
        return raw

    def _as_store_error(self, error: sqlite3.Error | OSError) -> StoreError:
        if isinstance(error, OSError):
            is_lasting = not isinstance(error, FileNotFoundError)  # its folder may be being deleted just now
            return UnavailableError(f"{self.where} cannot be created: {error.strerror}", is_lasting=is_lasting)
        code = getattr(error, "sqlite_errorname", "")
        message = f"{self.where}: {error}"
        if self.read_only and code.startswith(_LASTING_ERRORS):
            message += "; a reader needs to write in its folder too, unless OTEL_AGENT_STORE_WAL was false"
        if code.startswith((*_LASTING_ERRORS, *_TRANSIENT_ERRORS)):
            return UnavailableError(message, is_lasting=code.startswith(_LASTING_ERRORS))
        if code.startswith(("SQLITE_CONSTRAINT", "SQLITE_TOOBIG")) or "integer overflow" in message:
            return BadValueError(message)
        if "no such table" in message:
            return StoreError(f"{self.where} is some other program's database")
        return StoreError(message)


def _version(raw: sqlite3.Connection) -> int:
    return int(raw.execute("PRAGMA user_version").fetchall()[0][0])


# Each database is closed before a fork: a child that inherited a connection would lose rows.
_databases: weakref.WeakSet[Sqlite] = weakref.WeakSet()
_forking = threading.local()


def _close_before_fork() -> None:
    _forking.held = sorted(_databases, key=id)
    for database in _forking.held:
        database._lock.acquire()
        database.close()


def _release_after_fork() -> None:
    for database in _forking.held:
        database._lock.release()
    _forking.held = []


forks.add_step(forks.Step.SQLITE, _close_before_fork, _release_after_fork, _release_after_fork)
