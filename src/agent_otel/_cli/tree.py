"""Prints turns, operations and events as one tree, with time, tokens and cost."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from agent_otel._analysis import trees
from agent_otel._cli import cells
from agent_otel._cli.layout import Fit
from agent_otel._cli.output import Format, write_table
from agent_otel._model.values import as_text, cut
from agent_otel._readers.formatting import after_name, dollars, duration, has_spent, score_value, summed, tokens
from agent_otel._readers.store_access import FACT_TYPES, Spend
from agent_otel.store import EventRecord, OperationRecord, TurnRecord

_TEXT_LENGTH = 60
_NOTE_LENGTH = 500
_MAX_INDENT = 20
_ID_LENGTH = 8


class _Line(NamedTuple):
    """One line of a tree: a turn, an operation, or an event such as a decision."""

    id: str
    parent_id: str | None
    at: datetime
    text: str
    milliseconds: float | None = None
    note: str = ""
    operation: OperationRecord | None = None


def write_tree(
    turns: Sequence[TurnRecord],
    operations: Sequence[OperationRecord],
    events: Sequence[EventRecord],
    format: Format,
    *,
    with_ids: bool = False,
) -> None:
    lines = [*map(_turn_line, turns), *_operation_lines(operations, events), *_event_lines(operations, events)]
    tree = list(trees.depth_first(sorted(lines, key=lambda line: line.at)))
    totals = _totals(tree)
    indent = "  "
    if format is Format.markdown:
        indent = "\u2003"  # an em space, since Markdown drops ordinary ones
    head = ["operation", "time", "tokens in", "out", "cost", "outcome"]
    if with_ids:
        head.insert(-1, "id")
    rows = []
    for line, depth in tree:
        row = [indent * min(depth, _MAX_INDENT) + line.text, duration(line.milliseconds)]
        row += totals.get(line.id, ("", "", ""))
        if with_ids:
            row.append(_short_id(line))
        rows.append([*row, cut(line.note, _NOTE_LENGTH)])
    write_table(head, rows, format, Fit(names=("operation",), prose="outcome"))


def spend_cells(spend: Spend) -> tuple[str, str, str]:
    return tokens(spend, spend.input_tokens), tokens(spend, spend.output_tokens), dollars(spend)


def shows_error_of(
    operation: OperationRecord, operations: Sequence[OperationRecord], events: Sequence[EventRecord]
) -> bool:
    """Whether the tree has the whole of its error's message. It may be cut, or reworded on its way up."""
    origins = trees.origins_of_failures(operations, events)
    notes = [cut(_outcome(it, True, None), _NOTE_LENGTH) for it in operations if it.id in origins]
    return any((operation.error_message or "") in note for note in notes)


def _short_id(line: _Line) -> str:
    if line.operation is None:
        return ""
    return line.id[:_ID_LENGTH]


def _totals(tree: Sequence[tuple[_Line, int]]) -> dict[str, tuple[str, str, str]]:
    parts = defaultdict[str | None, list[Spend]](list)  # an operation's own, and each child's total
    totals = {}
    for line, _ in reversed(tree):  # children before their parents
        if line.operation is not None and has_spent(line.operation):
            parts[line.id].append(line.operation)
        if parts[line.id]:
            total = summed(parts[line.id])
            totals[line.id] = spend_cells(total)
            parts[line.parent_id].append(total)
    return totals


def _turn_line(turn: TurnRecord) -> _Line:
    text = f"turn {turn.index + 1}"
    if turn.input is not None:
        text += f": {as_text(turn.input)}"
    milliseconds = None
    if turn.ended_at:
        milliseconds = (turn.ended_at - turn.started_at).total_seconds() * 1000
    return _Line(turn.id, None, turn.started_at, cut(text, _TEXT_LENGTH), milliseconds)


def _operation_lines(operations: Sequence[OperationRecord], events: Sequence[EventRecord]) -> Iterator[_Line]:
    """Where there are several services, each part's first operation names its own."""
    by_id = {operation.id: operation for operation in operations}
    has_services = len({operation.service for operation in operations} - {None}) > 1
    origins = trees.origins_of_failures(operations, events)
    stops = _stopping_limits(operations, events)
    for operation in operations:
        parent = by_id.get(operation.parent_id or "")
        text = cut(f"{operation.kind} {operation.name or ''}".rstrip(), _TEXT_LENGTH)
        if has_services and operation.service and (parent is None or parent.service != operation.service):
            text = f"[{cut(operation.service, _TEXT_LENGTH // 2)}] {text}"
        parent_id = operation.turn_id
        if parent is not None:
            parent_id = parent.id
        note = _outcome(operation, operation.id in origins, stops.get(operation.id))
        yield _Line(operation.id, parent_id, operation.started_at, text, operation.duration_ms, note, operation)


def _outcome(operation: OperationRecord, is_origin: bool, limit: str | None) -> str:
    if operation.status == "ok":
        return ""
    if operation.status == "refused" and limit is not None:
        return f"refused: {limit}"
    if operation.status == "error" and not is_origin:
        return "error ↑"
    return ": ".join(filter(None, (operation.status, operation.error_type, operation.error_message)))


def _stopping_limits(operations: Sequence[OperationRecord], events: Sequence[EventRecord]) -> dict[str, str | None]:
    """By operation, the first limit that stopped work within it."""
    parents = {operation.id: operation.parent_id for operation in operations}
    limits: dict[str, str | None] = {}
    for event in events:
        if event.type == "limit" and event.fields["action"] == "stop":
            operation_id = event.operation_id
            while operation_id is not None and operation_id not in limits:
                limits[operation_id] = event.name
                operation_id = parents.get(operation_id)
    return limits


def _event_lines(operations: Sequence[OperationRecord], events: Sequence[EventRecord]) -> Iterator[_Line]:
    facts = [event for event in events if event.type in FACT_TYPES]
    holders = trees.holders_of(facts, operations)
    for event in facts:
        text = f"{event.type}: {event.name}{after_name(event)}"
        note = ""
        if event.type in cells.SCORE_TYPES:
            text = f"{event.type}: {event.name} {score_value(event.fields)}".rstrip()
            note = as_text(event.fields.get("comment", ""))
        yield _Line(event.id, holders[event.id], event.timestamp, cut(text, _TEXT_LENGTH), note=note)
