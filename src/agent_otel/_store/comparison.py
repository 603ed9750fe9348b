"""Compares groups of runs: how often they fail, how long they take, what they cost and how they score."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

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

_Scores = Mapping[int, list[tuple[str, float]]]  # by trace: each scorer, with its value


class _Side:
    """The runs that have one key, by their traces' numbers."""

    def __init__(self) -> None:
        self.ended: list[int] = []
        self.open: list[int] = []
        self.failed = 0
        self.starts_us: list[int] = []
        self.durations_us: list[int] = []


def compare(query: Query, where: Where, by: Grouping) -> list[ComparisonGroup]:
    """In the order in which they first appeared. By model, a run counts for each model that it used."""
    sides = _sides(query.connection, where, by)
    ended = [number for side in sides.values() for number in side.ended]
    costs = query.costs.costs_of(query.connection, "trace_number", ended)
    scores = _scores_by_trace(query.connection)
    groups = (_group(key, side, costs, scores) for key, side in sides.items())
    return sorted(groups, key=lambda group: (group.first_seen, group.key or ""))


def _sides(connection: Connection, where: Where, by: Grouping) -> Mapping[str | None, _Side]:
    """They are grouped here, since the database would first sort them."""
    sides = defaultdict[str | None, _Side](_Side)
    by_value: dict[Any, list[_Side]] = {}
    column = "models" if by.name == "model" else by.column
    sql = f"SELECT {column}, trace_number, status = 'error', start_us, {OF_RUNS.duration} FROM {RUNS} WHERE {where.sql}"
    for value, number, has_failed, start_us, duration_us in connection.each_row(sql, where.values):
        if value not in by_value:
            by_value[value] = [sides[key] for key in _keys_of(value, by)]
        for side in by_value[value]:
            side.starts_us.append(start_us)
            if has_failed is None:
                side.open.append(number)
            else:
                side.ended.append(number)
                side.failed += has_failed
            if duration_us is not None:
                side.durations_us.append(duration_us)
    return sides


def _scores_by_trace(connection: Connection) -> _Scores:
    scores = defaultdict[int, list[tuple[str, float]]](list)
    sql = f"SELECT trace_number, name, score FROM {ENTRIES} WHERE score IS NOT NULL AND hidden_us IS NULL"
    for number, scorer, value in connection.each_row(sql):
        scores[number].append((scorer, value))
    return scores


def _keys_of(value: Any, by: Grouping) -> Sequence[str | None]:
    if by.name == "model" and value is not None:
        return models_in(value)
    return [by.convert(value) if by.convert else value]


def _group(key: str | None, side: _Side, costs: Costs, scores: _Scores) -> ComparisonGroup:
    durations = sorted([duration_us / 1000 for duration_us in side.durations_us])
    known = sorted([costs.known.get(number, 0.0) for number in side.ended if number not in costs.incomplete])
    by_scorer = defaultdict[str, list[float]](list)
    for number in filter(scores.__contains__, side.ended + side.open):
        for scorer, value in scores[number]:
            by_scorer[scorer].append(value)
    return ComparisonGroup(
        key=key,
        runs=len(side.starts_us),
        ended_runs=len(side.ended),
        failed_runs=side.failed,
        error_rate=side.failed / len(side.ended) if side.ended else None,
        p50_ms=percentile(durations, 50),
        p95_ms=percentile(durations, 95),
        costed_runs=len(known),
        p50_cost_usd=percentile(known, 50),
        p95_cost_usd=percentile(known, 95),
        scores={name: _mean_of(values) for name, values in sorted(by_scorer.items())},
        first_seen=from_micros(min(side.starts_us)),
    )


def _mean_of(values: list[float]) -> MeanScore:
    mean = math.fsum(values) / len(values)
    stdev = None
    if len(values) > 1:
        stdev = math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)
    return MeanScore(mean=mean, count=len(values), stdev=stdev)
