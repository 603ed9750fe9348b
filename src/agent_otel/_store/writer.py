"""Writes batches to the database. Every statement can be repeated, since a commit's answer can be lost."""

import contextlib
import dataclasses
import shlex
import time
from typing import Any

from agent_otel._config import files
from agent_otel._config.settings import Settings
from agent_otel._db.database import Connection, Database, MovedError, StoreError, UnavailableError
from agent_otel._delivery.failures import Refused, Retry
from agent_otel._delivery.queue import Sender
from agent_otel._model.values import to_json
from agent_otel._runtime import forks, log
from agent_otel._store import history
from agent_otel._store.entry import Entry, SessionMove
from agent_otel._store.inserts import insert
from agent_otel._store.observer import Item
from agent_otel._store.processes import beat, process_id
from agent_otel._store.rows import COLUMNS, RowBuilder
from agent_otel._store.schema import DAY_US, ENTRIES, EVENTS_CHANNEL
from agent_otel._store.session_rows import sessions_in, write_sessions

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


class StoreWriter(Sender[Item]):
    """Writes each batch in one transaction, and prunes old sessions between batches."""

    def __init__(self, database: Database, settings: Settings, retention_days: int | None) -> None:
        self.where = "the store"
        self._database = database
        self._row_builder = RowBuilder(settings)
        self._retention_days = retention_days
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
        sessions = sessions_in(entries, rows, self._row_builder)
        with self._database.writing() as connection:
            if not self._database.is_postgres:
                connection.rows(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
            beat(connection, self._database)
            insert(self._database, connection, _UPSERT_ENTRY, rows)
            write_sessions(self._database, connection, sessions, self._row_builder)
            for move in moves:
                history.move_session(connection, move.old_session_id, self._row_builder.session_id(move.new_session_id))
            if self._notifies:
                _notify_listeners(connection, rows)
            if sessions:
                history.hide_late_rows(connection, sessions, min(session.start_us for session in sessions.values()))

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
