"""Writes batches of entries, and the rows of their sessions, to the database.

Every statement can be repeated, since a commit's answer can be lost.
"""

import contextlib
import dataclasses
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from agent_otel._config import files
from agent_otel._config.settings import Settings
from agent_otel._db.database import Connection, Database, MovedError, Parameters, StoreError, UnavailableError, marks
from agent_otel._delivery.failures import Refused, Retry
from agent_otel._delivery.queue import Sender
from agent_otel._model.values import to_json
from agent_otel._runtime import forks, log
from agent_otel._store import history
from agent_otel._store.entry import Entry, SessionMove
from agent_otel._store.observer import Item
from agent_otel._store.processes import beat, process_id
from agent_otel._store.rows import COLUMNS, RowBuilder, SessionFields
from agent_otel._store.schema import DAY_US, ENTRIES, EVENTS_CHANNEL, FACETS, LABEL_SETS, SESSIONS
from agent_otel._store.spend import SpendLedger

_PRUNE_EVERY_SECONDS = 3600
_LASTING_WAIT_SECONDS = 30
_MAX_RUNNING = 100_000
_CHECKPOINT_PAGES = 10_000  # one batch can pass the default of 1,000, and each checkpoint waits for the disk
_KEPT_IF_NULL = ("cause_id", "input", "output")
_FIXED = ("id", "type", "session_id", "start_us")
_UPSERT_ENTRY = (
    f"INSERT INTO {ENTRIES} AS old ({', '.join(COLUMNS)}) VALUES {{rows}} ON CONFLICT (start_us, id) DO UPDATE SET "
    + ", ".join(
        f"{column} = COALESCE(excluded.{column}, old.{column})"
        if column in _KEPT_IF_NULL
        else f"{column} = excluded.{column}"
        for column in COLUMNS
        if column not in _FIXED
    )
    + " WHERE excluded.status IS NOT NULL"
)
_UPSERT_SESSION = f"""
    INSERT INTO {SESSIONS} AS old
        (id, team, project, profile, model, labels, metadata, start_us, last_us, status, status_us)
    VALUES {{rows}} ON CONFLICT (id) DO UPDATE SET
        team = COALESCE(excluded.team, old.team), project = COALESCE(excluded.project, old.project),
        profile = COALESCE(excluded.profile, old.profile), model = COALESCE(old.model, excluded.model),
        labels = COALESCE(excluded.labels, old.labels), metadata = COALESCE(excluded.metadata, old.metadata),
        start_us = CASE WHEN excluded.start_us < old.start_us THEN excluded.start_us ELSE old.start_us END,
        last_us = CASE WHEN excluded.last_us > old.last_us THEN excluded.last_us ELSE old.last_us END,
        status = CASE WHEN excluded.status_us > old.status_us THEN excluded.status ELSE old.status END,
        status_us = CASE WHEN excluded.status_us > old.status_us THEN excluded.status_us ELSE old.status_us END
"""
_SESSION_ID, _AGENT, _MODEL = map(COLUMNS.index, ("session_id", "agent", "model"))
_MAX_ROWS_PER_INSERT = 512


