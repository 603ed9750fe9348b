"""The kinds of panel that the dashboards are made of. Each narrows its series to the dashboard's variables."""

from grafana import Panel
from promql import Series, growth, mean, quantile, share, total

VARIABLES = ("job", "env", "tenant", "agent")
MINUTE = 60
HOUR = 3600
_PERIOD_NAMES = {MINUTE: "a minute", HOUR: "an hour"}
_BARS = 15


def chosen(series: Series) -> Series:
    return series.where(*(f'{label}=~"${label}"' for label in VARIABLES if label in ("job", *series.labels)))


def in_range(counter: Series) -> str:
    return growth(chosen(counter), "$__range")


def legend(*by: str) -> str:
    return " ".join(f"{{{{{label}}}}}" for label in by)


def count(title: str, counter: Series, unit: str = "short", *, is_bad: bool = False) -> Panel:
    query = f"{_rounded(total(in_range(counter)), unit)} or vector(0)"
    limits: tuple[float, ...] = ()
    if is_bad:
        limits = (1,)
    return Panel("stat", title, {title: query}, unit, "In the time range.", limits)


def percentage(title: str, part: Series, whole: Series, *limits: float) -> Panel:
    query = share(in_range(part), in_range(whole))
    return Panel("stat", title, {title: query}, "percentunit", "In the time range.", limits)


def ranking(title: str, counter: Series, *by: str, unit: str = "short") -> Panel:
    query = f"sort_desc(topk({_BARS}, {_rounded(total(in_range(counter), *by), unit)} > 0))"
    return Panel("bargauge", title, {legend(*by): query}, unit, f"The {_BARS} largest in the time range.")


def level(title: str, gauge: Series, *by: str, unit: str = "short") -> Panel:
    return Panel("timeseries", title, {legend(*by): total(chosen(gauge), *by)}, unit)


def flow(title: str, rate: Series, *by: str, per: int = MINUTE, unit: str = "short") -> Panel:
    query = f"{total(chosen(rate), *by)} * {per}"
    return Panel("timeseries", f"{title}, {_PERIOD_NAMES[per]}", {legend(*by): query}, unit, "Averaged over 5 minutes.")


def ratio(title: str, part: Series, whole: Series, *by: str, limits: tuple[float, ...] = ()) -> Panel:
    query = share(chosen(part), chosen(whole), *by)
    return Panel("timeseries", title, {legend(*by) or title: query}, "percentunit", "Over 5 minutes.", limits)


def percentiles(title: str, histogram: Series, *by: str, ranks: tuple[int, ...] = (95,), unit: str = "ms") -> Panel:
    queries = {f"p{rank} {legend(*by)}".strip(): quantile(rank / 100, chosen(histogram), "5m", *by) for rank in ranks}
    description = "Over 5 minutes, interpolated between bucket bounds. Each dot opens a trace."
    return Panel("timeseries", title, queries, unit, description, exemplars=True)


def average(title: str, histogram: Series, *by: str) -> Panel:
    description = "Over 15 minutes. A scrape has no sum, and so no mean, where a bucket bound is negative."
    return Panel("timeseries", title, {legend(*by): mean(chosen(histogram), "15m", *by)}, "none", description)


def negative_share(title: str, histogram: Series, *by: str) -> Panel:
    buckets = chosen(histogram).part("bucket")
    # Prometheus 3 spells a scraped bound as a float.
    below, every = (total(growth(buckets.where(le), "15m"), *by) for le in ('le=~"-1([.]0)?"', 'le="+Inf"'))
    query = f"{below}\n/ ({every} > 0)"
    return Panel("timeseries", title, {legend(*by): query}, "percentunit", "Values of -1 or less, over 15 minutes.")


def _rounded(query: str, unit: str) -> str:
    """Round a query for a count, since `increase()` extrapolates and so gives fractions of a run."""
    if unit == "short":
        return f"round({query})"
    return query
