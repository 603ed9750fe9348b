"""The application's own counters, histograms and gauges."""

import functools
from collections.abc import Mapping

from agent_otel._config.metric_settings import prometheus_spelling
from agent_otel._metrics import catalog
from agent_otel._metrics.instruments import Instruments
from agent_otel._metrics.samples import HistogramSeries, NumberSeries
from agent_otel._metrics.series import SeriesTable
from agent_otel._model.events import EventContext, Instrument, Measurement
from agent_otel._runtime import health, log

_MAX_METRICS = 1000
_MAX_KEYS = 32
_RESERVED_KEYS = ("le", "quantile")  # Prometheus' own


class _CustomMetric:
    """One of the application's metrics. Its first measurement decides its instrument and its buckets."""

    def __init__(self, instruments: Instruments, name: str, first: Measurement) -> None:
        self.name = name
        self.instrument: Instrument = first.instrument
        self.keys: set[str] = set()
        self.table: SeriesTable[HistogramSeries] | SeriesTable[NumberSeries]
        meter = instruments.meter
        if first.instrument == "histogram":
            self.table = instruments.new_histogram(meter, name, first.buckets or catalog.buckets_for_name(name))
            return
        if first.instrument == "counter":
            record = meter.create_counter(catalog.otlp_name(name)).add
        else:
            record = meter.create_gauge(catalog.otlp_name(name)).set
        self.table = SeriesTable(name, instruments.guard, functools.partial(NumberSeries, record))


class CustomMetrics:
    """Records the application's measurements under the same guardrails as the catalog's."""

    def __init__(self, instruments: Instruments) -> None:
        self._instruments = instruments
        self._metrics: dict[str, _CustomMetric] = {}
        taken = [f"{instruments.prefix}_{metric.name}" for metric in catalog.METRICS]
        taken += [*health.COUNTERS, *health.GAUGES]
        self._taken = {name.removesuffix("_total") for name in taken}

    def record(self, measurement: Measurement, where: EventContext) -> None:
        metric = self._metric(measurement)
        if metric is None:
            return
        automatic = [(key, getattr(where.operation, key, None)) for key in ("workflow", "agent", "tool")]
        automatic += [("env", where.env), ("tenant", where.tenant)]
        labels = dict(self._instruments.guard.labels(automatic, proven=False))
        labels |= self._own_labels(metric, measurement.labels)
        series = metric.table.labelled(tuple(sorted(labels.items())))
        if isinstance(series, NumberSeries):
            self._instruments.samples.add_number(series, measurement.value, where)
        else:
            self._instruments.samples.add(series, measurement.value, where)

    def _metric(self, measurement: Measurement) -> _CustomMetric | None:
        name = prometheus_spelling(measurement.name).lower()
        # Prometheus gives the counters `jobs` and `jobs_total` one name, so they are one metric.
        identity = name.removesuffix("_total")
        metric = self._metrics.get(identity)
        if metric is not None and metric.instrument == measurement.instrument:
            return metric
        if metric is not None or identity in self._taken:
            problem = "its name is that of another metric"
        elif not name[:1].isalpha():
            problem = "its name does not start with a letter"
        elif len(self._metrics) >= _MAX_METRICS:
            problem = f"{_MAX_METRICS} custom metrics exist already"
        else:
            return self._metrics.setdefault(identity, _CustomMetric(self._instruments, name, measurement))
        health.dropped("bad_metric_name")
        log.once.warn(problem, f"the {measurement.instrument} {measurement.name[:200]!r} is skipped: {problem}")
        return None

    def _own_labels(self, metric: _CustomMetric, given: Mapping[str, str]) -> dict[str, str]:
        guard = self._instruments.guard
        labels = {}
        for given_key, given_value in given.items():
            key = prometheus_spelling(given_key)
            if not key[:1].isalpha() or key in _RESERVED_KEYS:
                guard.reject("bad_key", given_key, "is dropped: Prometheus would refuse it")
            elif key not in metric.keys and len(metric.keys) >= _MAX_KEYS:
                guard.reject("too_many_keys", metric.name, f"keys are over {_MAX_KEYS}; new ones are dropped")
            elif guard.allows(key) and (value := guard.custom_value(key, given_value)) is not None:
                metric.keys.add(key)
                labels[key] = guard.admit(key, value, metric=metric.name)
        return labels
