"""Joins the parts of a trace that several processes have written into one run.

Whichever process writes last sees them all, so each does this for the traces in its batch. It can be repeated.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields

from agent_otel._db.database import Connection
from agent_otel._store.tables import CONTEXT_COLUMNS, ENTRIES, RUNS
from agent_otel._store.traces import Traces

_SLACK_US = 1_000_000  # a server may end its span after its answer has arrived, and clocks differ
Move = tuple[str, str]  # the old session's id, and the new one's


@dataclass(slots=True)
class _Row:
    """What joining reads of an entry."""

    # These may change.
    type: str
    caller_id: str | None
    cause_id: str | None
    agent: str | None
    status: str | None
    error_type: str | None
    error_pattern: str | None
    error_message: str | None

    start_us: int
    id: str
    kind: str | None
    name: str | None
    trace_id: str
    session_id: str
    team: str | None
    process_id: str
    parent_id: str | None
    remote_parent_id: str | None
    span_ids: str | None
    end_us: int | None


_COLUMNS = [field.name for field in fields(_Row)]
_CHANGING = _COLUMNS[: _COLUMNS.index("start_us")]


def join_parts(connection: Connection, traces: Traces) -> tuple[Traces, list[Move]]:
    """Returns those of the traces that have several parts, and the moves that would give each one session."""
    with_parts = f"SELECT trace_number FROM {RUNS} WHERE trace_number {connection.any_of} AND has_parts = 1"
    rows = connection.rows_at_once(
        ", ".join(_COLUMNS),
        f"{ENTRIES} WHERE trace_number IN ({with_parts})",
        (connection.listed(traces.values()),),
    )
    entries = [_Row(*row) for row in rows]
    by_trace = defaultdict[str, list[_Row]](list)
    for entry in sorted(entries, key=lambda entry: entry.start_us):
        by_trace[entry.trace_id].append(entry)
    moves = []
    for trace in by_trace.values():
        _link_roots(trace)
        moves += _moves_of(trace)
    changed = [now for entry, row in zip(entries, rows, strict=True) if (now := _values(entry)) != tuple(row)]
    # Each row exists, so this only updates. It takes far fewer steps than an `UPDATE` for each would.
    connection.insert(
        f"""INSERT INTO {ENTRIES} ({", ".join(_COLUMNS)}) VALUES {{rows}} ON CONFLICT (start_us, id)
        DO UPDATE SET {", ".join(f"{column} = excluded.{column}" for column in _CHANGING)}""",
        changed,
    )
    return {trace_id: traces[trace_id] for trace_id in by_trace}, moves


def place_strays(connection: Connection, traces: Traces) -> None:
    """Give an entry that knows only its trace, such as a late score, the session and team of that run."""
    columns = ", ".join(CONTEXT_COLUMNS)
    run = f"FROM {RUNS} AS run WHERE run.trace_number = {ENTRIES}.trace_number"
    connection.run(
        f"""UPDATE {ENTRIES} SET ({columns}) = (SELECT {columns} {run})
        WHERE session_id = '' AND trace_number {connection.any_of} AND EXISTS (SELECT 1 {run})""",
        (connection.listed(traces.values()),),
    )


def _values(entry: _Row) -> tuple[object, ...]:
    return tuple(getattr(entry, column) for column in _COLUMNS)


def _roots(trace: Iterable[_Row]) -> list[_Row]:
    return [entry for entry in trace if entry.kind is not None and entry.parent_id is None]


def _link_roots(trace: list[_Row]) -> None:
    operations = [entry for entry in trace if entry.kind is not None]
    by_span = {span_id: entry for entry in operations for span_id in (entry.id, *(entry.span_ids or "").split())}
    errors = {entry.parent_id: entry for entry in trace if entry.type == "error"}
    for root in _roots(trace):
        caller = by_span.get(root.remote_parent_id or "")
        if caller is None or caller is root:
            continue
        root.caller_id = caller.id
        root.cause_id = root.cause_id or caller.id
        if root.kind == caller.kind == "tool" and root.name == caller.name:
            _count_as_one_call(root, caller, errors.get(root.id))
        _pass_failure_up(errors.get(root.id), errors.get(caller.id))


def _count_as_one_call(served: _Row, caller: _Row, error: _Row | None) -> None:
    """Both ends of an MCP call trace it. The caller's end counts, and has failed if either has."""
    served.type = "step"
    if error is not None:
        error.agent = error.agent or caller.agent
    if served.status == "error" and caller.status == "ok":
        caller.status = "error"
        caller.error_type = served.error_type
        caller.error_message = served.error_message


def _pass_failure_up(error: _Row | None, callers_error: _Row | None) -> None:
    """An exception's type does not cross between processes, so time decides: a caller that failed first is no echo."""
    if error is None or callers_error is None or callers_error.error_pattern is None:
        return
    if error.start_us - _SLACK_US <= callers_error.start_us:
        callers_error.error_pattern = None
        callers_error.cause_id = error.id


def _moves_of(trace: list[_Row]) -> list[Move]:
    """A part for which no session was named has its root's id as one. It joins its caller's, or else the trace's."""
    roots = _roots(trace)
    by_id = {entry.id: entry for entry in trace}
    root_ids = {root.id for root in roots}
    named = {root.session_id: root for root in roots if root.session_id not in root_ids}
    fallback = None
    if len(named) == 1:
        (fallback,) = named.values()
    elif not named:
        fallback = min(roots, key=lambda root: root.caller_id is not None, default=None)
    new_ids: dict[str, str] = {}
    for root in roots:
        if root.session_id != root.id:  # it may have moved before, and rows that came since must follow
            new_ids[root.id] = root.session_id
            continue
        host = by_id.get(root.caller_id or "")
        if host is None or new_ids.get(host.session_id, host.session_id) in root_ids:
            host = fallback or host
        if host is None or host.session_id == root.id or (host.process_id == root.process_id and not root.caller_id):
            continue
        if None in (root.team, host.team) or root.team == host.team:  # two tenants never share a session
            new_ids[root.id] = host.session_id
    return whole_moves(new_ids)


def whole_moves(new_ids: Mapping[str, str]) -> list[Move]:
    """A session that moves into one that moves on goes all the way. Those in a circle stay."""
    moves = []
    for old_id, new_id in new_ids.items():
        passed = {old_id}
        while new_id in new_ids and new_id not in passed:
            passed.add(new_id)
            new_id = new_ids[new_id]
        if new_id not in new_ids:
            moves.append((old_id, new_id))
    return moves
