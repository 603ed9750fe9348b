"""The pages that list and sum: overview, sessions, cost and tools."""

from collections import defaultdict
from datetime import UTC, datetime
from typing import Literal

import streamlit as st

from agent_otel._dashboard import charts, markup, sidebar
from agent_otel._readers.formatting import clock, dollars, duration, left_out, percentage, summed, token_columns, tokens
from agent_otel._readers.store_access import timeline
from agent_otel.store import CostGroup, TelemetryStore

_PAGE_LENGTH = 50
_MAX_ROWS = 200
_MAX_SERIES = 8


def overview(store: TelemetryStore) -> None:
    st.header("Overview")
    filters = sidebar.filters(store)
    period: Literal["hour", "day"] = "day"
    if filters.get("since") in ("1h", "24h") or not store.events(limit=1, until="3d"):
        period = "hour"
    buckets = timeline(store, period, **filters)
    runs = sum(bucket.runs for bucket in buckets)
    failed = sum(bucket.failed_runs for bucket in buckets)
    markup.tiles(
        {
            "Runs": f"{runs:,}",
            "Failed runs": f"{failed / runs:.1%}" if runs else "none",
            "Errors": f"{sum(bucket.errors for bucket in buckets):,}",
            "Model requests": f"{sum(bucket.requests for bucket in buckets):,}",
            "Spend": dollars(summed(buckets)),
        }
    )
    left, right = st.columns(2)
    with left:
        points = [(bucket.start, "failed", bucket.failed_runs) for bucket in buckets]
        points += [(bucket.start, "others", bucket.runs - bucket.failed_runs) for bucket in buckets]
        charts.over_time("Runs", points, period, colours={"failed": markup.RED, "others": markup.BLUE})
        times = [
            (bucket.start, name, ms)
            for bucket in buckets
            for name, ms in (("p50", bucket.p50_ms), ("p95", bucket.p95_ms))
        ]
        colours = {"p50": markup.BLUE, "p95": markup.AMBER}
        charts.over_time("Latency of runs, ms", times, period, colours=colours, as_lines=True, number_format=",~f")
    with right:
        errors = [(bucket.start, "errors", bucket.errors) for bucket in buckets]
        charts.over_time("Errors, each where it arose", errors, period, colours={"errors": markup.RED})
        spent = [(bucket.start, "spend", bucket.cost_usd) for bucket in buckets]
        charts.over_time("Spend", spent, period, colours={"spend": markup.GREEN}, number_format="$,~f")
    st.caption(f"By {period}, in UTC.")
    st.subheader("Most frequent errors")
    groups = store.find_errors(limit=10, **filters)
    rows = (
        (group.error_type, group.message, group.agent, f"{group.count:,}", clock(group.last_seen)) for group in groups
    )
    markup.table(("Type", "Message", "Agent", "Count", "Last seen"), rows, texts=3)


def sessions(store: TelemetryStore) -> None:
    st.header("Sessions")
    filters = sidebar.filters(store, "status", "model")
    page = st.sidebar.number_input("Page", 1, 1_000_000, key=f"page {filters}")
    found = store.list_sessions(limit=_PAGE_LENGTH + 1, offset=(page - 1) * _PAGE_LENGTH, **filters)
    rows = (
        (
            *(
                markup.session_link(session.id),
                markup.status(session.status),
                session.team,
                session.project,
                session.model,
            ),
            *(clock(session.started_at), session.turn_count, session.tool_calls, session.errors),
            *(tokens(session), dollars(session)),
        )
        for session in found[:_PAGE_LENGTH]
    )
    head = ("Session", "Status", "Team", "Project", "Model", "Started", "Turns", "Tools", "Errors", "Tokens", "Cost")
    markup.table(head, rows, texts=5)
    if len(found) > _PAGE_LENGTH:
        st.caption(f"The most recently active first. There are more on page {page + 1}.")


def cost(store: TelemetryStore) -> None:
    st.header("Tokens and cost")
    filters = sidebar.filters(store, "model")
    left, right = st.columns(2)
    by = left.radio("By", ("model", "team", "project", "agent"), horizontal=True)
    period = right.radio("Period", ("day", "week", "month"), horizontal=True)
    summary = store.get_cost_summary([period, by], **filters)
    markup.tiles({"Requests": f"{summary.requests:,}", **markup.spend_figures(summary)})
    named = defaultdict[str, list[CostGroup]](list)
    dated = defaultdict[str, list[CostGroup]](list)
    for group in summary.groups:
        named[group.key[by] or "(none)"].append(group)
        dated[group.key[period] or ""].append(group)
    ranked = sorted(named.items(), key=lambda item: -sum(group.cost_usd or 0 for group in item[1]))
    points = defaultdict[tuple[datetime, str], float](float)
    for rank, (name, groups) in enumerate(ranked):
        for group in groups:
            start = datetime.fromisoformat(f"{group.key[period]}-01"[:10]).replace(tzinfo=UTC)
            if group.cost_usd is not None:
                points[start, name if rank < _MAX_SERIES else "(the rest)"] += group.cost_usd
    series = [(*key, value) for key, value in points.items()]
    charts.over_time(f"Cost by {period}, in UTC", series, period, number_format="$,~f")
    for title, rows in ((by, ranked), (period, sorted(dated.items(), reverse=True))):
        head = (title.capitalize(), "Requests", "Input", "Of it cached", "Output", "Of it reasoning", "Cost")
        markup.table(head, (_cost_row(*row) for row in rows[:_MAX_ROWS]), texts=1)
        _note_cut(len(rows))
    for note in left_out(summary):
        st.caption(note)


def _cost_row(name: str, groups: list[CostGroup]) -> tuple[str, ...]:
    total = summed(groups)
    return name, f"{sum(group.requests for group in groups):,}", *token_columns(total), dollars(total)


def _note_cut(count: int) -> None:
    if count > _MAX_ROWS:
        st.caption(f"The first {_MAX_ROWS} of {count:,}.")


def tools(store: TelemetryStore) -> None:
    st.header("Tools")
    found = store.get_tool_stats(**sidebar.filters(store))
    rows = (
        (
            *(row.tool, markup.bar(0, row.calls / found[0].calls, markup.BLUE), f"{row.calls:,}", f"{row.errors:,}"),
            percentage(row.success_rate),
            *(duration(row.avg_duration_ms), duration(row.max_duration_ms)),
        )
        for row in found[:_MAX_ROWS]
    )
    markup.table(("Tool", "Frequency", "Calls", "Errors", "Success", "Mean", "Longest"), rows, texts=2)
    _note_cut(len(found))
