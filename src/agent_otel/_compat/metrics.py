"""The private parts of the metrics SDK. Importing this module imports no OpenTelemetry package."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.metrics import Histogram, MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
    from opentelemetry.sdk.resources import Resource


def record_signed(histogram: "Histogram", value: float, attributes: Mapping[str, str], context: "Context") -> None:
    """Record a value that may be negative, which `Histogram.record` refuses."""
    instrument: Any = getattr(histogram, "_real_instrument", histogram)
    if value >= 0 or not hasattr(instrument, "_measurement_consumer"):
        histogram.record(value, attributes, context)
    elif instrument._is_enabled():
        from opentelemetry.sdk.metrics._internal.measurement import Measurement

        measurement = Measurement(value, time.time_ns(), instrument, context, attributes)
        instrument._measurement_consumer.consume_measurement(measurement)


class Amount:
    """All that a bucketed aggregation reads of a measurement that is to be no exemplar."""

    __slots__ = ("value",)
    value: float


def shortcuts_to(histogram: "Histogram", attributes: Mapping[str, str]) -> list[Callable[[Amount, bool], None]] | None:
    """Each reader's way to add to a series that has just been recorded to, in a tenth of the time of `record`.

    None where that is not safe: under a view that changes the series, or delta temporality, which replaces it.
    """
    instrument: Any = getattr(histogram, "_real_instrument", histogram)
    try:
        from opentelemetry.sdk.metrics._internal._view_instrument_match import _hash_attributes
        from opentelemetry.sdk.metrics._internal.aggregation import _ExplicitBucketHistogramAggregation as Bucketed

        storages, key = instrument._measurement_consumer._reader_storages.values(), _hash_attributes(dict(attributes))
        matches = [match for storage in storages for match in storage._instrument_view_instrument_matches[instrument]]
        series = [
            match._attributes_aggregation[key] for match in matches if not getattr(match, "_reset_on_collect", False)
        ]
        is_safe = (
            instrument._is_enabled() and len(series) == len(matches) and all(type(it) is Bucketed for it in series)
        )
    except (ImportError, AttributeError, KeyError):
        return None
    return [it.aggregate for it in series] if is_safe else None


def resource_of(provider: "MeterProvider") -> "Resource | None":
    return getattr(getattr(provider, "_sdk_config", None), "resource", None)


def readers_of(provider: "MeterProvider") -> "Sequence[MetricReader]":
    return list(getattr(getattr(provider, "_measurement_consumer", None), "_reader_storages", ()))


def forget_measurements(provider: "MeterProvider", scope_prefix: str) -> None:
    """In a forked child: drop the parent's sums, and the locks that one of its threads may have held."""
    consumer: Any = getattr(getattr(provider, "_real_meter_provider", provider), "_measurement_consumer", None)
    if consumer is None:
        return
    consumer._lock = threading.Lock()
    for reader, storage in consumer._reader_storages.items():
        reader._export_lock, storage._lock = threading.Lock(), threading.RLock()
        sums = storage._instrument_view_instrument_matches
        for instrument in [it for it in sums if it.instrumentation_scope.name.startswith(scope_prefix)]:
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
