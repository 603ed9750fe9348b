"""Attaches us to the global providers, builds those that nobody has set, and undoes that at shutdown."""

import contextlib
import os
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Literal

from opentelemetry import metrics, trace
from opentelemetry.context import Context
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Span, SpanProcessor, TracerProvider

from agent_otel._api import web
from agent_otel._compat import metrics as private_metrics
from agent_otel._compat import providers as private_providers
from agent_otel._config import extras
from agent_otel._config.settings import OnProblem, Settings
from agent_otel._delivery.outbox import Outbox
from agent_otel._distro import content_switches, existing_providers
from agent_otel._distro.assembly import MeteredPipeline, keep_rules, recording
from agent_otel._distro.exporters import Exporters, PushReader
from agent_otel._distro.observers import AUDIT_QUEUE, ObserverBuilder
from agent_otel._distro.propagation import carry_sessions
from agent_otel._distro.providers import Providers, continue_callers_trace
from agent_otel._distro.thread_context import carry_context
from agent_otel._distro.unsent_logs import listen_without_provider
from agent_otel._model.protocols import names_messages
from agent_otel._pipeline.evaluations import EvaluationLogs
from agent_otel._runtime import forks, lock, log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.shutdown import Cause, Shutdown, is_worker
from agent_otel._runtime.sigterm import SigtermHandler
from agent_otel._runtime.threads import Ticker, finishes_by
from agent_otel._sampling.processor import KeepingProcessor, pass_on_kept, stop_reporting

# Who built the providers that exist already. The stock configurator read the same variables as we do, so ours replace
# its exporters. Another configurator's are wrapped, and an application's left alone.
Builder = Literal["application", "configurator", "stock"]

_TICK_SECONDS = 1

# Our tracer and logger providers, after a shutdown. They are used again, since instrumentors keep their tracers.
_retired: weakref.WeakSet[Any] = weakref.WeakSet()


def install(
    settings: Settings,
    on_problem: OnProblem,
    resource_attributes: Mapping[str, str],
    builder: Builder,
    on_shutdown: Callable[[], None],
) -> "Installation | None":
    """Check every setting, and only then change the process. None, with one line, where we cannot attach."""
    providers = Providers(settings, on_problem, resource_attributes)
    exporters = Exporters(settings, on_problem)
    existing = private_providers.global_provider("traces")
    if existing is not None and existing_providers.sdk_provider_in(existing) is None:
        log.warn(
            f"cannot attach: the global tracer provider is a {type(existing).__name__}, not the SDK's. "
            "Call agent_otel.configure() before it is set, or add agent_otel.sdk.AgentSpanProcessor to your own"
        )
        return None
    exports = builder == "configurator" or any(exporters.destinations.values())
    observer_builder = ObserverBuilder(settings, exports, on_problem)
    continue_callers_trace()
    return Installation(settings, providers, exporters, observer_builder, builder, on_shutdown)


