"""The private parts of the metrics SDK. Importing this module imports no OpenTelemetry package."""

import functools
import operator
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.metrics import Histogram, MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader
    from opentelemetry.sdk.resources import Resource

Attributes = Mapping[str, str]


def record_at(histogram: "Histogram", value: float, time_ns: int, attributes: Attributes, context: "Context") -> None:
    """Record a value that may be negative, which `Histogram.record` refuses, with the time for its exemplar."""
    instrument = getattr(histogram, "_real_instrument", histogram)
    if MEASUREMENTS.works and hasattr(instrument, "_measurement_consumer"):
        _consume(instrument, value, time_ns, attributes, context)
    else:
        histogram.record(value, attributes, context)


def _consume(instrument: Any, value: float, time_ns: int, attributes: Attributes, context: "Context") -> None:
    from opentelemetry.sdk.metrics._internal.measurement import Measurement

    if instrument._is_enabled():
        measurement = Measurement(value, time_ns, instrument, context, attributes)
        instrument._measurement_consumer.consume_measurement(measurement)


def record_many(histogram: "Histogram", values: Sequence[float], attributes: Attributes, context: "Context") -> None:
    """Record values that are to be no exemplars. All after the first go into the buckets at once, where they can."""
    if not values:
        return
    now = time.time_ns()
    record_at(histogram, values[0], now, attributes, context)
    if len(values) == 1:
        return
    aggregations = _aggregations_of(histogram, attributes) if AGGREGATIONS.works else None
    if aggregations is None:
        for value in values[1:]:
            record_at(histogram, value, now, attributes, context)
        return
    rising = sorted(values[1:])
    for aggregation in aggregations:
        _add_all(aggregation, rising)


def _add_all(aggregation: Any, rising: Sequence[float]) -> None:
    """What the SDK does for one value, for many."""
    ends = [*(bisect_right(rising, bound) for bound in aggregation._boundaries), len(rising)]
    counts = list(map(operator.sub, ends, [0, *ends]))
    with aggregation._lock:
        aggregation._value = list(map(operator.add, aggregation._value or [0] * len(counts), counts))
        aggregation._sum += sum(rising)
        if aggregation._record_min_max:
            aggregation._min = min(aggregation._min, rising[0])
            aggregation._max = max(aggregation._max, rising[-1])


def _aggregations_of(histogram: "Histogram", attributes: Attributes) -> list[Any] | None:
    """Each reader's buckets for a series that has just been recorded to.

    None where that is not safe: under a view that changes the series, or delta temporality, which replaces it.
    """
    from opentelemetry.sdk.metrics._internal._view_instrument_match import _hash_attributes
    from opentelemetry.sdk.metrics._internal.aggregation import _ExplicitBucketHistogramAggregation

    instrument: Any = getattr(histogram, "_real_instrument", histogram)
    key = _hash_attributes(dict(attributes))
    try:
        storages = instrument._measurement_consumer._reader_storages.values()
        matches = [match for storage in storages for match in storage._instrument_view_instrument_matches[instrument]]
        series = [match._attributes_aggregation[key] for match in matches]
    except (AttributeError, KeyError):
        return None
    if not instrument._is_enabled() or any(getattr(match, "_reset_on_collect", False) for match in matches):
        return None
    if any(type(aggregation) is not _ExplicitBucketHistogramAggregation for aggregation in series):
        return None
    return series


def resource_of(provider: "MeterProvider") -> "Resource | None":
    """None for a provider that is not the SDK's. A span's own resource still gives its `env`."""
    return getattr(getattr(provider, "_sdk_config", None), "resource", None)


def readers_of(provider: "MeterProvider") -> "Sequence[MetricReader]":
    return list(getattr(getattr(provider, "_measurement_consumer", None), "_reader_storages", ()))


def forget_measurements(provider: "MeterProvider", scope_prefix: str) -> None:
    """In a forked child: drop the parent's sums, and the locks that one of its threads may have held."""
    if STORAGES.works:
        _forget_measurements(provider, scope_prefix)


def _forget_measurements(provider: "MeterProvider", scope_prefix: str) -> None:
    consumer: Any = getattr(getattr(provider, "_real_meter_provider", provider), "_measurement_consumer", None)
    if consumer is None:
        return
    consumer._lock = threading.Lock()
    for reader, storage in consumer._reader_storages.items():
        reader._export_lock = threading.Lock()
        storage._lock = threading.RLock()
        sums = storage._instrument_view_instrument_matches
        for instrument in list(sums):
            if instrument.instrumentation_scope.name.startswith(scope_prefix):
                del sums[instrument]


def preferences_of(exporter: Any) -> tuple[Any, Any]:
    """A metric exporter's temporality and aggregation."""
    return exporter._preferred_temporality, exporter._preferred_aggregation


def prometheus_spellings() -> tuple[Callable[[str], str], Callable[[str], str], Callable[[str], str]]:
    """How the official exporter spells a metric's name, a label's key and a unit."""
    from opentelemetry.exporter.prometheus._mapping import map_unit, sanitize_attribute, sanitize_full_name

    return sanitize_full_name, sanitize_attribute, map_unit


@functools.cache
def _probe_provider() -> tuple[Any, Any]:
    from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
    from opentelemetry.sdk.metrics.export import InMemoryMetricReader
    from opentelemetry.sdk.resources import Resource

    reader = InMemoryMetricReader()
    return MeterProvider([reader], Resource({}), AlwaysOffExemplarFilter(), shutdown_on_exit=False), reader


def _point_after(name: str, record: Callable[[Any], object]) -> Any:
    """Of a new histogram with one series, whose attributes are `_PROBED`, and one bound, which is 2."""
    provider, reader = _probe_provider()
    record(provider.get_meter(name).create_histogram(name, explicit_bucket_boundaries_advisory=[2]))
    scopes = reader.get_metrics_data().resource_metrics[0].scope_metrics
    return next(scope.metrics[0].data.data_points[0] for scope in scopes if scope.scope.name == name)


_PROBED = {"key": "value"}


def _probe_measurements() -> bool:
    from opentelemetry.context import Context

    point = _point_after("measurements", lambda histogram: _consume(histogram, -2, 1, _PROBED, Context()))
    return bool(point.sum == -2)


def _probe_aggregations() -> bool:
    def record(histogram: Any) -> None:
        histogram.record(2, _PROBED)
        for aggregation in _aggregations_of(histogram, _PROBED) or ():
            _add_all(aggregation, [1, 2, 3])

    point = _point_after("aggregations", record)
    return (point.sum, point.min, point.max, list(point.bucket_counts)) == (8, 1, 3, [3, 1])


def _probe_storages() -> bool:
    def record(histogram: Any) -> None:
        histogram.record(1, _PROBED)
        _forget_measurements(_probe_provider()[0], "storages")
        histogram.record(2, _PROBED)

    return bool(_point_after("storages", record).sum == 2)


MEASUREMENTS = Interface(
    "how a histogram takes a value",
    _probe_measurements,
    "negative scores and feedback are counted but not bucketed, and exemplars have the time of their collection",
)
AGGREGATIONS = Interface("how a histogram keeps its series", _probe_aggregations)
STORAGES = Interface(
    "how a meter provider keeps its sums", _probe_storages, "a forked child repeats its parent's histograms"
)
INTERFACES = (MEASUREMENTS, AGGREGATIONS, STORAGES)
