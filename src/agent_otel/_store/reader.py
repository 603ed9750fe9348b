"""`TelemetryStore`."""

import os
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, Self, Unpack

from agent_otel._config import files, settings
from agent_otel._config import parsers as types
from agent_otel._db.database import Connection, Database, StoreError
from agent_otel._db.locations import database_at
from agent_otel._model.times import to_micros
from agent_otel._model.values import encodable
from agent_otel._pricing.book import PriceBook
from agent_otel._store import entries, history, sessions, statistics
from agent_otel._store.costs import Spending
from agent_otel._store.entry import EVENT_TYPES, OPERATION_TYPES
from agent_otel._store.filters import Filters, Where, given, on_entries, on_sessions
from agent_otel._store.records import (
    AgentStats,
    CostSummary,
    ErrorGroup,
    EventRecord,
    Explanation,
    OperationRecord,
    SessionDetail,
    SessionRecord,
    ToolStats,
)
from agent_otel._store.rows import Rows
from agent_otel._store.schema import ENTRIES, SCHEMA, SESSIONS, SHARES

_MAX_CHAIN = 1000
_PAGE = 2000
_MAX_LIMIT = 10**9


def open_store(location: str | os.PathLike[str] | None = None, read_only: bool = False) -> "TelemetryStore":
    """Open a file or a PostgreSQL URL; by default that of `OTEL_AGENT_STORE`, or else the user's own file."""
    chosen = settings.load(on_problem=lambda problem: _raise_if_about_the_store(problem, location))
    where = types.database(location) if location is not None else chosen.store or files.default_store()
    if where == "none":
        raise StoreError("the store is turned off: OTEL_AGENT_STORE is none")
    database = database_at(where, SCHEMA, chosen, read_only=read_only)
    with database.reading():
        return TelemetryStore(database, chosen)


def open_existing(location: str | None = None) -> "TelemetryStore":
    """For changes. A mistyped path must not become a new store."""
    open_store(location, read_only=True).close()
    return open_store(location)


def _raise_if_about_the_store(problem: str, location: object) -> None:
    """With a bad price file, every cost would be wrong."""
    name = problem.partition(" is not valid")[0].partition("=")[0].lower()
    if "prices" in name or (location is None and name.endswith(("store", "config"))):
        raise StoreError(problem)
    settings.log_problem(problem)


def _checked(limit: int) -> int:
    if not 0 <= limit <= _MAX_LIMIT:
        raise ValueError(f"limit={limit} is not valid: expected 0 to {_MAX_LIMIT}")
    return limit