class StoreWriter(Sender[Item]):
    """Writes each batch in one transaction, and prunes old sessions between batches."""

    def __init__(
        self, database: Database, settings: Settings, retention_days: int | None, ledger: SpendLedger | None = None
    ) -> None:
        self.where = "the store"
        self._database = database
        self._row_builder = RowBuilder(settings)
        self._retention_days = retention_days
        self._ledger = ledger or SpendLedger()
        self._notifies = settings.control and database.is_postgres
        self._prune_at = 0.0
        self._generation = database.generation
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._running: dict[str, Entry] = {}  # by id, to write again if the database is replaced

    def send(self, batch: list[Item]) -> None:
        entries = _latest_of_each([item for item in batch if isinstance(item, Entry)])
        moves = list(dict.fromkeys(item for item in batch if isinstance(item, SessionMove)))
        self._track_running(entries, moves)
        try:
            try:
                self._write(entries, moves)
            except MovedError:
                self._write(entries, moves)
            if (generation := self._database.generation) != self._generation:
                self._ledger.write_all_again()
                self._write(list(self._running.values()), [])
                self._generation = generation
        except UnavailableError as error:
            raise Retry(str(error), _LASTING_WAIT_SECONDS if error.is_lasting else None) from None
        except StoreError as error:
            raise Refused(str(error)) from None
        if getattr(self._database, "was_created", False) and log.once.is_first(where := self._database.where):
            option = ""
            if where != files.default_store():
                option = f" --store {shlex.quote(where)}"
            log.warn(f"runs are kept in {where}; `agent-otel show{option}` shows the latest")
        self._prune_if_due()

    def dropped(self, items: list[Item]) -> None:
        for item in items:
            if isinstance(item, Entry):
                self._running.pop(item.id, None)

    def close(self) -> None:
        self._database.close()

    def _write(self, entries: list[Entry], moves: list[SessionMove]) -> None:
        rows = [self._row_builder.row(entry, process_id()) for entry in entries]
        sessions = _sessions_in(entries, rows, self._row_builder)
        spend = self._ledger.unwritten()
        with self._database.writing() as connection:
            if not self._database.is_postgres:
                connection.rows(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
            beat(connection, self._database)
            _insert(self._database, connection, _UPSERT_ENTRY, rows)
            _write_sessions(self._database, connection, sessions, self._row_builder)
            for move in moves:
                history.move_session(connection, move.old_session_id, self._row_builder.session_id(move.new_session_id))
            if self._notifies:
                _notify_listeners(connection, rows)
            if sessions:
                history.hide_late_rows(connection, sessions, min(session.start_us for session in sessions.values()))
            self._ledger.write(connection, spend)  # last, since other processes wait for a team's row
        self._ledger.mark_written(spend)

    def _track_running(self, entries: list[Entry], moves: list[SessionMove]) -> None:
        for entry in entries:
            if entry.status is not None:
                self._running.pop(entry.id, None)
            elif len(self._running) < _MAX_RUNNING:
                self._running[entry.id] = entry
        if moves:
            new_ids = {move.old_session_id: move.new_session_id for move in moves}
            for entry in list(self._running.values()):
                if entry.session_id in new_ids:
                    self._running[entry.id] = dataclasses.replace(entry, session_id=new_ids[entry.session_id])

    def _prune_if_due(self) -> None:
        """Prune a few sessions after each batch, so that no write and no exit waits long for it."""
        if self._retention_days and time.monotonic() >= self._prune_at:
            with contextlib.suppress(StoreError):  # the next batch reports whatever is wrong
                if not history.prune_some(self._database, time.time_ns() // 1000 - self._retention_days * DAY_US):
                    self._prune_at = time.monotonic() + _PRUNE_EVERY_SECONDS


def _notify_listeners(connection: Connection, rows: list[tuple[Any, ...]]) -> None:
    """Send a PostgreSQL notification for each row.

    It holds only the id, type and status: anyone who can connect can listen, and the limit is 8,000 bytes.
    """
    payloads = [to_json({key: row[COLUMNS.index(key)] for key in ("id", "type", "status")}) for row in rows]
    connection.rows("SELECT pg_notify(?, it) FROM unnest(CAST(? AS TEXT[])) it", (EVENTS_CHANNEL, payloads))


def _latest_of_each(entries: list[Entry]) -> list[Entry]:
    """Leave out the start of whatever also ends in this batch. Most operations then need only one write."""
    ended = {entry.id for entry in entries if entry.status is not None}
    return [entry for entry in entries if entry.status is not None or entry.id not in ended]


@dataclass(slots=True)
class _SessionRow:
    """One session's row, as far as one batch of entries tells of it."""

    start_us: int
    last_us: int
    fields: SessionFields
    last_merged: SessionFields | None = None
    model: str | None = None
    status: str | None = None
    status_us: int = 0
    facets: set[tuple[str, str]] = field(default_factory=set)
    label_sets: set[tuple[str, int]] = field(default_factory=set)

    def merge_fields(self, fields: SessionFields) -> None:
        """Take a later block's fields. What it leaves out stays as it was, as it does from one batch to the next."""
        self.last_merged = fields
        self.fields = SessionFields._make(new or old for new, old in zip(fields, self.fields, strict=True))
        for key, value in fields.labels.items():
            self.facets.add(("label", f"{key}={value}"))
            self.label_sets.add((f"{key}={value}", fields.label_set or 0))


def _sessions_in(entries: list[Entry], rows: list[tuple[Any, ...]], row_builder: RowBuilder) -> dict[str, _SessionRow]:
    sessions: dict[str, _SessionRow] = {}
    for entry, row in zip(entries, rows, strict=True):
        start_us = entry.start_ns // 1000
        last_us = (entry.end_ns or entry.start_ns) // 1000
        fields = row_builder.session_fields(entry.session_context)
        session = sessions.get(row[_SESSION_ID]) or sessions.setdefault(
            row[_SESSION_ID], _SessionRow(start_us, last_us, fields)
        )
        session.start_us = min(session.start_us, start_us)
        session.last_us = max(session.last_us, last_us)
        session.model = session.model or row[_MODEL]
        if entry.sets_session_status and last_us >= session.status_us:
            session.status = entry.status
            session.status_us = last_us
        session.facets.update((("agent", row[_AGENT]), ("model", row[_MODEL])))
        if fields is not session.last_merged:
            session.merge_fields(fields)
    return sessions


def _write_sessions(
    database: Database, connection: Connection, sessions: dict[str, _SessionRow], row_builder: RowBuilder
) -> None:
    # In one order everywhere, so that two processes do not deadlock.
    ordered = [(key, sessions[key]) for key in sorted(sessions) if key]
    rows = []
    for key, session in ordered:
        team, project, profile, labels, _, metadata = session.fields
        described = (
            team,
            project,
            profile,
            session.model,
            row_builder.content(dict(labels) or None),
            row_builder.content(metadata),
        )
        rows.append((key, *described, session.start_us, session.last_us, session.status, session.status_us))
    _insert(database, connection, _UPSERT_SESSION, rows)
    facets = [(key, *facet) for key, session in ordered for facet in sorted(it for it in session.facets if it[1])]
    label_sets = sorted({label for session in sessions.values() for label in session.label_sets})
    for table, values in ((FACETS, facets), (LABEL_SETS, label_sets)):
        _insert(database, connection, f"INSERT INTO {table} VALUES {{rows}} ON CONFLICT DO NOTHING", values)


def _insert(database: Database, connection: Connection, sql: str, rows: Sequence[Parameters]) -> None:
    """Insert many rows with few statements. `sql` has `{rows}` after its `VALUES`.

    `sqlite3` gives up the GIL for each row of an `executemany`, and a busy application may then keep it for 5 ms.
    """
    if not rows:
        return
    one = f"({marks(rows[0])})"
    if database.is_postgres:  # which refuses a statement that changes a row twice
        connection.run_many(sql.format(rows=one), rows)
        return
    import sqlite3  # here, since a Python that is built without it can still use PostgreSQL

    # The caller rolls the whole transaction back, so SQLite need not keep a journal to undo one statement.
    sql = sql.replace("INSERT", "INSERT OR FAIL", 1)
    done = 0
    most = (32_766 if sqlite3.sqlite_version_info >= (3, 32) else 999) // len(rows[0])
    while left := min(len(rows) - done, _MAX_ROWS_PER_INSERT, most):
        count = 1 << (left.bit_length() - 1)  # a few sizes only, since each is compiled and cached
        values = [value for row in rows[done : done + count] for value in row]
        connection.run(sql.format(rows=", ".join([one] * count)), values)
        done += count
