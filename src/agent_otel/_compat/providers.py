"""The private parts of the SDK's providers, samplers and start-up. Importing this imports no OpenTelemetry package.

A field that we read or swap is probed first. A function that is gone raises, which start-up reports in one line.
"""

import copy
import functools
import inspect
import os
import sys
import weakref
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface, probe_provider

if TYPE_CHECKING:
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import Tracer, TracerProvider
    from opentelemetry.sdk.trace.sampling import ParentBased, Sampler
    from opentelemetry.trace import TracerProvider as AnyTracerProvider

_SIGNALS = ("traces", "metrics", "logs")

# What we have given each provider, where its own list of processors cannot be reached.
_added_publicly: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


# The global providers.


def global_tracer_provider() -> "AnyTracerProvider | None":
    """The provider that has been set, if any. The public getter reads the environment, too slow for a no-op."""
    trace = sys.modules.get("opentelemetry.trace")
    if trace is None:
        return None
    try:
        return trace._TRACER_PROVIDER  # type: ignore[no-any-return]
    except AttributeError:
        if not hasattr(trace, "get_tracer_provider"):  # another thread is still importing it
            return None
        return _unless_proxy(trace.get_tracer_provider())  # type: ignore[no-any-return]


def global_provider(signal: str) -> Any:
    """The provider that has been set for `traces`, `metrics` or `logs`, or None."""
    module, name = _global_slot(signal)
    if GLOBALS.is_usable():
        return getattr(module, name)
    return _unless_proxy(getattr(module, f"get{name.lower()}")())


def forget_global_provider(signal: str) -> None:
    """Let another provider be set."""
    if GLOBALS.is_usable():
        module, name = _global_slot(signal)
        setattr(module, name, None)
        setattr(module, f"{name}_SET_ONCE", type(getattr(module, f"{name}_SET_ONCE"))())


def _global_slot(signal: str) -> tuple[Any, str]:
    """The module that defines a signal's getter, and the name under which it keeps the provider."""
    from opentelemetry import metrics, trace

    if signal == "traces":
        return trace, "_TRACER_PROVIDER"
    if signal == "metrics":
        return getattr(metrics, "_internal", metrics), "_METER_PROVIDER"
    return getattr(logs_api(), "_internal", logs_api()), "_LOGGER_PROVIDER"


def _unless_proxy(provider: Any) -> Any:
    kind = type(provider)
    if "Proxy" in kind.__name__ and kind.__module__.startswith("opentelemetry."):
        return None
    return provider


# A provider's processors and tracers.


def processors_of(provider: Any) -> Sequence[Any]:
    """Of a tracer or a logger provider."""
    if not PROCESSORS.is_usable():
        return tuple(_added_publicly.get(provider, ()))
    return tuple(getattr(*_processor_slot(provider), ()))


def is_last(provider: "TracerProvider", processor: object) -> bool:
    """False where that cannot be known."""
    processors = processors_of(provider)
    return PROCESSORS.works and bool(processors) and processors[-1] is processor


def set_processors(provider: Any, processors: Sequence[Any]) -> None:
    """The public way, which is the fallback, can only add."""
    if PROCESSORS.is_usable():
        setattr(*_processor_slot(provider), tuple(processors))
        return
    added = _added_publicly.setdefault(provider, [])
    add = getattr(provider, "add_span_processor", None) or provider.add_log_record_processor
    for processor in processors:
        if processor not in added:
            added.append(processor)
            add(processor)


def _processor_slot(provider: Any) -> tuple[Any, str]:
    if hasattr(provider, "add_span_processor"):
        return provider._active_span_processor, "_span_processors"
    return provider._multi_log_record_processor, "_log_record_processors"


def tracers_of(provider: "TracerProvider") -> "Sequence[Tracer]":
    if not TRACERS.is_usable():
        return []
    return list(provider._tracers.values())


def update_resource(provider: "TracerProvider", resource: "Resource") -> None:
    if TRACERS.is_usable():
        provider._update_resource(resource)


# Samplers.


def with_root(sampler: "ParentBased", change: "Callable[[Sampler], Sampler]") -> "ParentBased":
    """A copy whose sampler of root spans has been changed."""
    if not SAMPLERS.is_usable():
        return sampler
    changed = copy.copy(sampler)
    changed._root = change(sampler._root)
    return changed


