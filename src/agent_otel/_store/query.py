"""One read transaction, with the ids that a caller gave resolved and the filters turned into conditions."""

import re
from dataclasses import dataclass

from agent_otel._db.database import Connection, Database
from agent_otel._model.values import encodable
from agent_otel._store import entries
from agent_otel._store.costs import CostCalculator
from agent_otel._store.entry import EVENT_TYPES
from agent_otel._store.error_patterns import pattern_of
from agent_otel._store.filters import Active, Filters, Where, checked_filters, only, where_on_entries, where_on_runs
from agent_otel._store.rows import RowBuilder
from agent_otel._store.tables import ENTRIES, RUNS, SESSIONS
from agent_otel._store.traces import numbers_of, with_id_between

MAX_LIMIT = 10**9
_RECENT_ENTRIES = 20_000
_HEX = re.compile("[0-9a-f]{1,32}")
_NAMES = {"team", "project", "profile", "service", "release", "agent", "model", "tool", "error_type"}
_TRACE_ID_LENGTH = 32
_ENTRY_ID_LENGTH = 16


def checked_limit(limit: int) -> int:
    if not 0 <= limit <= MAX_LIMIT:
        raise ValueError(f"limit={limit} is not valid: expected 0 to {MAX_LIMIT}")
    return limit


