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
from agent_otel._readers.formatting import clock, depth_first, dollars, duration
from agent_otel._readers.store_access import FACT_TYPES
from agent_otel.store import EventRecord, OperationRecord, SessionDetail, SessionRecord, TurnRecord

SessionArgument = Annotated[str, typer.Argument(help="A session's id, or the start of it.")]
_TEXT_LENGTH = 60
_MAX_INDENT = 20


class _Line(NamedTuple):
    id: str
    parent_id: str | None
    text: str
    milliseconds: float | None = None
    note: str = ""
    spend: OperationRecord | TurnRecord | None = None


def show(
    session: Annotated[str | None, typer.Argument(help="Its id, or the start of it. By default the latest.")] = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Show a session as a tree, with time, tokens and cost."""
    with opened(store) as source:
        latest = [] if session else source.list_sessions(limit=1)
        if not session and not latest:
            fail("the store holds no session yet")
        detail = source.get_session_detail(session or latest[0].id)
    if format is Format.json:
        write_json(detail)
        return
    write(escaped(_heading(detail.session), format))
    write()
    write_table(("operation", "time", "tokens in", "out", "cost", "outcome"), _rows(detail, format), format)
    if not detail.is_complete:
        write()
        write("The session goes on; `agent-otel events --session` shows the latest.")


def _heading(it: SessionRecord) -> str:
    where = "/".join(filter(None, (it.team, it.project)))
    totals = f"{it.input_tokens:,} tokens in, {it.output_tokens:,} out, {dollars(it.cost_usd, it.unpriced_requests)}"
    fork = it.forked_from and f"fork of {it.forked_from}"
    parts = (f"Session {it.id}", where, fork, it.status, clock(it.started_at), totals)
    return " · ".join(filter(None, parts))


def _rows(detail: SessionDetail, format: Format) -> Iterator[tuple[object, ...]]:
    tree = list(depth_first(_lines(detail)))
    # An operation shows the sum of all beneath it: tokens in and out, cost, priced and unpriced calls.
    sums = defaultdict[str | None, list[float]](lambda: [0] * 5)
    for line, _ in reversed(tree):
        if isinstance(own := line.spend, OperationRecord) and (own.usage or own.cost_usd):
            is_priced = own.cost_usd is not None
            added = (own.input_tokens, own.output_tokens, own.cost_usd or 0, is_priced, not is_priced)
            sums[line.id] = [a + b for a, b in zip(sums[line.id], added, strict=True)]
        sums[line.parent_id] = [a + b for a, b in zip(sums[line.parent_id], sums[line.id], strict=True)]
    for line, depth in tree:
        tokens_in, tokens_out, cost, priced, unpriced = sums[line.id]
        figures = (f"{tokens_in:,}", f"{tokens_out:,}", dollars(cost if priced else None, int(unpriced)))
        indent = ("\u2003" if format is Format.markdown else "  ") * min(depth, _MAX_INDENT)
        text = indent + cut(line.text, _TEXT_LENGTH)
        note = cut(line.note, _TEXT_LENGTH)
        yield text, duration(line.milliseconds), *(figures if priced or unpriced else ("", "", "")), note


def _lines(detail: SessionDetail) -> list[_Line]:
    timed = []
    for turn in detail.turns:
        took = (turn.ended_at - turn.started_at).total_seconds() * 1000 if turn.ended_at else None
        said = "" if turn.input is None else f": {as_text(turn.input)}"
        timed.append((turn.started_at, _Line(turn.id, None, f"turn {turn.index + 1}{said}", took)))
    ids = {operation.id for operation in detail.operations}
    for it in detail.operations:
        note = ": ".join(filter(None, (it.status, it.error_type, it.error_message))) if it.status != "ok" else ""
        parent_id = it.parent_id if it.parent_id in ids else it.turn_id
        timed.append((it.started_at, _Line(it.id, parent_id, f"{it.kind} {it.name or ''}", it.duration_ms, note, it)))
    for event in detail.events:
        if event.type in FACT_TYPES:
            chosen = (
                f" → {as_text(event.fields['chosen'])}" if event.type == "decision" and "chosen" in event.fields else ""
            )
            timed.append((event.timestamp, _Line(event.id, event.operation_id, f"{event.type}: {event.name}{chosen}")))
    return [line for _, line in sorted(timed, key=lambda pair: pair[0])]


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

    def row(it: EventRecord) -> tuple[object, ...]:
        return it.id, clock(it.timestamp), it.type, it.agent, it.name, cut(summary_of(it), 200)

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