def follows_local_parent(sampler: "Sampler") -> bool:
    """Whether it is sure to repeat the decision of a parent in this process."""
    from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON, ParentBased

    if type(sampler) is not ParentBased or not SAMPLERS.is_usable():
        return False
    return sampler._local_parent_sampled is ALWAYS_ON and sampler._local_parent_not_sampled is ALWAYS_OFF


# Start-up.


def suppress_instrumentation() -> None:
    """For the rest of this thread's life. Without the key, our sampler still drops the spans of our threads.

    The public helper imports every instrumentor's utilities.
    """
    context = sys.modules.get("opentelemetry.context")
    key = getattr(context, "_SUPPRESS_INSTRUMENTATION_KEY", None)
    if context is not None and key is not None:
        context.attach(context.set_value(key, True))


def set_up_logger_provider(resource: "Resource") -> Any:
    """As the stock configurator does, which in 1.45 includes its optional handler for `logging`."""
    try:
        from opentelemetry.sdk._configuration import _init_logging
    except ImportError:
        logs_api().set_logger_provider(logs_sdk().LoggerProvider(resource=resource))
        return global_provider("logs")

    options: dict[str, Any] = {}
    if "setup_logging_handler" in inspect.signature(_init_logging).parameters:
        wanted = os.environ.get("OTEL_PYTHON_LOGGING_AUTO_INSTRUMENTATION_ENABLED", "")
        options["setup_logging_handler"] = wanted.strip().lower() == "true"
    _init_logging({}, resource, **options)
    return global_provider("logs")


def log_encoder() -> Any:
    return _public_or_private("opentelemetry.exporter.otlp.proto.common", "log_encoder").encode_logs


def logs_sdk() -> Any:
    """The SDK's logs package, which is private before 1.46."""
    package = _public_or_private("opentelemetry.sdk", "logs")
    import_module(f"{package.__name__}.export")
    return package


@functools.cache
def logs_api() -> Any:
    return _public_or_private("opentelemetry", "logs")


def _public_or_private(package: str, module: str) -> Any:
    if find_spec(f"{package}.{module}"):
        return import_module(f"{package}.{module}")
    return import_module(f"{package}._{module}")


def run_stock_configurator(**kwargs: Any) -> None:
    from opentelemetry.sdk._configuration import _OTelSDKConfigurator

    _OTelSDKConfigurator().configure(**kwargs)  # type: ignore[no-untyped-call]


def instrumentor_loader() -> Callable[[object], None] | None:
    """The launcher's loop over the instrumentors, which takes a distro."""
    try:
        from opentelemetry.instrumentation.auto_instrumentation._load import _load_instrumentors
    except ImportError:
        return None
    return _load_instrumentors


# The probes.


def _probe_globals() -> bool:
    slots = map(_global_slot, _SIGNALS)
    return all(hasattr(module, name) and hasattr(module, f"{name}_SET_ONCE") for module, name in slots)


def _probe_processors() -> bool:
    from opentelemetry.sdk.trace import SpanProcessor

    processor = SpanProcessor()
    probe_provider().add_span_processor(processor)
    return getattr(*_processor_slot(probe_provider()))[-1] is processor


def _probe_tracers() -> bool:
    provider = probe_provider()
    tracer = provider.get_tracer("probe")
    is_listed = tracer in provider._tracers.values() and tracer.sampler is provider.sampler
    return is_listed and callable(provider._update_resource)


def _probe_samplers() -> bool:
    from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON, ParentBased

    sampler = ParentBased(ALWAYS_OFF)
    parts = (sampler._root, sampler._local_parent_sampled, sampler._local_parent_not_sampled)
    return parts == (ALWAYS_OFF, ALWAYS_ON, ALWAYS_OFF)


GLOBALS = Interface(
    "where the global providers are kept",
    _probe_globals,
    "metrics are not exported beside the stock distro, nor after a second configure()",
)
PROCESSORS = Interface(
    "how a provider keeps its processors",
    _probe_processors,
    "exporters that were set up before ours stay in place, without redaction",
)
TRACERS = Interface(
    "how a provider keeps its tracers",
    _probe_tracers,
    "tracers that were made before we started keep their sampler, and what that drops is not counted",
)
SAMPLERS = Interface("the fields of ParentBased", _probe_samplers, "traces that are sampled by ratio carry no weight")
INTERFACES = (GLOBALS, PROCESSORS, TRACERS, SAMPLERS)