@dataclass(frozen=True)
class Query:
    """What every query needs."""

    database: Database
    connection: Connection
    costs: CostCalculator
    row_builder: RowBuilder

    @property
    def row_key(self) -> str:
        return "ctid" if self.database.is_postgres else "rowid"

    def select(self, where: Where, order: str, limit: int) -> list[entries.Row]:
        return entries.select(self.database, self.connection, where, order, limit)

    def top(self, where: Where, column: str, limit: int) -> list[entries.Row]:
        """The entries with the highest values in `column`. An index finds their keys first, so only they are read."""
        key = self.row_key
        top = f"{key} IN (SELECT {key} FROM {ENTRIES} WHERE {where.sql} ORDER BY {column} DESC LIMIT ?)"
        return self.select(Where(top, (*where.values, checked_limit(limit))), f"{column} DESC, id", limit)

    def latest_events(self, active: Active, limit: int) -> list[entries.Row]:
        """The latest first.

        Going back in time reads each entry, which is slow if few match. So past the recent ones, the index by type is
        read instead, which has what the filters need.
        """
        where = self.on_entries(active)
        types = [active["type"]] if "type" in active else EVENT_TYPES
        by_time = where.among("type || ''", types)  # `|| ''` keeps the planner off the index by type
        if only(active, "session", "trace_number"):
            return self.top(by_time, "start_us", limit)
        period = where_on_entries(self.database, only(active, "since", "until"))
        oldest_recent = self.connection.rows(
            f"SELECT start_us FROM {ENTRIES} WHERE {period.sql} ORDER BY start_us DESC LIMIT 1 OFFSET ?",
            (*period.values, _RECENT_ENTRIES),
        )
        if not oldest_recent:
            return self.top(by_time, "start_us", limit)
        # The bound comes first, since SQLite searches its index by the first that it finds.
        recent = self.top(
            Where("start_us >= ?", oldest_recent[0]).also(by_time.sql, *by_time.values), "start_us", limit
        )
        if len(recent) == limit:
            return recent
        of_errors = only(active, "error", "error_type")  # which have an index of their own
        return self.top(by_time if of_errors else where.among("type", types), "start_us + 0", limit)

    def sessions_starting(self, given_id: str) -> list[str]:
        # A long or secret id is not stored as the application gave it.
        for whole_id in (self.row_builder.stored_id(given_id), encodable(given_id)):
            if self.connection.rows(f"SELECT 1 FROM {SESSIONS} WHERE id = ?", (whole_id,)):
                return [whole_id]
        if not (prefix := encodable(given_id)):
            return []
        sql = f"SELECT id FROM {SESSIONS} WHERE substr(id, 1, ?) = ? LIMIT 4"
        return [session_id for (session_id,) in self.connection.rows(sql, (len(prefix), prefix))]

    def traces_starting(self, given_id: str) -> list[str]:
        prefix = given_id.strip().lower()
        if not _HEX.fullmatch(prefix):
            return []
        bounds = (prefix.ljust(_TRACE_ID_LENGTH, "0"), prefix.ljust(_TRACE_ID_LENGTH, "f"))
        sql = f"SELECT trace_id FROM {RUNS} WHERE {with_id_between(self.connection)} LIMIT 4"
        return [trace_id for (trace_id,) in self.connection.rows(sql, bounds)]

    def entries_starting(self, given_id: str, trace_id: str | None = None) -> list[tuple[int, str]]:
        """The keys of a few entries: each one's start and id. Without a trace, it reads a whole index."""
        prefix = given_id.strip().lower()
        if not _HEX.fullmatch(prefix) or len(prefix) > _ENTRY_ID_LENGTH:
            return []
        bounds = (prefix.ljust(_ENTRY_ID_LENGTH, "0"), prefix.ljust(_ENTRY_ID_LENGTH, "f"))
        where = Where("id BETWEEN ? AND ?", bounds)
        if trace_id is not None:
            where = where.also("trace_number = ?", self.trace_number(self.trace_id(trace_id)))
        return self.connection.rows(f"SELECT start_us, id FROM {ENTRIES} WHERE {where.sql} LIMIT 100", where.values)

    def entry(self, given_id: str, what: str, trace_id: str | None = None) -> entries.Row:
        """The latest with that id."""
        keys = self.entries_starting(given_id, trace_id)
        entries.only_one(sorted({entry_id for _, entry_id in keys})[:4], given_id, what)
        return self.select(Where("start_us = ? AND id = ?", max(keys)), "id", 1)[0]

    def session_id(self, given_id: str) -> str:
        return entries.only_one(self.sessions_starting(given_id), given_id, "session")

    def trace_id(self, given_id: str) -> str:
        return entries.only_one(self.traces_starting(given_id), given_id, "run with the trace id")

    def trace_number(self, trace_id: str) -> int | None:
        """None, which no row matches, if that trace is not stored."""
        return numbers_of(self.connection, [trace_id]).get(trace_id)

    def active(self, filters: Filters) -> Active:
        """The filters that are set, with values as they are stored. `trace_id` becomes `trace_number`."""
        active = checked_filters(filters)
        if "session" in active:
            active["session"] = self.session_id(active["session"])
        if "trace_id" in active:
            given_id = active.pop("trace_id").strip().lower()
            is_whole = len(given_id) == _TRACE_ID_LENGTH and _HEX.fullmatch(given_id)
            active["trace_number"] = self.trace_number(given_id if is_whole else self.trace_id(given_id))
        if "user" in active:
            active["user"] = self.row_builder.stored_id(active["user"])
        for name in active.keys() & _NAMES:
            active[name] = self.row_builder.cut_name(active[name])
        if "label" in active:
            cut = self.row_builder.cut_name
            active["label"] = {cut(key): cut(value) for key, value in active["label"].items()}
        if "error" in active:
            active["error"] = {active["error"], self.row_builder.name(pattern_of(active["error"]))}
        return active

    def on_entries(self, active: Active) -> Where:
        """The visible entries that match."""
        shown = entries.VISIBLE
        if "session" in active:
            shown = entries.history_of(self.connection, active["session"])
        if "trace_number" in active:
            shown = shown.also("trace_number = ?", active["trace_number"])
        if active.get("status") == "running":
            shown = shown.also("status IS NULL AND session_id >= ''")
        if shown is entries.VISIBLE:
            return where_on_entries(self.database, active, shown)
        # A subquery, or the planner may prefer another index to the one that finds these few.
        rows = Where().within(self.row_key, f"{self.row_key} FROM {ENTRIES}", shown)
        return where_on_entries(self.database, active, rows)

    def on_runs(self, active: Active) -> Where:
        where = where_on_runs(self.database, active)
        if "session" in active:
            history = entries.history_of(self.connection, active["session"])
            where = where.within("trace_number", f"trace_number FROM {ENTRIES}", history)
        return where
