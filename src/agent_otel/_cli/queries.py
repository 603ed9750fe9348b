"""Commands that list and sum."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

import typer

from agent_otel._cli.options import Filters, LimitOption, StoreOption, opened, with_filters
from agent_otel._cli.output import Format, FormatOption, write, write_json, write_table
from agent_otel._model.values import as_text, cut
from agent_otel._readers.formatting import clock, dollars, duration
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
    fields = event.fields
    if "error_type" in fields or "error_message" in fields:
        return ": ".join(as_text(fields[key]) for key in ("error_type", "error_message") if key in fields)
    if event.type == "llm_call":
        return f"{fields['input_tokens']} in, {fields.get('output_tokens', 0)} out" if "input_tokens" in fields else ""
    return ", ".join(f"{key}: {as_text(value)}" for key, value in fields.items() if key != "description")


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
            "id": lambda it: it.id,
            "started": lambda it: clock(it.started_at),
            "status": lambda it: it.status,
            "team": lambda it: it.team,
            "project": lambda it: it.project,
            "model": lambda it: it.model,
            "turns": lambda it: it.turn_count,
            "tools": lambda it: it.tool_calls,
            "errors": lambda it: it.errors,
            "tokens": lambda it: f"{it.input_tokens + it.output_tokens:,}",
            "cost": lambda it: dollars(it.cost_usd, it.unpriced_requests),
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
            "id": lambda it: it.id,
            "time": lambda it: clock(it.timestamp),
            "type": lambda it: it.type,
            "agent": lambda it: it.agent,
            "name": lambda it: cut(it.name or "", _DETAIL_LENGTH),
            "status": lambda it: None if it.type in FACT_TYPES else it.status,  # a refusal would read as `ok`
            "took": lambda it: duration(it.duration_ms),
            "detail": lambda it: cut(summary_of(it), _DETAIL_LENGTH),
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
            "agent": lambda it: it.agent or "(none)",
            "events": lambda it: it.total_events,
            "tool calls": lambda it: it.tool_calls,
            "llm calls": lambda it: it.llm_calls,
            "decisions": lambda it: it.decisions,
            "delegations": lambda it: it.delegations,
            "errors": lambda it: it.errors,
            "avg tool": lambda it: duration(it.avg_tool_duration_ms),
            "avg llm": lambda it: duration(it.avg_llm_duration_ms),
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
            "tool": lambda it: it.tool,
            "calls": lambda it: it.calls,
            "errors": lambda it: it.errors,
            "success": lambda it: "" if it.success_rate is None else f"{it.success_rate:.1%}",
            "avg": lambda it: duration(it.avg_duration_ms),
            "max": lambda it: duration(it.max_duration_ms),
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
            "id": lambda it: it.id,
            "took": lambda it: duration(it.duration_ms),
            "kind": lambda it: it.kind,
            "name": lambda it: it.name,
            "agent": lambda it: it.agent,
            "status": lambda it: it.status,
            "started": lambda it: clock(it.started_at),
            "session": lambda it: it.session_id,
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
            "count": lambda it: it.count,
            "last seen": lambda it: clock(it.last_seen),
            "latest": lambda it: it.last_event_id,
            "agent": lambda it: it.agent,
            "type": lambda it: it.error_type,
            "message": lambda it: it.message,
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

    def cells(it: CostGroup | CostSummary) -> list[str]:
        counts = (it.requests, it.input_tokens, it.cache_read_tokens, it.output_tokens, it.reasoning_tokens)
        return [*(f"{count:,}" for count in counts), dollars(it.cost_usd, it.unpriced_requests)]

    names = list(summary.groups[0].key) if summary.groups else [by]
    rows = [
        [*(value or "(none)" for value in group.key.values()), *cells(group)] for group in summary.groups if group.key
    ]
    total = ["total", *[""] * (len(names) - 1), *cells(summary)]
    write_table(
        [*(names or [""]), "requests", "input", "cached", "output", "reasoning", "cost"], [*rows, total], format
    )
    if summary.unpriced_requests:
        write()
        write(f"Requests with no known price: {summary.unpriced_requests:,}. OTEL_AGENT_PRICES can add one.")
