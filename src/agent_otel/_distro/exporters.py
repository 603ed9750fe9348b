"""Builds each signal's exporters from the standard variables."""

import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from opentelemetry.sdk.metrics import MetricsTimeoutError
from opentelemetry.sdk.metrics.export import MetricExporter, MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanProcessor

from agent_otel._compat.metrics import preferences_of
from agent_otel._compat.providers import global_provider
from agent_otel._config import otlp, plugins
from agent_otel._config import parsers as types
from agent_otel._config.settings import OnProblem, Settings, standard_variable
from agent_otel._delivery.outbox import Outbox
from agent_otel._delivery.queue import Sender
from agent_otel._distro.providers import scope_configurator
from agent_otel._export import batching
from agent_otel._export.destinations import SIGNALS, Signal, destinations
from agent_otel._export.queued import ExporterSender, QueuedLogs, QueuedMetrics, QueuedSpans
from agent_otel._export.scrubbing import Scrubber
from agent_otel._runtime import log
from agent_otel._runtime.threads import Ticker

_DEFAULT_COLLECTION_MILLIS = 30_000


class PushReader(PeriodicExportingMetricReader):
    """The SDK's periodic reader, on a thread of ours.

    With a thread of its own, each would register a fork hook that cannot be removed, and would discard a last
    collection that takes longer than one interval.
    """

    def __init__(self, exporter: MetricExporter, interval_millis: float, collection_millis: float) -> None:
        super().__init__(exporter, math.inf, collection_millis)
        self._is_periodic = interval_millis < math.inf
        self._timer = Ticker("metric collection", interval_millis / 1000, lambda: self._collect_in(collection_millis))

    def start(self) -> None:
        if self._is_periodic:
            self._timer.start()

    def shutdown(self, timeout_millis: float = 30_000, **kwargs: Any) -> None:
        self._timer.stop(time.monotonic() + timeout_millis / 1000)
        self._collect_in(timeout_millis)
        super().shutdown(timeout_millis, **kwargs)

    def _collect_in(self, millis: float) -> None:
        try:
            self.collect(millis)
        except MetricsTimeoutError:
            log.once.warn("collection", f"a collection of metrics was skipped: its callbacks took over {millis:g} ms")


class Exporters:
    """Checks every variable as it is made, so that a bad one is reported before anything has changed."""

    def __init__(self, settings: Settings, on_problem: OnProblem) -> None:
        self._settings = settings
        self._on_problem = on_problem
        self.destinations = {signal: destinations(signal, settings, on_problem) for signal in SIGNALS}
        self._other_types = {signal: list(self._find_other_types(signal)) for signal in SIGNALS}
        self._span_limits = batching.span_limits(settings, on_problem)
        self._log_limits = batching.log_limits(settings, on_problem)
        self._interval = batching.metric_interval_millis(on_problem)
        collection_millis = standard_variable("OTEL_METRIC_EXPORT_TIMEOUT", otlp.millis, on_problem)
        self._collection_millis = collection_millis or _DEFAULT_COLLECTION_MILLIS
        self._preferences = batching.otlp_metric_preferences(on_problem)
        port = standard_variable("OTEL_EXPORTER_PROMETHEUS_PORT", types.port, on_problem)
        host = os.environ.get("OTEL_EXPORTER_PROMETHEUS_HOST", "").strip() or "localhost"
        self.prometheus_address = (
            (host, 9464 if port is None else port) if "prometheus" in self.destinations["metrics"].others else None
        )
        self._scrubber = Scrubber(settings)
        self._configure_loggers = scope_configurator("logger", on_problem)

    def span_processors(self, outbox: Outbox, is_final: Callable[[], bool]) -> list[SpanProcessor]:
        """`is_final` is whether no processor comes after ours. Another package's exporter is given the span itself."""
        others = [ExporterSender(exporter, self._scrubber.span) for exporter in self._others("traces")]
        processors: list[SpanProcessor] = [QueuedSpans(outbox, sender, self._span_limits) for sender in others]
        return processors + [QueuedSpans(outbox, it, self._span_limits, is_final) for it in self._otlp("traces")]

    def log_processors(self, outbox: Outbox) -> list[QueuedLogs]:
        """For the global logger provider, which also gets its configurator here."""
        self._configure_loggers(global_provider("logs"))
        others = [ExporterSender(exporter, self._scrubber.log) for exporter in self._others("logs")]
        return [QueuedLogs(outbox, sender, self._log_limits) for sender in (*others, *self._otlp("logs"))]

    def metric_readers(self, outbox: Outbox) -> list[MetricReader]:
        scrub = self._scrubber.metrics
        limits = batching.metric_limits(self._settings)
        others = self._others("metrics")
        pushed = [(ExporterSender(it, scrub), preferences_of(it)) for it in others if not isinstance(it, MetricReader)]
        exporters = [QueuedMetrics(outbox, sender, limits, preferences) for sender, preferences in pushed]
        exporters += [QueuedMetrics(outbox, sender, limits, self._preferences) for sender in self._otlp("metrics")]
        periodic = (PushReader(exporter, self._interval, self._collection_millis) for exporter in exporters)
        return [*periodic, *(it for it in others if isinstance(it, MetricReader))]

    def prometheus_reader(self, resource: Resource, is_served: bool) -> Any:
        if self.prometheus_address is None:
            return None
        from agent_otel._export.prometheus.reader import PrometheusReader

        service = str(resource.attributes.get("service.name"))
        return PrometheusReader(*self.prometheus_address, service, self._scrubber.metrics, is_served)

    def _otlp(self, signal: Signal) -> list[Sender[Any]]:
        if (target := self.destinations[signal].otlp) is None:
            return []
        from agent_otel._export.otlp.sender import OtlpSender

        return [OtlpSender(target, self._scrubber)]

    def _others(self, signal: Signal) -> list[Any]:
        made = (
            plugins.checked(f"OTEL_{signal.upper()}_EXPORTER", self._on_problem, it) for it in self._other_types[signal]
        )
        return [exporter for exporter in made if exporter is not None]

    def _find_other_types(self, signal: Signal) -> Iterator[Callable[[], Any]]:
        variable = f"OTEL_{signal.upper()}_EXPORTER"
        group = f"opentelemetry_{signal}_exporter"
        for name in self.destinations[signal].others:
            if (signal, name) != ("metrics", "prometheus"):
                yield from filter(None, [plugins.checked(variable, self._on_problem, plugins.load, group, name)])
