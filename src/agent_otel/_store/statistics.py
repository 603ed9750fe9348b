"""Queries that sum over many entries."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from agent_otel._db.database import Connection
from agent_otel._model.times import from_micros
from agent_otel._store.costs import CostCalculator, Total
from agent_otel._store.entry import CORE_EVENT_TYPES
from agent_otel._store.filters import Where
from agent_otel._store.records import AgentStats, CostGroup, CostSummary, ErrorGroup, ToolStats
from agent_otel._store.schema import DAY_US, ENTRIES

_PERIODS = ("day", "week", "month")
COST_GROUPINGS = ("model", "team", "project", "agent", "session", *_PERIODS)
_GROUPING_COLUMNS = {"session": "session_id", **dict.fromkeys(_PERIODS, "usage_day")}  # where the names differ


def cost_summary(connection: Connection, costs: CostCalculator, where: Where, group_by: Sequence[str]) -> CostSummary:
    columns = [_GROUPING_COLUMNS.get(name, name) for name in group_by]
    whole = Total()
    merged = defaultdict[tuple[Any, ...], Total](Total)
    for key, total in costs.totals_by(connection, where, columns).items():
        whole.add(total)
        named = zip(group_by, key, strict=True)
        merged[tuple(_period(name, value) if name in _PERIODS else value for name, value in named)].add(total)
    is_over_time = bool(group_by) and group_by[0] in _PERIODS
    ordered = sorted(merged.items(), key=lambda item: (item[0][0] if is_over_time else "", -item[1].cost, str(item[0])))
    groups = (
        CostGroup(key=dict(zip(group_by, key, strict=True)), requests=it.requests, **it.as_fields())
        for key, it in ordered
    )
    return CostSummary(requests=whole.requests, groups=tuple(groups), **whole.as_fields())


def _period(name: str, day: int) -> str:
    date = from_micros(day * DAY_US).date()
    if name == "month":
        return f"{date:%Y-%m}"
    if name == "week":
        date -= timedelta(days=date.weekday())
    return str(date)


def tool_stats(connection: Connection, where: Where) -> list[ToolStats]:
    rows = connection.rows(
        f"""SELECT name, status, COUNT(*), COUNT(duration_ms), SUM(duration_ms), MAX(duration_ms)
        FROM {ENTRIES} WHERE type = 'tool_call' AND {where.sql} GROUP BY agent, name, status""",
        where.values,
    )
    by_tool: defaultdict[str | None, list[tuple[Any, ...]]] = defaultdict(list)
    for name, *rest in rows:
        by_tool[name].append(tuple(rest))
    found = []
    for name, groups in by_tool.items():
        statuses = Counter[str | None]()
        for status, count, *_ in groups:
            statuses[status] += count
        stats = ToolStats(
            tool=name,
            calls=statuses.total(),
            errors=statuses["error"],
            success_rate=_ratio(statuses["ok"], statuses.total() - statuses[None]),
            avg_duration_ms=_ratio(sum(group[3] or 0 for group in groups), sum(group[2] for group in groups)),
            max_duration_ms=max((group[4] for group in groups if group[4] is not None), default=None),
        )
        found.append(stats)
    return sorted(found, key=lambda stats: (-stats.calls, stats.tool or ""))


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def agent_stats(connection: Connection, where: Where) -> list[AgentStats]:
    where = where.among("type", CORE_EVENT_TYPES)
    rows = connection.rows(
        f"SELECT agent, type, COUNT(*), AVG(duration_ms) FROM {ENTRIES} WHERE {where.sql} GROUP BY type, agent",
        where.values,
    )
    counts: defaultdict[str | None, Counter[str]] = defaultdict(Counter)
    averages = {(agent, event_type): average for agent, event_type, _, average in rows}
    for agent, event_type, count, _ in rows:
        counts[agent][event_type] = count
    found = (
        AgentStats(
            agent=agent,
            total_events=by_type.total(),
            tool_calls=by_type["tool_call"],
            llm_calls=by_type["llm_call"],
            decisions=by_type["decision"],
            delegations=by_type["delegation"],
            errors=by_type["error"],
            avg_tool_duration_ms=averages.get((agent, "tool_call")),
            avg_llm_duration_ms=averages.get((agent, "llm_call")),
        )
        for agent, by_type in counts.items()
    )
    return sorted(found, key=lambda stats: (-stats.total_events, stats.agent or ""))


def error_groups(connection: Connection, where: Where, limit: int) -> list[ErrorGroup]:
    rows = connection.rows(
        f"""SELECT error_pattern, error_type, agent, COUNT(*), MAX(start_us) FROM {ENTRIES}
        WHERE error_pattern IS NOT NULL AND {where.sql} GROUP BY 1, 2, 3 ORDER BY 4 DESC, 5 DESC LIMIT ?""",
        (*where.values, limit),
    )
    latest = f"SELECT id, error_pattern, error_type, agent FROM {ENTRIES} WHERE start_us = ? AND {where.sql}"
    return [
        ErrorGroup(
            message=pattern,
            error_type=error_type,
            agent=agent,
            count=count,
            last_seen=from_micros(last_us),
            last_event_id=next(
                key
                for key, *group in connection.rows(latest, (last_us, *where.values))
                if group == [pattern, error_type, agent]
            ),
        )
        for pattern, error_type, agent, count, last_us in rows
    ]
