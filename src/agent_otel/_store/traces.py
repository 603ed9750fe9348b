"""The number that stands for each trace in the store's indexes.

Trace ids are random, so in an index of them each new run changes another page. Numbers rise, so new rows share a few.
A number holds only within a transaction: once its trace has been deleted, another may get it.
"""

from collections.abc import Collection

from agent_otel._db.database import Connection
from agent_otel._store.tables import ENTRIES, TRACES

_NUMBERED_SINCE = 3  # the format. In an older one, a trace's id stands for its number
# The number as an expression, which keeps the planner on an index that has all that a query reads.
UNINDEXED_TRACE = "COALESCE(trace_number, trace_number)"
Traces = dict[str, int]  # the number of each, by its id


def numbers_of(connection: Connection, trace_ids: Collection[str]) -> Traces:
    """Of those that are stored."""
    if connection.format < _NUMBERED_SINCE:
        return {trace_id: trace_id for trace_id in trace_ids}  # type: ignore[misc]
    source = f"{TRACES} WHERE trace_id {connection.any_of}"
    return dict(map(tuple, connection.rows_at_once("trace_id, trace_number", source, (connection.listed(trace_ids),))))


def with_id_between(connection: Connection) -> str:
    """A SQL condition on a row's trace, whose two parameters are the lowest id and the highest."""
    if connection.format < _NUMBERED_SINCE:
        return "trace_number BETWEEN ? AND ?"
    return f"trace_number IN (SELECT trace_number FROM {TRACES} WHERE trace_id BETWEEN ? AND ?)"


def number_all(connection: Connection, trace_ids: Collection[str]) -> Traces:
    """The new ones get theirs in this order. The caller has locked them."""
    traces = numbers_of(connection, trace_ids)
    if new_ids := [trace_id for trace_id in trace_ids if trace_id not in traces]:
        connection.insert(f"INSERT INTO {TRACES} (trace_id) VALUES {{rows}}", [(trace_id,) for trace_id in new_ids])
        traces |= numbers_of(connection, new_ids)
    return traces


def traces_where(connection: Connection, condition: str, values: Collection[object]) -> Traces:
    """The traces of the matching entries."""
    source = f"(SELECT DISTINCT trace_id, trace_number FROM {ENTRIES} WHERE {condition}) AS traces"
    rows = connection.rows_at_once("trace_id, trace_number", source, tuple(values))
    return {trace_id: number for trace_id, number in rows if trace_id}


def forget_empty(connection: Connection, traces: Traces) -> None:
    """Those of them that have no entry left. The caller has locked them."""
    if traces:
        entries = f"SELECT 1 FROM {ENTRIES} WHERE trace_number = {TRACES}.trace_number"
        connection.run(
            f"DELETE FROM {TRACES} WHERE trace_number {connection.any_of} AND NOT EXISTS ({entries})",
            (connection.listed(traces.values()),),
        )
