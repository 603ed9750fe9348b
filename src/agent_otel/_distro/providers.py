"""Builds the SDK's providers from the standard variables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanLimits, TracerProvider

from agent_otel._config import plugins
from agent_otel._config.settings import OnProblem, Settings
from agent_otel._distro.assembly import recording
from agent_otel._export.batching import exemplar_filter
from agent_otel._sampling.head import head_from_environment
from agent_otel._sampling.ids import UniqueIds

_INSTANCE_ID = "service.instance.id"
_INSTANCE_OWNER = "_AGENT_OTEL_INSTANCE_OWNER"  # the process that took the id which the environment gives


class Providers:
    """Checks every variable as it is made, so that a bad one is reported before anything has changed."""

    def __init__(self, settings: Settings, on_problem: OnProblem, attributes: Mapping[str, str]) -> None:
        named = {"service.name": settings.service_name} if settings.service_name else {}
        self.resource = _with_own_instance_id(Resource.create({**attributes, **named}))
        self.sampler = recording(head_from_environment(on_problem), settings)
        self._limits = plugins.checked("a span limit", on_problem, SpanLimits) or _default_limits()
        self._ids = plugins.checked("OTEL_PYTHON_ID_GENERATOR", on_problem, _id_generator) or UniqueIds()
        self._exemplar_filter = exemplar_filter(on_problem)

    def tracer_provider(self) -> TracerProvider:
        return TracerProvider(self.sampler, self.resource, False, id_generator=self._ids, span_limits=self._limits)

    def meter_provider(self, readers: Sequence[MetricReader], resource: Resource) -> MeterProvider:
        return MeterProvider(readers, resource, self._exemplar_filter, shutdown_on_exit=False)


def _with_own_instance_id(resource: Resource) -> Resource:
    """A spawned worker inherits the variable that names its parent. The SDK sees to forked ones."""
    if f"{_INSTANCE_ID}=" not in os.environ.get("OTEL_RESOURCE_ATTRIBUTES", ""):
        return resource
    if os.environ.setdefault(_INSTANCE_OWNER, str(os.getpid())) == str(os.getpid()):
        return resource
    return resource.merge(Resource({_INSTANCE_ID: f"{resource.attributes.get(_INSTANCE_ID)}-{os.getpid()}"}))


def _default_limits() -> SpanLimits:
    return SpanLimits(128, 128, 128, 128, 128, 128, SpanLimits.UNSET, SpanLimits.UNSET)


def _id_generator() -> Any:
    name = os.environ.get("OTEL_PYTHON_ID_GENERATOR", "").strip()
    return plugins.load("opentelemetry_id_generator", name)() if name not in ("", "random") else None
