"""Opens a store, and answers queries on it through `TelemetryStore`."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Self, Unpack

from agent_otel._config import files, parsers, settings
from agent_otel._db.database import Connection, Database, StoreError
from agent_otel._db.locations import database_at
from agent_otel._model.times import to_micros
from agent_otel._model.values import encodable, optional_text
from agent_otel._pricing.book import PriceBook
from agent_otel._store import comparison, entries, erasure, explanations, history, runs, search, sessions, statistics
from agent_otel._store.costs import CostCalculator
from agent_otel._store.entry import OPERATION_TYPES
from agent_otel._store.filters import Filters, Where, for_operations, where_on_sessions
from agent_otel._store.groupings import groupings
from agent_otel._store.orders import checked_order
from agent_otel._store.query import MAX_LIMIT, Query, checked_limit
from agent_otel._store.records import (
    AgentStats,
    ComparisonGroup,
    CostSummary,
    Erasure,
    ErrorGroup,
    EventRecord,
    Explanation,
    OperationRecord,
    RunDetail,
    RunRecord,
    SearchHit,
    SessionDetail,
    SessionRecord,
    ToolStats,
)
from agent_otel._store.rows import RowBuilder
from agent_otel._store.schema import SCHEMA
from agent_otel._store.tables import ENTRIES, SHARES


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


class TelemetryStore:
    """Queries on stored runs, sessions, events and costs. Get one from `open_store`.

    An id may be given by its start. Failures raise `StoreError`, and bad filters `ValueError`.
    """

    def __init__(self, database: Database, chosen: settings.Settings) -> None:
        self._database = database
        self._costs = CostCalculator(PriceBook(chosen.prices))
        self._row_builder = RowBuilder(chosen)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def list_runs(
        self,
        *,
        sort: str = "time",
        reverse: bool = False,
        scorer: str | None = None,
        limit: int = 50,
        offset: int = 0,
        **filters: Unpack[Filters],
    ) -> list[RunRecord]:
        """The matching runs. By `time` the latest come first, by `cost` the dearest, by `duration` the longest.

        By `score` the lowest come first: by the mean of one `scorer`, or of all, each within its range.
        """
        order = checked_order(sort, reverse, scorer)
        with self._query() as query:
            where = query.on_runs(query.active(filters))
            return runs.list_runs(query, where, order, checked_limit(limit), checked_limit(offset))

    def get_run(self, trace_id: str, *, limit: int = 10_000, messages: bool = True) -> RunDetail:
        """One run with its operations, events, scores and messages, from its first `limit` entries."""
        with self._query() as query:
            return runs.run_detail(query, query.trace_id(trace_id), checked_limit(limit), messages)

    def get_operation(self, operation_id: str, *, trace_id: str | None = None) -> OperationRecord:
        """One operation with its messages. With its `trace_id` it is found at once."""
        with self._query() as query:
            row = query.entry(operation_id, "operation", trace_id)
            if row.kind is None:
                raise entries.NotFoundError(f"there is no operation {operation_id!r}")
            return runs.operation_with_messages(query, row)

    def export_runs(
        self,
        *,
        sort: str = "time",
        reverse: bool = False,
        scorer: str | None = None,
        limit: int | None = None,
        **filters: Unpack[Filters],
    ) -> Iterator[RunDetail]:
        """Each matching run in full, in the order of `list_runs`. They are read one at a time."""
        order = checked_order(sort, reverse, scorer)
        with self._query() as query:
            where = query.on_runs(query.active(filters))
            trace_ids = runs.sorted_ids(query, where, order, checked_limit(MAX_LIMIT if limit is None else limit))
        return self._each_run(trace_ids)

    def search(self, text: str, *, limit: int = 20, offset: int = 0, **filters: Unpack[Filters]) -> list[SearchHit]:
        """The runs and sessions that have this id, and then those with a text that has all its words, the latest first.

        Case, accents and punctuation do not matter. `"two words"` must stand together, and `refun*` is a word's start.
        """
        with self._query() as query:
            return search.search(query, text, query.active(filters), checked_limit(limit), checked_limit(offset))

    def compare(self, by: str, **filters: Unpack[Filters]) -> list[ComparisonGroup]:
        """The matching runs side by side, by one of the keys of `get_cost_summary`. The oldest group comes first."""
        with self._query() as query:
            keys = groupings(query.connection, by)
            if len(keys) != 1:
                raise ValueError(f"cannot compare by {by!r}: expected one key, such as release or label:prompt")
            return comparison.compare(query, query.on_runs(query.active(filters)), keys[0])

    def list_sessions(
        self,
        *,
        limit: int = 50,
        offset: int = 0,
        sort: str = "time",
        reverse: bool = False,
        scorer: str | None = None,
        **filters: Unpack[Filters],
    ) -> list[SessionRecord]:
        """The matching sessions, the most recently active first, or sorted as in `list_runs`."""
        order = checked_order(sort, reverse, scorer)
        with self._query() as query:
            where = where_on_sessions(self._database, query.active(filters))
            return sessions.list_sessions(query, where, order, checked_limit(limit), checked_limit(offset))

    def get_session_detail(self, session_id: str, *, limit: int = 10_000) -> SessionDetail:
        """One session with its turns, operations and events, from its first `limit` entries."""
        with self._query() as query:
            return sessions.session_detail(query, query.session_id(session_id), checked_limit(limit))

    def get_cost_summary(self, group_by: str | Sequence[str] = "model", **filters: Unpack[Filters]) -> CostSummary:
        """Tokens and cost. What was rewound counts, since it was still paid for.

        The keys are model, team, project, agent, session, user, service, release, profile, `label:KEY`, day, week and
        month.
        """
        with self._query() as query:
            return statistics.cost_summary(query, query.active(filters), groupings(query.connection, group_by))

    def get_tool_stats(self, **filters: Unpack[Filters]) -> list[ToolStats]:
        """Calls, errors and durations for each tool, the most called first."""
        with self._query() as query:
            return statistics.tool_stats(query.connection, query.on_entries(for_operations(query.active(filters))))

    def aggregate_stats(self, **filters: Unpack[Filters]) -> list[AgentStats]:
        """Counts of events and average durations for each agent, the busiest first."""
        with self._query() as query:
            return statistics.agent_stats(query.connection, query.on_entries(for_operations(query.active(filters))))

    def find_errors(self, *, limit: int = 20, **filters: Unpack[Filters]) -> list[ErrorGroup]:
        """Groups of like errors, the most frequent first.

        An error counts where it arose, not in each operation that it passed through.
        """
        with self._query() as query:
            where = query.on_entries(query.active(filters))
            return statistics.error_groups(query.connection, where, checked_limit(limit))

    def events(self, *, limit: int = 100, **filters: Unpack[Filters]) -> list[EventRecord]:
        """The latest `limit` events, in the order in which they happened."""
        with self._query() as query:
            return [entries.event_record(row) for row in reversed(query.latest_events(query.active(filters), limit))]

    def find_slow_ops(
        self, threshold_ms: float = 0, *, limit: int = 20, **filters: Unpack[Filters]
    ) -> list[OperationRecord]:
        """The operations that took at least `threshold_ms`, the slowest first."""
        with self._query() as query:
            where = query.on_entries(for_operations(query.active(filters))).among("type", OPERATION_TYPES)
            rows = query.top(where.also("duration_ms >= ?", threshold_ms), "duration_ms", limit)
            return [entries.operation_record(row, entries.total_of(row, self._costs)) for row in rows]

    def explain(self, event_id: str, *, trace_id: str | None = None) -> Explanation:
        """The chain of causes of an event or an operation, and the decisions that were made along it until then.

        A trace id stands for its run's last error; or else for a limit or a refusal; or else for its root.
        With its `trace_id`, an event is found at once.
        """
        with self._query() as query:
            return explanations.explain(query, event_id, trace_id)

    def fork_session(
        self, session_id: str, at: datetime | str | None = None, *, new_id: str | None = None
    ) -> SessionRecord:
        """A new session that shares this one's history up to a time or an event's id, by default now."""
        new_id = self._row_builder.stored_id(new_id or os.urandom(8).hex())
        with self._query(writes=True) as query:
            source = query.session_id(session_id)
            if at is None:
                until_us = time.time_ns() // 1000
            else:
                until_us = _resolve_time(query.connection, source, at)
            history.fork(query.connection, source, new_id, until_us)
        return self.list_sessions(session=new_id)[0]

    def rewind_session(self, session_id: str, to: datetime | str) -> SessionRecord:
        """Hide what came after a time or an event's id. Nothing is deleted: a rewind to `now` shows it all again."""
        with self._query(writes=True) as query:
            found = query.session_id(session_id)
            history.rewind(query.connection, found, _resolve_time(query.connection, found, to))
        return self.list_sessions(session=found)[0]

    def erase(self, *, user: str | None = None, session: str | None = None, dry_run: bool = False) -> Erasure:
        """Remove a user's or a session's data for good. The id must be whole. A `dry_run` only counts."""
        user = optional_text(user)
        session = optional_text(session)
        if (user is None) == (session is None):
            raise ValueError("name either a user or a session to erase")
        stored_id = self._row_builder.stored_id
        return erasure.erase(self._database, user and stored_id(user), session and stored_id(session), dry_run)

    @contextlib.contextmanager
    def _query(self, *, writes: bool = False) -> Iterator[Query]:
        with self._database.writing() if writes else self._database.reading() as connection:
            yield Query(self._database, connection, self._costs, self._row_builder)

    def _each_run(self, trace_ids: list[str]) -> Iterator[RunDetail]:
        for trace_id in trace_ids:
            try:
                run = self.get_run(trace_id, limit=MAX_LIMIT)
            except entries.NotFoundError:  # it has been pruned or erased since
                continue
            yield run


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
