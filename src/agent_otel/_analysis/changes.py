"""Says what changed from one side of a comparison to another, and claims no more than the counts allow."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from agent_otel._store.records import ComparisonGroup, MeanScore

MIN_COUNT = 30
MIN_COUNT_FOR_P95 = 100  # below it, the p95 is one of the five highest values
MIN_SHARE = 0.1
TOO_FEW = "too few to tell"
UNKNOWN = "unknown"
UNCLEAR = "no clear change"
NO_KEY = "(none)"
METHOD = (
    f"A reading needs {MIN_COUNT} values on each side, or {MIN_COUNT_FOR_P95} for a p95. Error rates and scores must "
    f"differ by more than chance explains, at 95%. Time and cost must differ by {MIN_SHARE:.0%}, and are not tested."
)

Unit = Literal["share", "ms", "usd", "score"]


@dataclass(frozen=True, kw_only=True)
class Difference:
    """One figure on both sides, how many values each comes from, and what may be said of it."""

    figure: str
    unit: Unit
    before: float | None
    after: float | None
    counts: tuple[int, int]
    reading: str


@dataclass(frozen=True, kw_only=True)
class Change:
    """One side against another."""

    key: str | None
    baseline: str | None
    summary: str
    differences: tuple[Difference, ...]


def changes(groups: Sequence[ComparisonGroup], baseline: str | None = None) -> list[Change]:
    """Each side against the baseline, or else against the one that appeared before it."""
    if baseline is not None:
        for base in groups:
            if (base.key or NO_KEY) == baseline:
                return [_change(base, group) for group in groups if group is not base]
        known = ", ".join(group.key or NO_KEY for group in groups[-10:]) or "none"
        raise ValueError(f"there is no side {baseline!r} to compare with; the latest are: {known}")
    if len(groups) > 2:
        groups = [group for group in groups if group.key is not None]
    return [_change(before, after) for before, after in itertools.pairwise(groups)]


def _change(before: ComparisonGroup, after: ComparisonGroup) -> Change:
    ended = (before.ended_runs, after.ended_runs)
    costed = (before.costed_runs, after.costed_runs)
    differences = [
        _error_rate(before, after),
        _measured("p50 time", "ms", before.p50_ms, after.p50_ms, ended),
        _measured("p95 time", "ms", before.p95_ms, after.p95_ms, ended, MIN_COUNT_FOR_P95),
        _measured("p50 cost", "usd", before.p50_cost_usd, after.p50_cost_usd, costed),
        _measured("p95 cost", "usd", before.p95_cost_usd, after.p95_cost_usd, costed, MIN_COUNT_FOR_P95),
    ]
    for name in sorted({*before.scores, *after.scores}):
        differences.append(_score(name, before.scores.get(name), after.scores.get(name)))
    return Change(key=after.key, baseline=before.key, summary=_summary(differences), differences=tuple(differences))


def _summary(differences: Sequence[Difference]) -> str:
    clear = [it for it in differences if it.reading not in (TOO_FEW, UNKNOWN, UNCLEAR)]
    if clear:
        return ", ".join(f"{it.reading} {it.figure}" for it in clear)
    if differences[0].reading != UNCLEAR:
        return "too few runs to tell"
    # A p95 that is left open is not worth the words where its p50 is read.
    unread = [it.figure for it in differences if it.reading != UNCLEAR and it.figure not in ("p95 time", "p95 cost")]
    if unread:
        return f"{UNCLEAR}, but too little is known of {', '.join(unread)}"
    return UNCLEAR


def _error_rate(before: ComparisonGroup, after: ComparisonGroup) -> Difference:
    counts = (before.ended_runs, after.ended_runs)
    if before.error_rate is None or after.error_rate is None:
        reading = UNKNOWN
    elif min(counts) < MIN_COUNT:
        reading = TOO_FEW
    elif _is_beyond_chance(before, after):
        reading = _direction(before.error_rate, after.error_rate)
    else:
        reading = UNCLEAR
    return Difference(
        figure="error rate",
        unit="share",
        before=before.error_rate,
        after=after.error_rate,
        counts=counts,
        reading=reading,
    )


def _is_beyond_chance(before: ComparisonGroup, after: ComparisonGroup) -> bool:
    """Fisher's exact test, two-sided, since failures are often too rare for a normal approximation."""
    failed = before.failed_runs + after.failed_runs
    every_way = _log_choose(before.ended_runs + after.ended_runs, failed)

    def chance_of(failed_after: int) -> float:
        ways = _log_choose(after.ended_runs, failed_after) + _log_choose(before.ended_runs, failed - failed_after)
        return math.exp(ways - every_way)

    fewer = range(max(failed - before.ended_runs, 0), after.failed_runs + 1)
    more = range(after.failed_runs, min(failed, after.ended_runs) + 1)
    return min(sum(map(chance_of, fewer)), sum(map(chance_of, more))) < 0.025


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def _score(name: str, before: MeanScore | None, after: MeanScore | None) -> Difference:
    counts = (before.count if before else 0, after.count if after else 0)
    if before is None or after is None:
        reading = UNKNOWN
    elif min(counts) < MIN_COUNT:
        reading = TOO_FEW
    elif _means_differ(before, after):
        reading = _direction(before.mean, after.mean)
    else:
        reading = UNCLEAR
    return Difference(
        figure=name,
        unit="score",
        before=before.mean if before else None,
        after=after.mean if after else None,
        counts=counts,
        reading=reading,
    )


def _means_differ(before: MeanScore, after: MeanScore) -> bool:
    """Welch's test. From `MIN_COUNT` values on, its bound at 95% is about two standard errors."""
    standard_error = math.sqrt(sum((side.stdev or 0) ** 2 / side.count for side in (before, after)))
    # Where every value is the same, the sums' rounding is all that differs.
    return abs(after.mean - before.mean) > 2 * standard_error and not math.isclose(after.mean, before.mean)


def _measured(
    figure: str, unit: Unit, before: float | None, after: float | None, counts: tuple[int, int], needs: int = MIN_COUNT
) -> Difference:
    if before is None or after is None:
        reading = UNKNOWN
    elif min(counts) < needs:
        reading = TOO_FEW
    elif abs(after - before) > MIN_SHARE * abs(before):
        reading = _direction(before, after)
    else:
        reading = UNCLEAR
    return Difference(figure=figure, unit=unit, before=before, after=after, counts=counts, reading=reading)


def _direction(before: float, after: float) -> str:
    """Not `worse` or `better`: a scorer may measure harm."""
    if after > before:
        return "higher"
    return "lower"
