"""Opens a store, and answers queries on it through `TelemetryStore`."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self, Unpack

from agent_otel._config import files, parsers, settings
from agent_otel._db.database import Connection, Database, StoreError
from agent_otel._db.locations import database_at
from agent_otel._model.times import to_micros
from agent_otel._model.values import encodable
from agent_otel._pricing.book import PriceBook
from agent_otel._store import entries, history, sessions, statistics
from agent_otel._store.costs import CostCalculator
from agent_otel._store.entry import EVENT_TYPES, OPERATION_TYPES
from agent_otel._store.filters import Filters, Where, checked_filters, where_on_entries, where_on_sessions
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
from agent_otel._store.rows import RowBuilder
from agent_otel._store.schema import ENTRIES, FACETS, LABEL_SETS, SCHEMA, SESSIONS, SHARES

_MAX_CHAIN = 1000
_PAGE = 2000
_MAX_LIMIT = 10**9


def open_store(location: str | os.PathLike[str] | None = None, read_only: bool = False) -> "TelemetryStore":
    """Open a file or a PostgreSQL URL; by default that of `OTEL_AGENT_STORE`, or else the user's own file."""
    chosen = settings.load(on_problem=lambda problem: _raise_if_about_the_store(problem, location))
    if location is not None:
        where = parsers.database(location)
    else:
        where = chosen.store or files.default_store()
    if where == "none":
        raise StoreError("the store is turned off: OTEL_AGENT_STORE is none")
    database = database_at(where, SCHEMA, chosen, read_only=read_only)
    with database.reading():
        return TelemetryStore(database, chosen)


def open_existing(location: str | None = None) -> "TelemetryStore":
    """Open a store for changes, only if it exists: a mistyped path must not become a new store."""
    open_store(location, read_only=True).close()
    return open_store(location)


def _raise_if_about_the_store(problem: str, location: object) -> None:
    """Raise for a bad setting that would give the wrong store or wrong costs. Log any other."""
    name = problem.partition(" is not valid")[0].partition("=")[0].lower()
    if "prices" in name or (location is None and name.endswith(("store", "config"))):
        raise StoreError(problem)
    settings.log_problem(problem)


def _checked_limit(limit: int) -> int:
    if not 0 <= limit <= _MAX_LIMIT:
        raise ValueError(f"limit={limit} is not valid: expected 0 to {_MAX_LIMIT}")
    return limit