class TelemetryStore:
    """From `open_store`. An id may be given by its start. Failures raise `StoreError`, and bad filters `ValueError`."""

    def __init__(self, database: Database, chosen: settings.Settings) -> None:
        self._database, self._spending, self._rows = database, Spending(PriceBook(chosen.prices)), Rows(chosen)
        self._row_key = "ctid" if database.is_postgres else "rowid"

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def list_sessions(self, *, limit: int = 50, offset: int = 0, **filters: Unpack[Filters]) -> list[SessionRecord]:
        """The most recently active first."""
        with self._database.reading() as connection:
            where = on_sessions(self._database, found := given(filters))
            if "session" in found:
                where = where.also("id = ?", self._session(connection, found["session"]))
            return sessions.list_sessions(
                self._database, connection, self._spending, where, _checked(limit), _checked(offset)
            )

    def get_session_detail(self, session_id: str, *, limit: int = 10_000) -> SessionDetail:
        with self._database.reading() as connection:
            found = self._session(connection, session_id)
            return sessions.session_detail(self._database, connection, self._spending, found, _checked(limit))

    def get_cost_summary(self, group_by: str | Sequence[str] = "model", **filters: Unpack[Filters]) -> CostSummary:
        """By any of model, team, project, agent, session, day, week and month. What was rewound was still paid for."""
        try:
            names = list(dict.fromkeys(map(types.one_of(*statistics.COST_GROUPINGS), types.strings(group_by))))
        except ValueError as error:
            raise ValueError(f"cannot group by {group_by!r}: {error}") from None
        with self._database.reading() as connection:
            return statistics.cost_summary(connection, self._spending, self._where_paid(connection, filters), names)

    def get_tool_stats(self, **filters: Unpack[Filters]) -> list[ToolStats]:
        with self._database.reading() as connection:
            return statistics.tool_stats(connection, self._where(connection, filters))

    def aggregate_stats(self, **filters: Unpack[Filters]) -> list[AgentStats]:
        with self._database.reading() as connection:
            return statistics.agent_stats(connection, self._where(connection, filters))

    def find_errors(self, *, limit: int = 20, **filters: Unpack[Filters]) -> list[ErrorGroup]:
        """The most frequent first. An error counts where it arose, not in each operation that it passed through."""
        with self._database.reading() as connection:
            return statistics.error_groups(connection, self._where(connection, filters), _checked(limit))

    def events(self, *, limit: int = 100, **filters: Unpack[Filters]) -> list[EventRecord]:
        """The latest, in the order in which they happened."""
        with self._database.reading() as connection:
            where = self._where(connection, filters)
            if not filters.get("type"):
                where = where.also(f"type || '' IN ({', '.join(map(repr, EVENT_TYPES))})")  # so, not by that index
            return [entries.event_record(row) for row in reversed(self._top(connection, where, "start_us", limit))]

    def find_slow_ops(
        self, threshold_ms: float = 0, *, limit: int = 20, **filters: Unpack[Filters]
    ) -> list[OperationRecord]:
        """The slowest first."""
        with self._database.reading() as connection:
            where = (
                self._where(connection, filters).among("type", OPERATION_TYPES).also("duration_ms >= ?", threshold_ms)
            )
            rows = self._top(connection, where, "duration_ms", limit)
            return [entries.operation_record(row, entries.total_of(row, self._spending)) for row in rows]

    def explain(self, event_id: str) -> Explanation:
        """The chain of causes of an event or an operation, and the decisions that were made along it until then."""
        with self._database.reading() as connection:
            chain: list[entries.Row] = []
            cause_id: str | None = entries.resolve(connection, ENTRIES, encodable(event_id), "event")
            while cause_id and len(chain) < _MAX_CHAIN:
                row = entries.latest_with_id(self._database, connection, cause_id, chain[0] if chain else None)
                if row is None:
                    break
                chain, cause_id = [row, *chain], row.cause_id
            event, places = chain[-1], {key for row in chain for key in (row.id, row.parent_id)}
            where = Where(
                "session_id = ? AND start_us <= ? AND type || '' = 'decision'", (event.session_id, event.start_us)
            )
            made = entries.select(
                self._database, connection, where.among("parent_id", places - {None}), "start_us", _MAX_CHAIN
            )
        records = tuple(map(entries.event_record, chain))
        return Explanation(event=records[-1], chain=records, decisions=tuple(map(entries.event_record, made)))

    def fork_session(
        self, session_id: str, at: datetime | str | None = None, *, new_id: str | None = None
    ) -> SessionRecord:
        """A new session that shares this one's history up to a time or an event's id, by default now."""
        new_id = self._rows.session_id(new_id or os.urandom(8).hex())
        with self._database.writing() as connection:
            source = self._session(connection, session_id)
            history.fork(
                connection, source, new_id, time.time_ns() // 1000 if at is None else _moment(connection, source, at)
            )
        return self.list_sessions(session=new_id)[0]

    def rewind_session(self, session_id: str, to: datetime | str) -> SessionRecord:
        """Hide what came after a time or an event's id. Nothing is deleted: a rewind to `now` shows it all again."""
        with self._database.writing() as connection:
            found = self._session(connection, session_id)
            history.rewind(connection, found, _moment(connection, found, to))
        return self.list_sessions(session=found)[0]

    def _session(self, connection: Connection, given_id: str) -> str:
        # A long or secret id is not stored as the application gave it.
        for whole_id in (self._rows.session_id(given_id), encodable(given_id)):
            if connection.rows(f"SELECT 1 FROM {SESSIONS} WHERE id = ?", (whole_id,)):
                return whole_id
        return entries.resolve(connection, SESSIONS, encodable(given_id), "session")

    def _where(self, connection: Connection, filters: Filters) -> Where:
        found: dict[str, Any] = given(filters)
        if "session" not in found:
            return on_entries(self._database, found, entries.VISIBLE)
        # A query of its own, or the planner may prefer another index to the session's.
        shown, key = entries.history_of(connection, self._session(connection, found["session"])), self._row_key
        rows = Where(f"{key} IN (SELECT {key} FROM {ENTRIES} WHERE {shown.sql})", shown.values)
        return on_entries(self._database, found, rows)

    def _where_paid(self, connection: Connection, filters: Filters) -> Where:
        """Unlike `_where`, with what was rewound, and without what a fork shares."""
        where = on_entries(self._database, found := given(filters))
        return (
            where.also("session_id = ?", self._session(connection, found["session"])) if "session" in found else where
        )

    def _top(self, connection: Connection, where: Where, column: str, limit: int) -> list[entries.Row]:
        """Finds the ids first, which an index can do, and only then reads those rows."""
        key = self._row_key
        top = f"{key} IN (SELECT {key} FROM {ENTRIES} WHERE {where.sql} ORDER BY {column} DESC LIMIT ?)"
        return entries.select(
            self._database, connection, Where(top, (*where.values, _checked(limit))), f"{column} DESC, id", limit
        )


def every_event(store: TelemetryStore, filters: Filters) -> Iterator[EventRecord]:
    """Page by page, with the runs and steps that events have as causes."""
    after = (-1, "")
    while True:
        with store._database.reading() as connection:
            where = store._where(connection, filters).also("type || '' NOT IN ('turn', 'session')")
            where = where.also("start_us >= ? AND (start_us > ? OR id > ?)", after[0], *after)
            rows = entries.select(store._database, connection, where, "start_us, id", _PAGE)
        yield from map(entries.event_record, rows)
        if len(rows) < _PAGE:
            return
        after = (rows[-1].start_us, rows[-1].id)


def location_of(store: TelemetryStore) -> str:
    return store._database.where


def prune(store: TelemetryStore, before: datetime | str, *, dry_run: bool = False) -> int:
    """Delete the sessions that have been idle since before a moment. Returns how many."""
    before_us = to_micros(before)
    if dry_run:
        return history.count_prunable(store._database, before_us)
    return sum(iter(lambda: history.prune_some(store._database, before_us), 0))


def _moment(connection: Connection, session_id: str, at: datetime | str) -> int:
    """Some ids read as a time too, such as `1234567d`, so a match in this session comes first."""
    if isinstance(at, str) and len(at) >= 4:
        where = Where(
            f"(session_id = ? OR session_id IN (SELECT source_id FROM {SHARES} WHERE session_id = ?))",
            (session_id,) * 2,
        )
        where = where.also("substr(id, 1, ?) = ?", len(at), encodable(at))
        found = connection.rows(f"SELECT start_us FROM {ENTRIES} WHERE {where.sql} LIMIT 2", where.values)
        if len(found) == 1:
            return int(found[0][0])
    try:
        return to_micros(at)
    except ValueError as error:
        raise ValueError(f"{error}, or the id of one of the session's events") from None
