"""Turns a query's filters into SQL conditions. Every value is a parameter."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypedDict

from agent_otel._config.parsers import boolean, one_of, pairs, suggestion
from agent_otel._db.database import Database, marks
from agent_otel._model.status import STATUSES
from agent_otel._model.times import to_micros
from agent_otel._model.values import encodable, text
from agent_otel._store.entry import EVENT_TYPES, OPERATION_TYPES
from agent_otel._store.processes import live_processes, running_sessions
from agent_otel._store.summaries import listed_model
from agent_otel._store.tables import ENTRIES, FACETS, LABEL_SETS, MIXED_BITS, RUNS, SESSIONS
from agent_otel._store.traces import UNINDEXED_TRACE

_CONTEXT = {"team": "team", "project": "project", "profile": "profile", "user": "user_id", "service": "service"}
_CONTEXT |= {"release": "service_version"}
_NOT_TEXT = {"label", "since", "until", "has_errors"}
_OF_ONE_ENTRY = ("tool", "error", "error_type")
_COMMON_TYPES = {"llm_call": "has_model_calls = 1", "tool_call": "has_tool_calls = 1"}  # which a run's row tells of
_TRACES_WITH_ERRORS = (
    f"SELECT trace_number FROM {ENTRIES} WHERE error_pattern IS NOT NULL AND {UNINDEXED_TRACE} IS NOT NULL"
)
_ANY_OPERATION = f"type IN ({', '.join(map(repr, OPERATION_TYPES))})"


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
    user: str | None
    service: str | None
    release: str | None  # the resource's `service.version`
    trace_id: str | None  # or the start of one
    tool: str | None
    error: str | None  # the `message` of an `ErrorGroup`, or any message in that group
    error_type: str | None
    has_errors: bool | None  # of a run in which anything failed, even if that was handled
    run_status: str | None  # of a run with this status


@dataclass(frozen=True)
class Where:
    """A SQL condition and its parameters. Each method returns a narrower copy."""

    sql: str = "1 = 1"
    values: tuple[object, ...] = ()

    def also(self, sql: str, *values: object) -> "Where":
        return Where(f"{self.sql} AND {sql}", (*self.values, *values))

    def within(self, column: str, source: str, inner: "Where") -> "Where":
        """Only the rows whose `column` is that of a matching row of `source`, which is `column FROM table`."""
        return self.also(f"{column} IN (SELECT {source} WHERE {inner.sql})", *inner.values)

    def among(self, column: str, values: Iterable[object]) -> "Where":
        listed = list(values)
        if not listed:
            return self.also("1 = 0")
        return self.also(f"{column} IN ({marks(listed)})", *listed)


def checked_filters(filters: Filters) -> dict[str, Any]:
    """The filters that are set, parsed, with times in microseconds. Raises for an unknown name or a bad value."""
    for name in filters.keys() - Filters.__annotations__.keys():
        raise TypeError(f"there is no filter {name!r}{suggestion(name, Filters.__annotations__)}")
    active: dict[str, Any] = {
        name: encodable(value) if isinstance(value, str) else value
        for name, value in filters.items()
        if value is not None
    }
    if isinstance(active.get("trace_id"), int):
        active["trace_id"] = f"{active['trace_id']:032x}"
    for name in active.keys() - _NOT_TEXT:  # as `session()` does, such as with a user's number
        active[name] = text(active[name])
    status = one_of("running", *STATUSES)
    parsers: dict[str, Callable[[object], object]] = {
        "type": one_of(*EVENT_TYPES),
        "status": status,
        "run_status": status,
        "label": pairs,
    }
    parsers["has_errors"] = boolean
    for name in parsers.keys() & active.keys():
        try:
            active[name] = parsers[name](active[name])
        except ValueError as error:
            raise ValueError(f"{name}={active[name]!r} is not valid: {error}") from None
    for name in active.keys() & {"since", "until"}:
        active[name] = to_micros(active[name])
    return active


def entry_status(database: Database) -> str:
    """SQL for an entry's status. Unfinished work is `abandoned` once its process's heartbeat has stopped."""
    return f"COALESCE(status, CASE WHEN process_id IN ({live_processes(database)}) THEN 'running' ELSE 'abandoned' END)"


def session_status(database: Database) -> str:
    return f"""CASE WHEN id IN ({running_sessions(database)}) THEN 'running'
        WHEN EXISTS (SELECT 1 FROM {ENTRIES} WHERE status IS NULL AND session_id = {SESSIONS}.id
            AND start_us > {SESSIONS}.status_us) THEN 'abandoned'
        ELSE COALESCE(status, 'ok') END"""


Active = Mapping[str, Any]


def only(active: Active, *names: str) -> Active:
    return {name: active[name] for name in names if name in active}


def without(active: Active, *names: str) -> Active:
    return {name: value for name, value in active.items() if name not in names}


def where_on_entries(database: Database, active: Active, where: Where = Where()) -> Where:
    """Narrow `where` by every filter but `session` and `trace_number`, which each query applies in its own way."""
    for name, column in (*_CONTEXT.items(), ("agent", "agent")):
        if name in active:
            where = where.also(f"{column} = ?", active[name])
    if "model" in active:  # an error has only the name of what failed
        where = where.also("(model = ? OR (type || '' = 'error' AND name = ?))", active["model"], active["model"])
    if "type" in active:
        # `|| ''` keeps the planner off the index by type, which is slow for most of these queries.
        where = where.also("type || '' = ?", active["type"])
    if "tool" in active:
        where = where.also("type IN ('tool_call', 'error') AND name = ?", active["tool"])
    if "error" in active:
        where = where.among("error_pattern", active["error"])
    if "error_type" in active:
        where = where.also("error_pattern IS NOT NULL AND error_type = ?", active["error_type"])
    if active.get("status") in ("running", "abandoned"):
        # The first half is for speed: the indexes hold the status, but not the process.
        where = where.also(f"(status IS NULL OR status = ?) AND {entry_status(database)} = ?", *[active["status"]] * 2)
    elif "status" in active:
        where = where.also("status = ?", active["status"])
    for key, value in active.get("label", {}).items():
        where = where.also(f"label_set IN (SELECT id FROM {LABEL_SETS} WHERE label = ?)", encodable(f"{key}={value}"))
    if "since" in active:
        where = where.also("start_us >= ?", active["since"])
    if "until" in active:
        where = where.also("start_us < ?", active["until"])
    if "run_status" in active:
        of_runs = where_on_runs(database, only(active, "run_status"))
        where = where.within(UNINDEXED_TRACE, f"trace_number FROM {RUNS}", of_runs)
    if active.get("has_errors"):
        where = where.also(f"{UNINDEXED_TRACE} IN ({_TRACES_WITH_ERRORS})")
    elif "has_errors" in active:
        where = where.also(f"(trace_number IS NULL OR trace_number NOT IN ({_TRACES_WITH_ERRORS}))")
    if "in_runs_with" in active:
        for entries in _entries_asked_for(database, active["in_runs_with"]):
            where = where.within(UNINDEXED_TRACE, f"trace_number FROM {ENTRIES}", entries)
    return where


def for_whole_runs(active: Active, *names: str) -> Active:
    """These filters, for a query whose own rows cannot match them, choose the runs that have an entry which does."""
    if not (moved := only(active, *names)):
        return active
    return {**without(active, *names), "in_runs_with": moved}


def for_operations(active: Active) -> Active:
    return for_whole_runs(active, "error", "error_type")


def where_on_calls(database: Database, active: Active) -> Where:
    """For sums of cost. A tool or an error has no cost of its own, so it stands for the runs that it is in."""
    where = where_on_entries(database, for_whole_runs(without(active, "model"), *_OF_ONE_ENTRY))
    for name, column in (("model", "model"), ("session", "session_id"), ("trace_number", "trace_number")):
        if name in active:
            where = where.also(f"{column} = ?", active[name])
    return where


def where_on_runs(database: Database, active: Active) -> Where:
    """By every filter but `session`. The times and the status are the run's own; the rest may be any part's."""
    where = where_on_entries(database, only(active, "status", "since", "until"), Where("hidden_us IS NULL"))
    if "run_status" in active:
        where = where_on_entries(database, {"status": active["run_status"]}, where)
    if "trace_number" in active:
        where = where.also("trace_number = ?", active["trace_number"])
    for name, column in (*_CONTEXT.items(), ("label", "label_set")):
        if name in active:
            own = where_on_entries(database, only(active, name))
            in_a_part = f"SELECT 1 FROM {ENTRIES} WHERE trace_number = {RUNS}.trace_number AND {own.sql}"
            either = f"(({own.sql}) OR ((mixed & {MIXED_BITS[column]}) <> 0 AND EXISTS ({in_a_part})))"
            where = where.also(either, *own.values, *own.values)
    if active.get("type") in _COMMON_TYPES and "agent" not in active:
        where = where.also(_COMMON_TYPES[active["type"]])
        active = without(active, "type")
    if "model" in active and "agent" not in active and not active.get("has_errors"):
        position = "strpos" if database.is_postgres else "instr"
        where = where.also(f"{position}(',' || models || ',', ?) > 0", f",{listed_model(active['model'])},")
        active = without(active, "model")
    for entries in _entries_asked_for(database, active):
        where = where.within("trace_number", f"trace_number FROM {ENTRIES}", entries)
    if active.get("has_errors") is False:
        where = where.also(f"trace_number NOT IN ({_TRACES_WITH_ERRORS})")
    return where


def _entries_asked_for(database: Database, active: Active) -> list[Where]:
    """A condition for each entry that a run must have. The agent, and having failed, apply to each of them."""
    common = where_on_entries(database, only(active, "agent", "since"), Where("hidden_us IS NULL"))
    operations = common
    if active.get("has_errors"):
        operations = common.also("status = 'error'")
    asked = []
    if "type" in active:
        asked.append(common.also("type = ?", active["type"]))
    if "tool" in active:
        asked.append(operations.also("type = 'tool_call' AND name = ?", active["tool"]))
    if "model" in active:
        asked.append(operations.also(f"{_ANY_OPERATION} AND model = ?", active["model"]))
    if error := only(active, "error", "error_type"):
        asked.append(where_on_entries(database, error, common))
    if active.get("has_errors") and not only(active, "model", *_OF_ONE_ENTRY):
        asked.append(common.also("error_pattern IS NOT NULL"))
    if "agent" in active and not asked:
        asked.append(common.also(_ANY_OPERATION))
    return asked


def where_on_sessions(database: Database, active: Active) -> Where:
    where = Where()
    for column in ("team", "project", "profile"):
        if column in active:
            where = where.also(f"{column} = ?", active[column])
    if "session" in active:
        where = where.also("id = ?", active["session"])
    if "user" in active:
        of_user = f"SELECT session_id FROM {RUNS} WHERE user_id = ?"
        where = where.also(f"(user_id = ? OR id IN ({of_user}))", active["user"], active["user"])
    facets = [(facet, active[facet]) for facet in ("agent", "model") if facet in active]
    for facet in facets + [("label", encodable(f"{key}={value}")) for key, value in active.get("label", {}).items()]:
        where = where.also(f"EXISTS (SELECT 1 FROM {FACETS} WHERE session_id = id AND facet = ? AND value = ?)", *facet)
    if active.get("type") in _COMMON_TYPES:  # the runs tell of most sessions, and far sooner than their entries
        in_one_session = f"(mixed & {MIXED_BITS['session_id']}) = 0"
        known = f"SELECT session_id FROM {RUNS} WHERE {_COMMON_TYPES[active['type']]} AND {in_one_session}"
        has_one = f"SELECT 1 FROM {ENTRIES} WHERE session_id = {SESSIONS}.id AND type = ?"
        where = where.also(f"(id IN ({known}) OR EXISTS ({has_one}))", active["type"])
    elif "type" in active:
        where = where.within("id", f"session_id FROM {ENTRIES}", Where("type = ?", (active["type"],)))
    if "trace_number" in active:
        where = where.within("id", f"session_id FROM {ENTRIES}", Where("trace_number = ?", (active["trace_number"],)))
    if of_runs := only(active, "service", "release", "run_status"):
        runs = where_on_runs(database, of_runs)
        # `IS TRUE` makes PostgreSQL hash the runs. It may otherwise go through them all again for each session.
        where = where.also(f"(id IN (SELECT session_id FROM {RUNS} WHERE {runs.sql})) IS TRUE", *runs.values)
    for entries in _entries_asked_for(database, only(active, "has_errors", *_OF_ONE_ENTRY)):
        where = where.within("id", f"session_id FROM {ENTRIES}", entries)
    if active.get("has_errors") is False:
        where = where.also(f"id NOT IN (SELECT session_id FROM {ENTRIES} WHERE error_pattern IS NOT NULL)")
    if "status" in active:
        where = where.also(f"{session_status(database)} = ?", active["status"])
    if "since" in active:
        where = where.also("last_us >= ?", active["since"])
    if "until" in active:
        where = where.also("start_us < ?", active["until"])
    return where
