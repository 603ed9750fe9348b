"""Finds OpenTelemetry, which may be absent. Nothing is imported until a provider is set."""

import functools
from typing import TYPE_CHECKING

from agent_otel._compat.providers import global_tracer_provider
from agent_otel._config import extras, settings
from agent_otel._model import keys
from agent_otel._runtime import active
from agent_otel._version import __version__

if TYPE_CHECKING:
    from opentelemetry.trace import Span, Tracer, TracerProvider


class _Api:
    """The parts of the OpenTelemetry API that we use, imported on first use."""

    def __init__(self) -> None:
        from opentelemetry import context, trace

        self.context = context
        self.trace = trace
        self.client = trace.SpanKind.CLIENT
        self.internal = trace.SpanKind.INTERNAL


api = functools.cache(_Api)  # only for callers that know the OTel API to be installed
_cached_tracer: "tuple[TracerProvider | None, Tracer | None]" = (None, None)


def _tracer_of(provider: "TracerProvider") -> "Tracer | None":
    global _cached_tracer
    tracer: Tracer | None = provider.get_tracer(keys.SCOPE, __version__)
    if isinstance(tracer, api().trace.NoOpTracer):
        tracer = None
    _cached_tracer = (provider, tracer)
    return tracer


def active_tracer() -> "Tracer | None":
    """The tracer for our own spans, or None when every call is to be a no-op."""
    configured = active.runtime
    if configured is not None and configured.tracer is not None:
        return configured.tracer
    if (provider := global_tracer_provider()) is None:
        return None
    if configured is None:
        if active.enabled is None:
            active.enabled = settings.is_enabled()
        if not active.enabled:
            return None
    known, tracer = _cached_tracer
    if known is provider:
        return tracer
    return _tracer_of(provider)


class _NullSpan:
    """Stands in for a span where OTel is not installed."""

    def _ignore(self, *args: object, **kwargs: object) -> None:
        pass

    set_attribute = set_attributes = add_event = add_link = set_status = update_name = record_exception = end = _ignore

    def is_recording(self) -> bool:
        return False

    def get_span_context(self) -> "_NullSpan":
        return self

    trace_id = span_id = 0
    is_valid = is_remote = False


def null_span() -> "Span":
    try:
        from opentelemetry.trace import INVALID_SPAN
    except ImportError:
        return _NullSpan()  # type: ignore[return-value]
    return INVALID_SPAN


def otel_available() -> bool:
    """Whether the OpenTelemetry SDK is installed."""
    return extras.has_module("opentelemetry.sdk.trace")


def get_tracer(name: str = "agent_otel.application") -> "Tracer | None":
    """A tracer of the global provider, or None where the OpenTelemetry API is not installed."""
    try:
        from opentelemetry import trace
    except ImportError:
        return None
    return trace.get_tracer(name)
