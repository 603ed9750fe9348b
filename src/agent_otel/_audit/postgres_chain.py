"""A chain in a PostgreSQL table."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator

from agent_otel._audit.records import AuditError, Draft, Head, NoChainError, Sign, Stored, head_of, linked
from agent_otel._config.settings import Settings
from agent_otel._db.database import Connection, EmptyError, Schema, StoreError
from agent_otel._db.locations import database_at

_TABLE = "agent_otel_audit"
_PAGE = 200
# Text, not JSONB, which would change the bytes that are hashed.
_FORMAT_1 = (
    """CREATE TABLE agent_otel_audit (
        sequence BIGINT PRIMARY KEY, header TEXT NOT NULL, hash TEXT NOT NULL, signature TEXT, body TEXT
    )""",
)


class _Snapshot:
    """A `Snapshot` of the table, read page by page within one transaction."""

    torn_bytes = 0

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.done = 0
        self.size: int = connection.rows(f"SELECT COALESCE(MAX(sequence), 0) FROM {_TABLE}")[0][0]

    def is_numbered(self, sequence: int) -> bool:
        return self.done == sequence

    def records(self, holding: str = "") -> Iterator[Stored]:
        query = f"""SELECT sequence, header, hash, signature, body FROM {_TABLE}
            WHERE sequence >= ? AND (strpos(header, ?) > 0 OR strpos(body, ?) > 0) ORDER BY sequence LIMIT {_PAGE}"""
        first = -(2**63)
        while rows := self._connection.rows(query, (first, holding, holding)):
            for self.done, *record in rows:
                yield Stored(*record)
            first = self.done + 1


class PostgresChain:
    """A `Chain` in a table. Writers take turns through an advisory lock."""

    def __init__(self, url: str, settings: Settings, read_only: bool) -> None:
        one_writer = dataclasses.replace(settings, store_pool_min=1)
        self._database = database_at(url, Schema("audit", (_FORMAT_1,)), one_writer, read_only=read_only)
        self.where = self._database.where
        self._unconfirmed: list[tuple[Head, list[Draft]]] = []  # commits whose answer did not come

    def append(self, drafts: list[Draft], sign: Sign | None) -> Head:
        with self._appending() as connection:
            for head, tried in self._unconfirmed:
                if connection.rows(f"SELECT 1 FROM {_TABLE} WHERE sequence = ? AND hash = ?", head):
                    drafts = [it for it in drafts if it not in tried]
                else:
                    self._unconfirmed = [commit for commit in self._unconfirmed if commit[0] != head]
            head = _insert(connection, drafts, sign)
            self._unconfirmed.append((head, drafts))
        self._unconfirmed = []
        return head

    def last(self) -> Stored | None:
        with _as_audit_errors(), self._database.reading() as connection:
            return _last(connection)

    @contextlib.contextmanager
    def reading(self) -> Iterator[_Snapshot]:
        with _as_audit_errors(), self._database.reading() as connection:
            yield _Snapshot(connection)

    def purge(self, matches: Callable[[Stored], bool], note: Callable[[int], Draft], sign: Sign | None) -> int:
        count = 0
        with self._appending() as connection:
            snapshot = _Snapshot(connection)
            chosen = list[int]()
            drop = f"UPDATE {_TABLE} SET body = NULL WHERE sequence = ANY(CAST(? AS BIGINT[]))"
            for record in snapshot.records():
                if matches(record):
                    chosen.append(snapshot.done)
                if len(chosen) == _PAGE:
                    count += connection.run(drop, (chosen,))
                    chosen = []
            count += connection.run(drop, (chosen,))
            _insert(connection, [note(count)], sign)
        return count

    def close(self) -> None:
        self._database.close()

    @contextlib.contextmanager
    def _appending(self) -> Iterator[Connection]:
        with _as_audit_errors(), self._database.writing() as connection:
            connection.rows("SELECT pg_advisory_xact_lock(hashtext(?))", (_TABLE,))
            yield connection


def _last(connection: Connection) -> Stored | None:
    rows = connection.rows(f"SELECT header, hash, signature, body FROM {_TABLE} ORDER BY sequence DESC LIMIT 1")
    return Stored(*rows[0]) if rows else None


def _insert(connection: Connection, drafts: list[Draft], sign: Sign | None) -> Head:
    last = _last(connection)
    head = head_of(last)
    records = linked(drafts, last, time.time_ns(), sign)
    rows = [(sequence, *record) for sequence, record in enumerate(records, head.sequence + 1)]
    connection.run_many(f"INSERT INTO {_TABLE} VALUES (?, ?, ?, ?, ?)", rows)
    if records:
        return head_of(records[-1])
    return head


@contextlib.contextmanager
def _as_audit_errors() -> Iterator[None]:
    try:
        yield
    except EmptyError as error:
        raise NoChainError(str(error)) from None
    except StoreError as error:
        raise AuditError(str(error)) from None