class Installation:
    """All that runs between one `configure()` and its `shutdown()`."""

    def __init__(
        self,
        settings: Settings,
        providers: Providers,
        exporters: Exporters,
        observer_builder: ObserverBuilder,
        builder: Builder,
        on_shutdown: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._providers = providers
        self._exporters = exporters
        self._builder = builder
        self._outbox = Outbox(settings.shutdown_timeout)
        self._foreign_providers: list[Any] = []  # those that export by themselves
        self._readers: list[MetricReader] = []
        self._meter_provider: MeterProvider | None = None  # if we built it
        self._keeper: KeepingProcessor | None = None
        self._undo = contextlib.ExitStack()  # each change to the process adds the step that undoes it
        self._undo.callback(on_shutdown)

        for name, value in providers.variables_for_children.items():
            self._set_default_variable(name, value)
        if extras.has_module("litellm"):  # or it writes each call onto the application's span, often after its end
            self._set_default_variable("USE_OTEL_LITELLM_REQUEST_SPAN", "true")
        self._undo.callback(carry_context())
        self._undo.callback(carry_sessions(settings.propagate))
        self._undo.callback(web.hooks.allow())

        foreign = existing_providers.sdk_provider_in(private_providers.global_provider("traces"))
        replaceable = None
        if foreign is not None and self._may_replace(foreign):
            replaceable = foreign
            foreign = None
        resource = providers.resource if foreign is None else foreign.resource
        self._set_up_metrics(resource)
        # Before the exporters of logs: queues are flushed in order, and the JSON log's feeds theirs.
        observers = observer_builder.observers(self._outbox, exports_logs=bool(exporters.destinations["logs"]))
        self._undo.callback(observer_builder.undo)
        keeps_messages = names_messages(settings.capture) and observer_builder.store is not None
        self._set_up_logs(resource, is_needed=keeps_messages and content_switches.logs_messages())
        self._pipeline = MeteredPipeline(settings, metrics.get_meter_provider(), observers)
        self._control = observer_builder.start_control(self._pipeline)
        self._team_budgets = observer_builder.start_team_budgets(self._pipeline.brake)
        if self._meter_provider is not None and not self._readers and self._control is None:
            self._pipeline.put_off_prices()
        # Does for the other observers what a collection does for the metrics: shows them what is running.
        self._ticker = Ticker("ticker", _TICK_SECONDS, self._pipeline.tick)
        if observers:
            self._ticker.start()
        for reader in self._readers:
            if isinstance(reader, PushReader):
                reader.start()  # after the pipeline, so that a forked child resets its counts before it collects
        self._shutdown = Shutdown(self._stop, settings.shutdown_timeout)
        if foreign is None:
            provider = self._set_up_traces(replaceable)
        else:
            provider = foreign
            self._attach_to(provider)
        self._watch_exits(provider)
        logs = private_providers.global_provider("logs")
        evaluations = EvaluationLogs(self._pipeline.note_logged)
        self._undo.callback(existing_providers.listen_to_logs(logs, evaluations))
        if logs is None and observers:
            self._undo.callback(listen_without_provider(evaluations))
        if keeps_messages:
            self._undo.callback(existing_providers.listen_to_logs(logs, content_switches.LoggedMessages()))
        if keeps_messages or (names_messages(settings.capture) and settings.export_content):
            self._undo.callback(content_switches.switch_on(provider, settings))

    def _watch_exits(self, provider: TracerProvider) -> None:
        self._shutdown.watch_exits()
        if self._settings.handle_sigterm and (handler := self._shutdown.watch_sigterm(self.flush)) is not None:
            arming = _ArmOnFirstSpan(handler, provider)
            self._undo.callback(arming.remove)
            if is_worker() or not handler.arm():
                arming.add()

    def _may_replace(self, provider: object) -> bool:
        return self._builder == "stock" or provider in _retired

    def _set_default_variable(self, name: str, value: str) -> None:
        def unset() -> None:
            if os.environ.get(name) == value:
                del os.environ[name]

        if name not in os.environ:
            os.environ[name] = value
            self._undo.callback(unset)

    def _set_up_metrics(self, resource: Resource) -> None:
        existing = private_providers.global_provider("metrics")
        replaces_stock = self._builder == "stock" and isinstance(existing, MeterProvider)
        if replaces_stock:
            existing.shutdown()
            private_providers.forget_global_provider("metrics")
        elif existing is not None:
            self._foreign_providers.append(existing)
            return
        forks.in_child_while_alive(self._forget_parents_metrics)  # before the readers' own hooks restart their threads
        self._readers = self._exporters.metric_readers(self._outbox)
        prometheus = self._exporters.prometheus_reader(resource, is_served=replaces_stock)
        if prometheus is not None:
            self._readers.append(prometheus)
        self._meter_provider = self._providers.meter_provider(self._readers, resource)
        metrics.set_meter_provider(self._meter_provider)
        self._undo.callback(private_providers.forget_global_provider, "metrics")
        if prometheus is not None:
            prometheus.start()
            if replaces_stock:  # in a spawned worker, the stock configurator would fail on the port
                self._set_default_variable("OTEL_PYTHON_CONFIGURATOR", "agent_otel")

    def _forget_parents_metrics(self) -> None:
        if self._meter_provider is not None:
            private_metrics.forget_measurements(self._meter_provider, "")

    def _set_up_logs(self, resource: Resource, is_needed: bool) -> None:
        existing = private_providers.global_provider("logs")
        if existing is None and (is_needed or self._exporters.destinations["logs"]):
            existing = private_providers.set_up_logger_provider(resource)
        elif existing is None or not self._may_replace(existing):
            self._foreign_providers.append(existing)
            return
        self._replace_processors(existing, self._exporters.log_processors(self._outbox))

    def _set_up_traces(self, existing: TracerProvider | None) -> TracerProvider:
        provider = existing or self._providers.tracer_provider()
        processors: list[SpanProcessor] = [self._pipeline]
        exporting = self._exporters.span_processors(
            self._outbox, lambda: private_providers.is_last(provider, self._keeper)
        )
        if exporting:
            self._keeper = KeepingProcessor(exporting, self._settings, keep_rules(self._settings))
            self._pipeline.expect_exported_failures(self._settings.always_error)
            self._undo.callback(stop_reporting, self._keeper)
            processors.append(self._keeper)
        self._replace_processors(provider, processors)
        if existing is None:
            trace.set_tracer_provider(provider)
        else:
            existing_providers.set_sampler(provider, self._providers.sampler)
            private_providers.update_resource(provider, self._providers.resource)
        return provider

    def _attach_to(self, provider: TracerProvider) -> None:
        if self._builder == "configurator":
            # Never undone: its exporters outlive us, and must not begin to send secrets.
            existing_providers.guard_exports(provider, private_providers.global_provider("logs"), self._settings)
            self._pipeline.expect_exported_failures(self._settings.always_error)
        else:
            existing_providers.warn_of_unguarded_exports(provider)
        self._undo.callback(existing_providers.set_sampler(provider, recording(provider.sampler, self._settings)))
        provider.add_span_processor(self._pipeline)
        self._undo.callback(existing_providers.remove_processor, provider, self._pipeline)
        self._foreign_providers.insert(0, provider)

    def _replace_processors(self, provider: Any, processors: list[Any]) -> None:
        replaced = private_providers.processors_of(provider)
        private_providers.set_processors(provider, [*content_switches.withholders_on(provider), *processors])
        self._undo.callback(_retire, provider)
        for processor in replaced:
            processor.shutdown()

    @property
    def has_operations(self) -> bool:
        return self._pipeline.metrics.has_operations

    def flush(self, timeout: float = 5.0) -> bool:
        deadline = time.monotonic() + timeout
        has_interrupted_work = log.is_muted()  # in a signal handler. That work, and all behind it, cannot arrive yet
        with lock.lent(is_final=False):
            return finishes_by(deadline, lambda: self._flush(deadline)) and not has_interrupted_work

    def _flush(self, deadline: float) -> bool:
        with self._outbox.hurrying(deadline):
            if self._keeper is not None:
                pass_on_kept(self._keeper)
            is_priced = self._pipeline.catch_up(_millis_until(deadline) / 1000, flushing=True)
            for reader in self._readers:
                if isinstance(reader, PeriodicExportingMetricReader):
                    reader.collect(_millis_until(deadline))  # its `force_flush` would wait for one queue alone
                else:
                    reader.force_flush(_millis_until(deadline))
            are_foreign_flushed = self._flush_foreign_providers(deadline)
            return self._outbox.flush(deadline) and is_priced and are_foreign_flushed

    def _flush_foreign_providers(self, deadline: float) -> bool:
        flushable = [provider for provider in self._foreign_providers if hasattr(provider, "force_flush")]
        results = [provider.force_flush(_millis_until(deadline)) for provider in flushable]
        return False not in results

    def shutdown(self) -> None:
        self._shutdown.run()

    def _stop(self, cause: Cause) -> None:
        """The whole shutdown, on a thread of ours. A step that may block gets its own, so that the rest go on."""
        with self._undo:
            deadline = self._outbox.begin_exit()
            if cause is Cause.SIGTERM:
                finishes_by(_share_of(deadline, 0.2), self._pipeline.cancel_open_spans)
            finishes_by(deadline, lambda: self._hand_over_to_queues(cause, deadline))
            self._outbox.close()

    def _hand_over_to_queues(self, cause: Cause, deadline: float) -> None:
        self._ticker.stop(_share_of(deadline, 0.1))
        self._pipeline.close(price_seconds=(deadline - time.monotonic()) * 0.7)
        if self._keeper is not None:
            pass_on_kept(self._keeper)
        if self._control is not None:
            self._control.close(_share_of(deadline, 0.25))
        if self._team_budgets is not None:
            self._team_budgets.close(_share_of(deadline, 0.1))
        if self._readers:  # so that the last collection counts the last audit writes
            self._outbox.wait_for(AUDIT_QUEUE, _share_of(deadline, 0.25))
        if self._meter_provider is not None:
            self._meter_provider.shutdown(_millis_until(deadline))
        if cause is not Cause.ORDINARY:  # their own `atexit` functions will not run
            self._flush_foreign_providers(deadline)


class _ArmOnFirstSpan(SpanProcessor):
    """Arms the SIGTERM handler when a child process starts its first span, and then removes itself.

    Until then the child has nothing to lose, and the default disposition kills it at once, even in a long C call.
    """

    def __init__(self, handler: SigtermHandler, provider: TracerProvider) -> None:
        self._handler = handler
        self._provider = provider
        self._is_wanted = True
        forks.in_child_while_alive(self.add)

    def add(self) -> None:
        processors = private_providers.processors_of(self._provider)
        if self._is_wanted and self not in processors:
            private_providers.set_processors(self._provider, [self, *processors])

    def remove(self) -> None:
        self._is_wanted = False
        existing_providers.remove_processor(self._provider, self)

    @guarded
    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        if self._handler.arm():
            existing_providers.remove_processor(self._provider, self)


def _retire(provider: Any) -> None:
    private_providers.set_processors(provider, content_switches.withholders_on(provider))
    _retired.add(provider)


def _share_of(deadline: float, share: float) -> float:
    """An earlier deadline, which uses only that share of the time that is left."""
    now = time.monotonic()
    return now + (deadline - now) * share


def _millis_until(deadline: float) -> int:
    return max(int((deadline - time.monotonic()) * 1000), 1)
