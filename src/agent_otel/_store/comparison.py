"""Compares groups of runs: how often they fail, how long they take, what they cost and how they score."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.times import from_micros
from agent_otel._store.costs import Costs
from agent_otel._store.filters import Where
from agent_otel._store.groupings import Grouping
from agent_otel._store.orders import OF_RUNS
from agent_otel._store.query import Query
from agent_otel._store.records import ComparisonGroup, MeanScore
from agent_otel._store.statistics import percentile
from agent_otel._store.summaries import models_in
from agent_otel._store.tables import ENTRIES, RUNS

_Scores = Mapping[str, list[tuple[str, float]]]  # by trace: each scorer, with its value


class _Runs(NamedTuple):
    """Some runs that have one key. The lists are text, which is far quicker to fetch than a row for each run."""

    total: int
    failed: int
    first_us: int
    ended_ids: str | None
    open_ids: str | None
    durations_us: str | None


def compare(query: Query, where: Where, by: Grouping) -> list[ComparisonGroup]:
    """In the order in which they first appeared. By model, a run counts for each model that it used."""
    connection = query.connection
    column = "models" if by.name == "model" else by.column
    join = "string_agg" if connection.is_postgres else "group_concat"
    rows = connection.rows(
        f"""SELECT {column}, COUNT(*), COUNT(CASE WHEN status = 'error' THEN 1 END), MIN(start_us),
            {join}(CASE WHEN status IS NOT NULL THEN trace_id END, ' '),
            {join}(CASE WHEN status IS NULL THEN trace_id END, ' '),
            {join}(CAST({OF_RUNS.duration} AS TEXT), ' ')
        FROM {RUNS} WHERE {where.sql} GROUP BY 1""",
        where.values,
    )
    sides = defaultdict[str | None, list[_Runs]](list)
    for value, *runs in rows:
        for key in _keys_of(value, by):
            sides[key].append(_Runs(*runs))
    ended = {key: _items(runs.ended_ids for runs in side) for key, side in sides.items()}
    costs = query.costs.costs_of(connection, "trace_id", list(chain.from_iterable(ended.values())))
    scores = _scores_by_trace(connection)
    groups = (_group(key, side, ended[key], costs, scores) for key, side in sides.items())
    return sorted(groups, key=lambda group: (group.first_seen, group.key or ""))


def _items(lists: Iterable[str | None]) -> list[str]:
    return " ".join(filter(None, lists)).split()


def _scores_by_trace(connection: Connection) -> _Scores:
    scores = defaultdict[str, list[tuple[str, float]]](list)
    sql = f"SELECT trace_id, name, score FROM {ENTRIES} WHERE score IS NOT NULL AND hidden_us IS NULL"
    for trace_id, scorer, value in connection.each_row(sql):
        scores[trace_id].append((scorer, value))
    return scores


def _keys_of(value: Any, by: Grouping) -> Sequence[str | None]:
    if by.name == "model" and value is not None:
        return models_in(value)
    return [by.convert(value) if by.convert else value]


def _group(key: str | None, side: list[_Runs], ended: list[str], costs: Costs, scores: _Scores) -> ComparisonGroup:
    failed = sum(runs.failed for runs in side)
    durations = sorted([int(duration_us) / 1000 for duration_us in _items(runs.durations_us for runs in side)])
    known = sorted([costs.known.get(trace_id, 0.0) for trace_id in ended if trace_id not in costs.incomplete])
    by_scorer = defaultdict[str, list[float]](list)
    for trace_id in filter(scores.__contains__, ended + _items(runs.open_ids for runs in side)):
        for scorer, value in scores[trace_id]:
            by_scorer[scorer].append(value)
    return ComparisonGroup(
        key=key,
        runs=sum(runs.total for runs in side),
        ended_runs=len(ended),
        failed_runs=failed,
        error_rate=failed / len(ended) if ended else None,
        p50_ms=percentile(durations, 50),
        p95_ms=percentile(durations, 95),
        costed_runs=len(known),
        p50_cost_usd=percentile(known, 50),
        p95_cost_usd=percentile(known, 95),
        scores={name: _mean_of(values) for name, values in sorted(by_scorer.items())},
        first_seen=from_micros(min(runs.first_us for runs in side)),
    )


def _mean_of(values: list[float]) -> MeanScore:
    mean = math.fsum(values) / len(values)
    stdev = None
    if len(values) > 1:
        stdev = math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)
    return MeanScore(mean=mean, count=len(values), stdev=stdev)
