"""Attaches us to the global providers, and builds those that nobody has set."""

import os
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Literal

from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider

from agent_otel._compat import metrics as private_metrics
from agent_otel._compat import providers as private_providers
from agent_otel._config import extras
from agent_otel._config.settings import OnProblem, Settings
from agent_otel._delivery.outbox import Outbox
from agent_otel._distro import existing_providers
from agent_otel._distro.assembly import MeteredPipeline, keep_rules, recording
from agent_otel._distro.exits import Exits
from agent_otel._distro.exporters import Exporters
from agent_otel._distro.observers import AUDIT_QUEUE, ObserverBuilder
from agent_otel._distro.parent_trace import continue_callers_trace
from agent_otel._distro.providers import Providers
from agent_otel._distro.telemetry import Telemetry
from agent_otel._distro.ticker import Ticker
from agent_otel._runtime import forks, log
from agent_otel._runtime.threads import finishes_by
from agent_otel._sampling.processor import KeepingProcessor, pass_on_kept

# Who built the providers that exist already. The stock configurator read the same variables as we do, so ours replace
# its exporters. Another configurator's are wrapped, and an application's left alone.
Builder = Literal["application", "configurator", "stock"]

# Ours, after a shutdown. They are used again, since instrumentors keep their tracers.
_retired: weakref.WeakSet[Any] = weakref.WeakSet()


def wire(
    settings: Settings,
    on_problem: OnProblem,
    resource_attributes: Mapping[str, str],
    builder: Builder,
    on_shutdown: Callable[[], None],
) -> Telemetry:
    providers, exporters = Providers(settings, on_problem, resource_attributes), Exporters(settings, on_problem)
    existing = private_providers.global_provider("traces")
    if existing is not None and existing_providers.sdk_provider_in(existing) is None:
        log.warn(
            f"cannot attach: the global tracer provider is a {type(existing).__name__}, not the SDK's. "
            "Call agent_otel.configure() before it is set, or add agent_otel.sdk.AgentSpanProcessor to your own"
        )
        return Telemetry()
    if extras.has_module("litellm"):  # or it writes each call onto the application's span, often after that has ended
        os.environ.setdefault("USE_OTEL_LITELLM_REQUEST_SPAN", "true")
    views = ObserverBuilder(settings, builder == "configurator" or any(exporters.destinations.values()), on_problem)
    continue_callers_trace()
    return _Installation(settings, providers, exporters, views, builder, on_shutdown).telemetry


