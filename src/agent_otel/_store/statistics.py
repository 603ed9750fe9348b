"""Queries that sum over many entries."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from agent_otel._db.database import Connection
from agent_otel._model.times import from_micros
from agent_otel._store.costs import Sums, merged, spend_fields, sum_of
from agent_otel._store.entry import CORE_EVENT_TYPES
from agent_otel._store.filters import Active, Where
from agent_otel._store.groupings import PERIODS, Grouping
from agent_otel._store.query import Query
from agent_otel._store.records import AgentStats, CostGroup, CostSummary, ErrorGroup, ToolStats
from agent_otel._store.tables import ENTRIES


def cost_summary(query: Query, active: Active, group_by: Sequence[Grouping]) -> CostSummary:
    rows = query.costs.totals_by(query.database, query.connection, active, [it.column for it in group_by])
    names = [grouping.name for grouping in group_by]
    length = len(names)
    if any(grouping.convert for grouping in group_by):
        rows = merged((*_keys(group_by, row), *row[length:]) for row in rows)
    whole = sum_of(rows)
    rows.reverse()  # each is let go as its group is made, which spares the garbage collector
    groups = [_cost_group(names, rows.pop()) for _ in range(len(rows))]
    groups.sort(key=lambda group: group.cost_usd or 0, reverse=True)
    if names and names[0] in PERIODS:
        groups.sort(key=lambda group: group.key[names[0]] or "")
    return CostSummary(requests=whole.requests, groups=tuple(groups), **whole.as_fields())


def _keys(group_by: Sequence[Grouping], row: Sums) -> list[Any]:
    return [it.convert(value) if it.convert else value for it, value in zip(group_by, row, strict=False)]


def _cost_group(names: Sequence[str], sums: Sums) -> CostGroup:
    """Made as `pickle` would make it. A frozen record's constructor takes a sixth of a summary by session."""
    fields = spend_fields(sums)
    fields["key"] = {names[0]: sums[0]} if len(names) == 1 else dict(zip(names, sums, strict=False))
    fields["requests"] = sums[len(names)]
    group = object.__new__(CostGroup)
    object.__setattr__(group, "__dict__", fields)
    return group


def percentile(ordered: Sequence[float], percent: int) -> float | None:
    """Exact, by nearest rank."""
    return ordered[math.ceil(len(ordered) * percent / 100) - 1] if ordered else None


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
    others = where.among("type", (entry_type for entry_type in CORE_EVENT_TYPES if entry_type != "error"))
    rows = connection.rows(
        f"SELECT agent, type, COUNT(*), AVG(duration_ms) FROM {ENTRIES} WHERE {others.sql} GROUP BY type, agent",
        others.values,
    )
    rows += connection.rows(
        f"""SELECT agent, 'error', COUNT(*), NULL FROM {ENTRIES}
        WHERE error_pattern IS NOT NULL AND {where.sql} GROUP BY 1""",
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
    if not rows:
        return []
    latest = {
        row[:4]: row[4:]
        for row in connection.rows(
            f"""SELECT error_pattern, error_type, agent, start_us, id, error_message, trace_id FROM {ENTRIES}
            WHERE start_us {connection.any_of} AND error_pattern || '' IS NOT NULL AND {where.sql}""",
            (connection.listed({row[4] for row in rows}), *where.values),
        )
    }
    groups = []
    for pattern, error_type, agent, count, last_us in rows:
        event_id, sample, trace_id = latest[pattern, error_type, agent, last_us]
        group = ErrorGroup(
            message=pattern,
            error_type=error_type,
            agent=agent,
            count=count,
            last_seen=from_micros(last_us),
            last_event_id=event_id,
            sample=sample,
            last_trace_id=trace_id,
        )
        groups.append(group)
    return groups
