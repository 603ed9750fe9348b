"""Tries each private interface of the SDK once, so that a release which moves one cannot lose data in silence."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agent_otel._model.interruptions import reraise_interruption


@dataclass(eq=False)
class Interface:
    """A private interface. It is not used until its probe has passed."""

    name: str
    probe: Callable[[], bool]
    loss: str | None = None  # what users lose without it; None where a public interface gives the same, more slowly
    works: bool = False
    was_probed: bool = False

    def is_usable(self) -> bool:
        """`works`, for a caller that may come before the probes of start-up."""
        if not self.was_probed:
            self.works = _passes(self.probe)
            self.was_probed = True
        return self.works


def problems_with(*interfaces: Interface) -> list[str]:
    """Probe those that have not been. Returns a sentence on each that is gone, and has no full fallback."""
    return [
        f"this OpenTelemetry SDK has changed {interface.name}, so {interface.loss}. "
        "Upgrade agent-otel, or use an older SDK"
        for interface in interfaces
        if not interface.is_usable() and interface.loss is not None
    ]


def _passes(check: Callable[[], bool]) -> bool:
    try:
        return check()
    except Exception as error:
        reraise_interruption(error)
        return False


@functools.cache
def probe_provider() -> Any:
    """A tracer provider for probes, which shares nothing with the application's."""
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import SpanLimits, TracerProvider
    from opentelemetry.sdk.trace.id_generator import IdGenerator
    from opentelemetry.sdk.trace.sampling import ALWAYS_ON

    class FixedIds(IdGenerator):
        """The SDK's own would draw from `random`, whose sequence the application may rely on."""

        def generate_span_id(self) -> int:
            return 1

        def generate_trace_id(self) -> int:
            return 2

    limits = SpanLimits(8, 8, 8, 8, 8, 8, SpanLimits.UNSET, SpanLimits.UNSET)  # whatever the environment says
    return TracerProvider(ALWAYS_ON, Resource({}), False, id_generator=FixedIds(), span_limits=limits)