class TelemetryStore:
    """Queries on stored sessions, events and costs. Get one from `open_store`.

    An id may be given by its start. Failures raise `StoreError`, and bad filters `ValueError`.
    """

    def __init__(self, database: Database, chosen: settings.Settings) -> None:
        self._database = database
        self._costs = CostCalculator(PriceBook(chosen.prices))
        self._row_builder = RowBuilder(chosen)
        self._row_key = "ctid" if database.is_postgres else "rowid"

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def list_sessions(self, *, limit: int = 50, offset: int = 0, **filters: Unpack[Filters]) -> list[SessionRecord]:
        """The matching sessions, the most recently active first."""
        with self._database.reading() as connection:
            where = where_on_sessions(self._database, found := checked_filters(filters))
            if "session" in found:
                where = where.also("id = ?", self._resolve_session(connection, found["session"]))
            return sessions.list_sessions(
                self._database, connection, self._costs, where, _checked_limit(limit), _checked_limit(offset)
            )

    def get_session_detail(self, session_id: str, *, limit: int = 10_000) -> SessionDetail:
        """One session with its turns, operations and events, from its first `limit` entries."""
        with self._database.reading() as connection:
            found = self._resolve_session(connection, session_id)
            return sessions.session_detail(self._database, connection, self._costs, found, _checked_limit(limit))

    def get_cost_summary(self, group_by: str | Sequence[str] = "model", **filters: Unpack[Filters]) -> CostSummary:
        """Tokens and cost, grouped by any of model, team, project, agent, session, day, week and month.

        What was rewound counts, since it was still paid for.
        """
        try:
            names = list(dict.fromkeys(map(parsers.one_of(*statistics.COST_GROUPINGS), parsers.strings(group_by))))
        except ValueError as error:
            raise ValueError(f"cannot group by {group_by!r}: {error}") from None
        with self._database.reading() as connection:
            return statistics.cost_summary(connection, self._costs, self._where_for_costs(connection, filters), names)

    def get_tool_stats(self, **filters: Unpack[Filters]) -> list[ToolStats]:
        """Calls, errors and durations for each tool, the most called first."""
        with self._database.reading() as connection:
            return statistics.tool_stats(connection, self._where(connection, filters))

    def aggregate_stats(self, **filters: Unpack[Filters]) -> list[AgentStats]:
        """Counts of events and average durations for each agent, the busiest first."""
        with self._database.reading() as connection:
            return statistics.agent_stats(connection, self._where(connection, filters))

    def find_errors(self, *, limit: int = 20, **filters: Unpack[Filters]) -> list[ErrorGroup]:
        """Groups of like errors, the most frequent first.

        An error counts where it arose, not in each operation that it passed through.
        """
        with self._database.reading() as connection:
            return statistics.error_groups(connection, self._where(connection, filters), _checked_limit(limit))

    def events(self, *, limit: int = 100, **filters: Unpack[Filters]) -> list[EventRecord]:
        """The latest `limit` events, in the order in which they happened."""
        with self._database.reading() as connection:
            where = self._where(connection, filters)
            if not filters.get("type"):
                # `|| ''` keeps the planner off the index by type, which is slow for this query.
                where = where.also(f"type || '' IN ({', '.join(map(repr, EVENT_TYPES))})")
            return [entries.event_record(row) for row in reversed(self._top(connection, where, "start_us", limit))]

    def find_slow_ops(
        self, threshold_ms: float = 0, *, limit: int = 20, **filters: Unpack[Filters]
    ) -> list[OperationRecord]:
        """The operations that took at least `threshold_ms`, the slowest first."""
        with self._database.reading() as connection:
            where = (
                self._where(connection, filters).among("type", OPERATION_TYPES).also("duration_ms >= ?", threshold_ms)
            )
            rows = self._top(connection, where, "duration_ms", limit)
            return [entries.operation_record(row, entries.total_of(row, self._costs)) for row in rows]

    def explain(self, event_id: str) -> Explanation:
        """The chain of causes of an event or an operation, and the decisions that were made along it until then."""
        with self._database.reading() as connection:
            chain: list[entries.Row] = []
            cause_id: str | None = entries.resolve(connection, ENTRIES, encodable(event_id), "event")
            while cause_id and len(chain) < _MAX_CHAIN:
                row = entries.latest_with_id(self._database, connection, cause_id, chain[0] if chain else None)
                if row is None:
                    break
                chain = [row, *chain]
                cause_id = row.cause_id
            event = chain[-1]
            places = {key for row in chain for key in (row.id, row.parent_id)}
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
        new_id = self._row_builder.session_id(new_id or os.urandom(8).hex())
        with self._database.writing() as connection:
            source = self._resolve_session(connection, session_id)
            if at is None:
                until_us = time.time_ns() // 1000
            else:
                until_us = _resolve_time(connection, source, at)
            history.fork(connection, source, new_id, until_us)
        return self.list_sessions(session=new_id)[0]

    def rewind_session(self, session_id: str, to: datetime | str) -> SessionRecord:
        """Hide what came after a time or an event's id. Nothing is deleted: a rewind to `now` shows it all again."""
        with self._database.writing() as connection:
            found = self._resolve_session(connection, session_id)
            history.rewind(connection, found, _resolve_time(connection, found, to))
        return self.list_sessions(session=found)[0]

    def _resolve_session(self, connection: Connection, given_id: str) -> str:
        # A long or secret id is not stored as the application gave it.
        for whole_id in (self._row_builder.session_id(given_id), encodable(given_id)):
            if connection.rows(f"SELECT 1 FROM {SESSIONS} WHERE id = ?", (whole_id,)):
                return whole_id
        return entries.resolve(connection, SESSIONS, encodable(given_id), "session")

    def _where(self, connection: Connection, filters: Filters) -> Where:
        found: dict[str, Any] = checked_filters(filters)
        if "session" not in found:
            return where_on_entries(self._database, found, entries.VISIBLE)
        # A subquery, or the planner may prefer another index to the session's.
        shown = entries.history_of(connection, self._resolve_session(connection, found["session"]))
        key = self._row_key
        rows = Where(f"{key} IN (SELECT {key} FROM {ENTRIES} WHERE {shown.sql})", shown.values)
        return where_on_entries(self._database, found, rows)

    def _where_for_costs(self, connection: Connection, filters: Filters) -> Where:
        """Like `_where`, but it includes what was rewound, and leaves out what a fork shares."""
        where = where_on_entries(self._database, found := checked_filters(filters))
        if "session" in found:
            where = where.also("session_id = ?", self._resolve_session(connection, found["session"]))
        return where

    def _top(self, connection: Connection, where: Where, column: str, limit: int) -> list[entries.Row]:
        """The rows with the highest values in `column`. An index finds their keys first, so only they are read."""
        key = self._row_key
        top = f"{key} IN (SELECT {key} FROM {ENTRIES} WHERE {where.sql} ORDER BY {column} DESC LIMIT ?)"
        return entries.select(
            self._database, connection, Where(top, (*where.values, _checked_limit(limit))), f"{column} DESC, id", limit
        )


def every_event(store: TelemetryStore, filters: Filters) -> Iterator[EventRecord]:
    """Every matching event, oldest first, with the runs and steps that are their causes. Read page by page."""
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


def _resolve_time(connection: Connection, session_id: str, at: datetime | str) -> int:
    """A time, or the time of the event with that id, in microseconds.

    Some ids read as a time too, such as `1234567d`, so a match in this session comes first.
    """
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


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The values that each filter can take, for menus."""

    teams: tuple[str, ...]
    projects: tuple[str, ...]
    profiles: tuple[str, ...]
    models: tuple[str, ...]
    agents: tuple[str, ...]
    labels: tuple[str, ...]  # each `key=value`


def choices(store: TelemetryStore, limit: int = 1000) -> Choices:
    """The filters' values, sorted, and at most `limit` of each.

    They come from the sessions, which are far fewer than the entries.
    """
    with store._database.reading() as connection:

        def distinct(column: str, table: str, condition: str = "1 = 1") -> tuple[str, ...]:
            sql = f"SELECT DISTINCT {column} FROM {table} WHERE {column} IS NOT NULL AND {condition} ORDER BY 1 LIMIT ?"
            return tuple(sorted(value for (value,) in connection.rows(sql, (limit,))))  # whatever the server's locale

        return Choices(
            teams=distinct("team", SESSIONS),
            projects=distinct("project", SESSIONS),
            profiles=distinct("profile", SESSIONS),
            models=distinct("value", FACETS, "facet = 'model'"),
            agents=distinct("value", FACETS, "facet = 'agent'"),
            labels=distinct("label", LABEL_SETS),
        )
