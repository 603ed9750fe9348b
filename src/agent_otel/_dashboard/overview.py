"""The overview: runs, errors, duration and spend over time, and the most frequent errors."""

from collections.abc import Sequence

from agent_otel._dashboard import charts
from agent_otel._dashboard.address import Address
from agent_otel._dashboard.charts import Axis, Chart, Part
from agent_otel._dashboard.page import IDLE_SECONDS, Page
from agent_otel._dashboard.paging import Pager
from agent_otel._dashboard.periods import Period
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.formatting import counted, dollars, duration, summed
from agent_otel._readers.store_access import Bucket, extent, timeline
from agent_otel.store import TelemetryStore

_ERROR_GROUPS = 10


def overview(here: Address, stores: Stores) -> Page:
    filters = here.filters()
    period = Period.chosen(filters.get("since"), filters.get("until"), stores.ask(extent))
    finding = stores.start(TelemetryStore.find_errors, limit=here.page * _ERROR_GROUPS + 1, **filters)
    buckets = stores.ask(timeline, period.step, **filters)
    groups = finding.result()
    pager = Pager(here.page, _ERROR_GROUPS, len(groups), is_total_known=len(groups) <= here.page * _ERROR_GROUPS)
    return Page(
        "overview",
        refresh=IDLE_SECONDS,
        menus=stores.menus(),
        step=period.step,
        buckets=buckets,
        spend=summed(buckets),
        charts=_charts(Axis(period, period.step), buckets, here.to("/runs")),
        groups=groups[pager.offset : pager.end],
        pager=pager,
    )


def _charts(axis: Axis, buckets: Sequence[Bucket], runs: Address) -> dict[str, Chart]:
    unit_ms, unit = charts.time_unit(max((bucket.p95_ms or 0 for bucket in buckets), default=0))

    def started(bucket: Bucket) -> list[Part]:
        failed = Part(
            "bad", bucket.failed_runs, counted(bucket.failed_runs, "failed run"), runs.changed(status="error")
        )
        if bucket.failed_runs == bucket.runs:
            return [failed]
        return [
            failed,
            Part("series-0", bucket.runs - bucket.failed_runs, f"{counted(bucket.runs, 'run')} in all", runs),
        ]

    def errors(bucket: Bucket) -> list[Part]:
        return [Part("bad", bucket.errors, counted(bucket.errors, "error"), runs.changed(has_errors="true"))]

    def durations(bucket: Bucket) -> list[Part]:
        if bucket.p50_ms is None or bucket.p95_ms is None:
            return []
        text = f"p50 {duration(bucket.p50_ms)}, p95 {duration(bucket.p95_ms)}"
        longest = runs.changed(sort="duration")
        return [
            Part("series-3", bucket.p50_ms / unit_ms, text, longest),
            Part("pale", (bucket.p95_ms - bucket.p50_ms) / unit_ms, text, longest),
        ]

    def spend(bucket: Bucket) -> list[Part]:
        return [Part("series-1", bucket.cost_usd or 0, dollars(bucket), runs.changed(sort="cost"))]

    return {
        "runs": charts.bars(axis, [(it.start, started(it)) for it in buckets], charts.count_unit, least_top=2),
        "errors": charts.bars(axis, [(it.start, errors(it)) for it in buckets], charts.count_unit, least_top=2),
        "durations": charts.bars(
            axis, [(it.start, durations(it)) for it in buckets], lambda value: f"{value:,g} {unit}"
        ),
        "spend": charts.bars(axis, [(it.start, spend(it)) for it in buckets], charts.dollar_unit),
    }