class _Installation:
    def __init__(
        self,
        settings: Settings,
        providers: Providers,
        exporters: Exporters,
        views: ObserverBuilder,
        builder: Builder,
        on_shutdown: Callable[[], None],
    ) -> None:
        self._settings, self._providers, self._exporters, self._builder = settings, providers, exporters, builder
        self._on_shutdown = on_shutdown
        self._outbox = Outbox(settings.shutdown_timeout)
        self._ours: list[Any] = []  # tracer and logger providers whose processors are ours
        self._theirs: list[Any] = []  # providers that export by themselves
        self._readers: list[MetricReader] = []
        self._meter_provider: MeterProvider | None = None
        self._keeper: KeepingProcessor | None = None

        existing = existing_providers.sdk_provider_in(private_providers.global_provider("traces"))
        is_ours = existing is None or self._may_replace(existing)
        resource = providers.resource if existing is None or is_ours else existing.resource
        self._set_up_metrics(resource)
        # Before the exporters of logs: queues are flushed in order, and the JSON log's feeds theirs.
        observers = views.observers(self._outbox, exports_logs=bool(exporters.destinations["logs"]))
        self._set_up_logs(resource)
        self._pipeline = MeteredPipeline(settings, metrics.get_meter_provider(), observers)
        self._ticker = Ticker(self._pipeline.tick) if observers else None
        self._control = views.start_control(self._pipeline)
        if self._meter_provider is not None and not self._readers and self._control is None:
            self._pipeline.put_off_prices()
        if existing is None or is_ours:
            self._set_up_traces(existing)
        else:
            self._attach_to(existing)
        self.telemetry: Telemetry = Telemetry(self._flush, lambda: self._exits.shutdown())
        self._exits: Exits = Exits(self._shutdown, self.telemetry.flush, self._pipeline.cancel_open_spans, settings)

    def _may_replace(self, provider: object) -> bool:
        return self._builder == "stock" or provider in _retired

    def _set_up_metrics(self, resource: Resource) -> None:
        existing = private_providers.global_provider("metrics")
        replaces_stock = self._builder == "stock" and isinstance(existing, MeterProvider)
        if replaces_stock:
            existing.shutdown()
            private_providers.forget_global_provider("metrics")
        elif existing is not None:
            self._theirs.append(existing)
            return
        forks.in_child_while_alive(self._forget_parents_metrics)  # before the readers' own hooks restart their threads
        self._readers = self._exporters.metric_readers(self._outbox)
        scraped = self._exporters.prometheus_reader(resource, is_served=replaces_stock)
        self._meter_provider = self._providers.meter_provider([*self._readers, *filter(None, [scraped])], resource)
        metrics.set_meter_provider(self._meter_provider)
        if scraped is not None:
            self._readers.append(scraped)
            scraped.start()
            if replaces_stock:  # in a spawned worker, the stock configurator would fail on the port
                os.environ.setdefault("OTEL_PYTHON_CONFIGURATOR", "agent_otel")

    def _forget_parents_metrics(self) -> None:
        if self._meter_provider is not None:
            private_metrics.forget_measurements(self._meter_provider, "")

    def _set_up_logs(self, resource: Resource) -> None:
        existing = private_providers.global_provider("logs")
        if existing is None and self._exporters.destinations["logs"]:
            existing = private_providers.set_up_logger_provider(resource)
        elif existing is None or not self._may_replace(existing):
            self._theirs.append(existing)
            return
        self._replace_processors(existing, self._exporters.log_processors(self._outbox))

    def _set_up_traces(self, existing: TracerProvider | None) -> None:
        provider = existing or self._providers.tracer_provider()
        exporting = self._exporters.span_processors(
            self._outbox, lambda: private_providers.is_last(provider, self._keeper)
        )
        if exporting:
            self._keeper = KeepingProcessor(exporting, self._settings, keep_rules(self._settings))
            self._pipeline.expect_exported_failures(self._settings.always_error)
        self._replace_processors(provider, [self._pipeline, *filter(None, [self._keeper])])
        if existing is None:
            trace.set_tracer_provider(provider)
        else:
            existing_providers.set_sampler(provider, self._providers.sampler)
            private_providers.update_resource(provider, self._providers.resource)

    def _attach_to(self, provider: TracerProvider) -> None:
        if self._builder == "configurator":
            existing_providers.guard_exports(provider, private_providers.global_provider("logs"), self._settings)
            self._pipeline.expect_exported_failures(self._settings.always_error)
        else:
            existing_providers.warn_of_unguarded_exports(provider)
        existing_providers.set_sampler(provider, recording(provider.sampler, self._settings))
        provider.add_span_processor(self._pipeline)
        self._theirs.insert(0, provider)

    def _replace_processors(self, provider: Any, processors: list[Any]) -> None:
        replaced = private_providers.processors_of(provider)
        private_providers.set_processors(provider, processors)
        self._ours.append(provider)
        for processor in replaced:
            processor.shutdown()

    def _flush(self, deadline: float) -> bool:
        with self._outbox.hurrying(deadline):
            if self._keeper is not None:
                pass_on_kept(self._keeper)
            is_priced = self._pipeline.catch_up(_millis_until(deadline) / 1000, flushing=True)
            for reader in self._readers:
                collect = reader.collect if isinstance(reader, PeriodicExportingMetricReader) else reader.force_flush
                collect(_millis_until(deadline))
            flushed = [it.force_flush(_millis_until(deadline)) for it in self._theirs if hasattr(it, "force_flush")]
            return self._outbox.flush(deadline) and is_priced and False not in flushed

    def _shutdown(self) -> None:
        deadline = self._outbox.begin_exit()
        self._on_shutdown()
        if self._ticker is not None:
            self._ticker.stop()
        finishes_by(deadline, lambda: self._wind_down(deadline))
        self._outbox.close()
        for provider in self._ours:
            private_providers.set_processors(provider, [])
            _retired.add(provider)
        if self._meter_provider is not None:
            private_providers.forget_global_provider("metrics")

    def _wind_down(self, deadline: float) -> None:
        self._pipeline.close(price_seconds=(deadline - time.monotonic()) * 0.7)
        if self._keeper is not None:
            pass_on_kept(self._keeper)
        if self._control is not None:
            self._control.close(time.monotonic() + (deadline - time.monotonic()) / 4)
        if self._readers:  # so that the last collection counts the last audit writes
            self._outbox.wait_for(AUDIT_QUEUE, time.monotonic() + (deadline - time.monotonic()) / 4)
        if self._meter_provider is not None:
            for reader in self._readers:
                if isinstance(reader, PeriodicExportingMetricReader):
                    private_metrics.allow_last_collection(reader, _millis_until(deadline))
            self._meter_provider.shutdown(_millis_until(deadline))
        for provider in self._theirs:  # they may not see an ordinary exit, in a worker or on SIGTERM
            if hasattr(provider, "force_flush") and self._exits.is_abrupt:
                provider.force_flush(_millis_until(deadline))


def _millis_until(deadline: float) -> int:
    return max(int((deadline - time.monotonic()) * 1000), 1)
