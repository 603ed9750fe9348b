"""What our own commands and pages ask of a store, beyond its public methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from agent_otel._db.database import EmptyError
from agent_otel._model.times import from_micros, to_micros
from agent_otel._store import deletion, entries
from agent_otel._store.filters import Filters, Where, where_on_sessions
from agent_otel._store.query import MAX_LIMIT
from agent_otel._store.reader import TelemetryStore
from agent_otel._store.records import EventRecord
from agent_otel._store.tables import ENTRIES, FACETS, LABEL_SETS, RUNS, SESSIONS
from agent_otel._store.traces import numbers_of

_PAGE = 2000


def every_event(store: TelemetryStore, filters: Filters) -> Iterator[EventRecord]:
    """Every matching event, oldest first, with the runs and steps that are their causes. Read page by page."""
    after = (-1, "")
    while True:
        with store._query() as query:
            where = query.on_entries(query.active(filters)).also("type || '' NOT IN ('turn', 'session')")
            where = where.also("start_us >= ? AND (start_us > ? OR id > ?)", after[0], *after)
            rows = query.select(where, "start_us, id", _PAGE)
        yield from map(entries.event_record, rows)
        if len(rows) < _PAGE:
            return
        after = (rows[-1].start_us, rows[-1].id)


def count_runs(store: TelemetryStore, filters: Filters) -> int:
    with store._query() as query:
        where = query.on_runs(query.active(filters))
        return int(query.connection.rows(f"SELECT COUNT(*) FROM {RUNS} WHERE {where.sql}", where.values)[0][0])


def count_sessions(store: TelemetryStore, filters: Filters) -> int:
    with store._query() as query:
        where = where_on_sessions(query.database, query.active(filters))
        return int(query.connection.rows(f"SELECT COUNT(*) FROM {SESSIONS} WHERE {where.sql}", where.values)[0][0])


def extent(store: TelemetryStore) -> tuple[datetime, datetime]:
    """When the first entry began, and the last. Raises `EmptyError` if there is none."""
    ((first_us, last_us),) = store._database.rows(
        f"SELECT (SELECT MIN(start_us) FROM {ENTRIES}), (SELECT MAX(start_us) FROM {ENTRIES})"
    )
    if first_us is None:
        raise EmptyError(f"{location_of(store)} holds no run yet")
    return from_micros(first_us), from_micros(last_us)


def latest_open_operations(store: TelemetryStore, trace_ids: Sequence[str]) -> dict[str, EventRecord]:
    """What each of these runs is doing: the last of its unfinished operations to have begun."""
    with store._query() as query:
        numbers = numbers_of(query.connection, trace_ids).values()
        unfinished = Where("status IS NULL AND kind IS NOT NULL").among("trace_number", numbers)
        return {row.trace_id: entries.event_record(row) for row in query.select(unfinished, "start_us", MAX_LIMIT)}


def location_of(store: TelemetryStore) -> str:
    return store._database.where


def prune(store: TelemetryStore, before: datetime | str, *, dry_run: bool = False) -> int:
    """Delete the sessions that have been idle since before a moment. Returns how many."""
    before_us = to_micros(before)
    if dry_run:
        return deletion.count_prunable(store._database, before_us)
    return sum(iter(lambda: deletion.prune_some(store._database, before_us), 0))


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The values that each filter can take, for menus."""

    teams: tuple[str, ...]
    projects: tuple[str, ...]
    profiles: tuple[str, ...]
    models: tuple[str, ...]
    agents: tuple[str, ...]
    labels: tuple[str, ...]  # each `key=value`
    users: tuple[str, ...]
    services: tuple[str, ...]
    releases: tuple[str, ...]
    scorers: tuple[str, ...]


def choices(store: TelemetryStore, limit: int = 1000) -> Choices:
    """The filters' values, sorted, and at most `limit` of each.

    They come from the sessions and runs, which are far fewer than the entries.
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
            users=distinct("user_id", SESSIONS),
            services=distinct("service", RUNS),
            releases=distinct("service_version", RUNS),
            scorers=distinct("name", ENTRIES, "score IS NOT NULL"),
        )
