"""The SDK's experimental configurators, which switch tracers, meters and loggers off by their scope."""

import os
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any, Literal

Kind = Literal["tracer", "meter", "logger"]


def configurator_variable(kind: Kind) -> str:
    return f"OTEL_PYTHON_{kind.upper()}_CONFIGURATOR"


def named_configurator(kind: Kind) -> Callable[[Any], None] | None:
    """A function that gives a provider the configurator which the environment names. None if it names none."""
    name = os.environ.get(configurator_variable(kind), "").strip()
    if not name:
        return None
    offered = entry_points(group=f"_opentelemetry_{kind}_configurator")
    if name not in offered.names:
        raise ValueError(f"no installed package offers {name!r}")
    configurator = offered[name].load()
    setter = f"_set_{kind}_configurator"
    if not hasattr(_provider_type(kind), setter):
        raise ValueError("this OpenTelemetry SDK has changed how a provider takes one")
    return lambda provider: getattr(provider, setter)(**{f"{kind}_configurator": configurator})


def _provider_type(kind: Kind) -> object:
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.trace import TracerProvider

    from agent_otel._compat.providers import logs_sdk

    return {"tracer": TracerProvider, "meter": MeterProvider, "logger": logs_sdk().LoggerProvider}[kind]
