"""Providers that an application, a library or another configurator built."""

import functools
from collections.abc import Callable
from typing import Any

from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SimpleSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import Sampler

from agent_otel._compat.providers import logs_sdk, processors_of, set_processors, tracers_of
from agent_otel._config.settings import Settings
from agent_otel._distro.assembly import GuardedExports
from agent_otel._export.scrubbing import Scrubber
from agent_otel._runtime import log
from agent_otel._runtime.guard import guarded
from agent_otel._sampling.head import UniqueIds


def sdk_provider_in(provider: Any) -> TracerProvider | None:
    """Some libraries, Logfire among them, set a proxy that holds the SDK's provider."""
    return next((it for it in (provider, getattr(provider, "provider", None)) if isinstance(it, TracerProvider)), None)


def set_sampler(provider: TracerProvider, sampler: Sampler) -> Callable[[], None]:
    """Set the sampler, and ids that stay unique if `random` is seeded. Returns the function that undoes this."""
    old_sampler = provider.sampler
    old_ids = provider.id_generator
    new_ids: Any = old_ids
    if type(old_ids) is RandomIdGenerator:
        new_ids = UniqueIds()
    _set_on_tracers(provider, sampler, new_ids)

    def undo() -> None:
        if provider.sampler is sampler and provider.id_generator is new_ids:  # or the application has set others since
            _set_on_tracers(provider, old_sampler, old_ids)

    return undo


def _set_on_tracers(provider: TracerProvider, sampler: Sampler, ids: Any) -> None:
    provider.sampler = sampler
    provider.id_generator = ids
    for tracer in tracers_of(provider):  # each keeps those that it was made with
        tracer.sampler = sampler
        tracer.id_generator = ids


def remove_processor(provider: Any, removed: object) -> None:
    set_processors(provider, [processor for processor in processors_of(provider) if processor is not removed])


def listen_to_logs(logger_provider: Any, processor: object) -> Callable[[], None]:
    """Put a processor ahead of any that strips content. Returns the function that undoes this."""
    for provider in (logger_provider, getattr(logger_provider, "provider", None)):
        if provider is not None and isinstance(provider, logs_sdk().LoggerProvider):
            set_processors(provider, [processor, *processors_of(provider)])
            return functools.partial(remove_processor, provider, processor)
    return lambda: None


def _exports(processor: SpanProcessor) -> bool:
    return isinstance(processor, BatchSpanProcessor | SimpleSpanProcessor)


def guard_exports(provider: TracerProvider, logger_provider: Any, settings: Settings) -> None:
    """For a configurator's providers, where the user has no code in which to do this."""
    processors = processors_of(provider)
    if exporting := list(filter(_exports, processors)):
        set_processors(provider, [*(it for it in processors if not _exports(it)), GuardedExports(exporting, settings)])
    if hasattr(logger_provider, "add_log_record_processor"):
        set_processors(logger_provider, [_ScrubbedLogs(Scrubber(settings)), *processors_of(logger_provider)])


def warn_of_unguarded_exports(provider: TracerProvider) -> None:
    processors = processors_of(provider)
    is_guarded = any(isinstance(processor, GuardedExports) for processor in processors)
    if any(map(_exports, processors)) or (processors and not is_guarded):
        log.warn(
            "attached to the application's tracer provider, so counts are exact. Its exporters stay its own: "
            "redaction and kept errors need agent_otel.sdk.SamplingSpanProcessor around them"
        )


class _ScrubbedLogs:
    """A log record processor that changes each record before the exporting ones see it."""

    def __init__(self, scrubber: Scrubber) -> None:
        self._scrubber = scrubber

    @guarded
    def on_emit(self, log_record: Any) -> None:
        log_record.log_record = self._scrubber.log_record(log_record.log_record)

    def enabled(self, **_kwargs: object) -> bool:
        return False  # it wants no record for its own sake

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return True

    def shutdown(self) -> None:
        pass
