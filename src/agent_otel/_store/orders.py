"""Sorts runs and sessions, by what their rows hold or by what their entries add up to."""

from collections import defaultdict
from typing import NamedTuple

from agent_otel._config.parsers import one_of
from agent_otel._model.values import encodable
from agent_otel._store.costs import Owner
from agent_otel._store.filters import Where
from agent_otel._store.query import Query
from agent_otel._store.tables import ENTRIES, RUNS, SESSIONS

SORTS = ("time", "cost", "duration", "score")


class Order(NamedTuple):
    """Each sort starts with what needs a look: the latest, dearest, longest or lowest. Unknown values come last."""

    sort: str = "time"
    reverse: bool = False
    scorer: str | None = None


class Sortable(NamedTuple):
    """A table, with its key, the entries' name for that, and SQL for its time and duration."""

    table: str
    key: str
    entries_key: str
    time: str
    duration: str


OF_RUNS = Sortable(
    RUNS, "trace_number", "trace_number", "start_us", "CASE WHEN status <> 'abandoned' THEN end_us - start_us END"
)
OF_SESSIONS = Sortable(SESSIONS, "id", "session_id", "last_us", "last_us - start_us")


def checked_order(sort: str, reverse: bool, scorer: str | None) -> Order:
    try:
        return Order(one_of(*SORTS)(sort), reverse, scorer)
    except ValueError as error:
        raise ValueError(f"sort={sort!r} is not valid: {error}") from None


def sorted_keys(query: Query, of: Sortable, where: Where, order: Order, limit: int, offset: int) -> list[Owner]:
    is_descending = (order.sort != "score") != order.reverse
    if order.sort in ("cost", "score"):
        return _by_amount(query, of, where, order, is_descending)[offset : offset + limit]
    direction = "DESC" if is_descending else "ASC"
    by = f"{of.time} {direction}"
    if order.sort == "duration":
        by = f"({of.duration}) IS NULL, {of.duration} {direction}"
    sql = f"SELECT {of.key} FROM {of.table} WHERE {where.sql} ORDER BY {by}, {of.key} LIMIT ? OFFSET ?"
    return [key for (key,) in query.connection.rows(sql, (*where.values, limit, offset))]


def _by_amount(query: Query, of: Sortable, where: Where, order: Order, is_descending: bool) -> list[Owner]:
    """Of two with the same amount, the later comes first."""
    sql = f"SELECT {of.key} FROM {of.table} WHERE {where.sql} ORDER BY {of.time} + 0 DESC"
    keys = [key for (key,) in query.connection.rows(sql, where.values)]
    if order.sort == "score":
        amounts = _mean_scores(query, of.entries_key, order.scorer)
        unknown = [key for key in keys if key not in amounts]
        keys = [key for key in keys if key in amounts]
    else:
        amounts, incomplete = query.costs.costs_of(query.connection, of.entries_key, keys)
        wholly_unknown = {key for key in incomplete if not amounts[key]}
        unknown = [key for key in keys if key in wholly_unknown]
        keys = [key for key in keys if key not in wholly_unknown]
    return sorted(keys, key=defaultdict(float, amounts).__getitem__, reverse=is_descending) + unknown


def _mean_scores(query: Query, column: str, scorer: str | None) -> dict[Owner, float]:
    """Scorers have ranges of their own, so each value counts by its place in its range."""
    scored = Where("score IS NOT NULL AND hidden_us IS NULL")
    if scorer is not None:
        scored = scored.also("name = ?", encodable(scorer))
    # An expression keeps the planner on the index of scores.
    sql = f"SELECT COALESCE({column}, {column}), AVG(score_share) FROM {ENTRIES} WHERE {scored.sql} GROUP BY 1"
    return dict(query.connection.rows(sql, scored.values))
