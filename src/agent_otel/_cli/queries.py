"""Commands that list or sum what the store holds."""

from collections.abc import Callable
from typing import Annotated

import typer

from agent_otel._cli import cells
from agent_otel._cli.layout import Fit
from agent_otel._cli.options import (
    GROUP_KEYS,
    Filters,
    LimitOption,
    ReverseOption,
    ScorerOption,
    Sort,
    SortOption,
    StoreOption,
    opened,
    sort_of,
    with_filters,
)
from agent_otel._cli.output import Format, FormatOption, write_json, write_note, write_records, write_table
from agent_otel._model.values import cut
from agent_otel._readers.formatting import dollars, duration, left_out, percentage, token_columns, tokens
from agent_otel._readers.store_access import FACT_TYPES
from agent_otel.store import CostGroup, CostSummary, EventRecord, SessionRecord

_DETAIL_LENGTH = 80
_MESSAGE_LENGTH = 300


def _status_of(event: EventRecord) -> str | None:
    if event.type in FACT_TYPES:  # these have no outcome of their own: a refusal would read as `ok`
        return None
    if event.is_passed_up:
        return "passed up"
    return event.status


def _length_of(session: SessionRecord) -> str:
    if session.ended_at is None:
        return ""
    return duration((session.ended_at - session.started_at).total_seconds() * 1000)


@with_filters
def sessions(
    filters: Filters,
    sort: SortOption = None,
    reverse: ReverseOption = False,
    scorer: ScorerOption = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
    limit: LimitOption = 20,
) -> None:
    """List sessions, the most recent first."""
    order = sort_of(sort, scorer)
    with opened(store) as source:
        found = source.list_sessions(sort=order, reverse=reverse, scorer=scorer, limit=limit, **filters)
    columns: dict[str, Callable[[SessionRecord], object]] = {
        "id": lambda session: session.id,
        "started": lambda session: cells.moment(session.started_at, format),
        "status": lambda session: session.status,
        "team": lambda session: session.team,
        "project": lambda session: session.project,
        "user": lambda session: session.user,
        "models": lambda session: ", ".join(session.models) or session.model,
        "turns": lambda session: session.turn_count,
        "tools": lambda session: session.tool_calls,
        "errors": lambda session: session.errors,
        "tokens": tokens,
        "cost": dollars,
    }
    if order == Sort.duration:
        columns["took"] = _length_of
    if order == Sort.score:
        columns["scores"] = lambda session: cells.mean_scores(session.scores, scorer)
    spare = ("tools", "tokens", "project", "turns", "models", "team", "user")
    write_records(found, columns, format, Fit(spare, names=("team", "project", "user", "scores")))
    if order == Sort.score and (note := cells.about_unscored([session.scores for session in found], scorer)):
        write_note(note, format)


@with_filters
def events(
    filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal, limit: LimitOption = 100
) -> None:
    """List the latest events."""
    with opened(store) as source:
        found = source.events(limit=limit, **filters)
    write_records(
        found,
        {
            "id": lambda event: event.id,
            "time": lambda event: cells.moment(event.timestamp, format),
            "type": lambda event: event.type,
            "agent": lambda event: event.agent,
            "name": lambda event: cut(event.name or "", _DETAIL_LENGTH),
            "status": _status_of,
            "took": lambda event: duration(event.duration_ms),
            "detail": lambda event: cut(cells.summary_of(event), _DETAIL_LENGTH),
        },
        format,
        Fit(spare=("took", "agent"), names=("agent", "name"), prose="detail"),
    )


@with_filters
def stats(filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal) -> None:
    """Count each agent's events."""
    with opened(store) as source:
        found = source.aggregate_stats(**filters)
    write_records(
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
        Fit(spare=("delegations", "decisions"), names=("agent",)),
    )


@with_filters
def tools(filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal) -> None:
    """List tools by frequency, with their success rate and duration."""
    with opened(store) as source:
        found = source.get_tool_stats(**filters)
    write_records(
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
        Fit(names=("tool",)),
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
    write_records(
        found,
        {
            "id": lambda operation: operation.id,
            "took": lambda operation: duration(operation.duration_ms),
            "kind": lambda operation: operation.kind,
            "name": lambda operation: operation.name,
            "agent": lambda operation: operation.agent,
            "status": lambda operation: operation.status,
            "started": lambda operation: cells.moment(operation.started_at, format),
            "session": lambda operation: operation.session_id,
        },
        format,
        Fit(spare=("session", "agent"), names=("name", "agent")),
    )


@with_filters
def errors(
    filters: Filters, store: StoreOption = None, format: FormatOption = Format.terminal, limit: LimitOption = 20
) -> None:
    """List groups of like errors. Each has its latest message, whose id `show` and `explain` take."""
    with opened(store) as source:
        found = source.find_errors(limit=limit, **filters)
    write_records(
        found,
        {
            "count": lambda group: group.count,
            "last seen": lambda group: cells.moment(group.last_seen, format),
            "latest": lambda group: group.last_event_id,
            "agent": lambda group: group.agent,
            "type": lambda group: group.error_type,
            "message": lambda group: cut(group.sample or group.message, _MESSAGE_LENGTH),
        },
        format,
        Fit(names=("agent", "type"), prose="message"),
    )


@with_filters
def cost(
    filters: Filters,
    by: Annotated[str, typer.Option(metavar="KEYS", help=f"{GROUP_KEYS}; several with commas.")] = "model",
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Sum tokens and cost, at today's knowledge of the prices."""
    with opened(store) as source:
        summary = source.get_cost_summary(by, **filters)
    if format is Format.json:
        write_json(summary)
        return

    def figures(sums: CostGroup | CostSummary) -> list[str]:
        return [f"{sums.requests:,}", *token_columns(sums), dollars(sums)]

    names = [by]
    if summary.groups:
        names = list(summary.groups[0].key)
    rows = [
        [*(value or "(none)" for value in group.key.values()), *figures(group)] for group in summary.groups if group.key
    ]
    total = ["total", *[""] * (len(names) - 1), *figures(summary)]
    head = [*(names or [""]), "requests", "input", "cached", "output", "reasoning", "cost"]
    write_table(head, [*rows, total], format, Fit(spare=("reasoning", "cached"), names=names))
    for note in left_out(summary):
        write_note(note, format)
