"""The sender behind the store's queue."""

import contextlib
import dataclasses
import shlex
import time

from agent_otel._config import files
from agent_otel._config.settings import Settings
from agent_otel._db.database import BadValueError, Database, MovedError, StoreError, UnavailableError
from agent_otel._delivery.failures import Refused, Retry, TooLarge
from agent_otel._delivery.queue import Sender
from agent_otel._runtime import forks, health, log
from agent_otel._store import deletion
from agent_otel._store.batch import Batch
from agent_otel._store.entry import Entry, EntryMessages, SessionMove
from agent_otel._store.message_rows import MessageEncoder
from agent_otel._store.observer import Item
from agent_otel._store.processes import beat
from agent_otel._store.rows import RowBuilder
from agent_otel._store.spend import SpendLedger
from agent_otel._store.tables import DAY_US, END_OF_TIME_NS

_PRUNE_EVERY_SECONDS = 3600
_LASTING_WAIT_SECONDS = 30
_MAX_RUNNING = 100_000
_CHECKPOINT_PAGES = 10_000  # one batch can pass the default of 1,000, and each checkpoint waits for the disk
_CHECKPOINT_PAGES_UNDER_LOAD = 30_000
_LARGE_BATCH = 2000


class StoreWriter(Sender[Item]):
    """Writes each batch in one transaction, and prunes old sessions between batches."""

    def __init__(
        self, database: Database, settings: Settings, retention_days: int | None, ledger: SpendLedger | None = None
    ) -> None:
        self.where = "the store"
        self._database = database
        self._row_builder = RowBuilder(settings)
        self._encoder = MessageEncoder(self._row_builder.redactor)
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
        given = _latest_of_each([item for item in batch if isinstance(item, Entry)])
        entries = [it for it in given if 0 <= it.start_ns < END_OF_TIME_NS and 0 <= (it.end_ns or 0) < END_OF_TIME_NS]
        moves = list(dict.fromkeys(item for item in batch if isinstance(item, SessionMove)))
        self._track_running(entries, moves)
        transcripts = self._encoder.encode(item for item in batch if isinstance(item, EntryMessages))
        encoded = Batch(self._row_builder, entries, moves, transcripts)
        try:
            try:
                self._write(encoded)
            except MovedError:
                self._write(encoded)
            if (generation := self._database.generation) != self._generation:
                self._ledger.write_all_again()
                self._write(Batch(self._row_builder, list(self._running.values())))
                self._generation = generation
        except UnavailableError as error:
            raise Retry(str(error), _LASTING_WAIT_SECONDS if error.is_lasting else None) from None
        except StoreError as error:
            if isinstance(error, BadValueError) and len(batch) > 1:
                raise TooLarge from None  # halving finds the one item at fault
            raise Refused(str(error)) from None
        if len(entries) < len(given):
            health.dropped("store_rows_refused", len(given) - len(entries))
            log.once.warn("store_times", "a span's time is before 1970 or after 2262: it is not stored, and counted")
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

    def _write(self, batch: Batch) -> None:
        pages = _CHECKPOINT_PAGES_UNDER_LOAD if batch.row_count >= _LARGE_BATCH else _CHECKPOINT_PAGES
        spend = self._ledger.unwritten()
        with self._database.writing() as connection:
            if not self._database.is_postgres:
                connection.rows(f"PRAGMA wal_autocheckpoint = {pages}")
            beat(connection, self._database)
            batch.write(connection)
            if self._notifies:
                batch.notify_listeners(connection)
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
                if not deletion.prune_some(self._database, time.time_ns() // 1000 - self._retention_days * DAY_US):
                    self._prune_at = time.monotonic() + _PRUNE_EVERY_SECONDS


def _latest_of_each(entries: list[Entry]) -> list[Entry]:
    """Leave out the start of whatever also ends in this batch. Most operations then need only one write."""
    ended = {entry.id for entry in entries if entry.status is not None}
    return [entry for entry in entries if entry.status is not None or entry.id not in ended]
