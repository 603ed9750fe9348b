"""Turns a query's filters into SQL conditions. Every value is a parameter."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypedDict, cast

from agent_otel._config.parsers import one_of, pairs, suggestion
from agent_otel._db.database import Database, marks
from agent_otel._model.status import STATUSES
from agent_otel._model.times import to_micros
from agent_otel._model.values import encodable
from agent_otel._store.entry import EVENT_TYPES
from agent_otel._store.processes import live_processes, running_sessions
from agent_otel._store.schema import ENTRIES, FACETS, LABEL_SETS, SESSIONS


class Filters(TypedDict, total=False):
    """The keyword filters that every query takes. One that is None is ignored."""

    team: str | None
    project: str | None
    profile: str | None
    label: Mapping[str, str] | str | None  # `key=value`
    agent: str | None
    model: str | None
    session: str | None  # an id, or the start of one
    type: str | None
    status: str | None
    since: datetime | str | None
    until: datetime | str | None


@dataclass(frozen=True)
class Where:
    """A SQL condition and its parameters. Each method returns a narrower copy."""

    sql: str = "1 = 1"
    values: tuple[object, ...] = ()

    def also(self, sql: str, *values: object) -> "Where":
        return Where(f"{self.sql} AND {sql}", (*self.values, *values))

    def among(self, column: str, values: Iterable[object]) -> "Where":
        listed = list(values)
        if not listed:
            return self.also("1 = 0")
        return self.also(f"{column} IN ({marks(listed)})", *listed)


def checked_filters(filters: Filters) -> dict[str, Any]:
    """The filters that are set, parsed. Raises for an unknown name or a bad value."""
    for name in filters.keys() - Filters.__annotations__.keys():
        raise TypeError(f"there is no filter {name!r}{suggestion(name, Filters.__annotations__)}")
    active = {
        name: encodable(value) if isinstance(value, str) else value
        for name, value in filters.items()
        if value is not None
    }
    parsers = {"type": one_of(*EVENT_TYPES), "status": one_of("running", *STATUSES), "label": pairs}
    for name in parsers.keys() & active.keys():
        try:
            active[name] = cast(Any, parsers[name])(active[name])
        except ValueError as error:
            raise ValueError(f"{name}={active[name]!r} is not valid: {error}") from None
    return active


def entry_status(database: Database) -> str:
    """SQL for an entry's status. Unfinished work is `abandoned` once its process's heartbeat has stopped."""
    return f"COALESCE(status, CASE WHEN process_id IN ({live_processes(database)}) THEN 'running' ELSE 'abandoned' END)"


def session_status(database: Database) -> str:
    return f"""CASE WHEN id IN ({running_sessions(database)}) THEN 'running'
        WHEN EXISTS (SELECT 1 FROM {ENTRIES} WHERE status IS NULL AND session_id = {SESSIONS}.id
            AND start_us > {SESSIONS}.status_us) THEN 'abandoned'
        ELSE COALESCE(status, 'ok') END"""


def where_on_entries(database: Database, active: Mapping[str, Any], where: Where = Where()) -> Where:
    """Narrow `where` by every filter but `session`, which each query applies in its own way."""
    for column in ("team", "project", "profile", "agent", "model"):
        if column in active:
            where = where.also(f"{column} = ?", active[column])
    if "type" in active:
        # `|| ''` keeps the planner off the index by type, which is slow for most of these queries.
        where = where.also("type || '' = ?", active["type"])
    if active.get("status") in ("running", "abandoned"):
        # The first half is for speed: the indexes hold the status, but not the process.
        where = where.also(f"(status IS NULL OR status = ?) AND {entry_status(database)} = ?", *[active["status"]] * 2)
    elif "status" in active:
        where = where.also("status = ?", active["status"])
    for key, value in active.get("label", {}).items():
        where = where.also(f"label_set IN (SELECT id FROM {LABEL_SETS} WHERE label = ?)", encodable(f"{key}={value}"))
    if "since" in active:
        where = where.also("start_us >= ?", to_micros(active["since"]))
    if "until" in active:
        where = where.also("start_us < ?", to_micros(active["until"]))
    return where


def where_on_sessions(database: Database, active: Mapping[str, Any]) -> Where:
    where = Where()
    for column in ("team", "project", "profile"):
        if column in active:
            where = where.also(f"{column} = ?", active[column])
    facets = [(facet, active[facet]) for facet in ("agent", "model") if facet in active]
    for facet in facets + [("label", encodable(f"{key}={value}")) for key, value in active.get("label", {}).items()]:
        where = where.also(f"EXISTS (SELECT 1 FROM {FACETS} WHERE session_id = id AND facet = ? AND value = ?)", *facet)
    if "type" in active:
        where = where.also(
            f"EXISTS (SELECT 1 FROM {ENTRIES} WHERE session_id = {SESSIONS}.id AND type = ?)", active["type"]
        )
    if "status" in active:
        where = where.also(f"{session_status(database)} = ?", active["status"])
    if "since" in active:
        where = where.also("last_us >= ?", to_micros(active["since"]))
    if "until" in active:
        where = where.also("start_us < ?", to_micros(active["until"]))
    return where
