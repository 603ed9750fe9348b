"""Reads the standard variables that tune batching and metric export."""

import math
from collections.abc import Callable
from typing import Any

from opentelemetry.sdk import metrics
from opentelemetry.sdk.metrics.export import AggregationTemporality
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation

from agent_otel._config import otlp, parsers
from agent_otel._config.settings import OnProblem, Settings, standard_variable
from agent_otel._delivery.queue import Limits

_BATCH_BYTES = 3 * 2**20
# For each temporality preference, the instruments that report deltas.
_DELTA = {
    "cumulative": (),
    "lowmemory": (metrics.Counter, metrics.Histogram),
    "delta": (metrics.Counter, metrics.Histogram, metrics.ObservableCounter),
}


def span_limits(settings: Settings, on_problem: OnProblem) -> Limits:
    return _batch_limits("OTEL_BSP", 5000, settings, on_problem)


def log_limits(settings: Settings, on_problem: OnProblem) -> Limits:
    return _batch_limits("OTEL_BLRP", 1000, settings, on_problem)


def _batch_limits(prefix: str, delay_millis: float, settings: Settings, on_problem: OnProblem) -> Limits:
    def read(suffix: str, default: int) -> int:
        return standard_variable(f"{prefix}_{suffix}", parsers.whole_number(1), on_problem) or default

    items = read("MAX_QUEUE_SIZE", 5000)
    batch_items = min(read("MAX_EXPORT_BATCH_SIZE", 512), items)
    batch_bytes = min(_BATCH_BYTES, settings.queue_max_bytes // 2)
    if (chosen := standard_variable(f"{prefix}_SCHEDULE_DELAY", otlp.millis, on_problem)) is not None:
        delay_millis = chosen
    return Limits(items, settings.queue_max_bytes, batch_items, batch_bytes, delay_millis / 1000)


def metric_limits(settings: Settings) -> Limits:
    return Limits(1000, settings.queue_max_bytes, 32, _BATCH_BYTES, 0)


def metric_interval_millis(on_problem: OnProblem) -> float:
    return standard_variable("OTEL_METRIC_EXPORT_INTERVAL", _interval, on_problem) or 60_000


def _interval(value: object) -> float:
    millis = otlp.millis(value)
    if millis < 1:
        raise ValueError("expected milliseconds, 1 or more")
    if millis == otlp.FOREVER_MILLIS:
        return math.inf
    return millis


def otlp_metric_preferences(on_problem: OnProblem) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The preferred temporality and aggregation, each by instrument class."""
    prefix = "OTEL_EXPORTER_OTLP_METRICS_"
    preference = standard_variable(f"{prefix}TEMPORALITY_PREFERENCE", parsers.one_of(*_DELTA), on_problem)
    temporalities = dict.fromkeys(_DELTA[preference or "cumulative"], AggregationTemporality.DELTA)

    exponential = "base2_exponential_bucket_histogram"
    choices = parsers.one_of("explicit_bucket_histogram", exponential)
    aggregations = {}
    if standard_variable(f"{prefix}DEFAULT_HISTOGRAM_AGGREGATION", choices, on_problem) == exponential:
        aggregations[metrics.Histogram] = ExponentialBucketHistogramAggregation()
    return temporalities, aggregations


def exemplar_filter(on_problem: OnProblem) -> metrics.ExemplarFilter:
    filters: dict[str, Callable[[], metrics.ExemplarFilter]] = {
        "trace_based": metrics.TraceBasedExemplarFilter,
        "always_on": metrics.AlwaysOnExemplarFilter,
        "always_off": metrics.AlwaysOffExemplarFilter,
    }
    name = standard_variable("OTEL_METRICS_EXEMPLAR_FILTER", parsers.one_of(*filters), on_problem)
    return filters[name or "trace_based"]()
