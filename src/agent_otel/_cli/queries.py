"""Commands that list or sum what the store holds."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

import typer

from agent_otel._cli.options import Filters, LimitOption, StoreOption, opened, with_filters
from agent_otel._cli.output import Format, FormatOption, write, write_json, write_table
from agent_otel._model.values import as_text, cut
from agent_otel._readers.formatting import clock, dollars, duration, left_out, percentage, token_columns, tokens
from agent_otel._readers.store_access import FACT_TYPES
from agent_otel.store import CostGroup, CostSummary, EventRecord

T = TypeVar("T")
_DETAIL_LENGTH = 80


def show_records(records: Sequence[T], columns: dict[str, Callable[[T], object]], format: Format) -> None:
    if format is Format.json:
        write_json(records)
    elif records:
        write_table(list(columns), ([cell(record) for cell in columns.values()] for record in records), format)
    else:
        write("Nothing found.")


def summary_of(event: EventRecord) -> str:
    """An event's fields, on one line."""
    fields = event.fields
    if "error_type" in fields or "error_message" in fields:
        return ": ".join(as_text(fields[key]) for key in ("error_type", "error_message") if key in fields)
    if event.type != "llm_call":
        return ", ".join(f"{key}: {as_text(value)}" for key, value in fields.items() if key != "description")
    if "input_tokens" in fields:
        return f"{fields['input_tokens']} in, {fields.get('output_tokens', 0)} out"
    return ""


def _status_of(event: EventRecord) -> str | None:
    if event.type in FACT_TYPES:  # these have no outcome of their own: a refusal would read as `ok`
        return None
    return event.status


@with_filters
def sessions(
    filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal, limit: LimitOption = 20
) -> None:
    """List sessions, the most recent first."""
    with opened(store) as source:
        found = source.list_sessions(limit=limit, **filters)
    show_records(
        found,
        {
            "id": lambda session: session.id,
            "started": lambda session: clock(session.started_at),
            "status": lambda session: session.status,
            "team": lambda session: session.team,
            "project": lambda session: session.project,
            "model": lambda session: session.model,
            "turns": lambda session: session.turn_count,
            "tools": lambda session: session.tool_calls,
            "errors": lambda session: session.errors,
            "tokens": tokens,
            "cost": dollars,
        },
        format,
    )


@with_filters
def events(
    filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal, limit: LimitOption = 100
) -> None:
    """List the latest events."""
    with opened(store) as source:
        found = source.events(limit=limit, **filters)
    show_records(
        found,
        {
            "id": lambda event: event.id,
            "time": lambda event: clock(event.timestamp),
            "type": lambda event: event.type,
            "agent": lambda event: event.agent,
            "name": lambda event: cut(event.name or "", _DETAIL_LENGTH),
            "status": _status_of,
            "took": lambda event: duration(event.duration_ms),
            "detail": lambda event: cut(summary_of(event), _DETAIL_LENGTH),
        },
        format,
    )


@with_filters
def stats(filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal) -> None:
    """Count each agent's events."""
    with opened(store) as source:
        found = source.aggregate_stats(**filters)
    show_records(
        found,
        {
            "agent": lambda row: row.agent or "(none)",
            "events": lambda row: row.total_events,
            "tool calls": lambda row: row.tool_calls,
            "llm calls": lambda row: row.llm_calls,
            "decisions": lambda row: row.decisions,
            "delegations": lambda row: row.delegations,
            "errors": lambda row: row.errors,
            "avg tool": lambda row: duration(row.avg_tool_duration_ms),
            "avg llm": lambda row: duration(row.avg_llm_duration_ms),
        },
        format,
    )


@with_filters
def tools(filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal) -> None:
    """List tools by frequency, with their success rate and duration."""
    with opened(store) as source:
        found = source.get_tool_stats(**filters)
    show_records(
        found,
        {
            "tool": lambda row: row.tool,
            "calls": lambda row: row.calls,
            "errors": lambda row: row.errors,
            "success": lambda row: percentage(row.success_rate),
            "avg": lambda row: duration(row.avg_duration_ms),
            "max": lambda row: duration(row.max_duration_ms),
        },
        format,
    )


@with_filters
def slow(
    filters: Filters,
    threshold_ms: Annotated[float, typer.Option(help="Only those that took this long.")] = 0,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
    limit: LimitOption = 20,
) -> None:
    """List the slowest operations."""
    with opened(store) as source:
        found = source.find_slow_ops(threshold_ms, limit=limit, **filters)
    show_records(
        found,
        {
            "id": lambda operation: operation.id,
            "took": lambda operation: duration(operation.duration_ms),
            "kind": lambda operation: operation.kind,
            "name": lambda operation: operation.name,
            "agent": lambda operation: operation.agent,
            "status": lambda operation: operation.status,
            "started": lambda operation: clock(operation.started_at),
            "session": lambda operation: operation.session_id,
        },
        format,
    )


@with_filters
def errors(
    filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal, limit: LimitOption = 20
) -> None:
    """List errors, grouped by message. `explain` takes the id of the latest."""
    with opened(store) as source:
        found = source.find_errors(limit=limit, **filters)
    show_records(
        found,
        {
            "count": lambda group: group.count,
            "last seen": lambda group: clock(group.last_seen),
            "latest": lambda group: group.last_event_id,
            "agent": lambda group: group.agent,
            "type": lambda group: group.error_type,
            "message": lambda group: group.message,
        },
        format,
    )


@with_filters
def cost(
    filters: Filters,
    by: Annotated[str, typer.Option(help="Any of model, team, project, agent, session, day, week, month.")] = "model",
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Sum tokens and cost, at today's knowledge of the prices."""
    with opened(store) as source:
        summary = source.get_cost_summary(by, **filters)
    if format is Format.json:
        write_json(summary)
        return

    def cells(sums: CostGroup | CostSummary) -> list[str]:
        return [f"{sums.requests:,}", *token_columns(sums), dollars(sums)]

    names = [by]
    if summary.groups:
        names = list(summary.groups[0].key)
    rows = [
        [*(value or "(none)" for value in group.key.values()), *cells(group)] for group in summary.groups if group.key
    ]
    total = ["total", *[""] * (len(names) - 1), *cells(summary)]
    write_table(
        [*(names or [""]), "requests", "input", "cached", "output", "reasoning", "cost"], [*rows, total], format
    )
    for note in left_out(summary):
        write()
        write(note)
