"""Span processors and a sampler, for applications that build their own providers. Needs the `otel` extra."""

from agent_otel._config import extras as _extras

if not _extras.has_sdk():
    raise ImportError(_extras.advice("agent_otel.sdk", "otel"))

from opentelemetry.context import Context
from opentelemetry.metrics import MeterProvider
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.sdk.trace.export import SpanExporter
from opentelemetry.sdk.trace.sampling import Sampler

from agent_otel._config import settings as _settings
from agent_otel._distro import assembly as _assembly
from agent_otel._distro import assembly as _sampling
from agent_otel._sampling.head import head_from_environment as _head_from_environment
from agent_otel._sampling.sampler import RecordingSampler as _RecordingSampler

__all__ = ["AgentSampler", "AgentSpanProcessor", "SamplingSpanProcessor"]


class AgentSpanProcessor(SpanProcessor):
    """Derives the agent metrics from a tracer provider's spans, on `meter_provider` or else the global one."""

    def __init__(self, meter_provider: MeterProvider | None = None) -> None:
        settings = _settings.load()
        self._pipeline = _assembly.MeteredPipeline(settings, meter_provider)
        if not settings.enabled or _settings.sdk_is_disabled():
            self._pipeline.shutdown()
        if type(self) is AgentSpanProcessor:  # no subclass overrides the hooks, so each span can skip three calls
            vars(self).update({hook: getattr(self._pipeline, hook) for hook in ("on_start", "_on_ending", "on_end")})

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        self._pipeline.on_start(span, parent_context)

    def _on_ending(self, span: Span) -> None:
        self._pipeline._on_ending(span)

    def on_end(self, span: ReadableSpan) -> None:
        self._pipeline.on_end(span)

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return self._pipeline.force_flush(timeout_millis)

    def shutdown(self) -> None:
        self._pipeline.shutdown()


class AgentSampler(_RecordingSampler):
    """A sampler that decides as `head` does, but still records the spans that it does not sample.

    Metrics can then count every span. `head` is by default the sampler of `OTEL_TRACES_SAMPLER`.
    """

    def __init__(self, head: Sampler | None = None) -> None:
        super().__init__(head or _head_from_environment(), _sampling.keep_rules(_settings.load()))


class SamplingSpanProcessor(_sampling.GuardedExports):
    """Passes on the spans of sampled and of kept traces, weighted and redacted. An exporter is given a queue."""

    def __init__(self, destination: SpanProcessor | SpanExporter) -> None:
        settings = _settings.load()
        processor = _sampling.queued(destination, settings) if isinstance(destination, SpanExporter) else destination
        super().__init__([processor], settings)
