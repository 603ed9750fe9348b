"""Compares groups of runs: how often they fail, how long they take, what they cost and how they score."""

import functools
import math
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from agent_otel._model.times import from_micros
from agent_otel._store.filters import Where
from agent_otel._store.groupings import Grouping
from agent_otel._store.orders import OF_RUNS
from agent_otel._store.query import Query
from agent_otel._store.records import ComparisonGroup, MeanScore
from agent_otel._store.statistics import percentile
from agent_otel._store.summaries import models_in
from agent_otel._store.tables import ENTRIES, RUNS


class _Side:
    """The runs that have one key."""

    def __init__(self) -> None:
        self.first_us = 2**63
        self.open = 0
        self.ended = 0
        self.failed = 0
        # Arrays, which the garbage collector need not walk.
        self.durations_ms = array("d")
        self.known_costs = array("d")
        self.scores = defaultdict[str, list[float]](list)


def compare(query: Query, where: Where, by: Grouping) -> list[ComparisonGroup]:
    """In the order in which they first appeared. By model, a run counts for each model that it used."""
    groups = (_group(key, side) for key, side in _sides(query, where, by).items())
    return sorted(groups, key=lambda group: (group.first_seen, group.key or ""))


def _sides(query: Query, where: Where, by: Grouping) -> Mapping[str | None, _Side]:
    """The runs are grouped here, since the database would first sort them."""
    connection = query.connection
    sides = defaultdict[str | None, _Side](_Side)
    sides_with = functools.cache(lambda value: [sides[key] for key in _keys_of(value, by)])
    sides_of_runs: dict[int, list[_Side]] = {}
    ended: list[int] = []
    column = "models" if by.name == "model" else by.column
    sql = f"SELECT {column}, trace_number, status = 'error', start_us, {OF_RUNS.duration} FROM {RUNS} WHERE {where.sql}"
    for value, number, has_failed, start_us, duration_us in connection.each_row(sql, where.values):
        own_sides = sides_of_runs[number] = sides_with(value)
        if has_failed is not None:
            ended.append(number)
        for side in own_sides:
            if start_us < side.first_us:
                side.first_us = start_us
            if has_failed is None:
                side.open += 1
            else:
                side.ended += 1
                side.failed += has_failed
            if duration_us is not None:
                side.durations_ms.append(duration_us / 1000)
    known, incomplete = query.costs.costs_of(connection, "trace_number", ended)
    for number in ended:
        if number not in incomplete:
            for side in sides_of_runs[number]:
                side.known_costs.append(known.get(number, 0.0))
    sql = f"SELECT trace_number, name, score FROM {ENTRIES} WHERE score IS NOT NULL AND hidden_us IS NULL"
    for number, scorer, score in connection.each_row(sql):
        for side in sides_of_runs.get(number, ()):
            side.scores[scorer].append(score)
    return sides


def _keys_of(value: Any, by: Grouping) -> Sequence[str | None]:
    if by.name == "model" and value is not None:
        return models_in(value)
    return [by.convert(value) if by.convert else value]


def _group(key: str | None, side: _Side) -> ComparisonGroup:
    durations = sorted(side.durations_ms)
    known = sorted(side.known_costs)
    return ComparisonGroup(
        key=key,
        runs=side.ended + side.open,
        ended_runs=side.ended,
        failed_runs=side.failed,
        error_rate=side.failed / side.ended if side.ended else None,
        p50_ms=percentile(durations, 50),
        p95_ms=percentile(durations, 95),
        costed_runs=len(known),
        p50_cost_usd=percentile(known, 50),
        p95_cost_usd=percentile(known, 95),
        scores={name: _mean_of(values) for name, values in sorted(side.scores.items())},
        first_seen=from_micros(side.first_us),
    )


def _mean_of(values: list[float]) -> MeanScore:
    mean = math.fsum(values) / len(values)
    stdev = None
    if len(values) > 1:
        stdev = math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)
    return MeanScore(mean=mean, count=len(values), stdev=stdev)
