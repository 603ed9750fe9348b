"""The application's own counters, histograms and gauges."""

import re
from collections.abc import Callable, Mapping

from agent_otel._metrics import catalog
from agent_otel._metrics.board import Board
from agent_otel._metrics.instruments import distribution, exemplar_context
from agent_otel._metrics.series import SeriesTable
from agent_otel._model.events import EventContext, Instrument, Measurement
from agent_otel._runtime import health, log
from agent_otel._runtime.health import Labels

_MAX_METRICS = 1000
_MAX_KEYS = 32
_RESERVED_KEYS = ("le", "quantile")  # Prometheus' own


class _Custom:
    def __init__(self, board: Board, name: str, first: Measurement) -> None:
        self.name = name
        self.instrument: Instrument = first.instrument
        self.keys: set[str] = set()
        self.record: Callable[[Labels, float, EventContext], None] = self._record_number
        if first.instrument == "histogram":
            self.record = distribution(
                board.meter, name, board.guard, first.buckets or catalog.buckets_for_name(name)
            ).record
        elif first.instrument == "counter":
            self._write = board.meter.create_counter(catalog.otlp_name(name)).add
        else:
            self._write = board.meter.create_gauge(catalog.otlp_name(name)).set
        self._table: SeriesTable[None] = SeriesTable(name, board.guard)

    def _record_number(self, labels: Labels, value: float, where: EventContext) -> None:
        labels = self._table.fit(labels)
        self._table.series[labels] = None
        # A sum past 64 bits would fail the encoding of every metric.
        self._write(value if abs(value) < 2**31 else float(value), dict(labels), exemplar_context(where))


def _prometheus_spelling(text: str) -> str:
    return re.sub("[^a-zA-Z0-9]+", "_", text[:200]).strip("_")


class CustomMetrics:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._metrics: dict[str, _Custom] = {}
        taken = (*(f"{board.prefix}_{metric.name}" for metric in catalog.METRICS), *health.COUNTERS, *health.GAUGES)
        self._taken = {name.removesuffix("_total") for name in taken}

    def record(self, measurement: Measurement, where: EventContext) -> None:
        metric = self._metric(measurement)
        if metric is None:
            return
        board, operation = self._board, where.operation
        automatic = [(key, getattr(operation, key, None)) for key in ("workflow", "agent", "tool")]
        automatic += [("env", where.env), ("tenant", where.tenant)]
        labels = dict(board.admit(board.clean(*automatic), proven=False)) | self._own_labels(metric, measurement.labels)
        metric.record(tuple(sorted(labels.items())), measurement.value, where)

    def _metric(self, measurement: Measurement) -> _Custom | None:
        name = _prometheus_spelling(measurement.name).lower()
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
            return self._metrics.setdefault(identity, _Custom(self._board, name, measurement))
        health.dropped("bad_metric_name")
        log.once.warn(problem, f"the {measurement.instrument} {measurement.name[:200]!r} is skipped: {problem}")
        return None

    def _own_labels(self, metric: _Custom, given: Mapping[str, str]) -> dict[str, str]:
        guard, labels = self._board.guard, {}
        for given_key, given_value in given.items():
            key = _prometheus_spelling(given_key)
            if not key[:1].isalpha() or key in _RESERVED_KEYS:
                guard.reject("bad_key", given_key, "is dropped: Prometheus would refuse it")
            elif key not in metric.keys and len(metric.keys) >= _MAX_KEYS:
                guard.reject("too_many_keys", metric.name, f"keys are over {_MAX_KEYS}; new ones are dropped")
            elif guard.allows(key) and (value := guard.custom_value(key, given_value)) is not None:
                metric.keys.add(key)
                labels[key] = guard.admit(key, value, metric=metric.name)
        return labels
