"""`agent-otel show`: a session, a run or an operation as a tree, and what was said in it."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from agent_otel._analysis import capture_advice, trees
from agent_otel._cli import transcript, tree
from agent_otel._cli.options import StoreOption, opened
from agent_otel._cli.output import Format, FormatOption, fail, write, write_json, write_note, write_paragraph
from agent_otel._model.values import as_text, cut
from agent_otel._readers.formatting import clock, duration
from agent_otel._readers.store_access import NotFoundError, Spend
from agent_otel.store import EventRecord, OperationRecord, RunDetail, SessionDetail, TelemetryStore

_TEXT_LENGTH = 500


def show(
    session: Annotated[
        str | None,
        typer.Argument(
            metavar="ID", help="A session's, trace's or operation's id, or its start. By default the latest session."
        ),
    ] = None,
    messages: Annotated[
        bool, typer.Option("--messages", "-m", help="Also print the conversation, each message once.")
    ] = False,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Show a session or a run as a tree. It has time, tokens, cost, failures and scores."""
    with opened(store) as source:
        given_id = session or _latest_session(source)
        for show_one in (_show_session, _show_run, _show_operation):
            with contextlib.suppress(NotFoundError):
                show_one(source, given_id, messages, format)
                return
    fail(f"there is no session, run or operation {given_id!r}")


def _latest_session(source: TelemetryStore) -> str:
    latest = source.list_sessions(limit=1)
    if not latest:
        fail("the store holds no session yet")
    return latest[0].id


def _show_session(source: TelemetryStore, given_id: str, messages: bool, format: Format) -> None:
    detail = source.get_session_detail(given_id)
    if messages:
        detail = _with_messages(source, detail)
    if format is Format.json:
        write_json(detail)
    else:
        session = detail.session
        parts = [f"Session {session.id}", _place(session.team, session.project), _named("user", session.user)]
        parts += [_named("fork of", session.forked_from), session.status, clock(session.started_at), _spent(session)]
        _write_heading(parts, format)
        write()
        tree.write_tree(detail.turns, detail.operations, detail.events, format)
    if messages:
        _write_conversation(detail.operations, detail.events, format)
    if not detail.is_complete:
        write_note("The session goes on; `agent-otel events --session` shows the latest.", format)


def _with_messages(source: TelemetryStore, detail: SessionDetail) -> SessionDetail:
    spoken: dict[str, OperationRecord] = {}
    for trace_id in {operation.trace_id for operation in detail.operations if operation.trace_id}:
        with contextlib.suppress(NotFoundError):
            spoken |= {operation.id: operation for operation in source.get_run(trace_id).operations}
    operations = []
    for operation in detail.operations:
        if operation.id not in spoken:  # a fork shares it, and its source has been rewound since
            spoken[operation.id] = source.get_operation(operation.id, trace_id=operation.trace_id)
        operations.append(spoken[operation.id])
    return dataclasses.replace(detail, operations=tuple(operations))


def _show_run(source: TelemetryStore, given_id: str, messages: bool, format: Format) -> None:
    detail = source.get_run(given_id, messages=messages or format is not Format.json)
    if format is Format.json:
        write_json(detail)
    else:
        _write_run_heading(detail, format)
        write()
        tree.write_tree((), detail.operations, detail.events, format, with_ids=True)
    if messages:
        _write_conversation(detail.operations, detail.events, format)
    elif format is not Format.json:
        _write_pointer(detail.operations, format)
    if not detail.is_complete:
        write_note("The run goes on; `agent-otel events --trace-id` shows the latest.", format)


def _write_run_heading(detail: RunDetail, format: Format) -> None:
    run = detail.run
    _write_heading([f"Run {run.trace_id}", run.status, clock(run.started_at), duration(run.duration_ms)], format)
    parts = [f"Session {run.session_id}", _place(run.team, run.project), _named("user", run.user)]
    parts += [_named("release", run.release), *(f"{key}={value}" for key, value in run.labels.items()), _spent(run)]
    _write_heading(parts, format)
    ends = {"input": run.input, "output": detail.output}
    transcript.write_texts(
        [(label, cut(as_text(value), _TEXT_LENGTH)) for label, value in ends.items() if value is not None], format
    )


def _show_operation(source: TelemetryStore, given_id: str, messages: bool, format: Format) -> None:
    """An event's id stands for the operation that it happened in, or else for its run."""
    event = source.explain(given_id).event
    if event.operation_id is None or event.trace_id is None:
        if event.trace_id is not None:
            _show_run(source, event.trace_id, messages, format)
        else:
            _show_session(source, event.session_id or "", messages, format)
        return
    operation = source.get_operation(event.operation_id, trace_id=event.trace_id)
    if format is Format.json:
        write_json(operation)
        if messages:
            _write_conversation([operation], (), format)
        return
    run = source.get_run(event.trace_id)
    operations = _subtree(operation, run.operations)
    ids = {it.id for it in operations}
    events = [it for it in run.events if it.operation_id in ids]
    _write_heading([f"Operation {operation.id}", operation.status, clock(operation.started_at)], format)
    _write_heading([f"Run {operation.trace_id}", f"session {operation.session_id}"], format)
    write()
    tree.write_tree((), operations, events, format, with_ids=True)
    if messages:
        _write_conversation(operations, events, format)
        return
    if own := transcript.own_texts(operation, with_error=not tree.shows_error_of(operation, operations, events)):
        write()
        transcript.write_texts(own, format)
    _write_pointer(operations, format)


def _subtree(root: OperationRecord, operations: Sequence[OperationRecord]) -> list[OperationRecord]:
    within = {root.id}
    for operation, _ in trees.depth_first(operations):
        if operation.parent_id in within:
            within.add(operation.id)
    return [root, *(operation for operation in operations if operation.id in within and operation.id != root.id)]


def _write_conversation(operations: Sequence[OperationRecord], events: Sequence[EventRecord], format: Format) -> None:
    if format is not Format.json:
        transcript.write_conversation(operations, events, format)
    if advice := capture_advice.missing_content(operations):
        write_note(advice, format)


def _write_pointer(operations: Sequence[OperationRecord], format: Format) -> None:
    if advice := capture_advice.missing_content(operations):
        write_note(advice, format)
    if any(operation.input_messages or operation.output_messages for operation in operations):
        write_note("--messages prints the conversation.", format)


def _write_heading(parts: Iterable[str], format: Format) -> None:
    write_paragraph(" · ".join(filter(None, parts)), format)


def _place(team: str | None, project: str | None) -> str:
    return "/".join(filter(None, (team, project)))


def _named(label: str, value: str | None) -> str:
    if value is None:
        return ""
    return f"{label} {value}"


def _spent(spend: Spend) -> str:
    tokens_in, tokens_out, cost = tree.spend_cells(spend)
    return f"{tokens_in} tokens in, {tokens_out} out, {cost}"
