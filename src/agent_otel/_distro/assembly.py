"""Joins the parts that may not import each other: the pipeline, the metrics, sampling and export."""

from collections.abc import Sequence

from opentelemetry.metrics import MeterProvider, get_meter_provider
from opentelemetry.sdk.trace import SpanProcessor
from opentelemetry.sdk.trace.export import SpanExporter
from opentelemetry.sdk.trace.sampling import Sampler
from opentelemetry.trace import Tracer

from agent_otel._compat import metrics as private_metrics
from agent_otel._compat import providers as private_providers
from agent_otel._compat import spans as private_spans
from agent_otel._compat.probes import problems_with
from agent_otel._compat.swallowed import let_interruptions_through
from agent_otel._config import extras
from agent_otel._config.settings import Settings, log_problem, sdk_is_disabled
from agent_otel._control.limits import LimitBrake
from agent_otel._delivery.outbox import Outbox
from agent_otel._export.batching import span_limits
from agent_otel._export.queued import ExporterSender, QueuedSpans
from agent_otel._export.scrubbing import Scrubber
from agent_otel._metrics.observer import MetricsObserver
from agent_otel._model.protocols import Observer
from agent_otel._pipeline.ancestry import environment_of
from agent_otel._pipeline.processor import Pipeline
from agent_otel._pipeline.span_record import entity_name
from agent_otel._pipeline.status import has_failed
from agent_otel._runtime import log
from agent_otel._runtime.threads import import_ahead
from agent_otel._sampling.processor import KeepingProcessor
from agent_otel._sampling.rules import KeepRules
from agent_otel._sampling.sampler import RecordingSampler


def _probe_sdk() -> None:
    if sdk_is_disabled():  # it then makes no real span or instrument to try
        return
    for problem in problems_with(*private_spans.INTERFACES, *private_metrics.INTERFACES, *private_providers.INTERFACES):
        log.once.warn(problem, problem)


def _import_what_clients_look_for() -> None:
    """The price list imports httpx2 on our thread, just after the first model call.

    A client that is built on httpx, such as openai 2, looks for httpx2 in `sys.modules` at each request, and the
    request fails if it finds the module half imported.
    """
    if extras.has_module("httpx"):
        import_ahead("httpx2")


class MeteredPipeline(Pipeline):
    """A pipeline whose first observer is the metrics."""

    def __init__(
        self,
        settings: Settings,
        meter_provider: MeterProvider | None,
        others: Sequence[Observer] = (),
        tracer: Tracer | None = None,
    ) -> None:
        _probe_sdk()
        let_interruptions_through()
        _import_what_clients_look_for()
        meter_provider = meter_provider or get_meter_provider()
        metrics = MetricsObserver.on(meter_provider, settings)
        env = environment_of(private_metrics.resource_of(meter_provider))
        self.brake = LimitBrake(settings)
        super().__init__(settings, [metrics, *others], self.brake, env, tracer)
        metrics.before_each_collection(self.catch_up)
        self.metrics = metrics


def keep_rules(settings: Settings) -> KeepRules:
    return KeepRules(settings, entity_name, has_failed)


def recording(head: Sampler, settings: Settings) -> RecordingSampler:
    if isinstance(head, RecordingSampler):
        return head
    return RecordingSampler(head, keep_rules(settings))


def queued(exporter: SpanExporter, settings: Settings) -> SpanProcessor:
    limits = span_limits(settings, log_problem)
    return QueuedSpans(Outbox(settings.shutdown_timeout), ExporterSender(exporter, lambda span: span), limits)


class GuardedExports(KeepingProcessor):
    """Around processors that are not ours, which need their spans scrubbed first."""

    def __init__(self, processors: list[SpanProcessor], settings: Settings) -> None:
        _probe_sdk()
        super().__init__(processors, settings, keep_rules(settings), Scrubber(settings).span)
