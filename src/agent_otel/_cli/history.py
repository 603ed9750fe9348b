"""Commands that show a session's history or change it: `show`, `explain`, `fork`, `rewind` and `prune`."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import typer

from agent_otel._cli.options import StoreOption, YesOption, opened
from agent_otel._cli.output import Format, FormatOption, confirm, escaped, fail, report, write, write_json, write_table
from agent_otel._cli.queries import summary_of
from agent_otel._model.values import as_text, cut
from agent_otel._readers import store_access
from agent_otel._readers.formatting import after_name, clock, depth_first, dollars, duration, has_spent, summed, tokens
from agent_otel._readers.store_access import FACT_TYPES, Spend
from agent_otel.store import EventRecord, OperationRecord, SessionDetail, SessionRecord, TurnRecord

SessionArgument = Annotated[str, typer.Argument(help="A session's id, or the start of it.")]
_TEXT_LENGTH = 60
_MAX_INDENT = 20


class _Line(NamedTuple):
    """One line of a session's tree: a turn, an operation, or an event such as a decision."""

    id: str
    parent_id: str | None
    text: str
    milliseconds: float | None = None
    note: str = ""
    operation: OperationRecord | None = None


def show(
    session: Annotated[str | None, typer.Argument(help="Its id, or the start of it. By default the latest.")] = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Show a session as a tree, with time, tokens and cost."""
    with opened(store) as source:
        if not session:
            latest = source.list_sessions(limit=1)
            if not latest:
                fail("the store holds no session yet")
            session = latest[0].id
        detail = source.get_session_detail(session)
    if format is Format.json:
        write_json(detail)
        return
    write(escaped(_heading(detail.session), format))
    write()
    write_table(("operation", "time", "tokens in", "out", "cost", "outcome"), _rows(detail, format), format)
    if not detail.is_complete:
        write()
        write("The session goes on; `agent-otel events --session` shows the latest.")


def _heading(session: SessionRecord) -> str:
    parts = [f"Session {session.id}", "/".join(filter(None, (session.team, session.project)))]
    if session.forked_from:
        parts.append(f"fork of {session.forked_from}")
    tokens_in, tokens_out, cost = _spend_cells(session)
    totals = f"{tokens_in} tokens in, {tokens_out} out, {cost}"
    parts += [session.status, clock(session.started_at), totals]
    return " · ".join(filter(None, parts))


def _spend_cells(spend: Spend) -> tuple[str, str, str]:
    return tokens(spend, spend.input_tokens), tokens(spend, spend.output_tokens), dollars(spend)


def _rows(detail: SessionDetail, format: Format) -> Iterator[tuple[object, ...]]:
    tree = list(depth_first(_lines(detail)))
    parts = defaultdict[str | None, list[Spend]](list)  # an operation's own, and each child's total
    cells = {}
    for line, _ in reversed(tree):  # children before their parents
        if line.operation is not None and has_spent(line.operation):
            parts[line.id].append(line.operation)
        if parts[line.id]:
            total = summed(parts[line.id])
            cells[line.id] = _spend_cells(total)
            parts[line.parent_id].append(total)
    indent = "  "
    if format is Format.markdown:
        indent = "\u2003"  # an em space, since Markdown drops ordinary ones
    for line, depth in tree:
        text = indent * min(depth, _MAX_INDENT) + cut(line.text, _TEXT_LENGTH)
        yield text, duration(line.milliseconds), *cells.get(line.id, ("", "", "")), cut(line.note, _TEXT_LENGTH)


def _lines(detail: SessionDetail) -> list[_Line]:
    """A session's lines, in order of time."""
    operation_ids = {operation.id for operation in detail.operations}
    timed = [(turn.started_at, _turn_line(turn)) for turn in detail.turns]
    stops = _stopping_limits(detail)
    for operation in detail.operations:
        timed.append((operation.started_at, _operation_line(operation, operation_ids, stops.get(operation.id))))
    timed += [(event.timestamp, _event_line(event)) for event in detail.events if event.type in FACT_TYPES]
    return [line for _, line in sorted(timed, key=lambda pair: pair[0])]


def _stopping_limits(detail: SessionDetail) -> dict[str, str | None]:
    """By operation, the first limit that stopped work within it."""
    parents = {operation.id: operation.parent_id for operation in detail.operations}
    limits: dict[str, str | None] = {}
    for event in detail.events:
        if event.type == "limit" and event.fields["action"] == "stop":
            operation_id = event.operation_id
            while operation_id is not None and operation_id not in limits:
                limits[operation_id] = event.name
                operation_id = parents.get(operation_id)
    return limits


def _turn_line(turn: TurnRecord) -> _Line:
    text = f"turn {turn.index + 1}"
    if turn.input is not None:
        text += f": {as_text(turn.input)}"
    milliseconds = None
    if turn.ended_at:
        milliseconds = (turn.ended_at - turn.started_at).total_seconds() * 1000
    return _Line(turn.id, None, text, milliseconds)


def _operation_line(operation: OperationRecord, operation_ids: set[str], limit: str | None) -> _Line:
    note = ""
    if operation.status == "refused" and limit is not None:
        note = f"refused: {limit}"
    elif operation.status != "ok":
        note = ": ".join(filter(None, (operation.status, operation.error_type, operation.error_message)))
    parent_id = operation.parent_id
    if parent_id not in operation_ids:
        parent_id = operation.turn_id
    text = f"{operation.kind} {operation.name or ''}"
    return _Line(operation.id, parent_id, text, operation.duration_ms, note, operation)


def _event_line(event: EventRecord) -> _Line:
    return _Line(event.id, event.operation_id, f"{event.type}: {event.name}{after_name(event)}")


def explain(
    event: Annotated[str, typer.Argument(help="An event's or operation's id, or the start of it.")],
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Show why an event happened. That is its chain of causes, and the decisions on it."""
    with opened(store) as source:
        explanation = source.explain(event)
    if format is Format.json:
        write_json(explanation)
        return

    def row(cause: EventRecord) -> tuple[object, ...]:
        return cause.id, clock(cause.timestamp), cause.type, cause.agent, cause.name, cut(summary_of(cause), 200)

    head = ("id", "time", "type", "agent", "name", "detail")
    write_table(head, map(row, explanation.chain), format)
    if others := [decision for decision in explanation.decisions if decision not in explanation.chain]:
        for line in ("", "Other decisions along the way:", ""):
            write(line)
        write_table(head, map(row, others), format)


def fork(
    session: SessionArgument,
    at: Annotated[str | None, typer.Option(help="A time, or an event's id. By default now.")] = None,
    new_id: Annotated[str | None, typer.Option(help="The id of the fork.")] = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Branch off a new session. It shares the other's history up to a moment."""
    with opened(store, writes=True) as source:
        made = source.fork_session(session, at, new_id=new_id)
    report(made, f"Forked {made.forked_from} as {made.id}", format)


def rewind(
    session: SessionArgument,
    to: Annotated[str, typer.Option(help="A time, or an event's id. `now` undoes a rewind.")],
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Hide what a session did after a moment. Nothing is deleted."""
    with opened(store, writes=True) as source:
        rewound = source.rewind_session(session, to)
    report(rewound, f"Rewound {rewound.id} to {to}", format)


def prune(
    older_than: Annotated[str, typer.Option(help="A time such as 30d or 2026-03-08.")],
    yes: YesOption = False,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Delete the sessions that have been idle since before a moment."""
    with opened(store, writes=True) as source:
        if not yes and (count := store_access.prune(source, older_than, dry_run=True)):
            confirm(f"Delete {count:,} sessions?")
        count = store_access.prune(source, older_than)
    report({"deleted_sessions": count}, f"Deleted {count:,} sessions", format)
