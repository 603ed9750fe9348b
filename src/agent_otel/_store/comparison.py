"""Compares groups of runs: how often they fail, how long they take, what they cost and how they score."""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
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


class _Side:
    """The runs that have one key."""

    def __init__(self) -> None:
        self.first_us = 2**63
        self.open = 0
        self.failed = 0
        self.ended: list[int] = []  # their traces' numbers
        self.durations_us: list[int] = []
        self.scores = defaultdict[str, list[float]](list)


def compare(query: Query, where: Where, by: Grouping) -> list[ComparisonGroup]:
    """In the order in which they first appeared. By model, a run counts for each model that it used."""
    sides = _sides(query.connection, where, by)
    ended = list(chain.from_iterable(side.ended for side in sides.values()))
    costs = query.costs.costs_of(query.connection, "trace_number", ended)
    groups = (_group(key, side, costs) for key, side in sides.items())
    return sorted(groups, key=lambda group: (group.first_seen, group.key or ""))


def _sides(connection: Connection, where: Where, by: Grouping) -> Mapping[str | None, _Side]:
    """The runs are grouped here, since the database would first sort them."""
    sides = defaultdict[str | None, _Side](_Side)
    sides_with = functools.cache(lambda value: [sides[key] for key in _keys_of(value, by)])
    sides_of_runs: dict[int, list[_Side]] = {}
    column = "models" if by.name == "model" else by.column
    sql = f"SELECT {column}, trace_number, status = 'error', start_us, {OF_RUNS.duration} FROM {RUNS} WHERE {where.sql}"
    for value, number, has_failed, start_us, duration_us in connection.each_row(sql, where.values):
        own_sides = sides_of_runs[number] = sides_with(value)
        for side in own_sides:
            if start_us < side.first_us:
                side.first_us = start_us
            if has_failed is None:
                side.open += 1
            else:
                side.ended.append(number)
                side.failed += has_failed
            if duration_us is not None:
                side.durations_us.append(duration_us)
    sql = f"SELECT trace_number, name, score FROM {ENTRIES} WHERE score IS NOT NULL AND hidden_us IS NULL"
    for number, scorer, score in connection.each_row(sql):
        for side in sides_of_runs.get(number, ()):
            side.scores[scorer].append(score)
    return sides


def _keys_of(value: Any, by: Grouping) -> Sequence[str | None]:
    if by.name == "model" and value is not None:
        return models_in(value)
    return [by.convert(value) if by.convert else value]


def _group(key: str | None, side: _Side, costs: Costs) -> ComparisonGroup:
    durations = sorted([duration_us / 1000 for duration_us in side.durations_us])
    known = sorted([costs.known.get(number, 0.0) for number in side.ended if number not in costs.incomplete])
    return ComparisonGroup(
        key=key,
        runs=len(side.ended) + side.open,
        ended_runs=len(side.ended),
        failed_runs=side.failed,
        error_rate=side.failed / len(side.ended) if side.ended else None,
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
