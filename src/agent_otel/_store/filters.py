"""Filters, as SQL. Every value is a parameter."""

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
    sql: str = "1 = 1"
    values: tuple[object, ...] = ()

    def also(self, sql: str, *values: object) -> "Where":
        return Where(f"{self.sql} AND {sql}", (*self.values, *values))

    def among(self, column: str, values: Iterable[object]) -> "Where":
        listed = list(values)
        return self.also(f"{column} IN ({marks(listed)})", *listed) if listed else self.also("1 = 0")


def given(filters: Filters) -> dict[str, Any]:
    """Those that are set, checked."""
    for name in filters.keys() - Filters.__annotations__.keys():
        raise TypeError(f"there is no filter {name!r}{suggestion(name, Filters.__annotations__)}")
    found = {
        name: encodable(value) if isinstance(value, str) else value
        for name, value in filters.items()
        if value is not None
    }
    parsers = {"type": one_of(*EVENT_TYPES), "status": one_of("running", *STATUSES), "label": pairs}
    for name in parsers.keys() & found.keys():
        try:
            found[name] = cast(Any, parsers[name])(found[name])
        except ValueError as error:
            raise ValueError(f"{name}={found[name]!r} is not valid: {error}") from None
    return found


def entry_status(database: Database) -> str:
    """Work whose process has stopped beating will never end."""
    return f"COALESCE(status, CASE WHEN process_id IN ({live_processes(database)}) THEN 'running' ELSE 'abandoned' END)"


def session_status(database: Database) -> str:
    return f"""CASE WHEN id IN ({running_sessions(database)}) THEN 'running'
        WHEN EXISTS (SELECT 1 FROM {ENTRIES} WHERE status IS NULL AND session_id = {SESSIONS}.id
            AND start_us > {SESSIONS}.status_us) THEN 'abandoned'
        ELSE COALESCE(status, 'ok') END"""


def on_entries(database: Database, found: Mapping[str, Any], where: Where = Where()) -> Where:
    """All but `session`, which each query reads in its own way."""
    for column in ("team", "project", "profile", "agent", "model"):
        if column in found:
            where = where.also(f"{column} = ?", found[column])
    if "type" in found:
        where = where.also("type || '' = ?", found["type"])  # so, not by that index, which most queries read badly
    if found.get("status") in ("running", "abandoned"):
        # The first half is for speed: the indexes hold the status, but not the process.
        where = where.also(f"(status IS NULL OR status = ?) AND {entry_status(database)} = ?", *[found["status"]] * 2)
    elif "status" in found:
        where = where.also("status = ?", found["status"])
    for key, value in found.get("label", {}).items():
        where = where.also(f"label_set IN (SELECT id FROM {LABEL_SETS} WHERE label = ?)", encodable(f"{key}={value}"))
    if "since" in found:
        where = where.also("start_us >= ?", to_micros(found["since"]))
    return where.also("start_us < ?", to_micros(found["until"])) if "until" in found else where


def on_sessions(database: Database, found: Mapping[str, Any]) -> Where:
    where = Where()
    for column in ("team", "project", "profile"):
        if column in found:
            where = where.also(f"{column} = ?", found[column])
    facets = [(facet, found[facet]) for facet in ("agent", "model") if facet in found]
    for facet in facets + [("label", encodable(f"{key}={value}")) for key, value in found.get("label", {}).items()]:
        where = where.also(f"EXISTS (SELECT 1 FROM {FACETS} WHERE session_id = id AND facet = ? AND value = ?)", *facet)
    if "type" in found:
        where = where.also(
            f"EXISTS (SELECT 1 FROM {ENTRIES} WHERE session_id = {SESSIONS}.id AND type = ?)", found["type"]
        )
    if "status" in found:
        where = where.also(f"{session_status(database)} = ?", found["status"])
    if "since" in found:
        where = where.also("last_us >= ?", to_micros(found["since"]))
    return where.also("start_us < ?", to_micros(found["until"])) if "until" in found else where
