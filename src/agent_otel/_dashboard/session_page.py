"""One session, turn by turn."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime

import streamlit as st

from agent_otel._dashboard import markup
from agent_otel._dashboard.markup import Html, tag
from agent_otel._model.values import Json, as_text, cut
from agent_otel._readers.formatting import clock, depth_first, dollars, duration
from agent_otel._readers.store_access import FACT_TYPES
from agent_otel.store import EventRecord, OperationRecord, SessionDetail, TelemetryStore

_MAX_ENTRIES = 2000
_MAX_ERRORS = 20
_MAX_INDENT = 12
_MAX_VALUE_LENGTH = 4000
_COLOURS = {"agent": markup.BLUE, "workflow": markup.BLUE, "model": markup.PURPLE, "tool": markup.GREEN}


def session(store: TelemetryStore) -> None:
    if "id" not in st.query_params:
        st.query_params["id"] = next((it.id for it in store.list_sessions(limit=1)), "")
    detail = store.get_session_detail(st.query_params["id"], limit=_MAX_ENTRIES)
    it = detail.session
    st.header("Session")
    described = {"team": it.team, "project": it.project, "profile": it.profile, "fork of": it.forked_from}
    pairs = [*described.items(), *it.labels.items(), *it.metadata.items()]
    about = "".join(f" · {key}: {cut(as_text(value), 200)}" for key, value in pairs if value is not None)
    markup.show(markup.session_link(it.id), " · ", markup.status(it.status), f" · {clock(it.started_at)}{about}")
    counts = {"Turns": it.turn_count, "Tool calls": it.tool_calls, "Tokens in": it.input_tokens}
    figures = {label: f"{count:,}" for label, count in (counts | {"Tokens out": it.output_tokens}).items()}
    markup.tiles(figures | {"Cost": dollars(it.cost_usd, it.unpriced_requests)})
    markup.show(*_turns(detail))
    if not detail.is_complete:
        st.caption(f"The first {_MAX_ENTRIES:,} entries. `agent-otel events --session` shows the latest.")
    _errors(store, [event for event in detail.events if event.type == "error"])


def _turns(detail: SessionDetail) -> Iterator[Html]:
    operations, facts = defaultdict[str | None, list[OperationRecord]](list), defaultdict(list)
    turn_ids, operation_ids = {it.id for it in detail.turns}, {it.id for it in detail.operations}
    for operation in detail.operations:
        operations[operation.turn_id if operation.turn_id in turn_ids else None].append(operation)
    for event in (event for event in detail.events if event.type in FACT_TYPES):
        facts[event.operation_id if event.operation_id in operation_ids else None].append(event)
    for turn in detail.turns:
        said = "" if turn.input is None else f": {cut(as_text(turn.input), _MAX_VALUE_LENGTH)}"
        yield tag("h3", f"Turn {turn.index + 1}{said}")
        yield from _waterfall(operations[turn.id], facts)
    if operations[None] or facts[None]:
        yield tag("h3", "Outside any turn" if detail.turns else "Operations")
        yield from _waterfall(operations[None], facts)
        yield from (_fact(event, 0, None) for event in facts[None])


def _waterfall(operations: Sequence[OperationRecord], facts: Mapping[str | None, list[EventRecord]]) -> Iterator[Html]:
    if not operations:
        return
    records: list[OperationRecord | _Beneath] = list(operations)
    records += [_Beneath(event) for it in operations for event in facts.get(it.id, ())]
    records.sort(key=lambda it: it.started_at)
    ends = {it.id: it.ended_at or (datetime.now(UTC) if it.status == "running" else it.started_at) for it in operations}
    start = records[0].started_at
    whole = max((max(*ends.values(), records[-1].started_at) - start).total_seconds(), 1e-6)
    for it, depth in depth_first(records):
        offset = (it.started_at - start).total_seconds() / whole
        if isinstance(it, _Beneath):
            yield _fact(it.event, depth, markup.bar(offset, 0, markup.AMBER))
        else:
            colour = markup.RED if it.status == "error" else _COLOURS.get(it.kind, markup.GREY)
            yield _operation(
                it, depth, markup.bar(offset, (ends[it.id] - it.started_at).total_seconds() / whole, colour)
            )


class _Beneath:
    """A fact, as a child of its operation."""

    def __init__(self, event: EventRecord) -> None:
        self.event, self.id, self.parent_id, self.started_at = event, event.id, event.operation_id, event.timestamp


def _operation(it: OperationRecord, depth: int, bar: Html) -> Html:
    figures = [duration(it.duration_ms), "", ""]
    if it.usage or it.cost_usd:
        figures[1:] = f"{it.input_tokens + it.output_tokens:,} tok", dollars(it.cost_usd)
    name = [it.name, *([" ", markup.status(it.status)] if it.status != "ok" else [])]
    error = ": ".join(filter(None, (it.error_type, it.error_message))) or None
    content: dict[str, Json] = {"arguments": it.arguments, "result": it.result, "error": error}
    content |= {"tokens": dict(it.usage) or None, "trace id": it.trace_id}
    return _row(it.kind, name, depth, bar, figures, content)


def _fact(it: EventRecord, depth: int, bar: Html | None) -> Html:
    chosen = f" → {as_text(it.fields['chosen'])}" if it.type == "decision" and "chosen" in it.fields else ""
    return _row(it.type, [it.name, cut(chosen, 200)], depth, bar, [], it.fields)


def _row(
    kind: str, name: Sequence[object], depth: int, bar: Html | None, figures: list[str], content: Mapping[str, Json]
) -> Html:
    indent = f"padding-left: {min(depth, _MAX_INDENT)}rem"
    title = tag("span", tag("span", f"{kind} ", class_="faint"), *name, style=indent)
    summary = tag("summary", title, bar, *(tag("span", figure, class_="figure") for figure in figures))
    parts = (
        tag("div", tag("span", key, class_="faint"), tag("pre", _readable(value)), style=indent)
        for key, value in content.items()
        if value is not None
    )
    return tag("details", summary, *parts)


def _readable(value: Json) -> str:
    return cut(value if isinstance(value, str) else json.dumps(value, indent=2, ensure_ascii=False), _MAX_VALUE_LENGTH)


def _errors(store: TelemetryStore, errors: list[EventRecord]) -> None:
    """One that only passed up from beneath has that one as its cause, and is not shown again."""
    ids = {error.id for error in errors}
    origins = [error for error in errors if error.cause_id not in ids]
    if origins:
        st.subheader("Errors and their causes")
        rows = (
            (
                tag("span", cut(": ".join(map(as_text, _failure_of(error))), 500), class_="error"),
                " → ".join(f"{cause.type} {cause.name or ''}" for cause in store.explain(error.id).chain[:-1]),
                clock(error.timestamp),
            )
            for error in origins[:_MAX_ERRORS]
        )
        markup.table(("Error", "Caused by", "Time"), rows, texts=2)
    if len(origins) > _MAX_ERRORS:
        st.caption(f"The first {_MAX_ERRORS} of {len(origins):,}. `agent-otel explain` gives the cause of any.")


def _failure_of(error: EventRecord) -> list[Json]:
    return [error.fields[key] for key in ("error_type", "error_message") if key in error.fields] or ["error"]
