"""The catalog's instruments on one meter provider, and the guardrails that they share."""

import functools
from collections.abc import Callable

from opentelemetry.metrics import Meter, MeterProvider

from agent_otel._config.settings import Settings
from agent_otel._metrics import catalog
from agent_otel._metrics.labels import LabelGuard, SessionLabels
from agent_otel._metrics.samples import HistogramSeries, SampleBuffer
from agent_otel._metrics.series import Counter, SeriesTable
from agent_otel._model import keys
from agent_otel._version import __version__

Histogram = SeriesTable[HistogramSeries]


class Instruments:
    """Every counter and histogram of the catalog, by its `Metric`."""

    def __init__(self, provider: MeterProvider, settings: Settings) -> None:
        self.provider = provider
        self.meter = provider.get_meter(keys.SCOPE, __version__)
        self.guard = LabelGuard(settings)
        self.samples = SampleBuffer()
        self.prefix = settings.metric_prefix
        self.session_labels = SessionLabels(settings, self.guard)
        self._duration_buckets = settings.duration_buckets
        self.counters: dict[catalog.Metric, Counter] = {}
        self.histograms: dict[catalog.Metric, Histogram] = {}
        for metric in catalog.METRICS:
            name = f"{self.prefix}_{metric.name}"
            if metric.type == "counter":
                self.counters[metric] = Counter(name, self.guard)
            elif metric.buckets is not None:
                self.histograms[metric] = self.new_histogram(self.meter, name, metric.buckets, metric.help)

    def new_histogram(self, meter: Meter, name: str, buckets: tuple[float, ...] | None, help: str = "") -> Histogram:
        if buckets is catalog.DURATION_BUCKETS:  # not a custom metric's own bounds that happen to equal them
            buckets = self._duration_buckets or buckets
        made = meter.create_histogram(catalog.otlp_name(name), "", help, explicit_bucket_boundaries_advisory=buckets)
        return SeriesTable(name, self.guard, functools.partial(HistogramSeries, made, buckets))

    def register(self, before_collection: Callable[[], object]) -> None:
        """The SDK calls back in this order, so the first counter's callback opens each collection."""
        for index, (metric, counter) in enumerate(self.counters.items()):
            counter.register(self.meter, metric.help, before_collection if index == 0 else None)

    def publish(self) -> None:
        """All instruments show the same moment, so that started minus ended is never negative."""
        for counter in self.counters.values():
            counter.publish()
        self.samples.close_batch()
