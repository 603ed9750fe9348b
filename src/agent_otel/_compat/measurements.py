"""Notices measurements on the SDK's own instruments, for which it has no public hook."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface

if TYPE_CHECKING:
    from opentelemetry.sdk.metrics.export import MetricReader


def after_each_measurement(reader: "MetricReader", callback: Callable[[], object]) -> bool:
    """Call back whenever a synchronous instrument of the reader's provider records. False if that cannot be done."""
    return CONSUMER.is_usable() and _watch(reader, callback)


def _watch(reader: Any, callback: Callable[[], object]) -> bool:
    consumer = getattr(reader._collect, "__self__", None)
    if consumer is None:
        return False
    consume = consumer.consume_measurement

    def consume_measurement(measurement: object) -> None:
        consume(measurement)
        callback()

    consumer.consume_measurement = consume_measurement
    return True


def _probe_consumer() -> bool:
    from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
    from opentelemetry.sdk.metrics.export import InMemoryMetricReader
    from opentelemetry.sdk.resources import Resource

    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], Resource({}), AlwaysOffExemplarFilter(), shutdown_on_exit=False)
    counter = provider.get_meter("probe").create_counter("probe")
    calls = []
    _watch(reader, lambda: calls.append(True))
    counter.add(1)
    return calls == [True]


CONSUMER = Interface("how a measurement reaches its readers", _probe_consumer)
