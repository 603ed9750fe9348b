"""Captures telemetry in memory, for the pytest fixture."""

import contextlib
import dataclasses
from collections.abc import Iterator

from opentelemetry import trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import DataPointT, InMemoryMetricReader, NumberDataPoint
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor, TracerProvider

from agent_otel._compat.providers import global_provider, processors_of, set_processors
from agent_otel._config import extras, settings
from agent_otel._distro import existing_providers, instrumentors
from agent_otel._distro.assembly import MeteredPipeline, recording
from agent_otel._model import keys
from agent_otel._model.operation import Operation
from agent_otel._model.protocols import ALL_CONTENT, Observer


class _Recorder(Observer, SpanProcessor):
    """Keeps every operation and every span that ends."""

    wanted_content = ALL_CONTENT

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.spans: list[ReadableSpan] = []

    def ended(self, operation: Operation) -> None:
        self.operations.append(dataclasses.replace(operation))

    def on_end(self, span: ReadableSpan) -> None:
        self.spans.append(span)


class AgentTelemetry:
    """What a test has recorded so far: its operations, spans and metrics."""

    def __init__(self, pipeline: MeteredPipeline, recorder: _Recorder, reader: InMemoryMetricReader) -> None:
        self._pipeline = pipeline
        self._recorder = recorder
        self._reader = reader

    @property
    def operations(self) -> list[Operation]:
        """The operations that have ended, in that order."""
        self._pipeline.force_flush()
        return list(self._recorder.operations)

    @property
    def spans(self) -> list[ReadableSpan]:
        """The spans that have ended, in that order."""
        return list(self._recorder.spans)

    def metric(self, name: str, /, **labels: str) -> float:
        """The sum over the series that have these labels, or 0.

        `name` is spelt as in Prometheus or OTLP. A histogram gives its count, or with `_sum` its sum.
        """
        data = self._reader.get_metrics_data()
        wanted = _plain_name(name)
        scopes = [scope for resource in data.resource_metrics for scope in resource.scope_metrics] if data else []
        return sum(
            _figures(_plain_name(metric.name), point).get(wanted, 0)
            for scope in scopes
            for metric in scope.metrics
            for point in metric.data.data_points
            if labels.items() <= dict(point.attributes or {}).items()
        )


def _plain_name(name: str) -> str:
    return name.replace(".", "_").removesuffix("_total")


def _figures(name: str, point: DataPointT) -> dict[str, float]:
    if isinstance(point, NumberDataPoint):
        return {name: point.value}
    return {name: point.count, f"{name}_count": point.count, f"{name}_sum": point.sum}


@contextlib.contextmanager
def capture() -> Iterator[AgentTelemetry]:
    """Listens on the global provider, which is set if there is none: instrumentors keep their tracers between tests."""
    if global_provider("traces") is None:
        trace.set_tracer_provider(TracerProvider(shutdown_on_exit=False))
    provider = existing_providers.sdk_provider_in(global_provider("traces")) or TracerProvider(shutdown_on_exit=False)
    if extras.has_module("opentelemetry.instrumentation.dependencies"):
        instrumentors.load_for_agents()
    chosen = settings.load()
    existing_providers.set_sampler(provider, recording(provider.sampler, chosen))
    recorder = _Recorder()
    reader = InMemoryMetricReader()
    meters = MeterProvider([reader], provider.resource, shutdown_on_exit=False)
    pipeline = MeteredPipeline(chosen, meters, [recorder], provider.get_tracer(keys.SCOPE))
    provider.add_span_processor(pipeline)
    provider.add_span_processor(recorder)
    try:
        yield AgentTelemetry(pipeline, recorder, reader)
    finally:
        pipeline.shutdown()
        set_processors(provider, [it for it in processors_of(provider) if it not in (pipeline, recorder)])
