"""The page that shows one session, each turn as a waterfall."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime

import streamlit as st

from agent_otel._dashboard import markup
from agent_otel._dashboard.markup import Html, tag
from agent_otel._model.values import Json, as_text, cut
from agent_otel._readers.formatting import after_name, clock, depth_first, dollars, duration, has_spent, tokens
from agent_otel._readers.store_access import FACT_TYPES
from agent_otel.store import EventRecord, OperationRecord, SessionDetail, TelemetryStore

_MAX_ENTRIES = 2000
_MAX_ERRORS = 20
_MAX_INDENT = 12
_MAX_VALUE_LENGTH = 4000
_COLOURS = {"agent": markup.BLUE, "workflow": markup.BLUE, "model": markup.PURPLE, "tool": markup.GREEN}


def session(store: TelemetryStore) -> None:
    if "id" not in st.query_params:
        st.query_params["id"] = next((latest.id for latest in store.list_sessions(limit=1)), "")
    detail = store.get_session_detail(st.query_params["id"], limit=_MAX_ENTRIES)
    record = detail.session
    st.header("Session")
    described = {
        "team": record.team,
        "project": record.project,
        "profile": record.profile,
        "fork of": record.forked_from,
    }
    pairs = [*described.items(), *record.labels.items(), *record.metadata.items()]
    about = "".join(f" · {key}: {cut(as_text(value), 200)}" for key, value in pairs if value is not None)
    markup.show(
        markup.session_link(record.id), " · ", markup.status(record.status), f" · {clock(record.started_at)}{about}"
    )
    markup.tiles(
        {"Turns": f"{record.turn_count:,}", "Tool calls": f"{record.tool_calls:,}", **markup.spend_figures(record)}
    )
    markup.show(*_turns(detail))
    if not detail.is_complete:
        st.caption(f"The first {_MAX_ENTRIES:,} entries. `agent-otel events --session` shows the latest.")
    _errors(store, [event for event in detail.events if event.type == "error"])


def _turns(detail: SessionDetail) -> Iterator[Html]:
    operations = defaultdict[str | None, list[OperationRecord]](list)
    facts = defaultdict(list)
    turn_ids = {turn.id for turn in detail.turns}
    operation_ids = {operation.id for operation in detail.operations}
    for operation in detail.operations:
        operations[operation.turn_id if operation.turn_id in turn_ids else None].append(operation)
    for event in (event for event in detail.events if event.type in FACT_TYPES):
        facts[event.operation_id if event.operation_id in operation_ids else None].append(event)
    for turn in detail.turns:
        title = f"Turn {turn.index + 1}"
        if turn.input is not None:
            title += f": {cut(as_text(turn.input), _MAX_VALUE_LENGTH)}"
        yield tag("h3", title)
        yield from _waterfall(operations[turn.id], facts)
    if operations[None] or facts[None]:
        yield tag("h3", "Outside any turn" if detail.turns else "Operations")
        yield from _waterfall(operations[None], facts)
        yield from (_fact(event, 0, None) for event in facts[None])


def _waterfall(operations: Sequence[OperationRecord], facts: Mapping[str | None, list[EventRecord]]) -> Iterator[Html]:
    if not operations:
        return
    records: list[OperationRecord | _Beneath] = list(operations)
    records += [_Beneath(event) for record in operations for event in facts.get(record.id, ())]
    records.sort(key=lambda record: record.started_at)
    ends = {operation.id: _end_of(operation) for operation in operations}
    start = records[0].started_at
    whole = max((max(*ends.values(), records[-1].started_at) - start).total_seconds(), 1e-6)
    for record, depth in depth_first(records):
        offset = (record.started_at - start).total_seconds() / whole
        if isinstance(record, _Beneath):
            yield _fact(record.event, depth, markup.bar(offset, 0, markup.AMBER))
        else:
            colour = _COLOURS.get(record.kind, markup.GREY)
            if record.status == "error":
                colour = markup.RED
            yield _operation(
                record, depth, markup.bar(offset, (ends[record.id] - record.started_at).total_seconds() / whole, colour)
            )


def _end_of(operation: OperationRecord) -> datetime:
    if operation.ended_at is not None:
        return operation.ended_at
    if operation.status == "running":
        return datetime.now(UTC)
    return operation.started_at


class _Beneath:
    """An event such as a decision, placed in the tree as a child of its operation."""

    def __init__(self, event: EventRecord) -> None:
        self.event = event
        self.id = event.id
        self.parent_id = event.operation_id
        self.started_at = event.timestamp


def _operation(operation: OperationRecord, depth: int, bar: Html) -> Html:
    figures = [duration(operation.duration_ms), "", ""]
    if has_spent(operation):
        figures[1:] = f"{tokens(operation)} tok", dollars(operation)
    name = [operation.name]
    if operation.status != "ok":
        name += [" ", markup.status(operation.status)]
    error = ": ".join(filter(None, (operation.error_type, operation.error_message))) or None
    content: dict[str, Json] = {"arguments": operation.arguments, "result": operation.result, "error": error}
    content |= {"tokens": dict(operation.usage) or None, "trace id": operation.trace_id}
    return _row(operation.kind, name, depth, bar, figures, content)


def _fact(event: EventRecord, depth: int, bar: Html | None) -> Html:
    return _row(event.type, [event.name, cut(after_name(event), 200)], depth, bar, [], event.fields)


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
    if not isinstance(value, str):
        value = json.dumps(value, indent=2, ensure_ascii=False)
    return cut(value, _MAX_VALUE_LENGTH)


def _errors(store: TelemetryStore, errors: list[EventRecord]) -> None:
    """Show each error with its causes. An error that only passed up from another is left out."""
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
