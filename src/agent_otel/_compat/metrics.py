"""The private parts of the metrics SDK. Importing this module imports no OpenTelemetry package."""

import functools
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.metrics import Histogram, MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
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
    """Record values that are to be no exemplars. After the first, most skip the look-ups that take 90% of the time."""
    if not values:
        return
    now = time.time_ns()
    record_at(histogram, values[0], now, attributes, context)
    aggregations = _aggregations_of(histogram, attributes) if AGGREGATIONS.works else None
    if aggregations is None:
        for value in values[1:]:
            record_at(histogram, value, now, attributes, context)
        return
    amount = _Amount()
    for aggregate in aggregations:
        for amount.value in values[1:]:
            aggregate(amount, False)


class _Amount:
    """All that a bucketed aggregation reads of a measurement that is to be no exemplar."""

    __slots__ = ("value",)
    value: float


def _aggregations_of(histogram: "Histogram", attributes: Attributes) -> list[Callable[[_Amount, bool], None]] | None:
    """Each reader's way to add to a series that has just been recorded to.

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
    return [aggregation.aggregate for aggregation in series]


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


def allow_last_collection(reader: "PeriodicExportingMetricReader", millis: float) -> None:
    """Just before its shutdown. The SDK gives that collection one interval, and discards it if it takes longer."""
    reader._export_interval_millis = millis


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


def _sum_after(name: str, record: Callable[[Any], object]) -> float:
    """Of a new histogram with one series, whose attributes are `_PROBED`."""
    provider, reader = _probe_provider()
    record(provider.get_meter(name).create_histogram(name))
    data = reader.get_metrics_data()
    scopes = data.resource_metrics[0].scope_metrics if data else ()
    return sum(scope.metrics[0].data.data_points[0].sum for scope in scopes if scope.scope.name == name)


_PROBED = {"key": "value"}


def _probe_measurements() -> bool:
    from opentelemetry.context import Context

    return _sum_after("measurements", lambda histogram: _consume(histogram, -2, 1, _PROBED, Context())) == -2


def _probe_aggregations() -> bool:
    def record(histogram: Any) -> None:
        histogram.record(1, _PROBED)
        amount = _Amount()
        amount.value = 2
        for aggregate in _aggregations_of(histogram, _PROBED) or ():
            aggregate(amount, False)

    return _sum_after("aggregations", record) == 3


def _probe_storages() -> bool:
    def record(histogram: Any) -> None:
        histogram.record(1, _PROBED)
        _forget_measurements(_probe_provider()[0], "storages")
        histogram.record(2, _PROBED)

    return _sum_after("storages", record) == 2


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
