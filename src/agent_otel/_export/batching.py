"""Reads the standard variables that tune batching and metric export."""

import os
from collections.abc import Callable
from typing import Any

from opentelemetry.sdk import metrics
from opentelemetry.sdk.metrics.export import AggregationTemporality
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation

from agent_otel._config import parsers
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


def _batch_limits(prefix: str, delay_millis: int, settings: Settings, on_problem: OnProblem) -> Limits:
    def read(suffix: str, default: int, minimum: int = 1) -> int:
        value = standard_variable(f"{prefix}_{suffix}", parsers.whole_number(minimum), on_problem)
        if value is None:
            return default
        return value

    items = read("MAX_QUEUE_SIZE", 5000)
    batch_items = min(read("MAX_EXPORT_BATCH_SIZE", 512), items)
    batch_bytes = min(_BATCH_BYTES, settings.queue_max_bytes // 2)
    delay_seconds = read("SCHEDULE_DELAY", delay_millis, minimum=0) / 1000
    return Limits(items, settings.queue_max_bytes, batch_items, batch_bytes, delay_seconds)


def metric_limits(settings: Settings) -> Limits:
    return Limits(1000, settings.queue_max_bytes, 32, _BATCH_BYTES, 0)


def metric_interval_millis(on_problem: OnProblem) -> float:
    if os.environ.get("OTEL_METRIC_EXPORT_INTERVAL", "").strip().lower() in ("inf", "infinity"):
        return float("inf")
    return standard_variable("OTEL_METRIC_EXPORT_INTERVAL", parsers.whole_number(1), on_problem) or 60_000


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
