"""The query for runs, errors, latency and spend over time."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Unpack

from agent_otel._model.times import from_micros
from agent_otel._store.costs import HOUR, Total
from agent_otel._store.filters import Filters
from agent_otel._store.reader import TelemetryStore
from agent_otel._store.records import Spend
from agent_otel._store.schema import DAY_US, ENTRIES, HOUR_US

_WIDTHS = {"hour": (HOUR_US, HOUR), "day": (DAY_US, "usage_day")}


@dataclass(frozen=True, kw_only=True)
class Bucket(Spend):
    """The totals of one hour or day.

    A run is a workflow or agent with no operation around it. Runs and requests count in the bucket where they started.
    """

    start: datetime
    runs: int
    failed_runs: int
    errors: int  # each where it arose, as in `find_errors`, whether or not its run failed
    p50_ms: float | None  # of the runs that have a duration; exact, by nearest rank
    p95_ms: float | None
    requests: int


def timeline(store: TelemetryStore, by: Literal["hour", "day"] = "day", **filters: Unpack[Filters]) -> list[Bucket]:
    """The hours or days, in UTC, in which anything happened; the earliest first.

    The spend is that of `get_cost_summary`, so it includes what was rewound.
    """
    if by not in _WIDTHS:
        raise ValueError(f"by={by!r} is not valid: expected hour or day")
    width_us, usage_column = _WIDTHS[by]
    with store._database.reading() as connection:
        where = store._where(connection, filters)
        runs = connection.rows(
            f"""SELECT start_us / {width_us}, CASE WHEN status = 'error' THEN 1 ELSE 0 END, duration_ms
            FROM {ENTRIES} WHERE type = 'run' AND {where.sql}""",
            where.values,
        )
        errors: dict[int, int] = dict(
            connection.rows(
                f"""SELECT start_us / {width_us}, COUNT(*) FROM {ENTRIES}
                WHERE error_pattern IS NOT NULL AND {where.sql} GROUP BY 1""",
                where.values,
            )
        )
        spent = store._costs.totals_by(connection, store._where_for_costs(connection, filters), [usage_column])
    started = Counter(run[0] for run in runs)
    failed = Counter(run[0] for run in runs if run[1])
    durations = defaultdict[int, list[float]](list)
    for number, _, duration_ms in runs:
        if duration_ms is not None:
            durations[number].append(duration_ms)
    buckets = []
    for number in sorted({*started, *errors, *(number for (number,) in spent)}):
        ordered = sorted(durations[number])
        total = spent.get((number,), Total())
        bucket = Bucket(
            start=from_micros(number * width_us),
            runs=started[number],
            failed_runs=failed[number],
            errors=errors.get(number, 0),
            p50_ms=_percentile(ordered, 50),
            p95_ms=_percentile(ordered, 95),
            requests=total.requests,
            **total.as_fields(),
        )
        buckets.append(bucket)
    return buckets


def _percentile(ordered: list[float], percent: int) -> float | None:
    return ordered[math.ceil(len(ordered) * percent / 100) - 1] if ordered else None
