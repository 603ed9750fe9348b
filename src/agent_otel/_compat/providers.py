"""The private parts of the SDK's providers, samplers and start-up. This imports no OpenTelemetry package."""

import copy
import functools
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import Tracer, TracerProvider
    from opentelemetry.sdk.trace.sampling import ParentBased, Sampler
    from opentelemetry.trace import TracerProvider as AnyTracerProvider


def global_tracer_provider() -> "AnyTracerProvider | None":
    """The provider that has been set, if any. The public getter reads the environment, too slow for a no-op."""
    return getattr(sys.modules.get("opentelemetry.trace"), "_TRACER_PROVIDER", None)


def with_root(sampler: "ParentBased", change: "Callable[[Sampler], Sampler]") -> "ParentBased":
    changed = copy.copy(sampler)
    changed._root = change(sampler._root)
    return changed


def follows_local_parent(sampler: "Sampler") -> bool:
    """Whether it is sure to repeat the decision of a parent in this process."""
    from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON, ParentBased

    if type(sampler) is not ParentBased:
        return False
    return sampler._local_parent_sampled is ALWAYS_ON and sampler._local_parent_not_sampled is ALWAYS_OFF


def suppress_instrumentation() -> None:
    """For the rest of this thread's life. The public helper imports every instrumentor's utilities."""
    if (context := sys.modules.get("opentelemetry.context")) is not None:
        context.attach(context.set_value(context._SUPPRESS_INSTRUMENTATION_KEY, True))


def tracers_of(provider: "TracerProvider") -> "Sequence[Tracer]":
    return list(provider._tracers.values())


def _processor_slot(provider: Any) -> tuple[Any, str]:
    if hasattr(provider, "_active_span_processor"):
        return provider._active_span_processor, "_span_processors"
    return provider._multi_log_record_processor, "_log_record_processors"


def processors_of(provider: Any) -> Sequence[Any]:
    """Of a tracer or a logger provider."""
    return tuple(getattr(*_processor_slot(provider), ()))


def is_last(provider: "TracerProvider", processor: object) -> bool:
    processors = processors_of(provider)
    return bool(processors) and processors[-1] is processor


def set_processors(provider: Any, processors: Sequence[Any]) -> None:
    setattr(*_processor_slot(provider), tuple(processors))


def update_resource(provider: "TracerProvider", resource: "Resource") -> None:
    provider._update_resource(resource)


def set_up_logger_provider(resource: "Resource") -> Any:
    """As the stock configurator does, which in 1.45 includes its optional handler for `logging`."""
    from opentelemetry.sdk._configuration import _init_logging

    wants_handler = os.environ.get("OTEL_PYTHON_LOGGING_AUTO_INSTRUMENTATION_ENABLED", "").strip().lower() == "true"
    has_option = "setup_logging_handler" in _init_logging.__code__.co_varnames
    _init_logging({}, resource, *([wants_handler] if has_option else []))  # type: ignore[arg-type, unused-ignore]
    return global_provider("logs")


def log_encoder() -> Any:
    package = "opentelemetry.exporter.otlp.proto.common"
    name = f"{package}.log_encoder" if find_spec(f"{package}.log_encoder") else f"{package}._log_encoder"
    return import_module(name).encode_logs


def _global_slot(signal: str) -> tuple[Any, str]:
    from opentelemetry import metrics, trace

    if signal == "logs":
        return logs_api()._internal, "_LOGGER_PROVIDER"
    return (trace, "_TRACER_PROVIDER") if signal == "traces" else (metrics._internal, "_METER_PROVIDER")


def global_provider(signal: str) -> Any:
    """The provider that has been set for `traces`, `metrics` or `logs`, or None."""
    return getattr(*_global_slot(signal))


def forget_global_provider(signal: str) -> None:
    """Let another provider be set."""
    from opentelemetry.util._once import Once

    module, name = _global_slot(signal)
    setattr(module, name, None)
    setattr(module, f"{name}_SET_ONCE", Once())


def logs_sdk() -> Any:
    """The SDK's logs package, which is private before 1.46."""
    name = "opentelemetry.sdk.logs" if find_spec("opentelemetry.sdk.logs") else "opentelemetry.sdk._logs"
    import_module(f"{name}.export")
    return import_module(name)


@functools.cache
def logs_api() -> Any:
    return import_module("opentelemetry.logs" if find_spec("opentelemetry.logs") else "opentelemetry._logs")


def run_stock_configurator(**kwargs: Any) -> None:
    from opentelemetry.sdk._configuration import _OTelSDKConfigurator

    _OTelSDKConfigurator().configure(**kwargs)  # type: ignore[no-untyped-call]


def load_instrumentors(distro: object) -> None:
    from opentelemetry.instrumentation.auto_instrumentation._load import _load_instrumentors

    _load_instrumentors(distro)  # type: ignore[no-untyped-call]
