"""Follows the chain of causes of an event, an operation or a run."""

from agent_otel._store import entries
from agent_otel._store.filters import Where
from agent_otel._store.query import Query
from agent_otel._store.records import Explanation
from agent_otel._store.tables import RUNS

_MAX_CHAIN = 1000


def explain(query: Query, given_id: str, trace_id: str | None) -> Explanation:
    if trace_id is None:
        event = _entry_to_explain(query, given_id)
    else:
        event = query.entry(given_id, "event", trace_id)
    chain = [event]
    while chain[0].cause_id and len(chain) < _MAX_CHAIN and (cause := _cause_of(query, chain[0])) is not None:
        if any(cause.id == row.id for row in chain):
            break
        chain.insert(0, cause)
    places = {key for row in chain for key in (row.id, row.parent_id)}
    where = _beside(event).also("start_us <= ? AND type || '' = 'decision'", event.start_us)
    made = query.select(where.among("parent_id", places - {None}), "start_us", _MAX_CHAIN)
    records = tuple(map(entries.event_record, chain))
    return Explanation(event=records[-1], chain=records, decisions=tuple(map(entries.event_record, made)))


def _entry_to_explain(query: Query, given_id: str) -> entries.Row:
    """For a run: its last error, which leads back to where it arose; else a limit or a refusal; else its root."""
    try:
        return query.entry(given_id, "event or run")
    except entries.NotFoundError:
        trace_id = entries.only_one(query.traces_starting(given_id), given_id, "event or run")
    own = Where("trace_number = ?", (query.trace_number(trace_id),))
    ((root_id, status),) = query.connection.rows(f"SELECT root_id, status FROM {RUNS} WHERE {own.sql}", own.values)
    types = ["error", "limit", "refusal"]
    if status == "refused":
        types.reverse()
    for where in (*(own.also("type || '' = ?", entry_type) for entry_type in types), own.also("id = ?", root_id)):
        if rows := query.select(where, "start_us DESC", 1):
            break
    return rows[0]


def _cause_of(query: Query, row: entries.Row) -> entries.Row | None:
    found = query.select(_beside(row).also("id = ?", row.cause_id), "start_us DESC", 1)
    return found[0] if found else None


def _beside(row: entries.Row) -> Where:
    """A cause is in the same trace."""
    if row.trace_id is None:
        return Where("session_id = ?", (row.session_id,))
    return Where("trace_number = ?", (row.trace_number,))
