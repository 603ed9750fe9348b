"""The query for runs, errors, latency and spend over time."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Unpack

from agent_otel._model.times import from_micros
from agent_otel._store.costs import Total
from agent_otel._store.filters import Filters, where_on_calls
from agent_otel._store.orders import OF_RUNS
from agent_otel._store.reader import TelemetryStore
from agent_otel._store.records import Spend
from agent_otel._store.statistics import percentile
from agent_otel._store.tables import DAY_US, ENTRIES, HOUR_US, PERIOD_US, RUNS

_WIDTHS = {"minute": HOUR_US // 60, "hour": HOUR_US, "day": DAY_US, "week": 7 * DAY_US}
_SINCE_MONDAY_US = 3 * DAY_US  # 1970 began on a Thursday


@dataclass(frozen=True, kw_only=True)
class Bucket(Spend):
    """The totals of one minute, hour, day or week.

    Runs and requests count in the bucket where they started.
    """

    start: datetime
    runs: int
    failed_runs: int
    errors: int  # each where it arose, as in `find_errors`, whether or not its run failed
    p50_ms: float | None  # of the runs that have a duration; exact, by nearest rank
    p95_ms: float | None
    requests: int


def timeline(
    store: TelemetryStore, by: Literal["minute", "hour", "day", "week"] = "day", **filters: Unpack[Filters]
) -> list[Bucket]:
    """The minutes, hours, days or weeks, in UTC, in which anything happened; the earliest first.

    The spend is that of `get_cost_summary`, so it includes what was rewound. By minute it is summed call by call,
    which suits a short period only.
    """
    if by not in _WIDTHS:
        raise ValueError(f"by={by!r} is not valid: expected minute, hour, day or week")
    width_us = _WIDTHS[by]
    bucket_number = f"(start_us + {_SINCE_MONDAY_US}) / {width_us}"
    with store._query() as query:
        connection = query.connection
        active = query.active(filters)
        where = query.on_entries(active)
        matching = query.on_runs(active)
        runs = connection.rows(
            f"""SELECT {bucket_number}, CASE WHEN status = 'error' THEN 1 ELSE 0 END, {OF_RUNS.duration}
            FROM {RUNS} WHERE {matching.sql}""",
            matching.values,
        )
        errors: dict[int, int] = dict(
            connection.rows(
                f"""SELECT {bucket_number}, COUNT(*) FROM {ENTRIES}
                WHERE error_pattern IS NOT NULL AND {where.sql} GROUP BY 1""",
                where.values,
            )
        )
        if width_us < PERIOD_US:
            totals = query.costs.totals_of_calls(connection, where_on_calls(query.database, active), [bucket_number])
        else:
            totals = query.costs.totals_by(query.database, connection, active, [bucket_number])
    spent = {row[0]: Total._make(row[1:]) for row in totals}
    started = Counter(run[0] for run in runs)
    failed = Counter(run[0] for run in runs if run[1])
    durations = defaultdict[int, list[float]](list)
    for number, _, duration_us in runs:
        if duration_us is not None:
            durations[number].append(duration_us / 1000)
    buckets = []
    for number in sorted({*started, *errors, *spent}):
        ordered = sorted(durations[number])
        total = spent.get(number, Total())
        bucket = Bucket(
            start=from_micros(number * width_us - _SINCE_MONDAY_US),
            runs=started[number],
            failed_runs=failed[number],
            errors=errors.get(number, 0),
            p50_ms=percentile(ordered, 50),
            p95_ms=percentile(ordered, 95),
            requests=total.requests,
            **total.as_fields(),
        )
        buckets.append(bucket)
    return buckets
