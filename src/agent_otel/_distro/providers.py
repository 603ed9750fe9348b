"""Builds the SDK's providers, and the context that they start in, from the standard variables."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from opentelemetry import context, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanLimits, TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from agent_otel._compat import scopes
from agent_otel._config import plugins
from agent_otel._config.settings import OnProblem, Settings
from agent_otel._distro.assembly import recording
from agent_otel._export.batching import exemplar_filter
from agent_otel._runtime import log
from agent_otel._sampling.head import UniqueIds, head_from_environment

_INSTANCE_ID = "service.instance.id"
_INSTANCE_OWNER = "_AGENT_OTEL_INSTANCE_OWNER"  # the process that took the id which the environment gives


class Providers:
    """Checks every variable as it is made, so that a bad one is reported before anything has changed."""

    def __init__(self, settings: Settings, on_problem: OnProblem, attributes: Mapping[str, str]) -> None:
        named = {"service.name": settings.service_name} if settings.service_name else {}
        self.resource = Resource.create({**attributes, **named})
        self.variables_for_children: dict[str, str] = {}
        if f"{_INSTANCE_ID}=" in os.environ.get("OTEL_RESOURCE_ATTRIBUTES", ""):
            self.resource = _with_own_instance_id(self.resource)
            self.variables_for_children[_INSTANCE_OWNER] = str(os.getpid())
        self.sampler = recording(head_from_environment(on_problem), settings)
        self._limits = plugins.checked("a span limit", on_problem, SpanLimits) or _default_limits()
        self._ids = plugins.checked("OTEL_PYTHON_ID_GENERATOR", on_problem, _id_generator) or UniqueIds()
        self._exemplar_filter = exemplar_filter(on_problem)
        self._configure_tracers = scope_configurator("tracer", on_problem)
        self._configure_meters = scope_configurator("meter", on_problem)

    def tracer_provider(self) -> TracerProvider:
        provider = TracerProvider(self.sampler, self.resource, False, id_generator=self._ids, span_limits=self._limits)
        self._configure_tracers(provider)
        return provider

    def meter_provider(self, readers: Sequence[MetricReader], resource: Resource) -> MeterProvider:
        provider = MeterProvider(readers, resource, self._exemplar_filter, shutdown_on_exit=False)
        self._configure_meters(provider)
        return provider


def scope_configurator(kind: scopes.Kind, on_problem: OnProblem) -> Callable[[Any], None]:
    """A function that applies `OTEL_PYTHON_TRACER_CONFIGURATOR`, or its like, to a provider."""
    configure = plugins.checked(scopes.configurator_variable(kind), on_problem, scopes.named_configurator, kind)
    return configure or (lambda _provider: None)


def _with_own_instance_id(resource: Resource) -> Resource:
    """A spawned worker inherits the variable that names its parent. The SDK sees to forked ones."""
    if os.environ.get(_INSTANCE_OWNER, str(os.getpid())) == str(os.getpid()):
        return resource
    return resource.merge(Resource({_INSTANCE_ID: f"{resource.attributes.get(_INSTANCE_ID)}-{os.getpid()}"}))


def _default_limits() -> SpanLimits:
    return SpanLimits(128, 128, 128, 128, 128, 128, SpanLimits.UNSET, SpanLimits.UNSET)


def _id_generator() -> Any:
    name = os.environ.get("OTEL_PYTHON_ID_GENERATOR", "").strip()
    return plugins.load("opentelemetry_id_generator", name)() if name not in ("", "random") else None


def continue_callers_trace() -> None:
    """Continue the trace of the process that started this one, in this thread and the tasks and threads it starts."""
    carrier = {name: os.environ.get(name.upper(), "").strip() for name in ("traceparent", "tracestate")}
    if not carrier["traceparent"] or trace.get_current_span().get_span_context().is_valid:
        return
    continued = TraceContextTextMapPropagator().extract(carrier, context.get_current())
    if trace.get_current_span(continued).get_span_context().is_valid:
        context.attach(continued)
    else:
        log.warn("TRACEPARENT is ignored: expected 00-<32 hex digits>-<16 hex digits>-<flags>")
