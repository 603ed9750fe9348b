"""Span, log and metric processors that only put their items on a queue.

The SDK's providers get these in place of exporters, so that the application never waits for a destination.
"""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from opentelemetry.context import Context
from opentelemetry.sdk.metrics import export as metrics
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor

from agent_otel._compat.providers import logs_sdk
from agent_otel._delivery.failures import Refused
from agent_otel._delivery.outbox import Outbox
from agent_otel._delivery.queue import Limits, Sender
from agent_otel._delivery.sizes import size_of, size_of_plain_span, size_of_span
from agent_otel._export.plain_spans import PlainSpan, lightened
from agent_otel._model import keys
from agent_otel._runtime import forks, log, threads
from agent_otel._runtime.guard import guarded

_LOG_RECORD_BYTES = 1000
_POINT_BYTES = 600
_MAX_POINTS = 4000
_IDLE_GAUGES = ("agent.otel.buffered.", "agent.otel.audit.head.")


class ExporterSender(Sender[Any]):
    """Sends batches through an SDK exporter: the console's, or another package's. Those do their own retrying."""

    def __init__(self, exporter: Any, scrub: Callable[[Any], Any]) -> None:
        self.where = type(exporter).__name__
        self._exporter = exporter
        self._scrub = scrub
        # A fork waits for a write to the console. It must not wait for another exporter, which may be on a network.
        self._writing: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext
        if self.where.startswith("Console"):
            self._writing = log.streams.working

    def send(self, batch: list[Any]) -> None:
        scrubbed = [self._scrub(item) for item in batch]
        try:
            with self._writing():
                if isinstance(self._exporter, metrics.MetricExporter):
                    results = [self._exporter.export(collection) for collection in scrubbed]
                else:
                    results = [self._exporter.export(scrubbed)]
        except Exception as error:
            raise Refused(f"it raised {type(error).__name__}") from None
        if any(getattr(result, "name", None) == "FAILURE" for result in results):
            raise Refused("it reported a failure")

    def close(self) -> None:
        self._exporter.shutdown()


class _Queued:
    """The queue of one signal, with the SDK's `force_flush` and `shutdown`."""

    def __init__(self, outbox: Outbox, name: str, sender: Sender[Any], limits: Limits) -> None:
        self._outbox = outbox
        self._queue = outbox.queue(name, sender, limits)

    def force_flush(self, timeout_millis: float = 30_000) -> bool:
        return self._queue.flush(time.monotonic() + timeout_millis / 1000)

    def shutdown(self, *_args: object, **_kwargs: object) -> None:
        self._outbox.close_one(self._queue)


class QueuedSpans(_Queued, SpanProcessor):
    """A span processor that queues each ended span.

    While `may_lighten()` is true it queues a `PlainSpan`. That is a copy, so it would miss whatever a later processor
    masks in the original.
    """

    def __init__(
        self, outbox: Outbox, sender: Sender[Any], limits: Limits, may_lighten: Callable[[], bool] = lambda: False
    ) -> None:
        super().__init__(outbox, "spans", sender, limits)
        self._may_lighten = may_lighten
        self._forked_at_ns = 0
        self._own_instance: object = None
        forks.in_child_while_alive(self._note_fork)

    def _note_fork(self) -> None:
        self._forked_at_ns = time.time_ns()

    def on_start(self, span: Any, parent_context: Context | None = None) -> None:
        if self._forked_at_ns:
            self._own_instance = span.resource  # the SDK gives a forked child a resource of its own

    def expect_burst(self, count: int) -> None:
        self._queue.expect_burst(count)

    def on_end(self, span: ReadableSpan) -> None:
        # A child unwinds through the spans that were open at the fork. Those are its parent's to export.
        if (span.start_time or 0) < self._forked_at_ns and span.resource is not self._own_instance:
            return
        if self._may_lighten() and isinstance(plain := lightened(span), PlainSpan):
            self._queue.put(plain, size_of_plain_span(plain.name, plain.attributes))
        else:
            self._queue.put(span, size_of_span(span))


class QueuedLogs(_Queued):
    """A log record processor that queues each record.

    It does not inherit from the SDK's base class, which is private in some versions.
    """

    def __init__(self, outbox: Outbox, sender: Sender[Any], limits: Limits) -> None:
        super().__init__(outbox, "logs", sender, limits)
        self._readable = logs_sdk().ReadableLogRecord

    def enabled(self, **_kwargs: object) -> bool:
        return True

    @guarded
    def on_emit(self, log_record: Any) -> None:
        # A line about a failed export must not become the next one.
        if threads.is_ours() and log_record.instrumentation_scope.name != keys.LOG_SCOPE:
            return
        record = copy.copy(log_record.log_record)
        record.context = Context()  # it would keep the current span alive
        readable = self._readable(record, log_record.resource, log_record.instrumentation_scope, log_record.limits)
        self._queue.put(readable, _LOG_RECORD_BYTES + size_of((record.body, record.attributes)))


class QueuedMetrics(_Queued, metrics.MetricExporter):
    """A metric exporter that queues each collection."""

    def __init__(self, outbox: Outbox, sender: Sender[Any], limits: Limits, preferences: tuple[Any, Any]) -> None:
        _Queued.__init__(self, outbox, "metrics", sender, limits)
        metrics.MetricExporter.__init__(self, *preferences)

    def export(
        self, metrics_data: metrics.MetricsData, timeout_millis: float = 10_000, **kwargs: object
    ) -> metrics.MetricExportResult:
        scopes = [scope for resource in metrics_data.resource_metrics for scope in resource.scope_metrics]
        # A process that has done nothing must not wait at its exit to say that its buffers are empty.
        if not all(metric.name.startswith(_IDLE_GAUGES) for scope in scopes for metric in scope.metrics):
            for part, points in _parts(metrics_data):
                self._queue.put(part, points * _POINT_BYTES)
        return metrics.MetricExportResult.SUCCESS


def _parts(data: metrics.MetricsData) -> Iterator[tuple[metrics.MetricsData, int]]:
    """Split a collection into pieces that fit a request, each with its number of points."""
    for resource in data.resource_metrics:
        scopes: list[metrics.ScopeMetrics] = []
        points = 0

        def piece(scopes: list[metrics.ScopeMetrics], of: metrics.ResourceMetrics = resource) -> metrics.MetricsData:
            return metrics.MetricsData([metrics.ResourceMetrics(of.resource, scopes, of.schema_url)])

        for scope in resource.scope_metrics:
            for metric in scope.metrics:
                if points and points + len(metric.data.data_points) > _MAX_POINTS:
                    yield piece(scopes), points
                    scopes = []
                    points = 0
                earlier: Sequence[metrics.Metric] = ()
                if scopes and scopes[-1].scope is scope.scope:
                    earlier = scopes.pop().metrics
                scopes.append(metrics.ScopeMetrics(scope.scope, [*earlier, metric], scope.schema_url))
                points += len(metric.data.data_points)
        yield piece(scopes), points
