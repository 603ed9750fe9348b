"""Translates a collection of SDK metrics into Prometheus metric families, as plain data.

The official exporter's translation drops exemplars, mislabels a name that two meters share, and fails on an
exponential histogram.
"""

import bisect
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from opentelemetry.sdk.metrics import export as sdk
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from agent_otel._compat.metrics import prometheus_spellings
from agent_otel._model import keys
from agent_otel._model.values import encodable
from agent_otel._runtime.health import Labels

_metric_name, _spell_label_key, _unit_name = prometheus_spellings()
_label_key = functools.lru_cache(1024)(_spell_label_key)


@dataclass
class Buckets:
    """The value of one histogram series."""

    bounds: list[float]
    counts: list[int]  # one for each bound and one for +Inf; not cumulative
    sum: float
    exemplars: dict[int, tuple[str, str, float, float]]  # by bucket: trace id, span id, value, time


@dataclass
class Family:
    """All the series of one metric name."""

    type: Literal["counter", "gauge", "histogram"]
    help: str
    series: dict[Labels, float | Buckets] = field(default_factory=dict)

    def add(self, labels: Labels, value: float | Buckets) -> None:
        """Add a value to a series. Counters are summed, and histograms of equal bounds. Anything else is replaced."""
        before = self.series.get(labels)
        if isinstance(value, Buckets):
            if isinstance(before, Buckets) and before.bounds == value.bounds:
                counts = list(map(int.__add__, before.counts, value.counts))
                value = Buckets(value.bounds, counts, before.sum + value.sum, before.exemplars | value.exemplars)
        elif isinstance(before, int | float) and self.type == "counter":
            value += before
        self.series[labels] = value


def families_of(data: sdk.MetricsData) -> dict[str, Family]:
    families: dict[str, Family] = {}
    for resource in data.resource_metrics:
        families["target_info"] = Family("gauge", "Target metadata", {_labels(resource.resource.attributes): 1})
        for scope in resource.scope_metrics:
            for metric in scope.metrics:
                _add(families, metric, _scope_labels(scope.scope))
    return families


def _add(families: dict[str, Family], metric: sdk.Metric, scope_labels: Mapping[str, str]) -> None:
    data = metric.data
    name = _metric_name(metric.name)
    description = metric.description or ""
    if isinstance(data, sdk.Sum) and data.is_monotonic:
        empty = Family("counter", description)
        name = name.removesuffix("_total")
    elif isinstance(data, sdk.Sum | sdk.Gauge):
        empty = Family("gauge", description)
    else:
        empty = Family("histogram", description)
    if (unit := _unit_name(metric.unit or "")) and not name.endswith(f"_{unit}"):
        name = f"{name}_{unit}"
    family = families.setdefault(name, empty)
    if family.type != empty.type:  # two types under one name would fail the whole scrape
        return
    for point in data.data_points:
        labels = _labels({**scope_labels, **(point.attributes or {})})
        if isinstance(point, sdk.NumberDataPoint):
            family.add(labels, point.value)
        else:
            family.add(labels, _buckets(point))


def _buckets(point: sdk.HistogramDataPoint | sdk.ExponentialHistogramDataPoint) -> Buckets:
    if not isinstance(point, sdk.HistogramDataPoint):
        return Buckets([], [point.count], point.sum, {})
    exemplars = {}
    for exemplar in point.exemplars:
        if exemplar.trace_id and exemplar.span_id:
            bucket = bisect.bisect_left(point.explicit_bounds, exemplar.value)
            seconds = exemplar.time_unix_nano / 1e9
            exemplars[bucket] = (f"{exemplar.trace_id:032x}", f"{exemplar.span_id:016x}", exemplar.value, seconds)
    return Buckets(list(point.explicit_bounds), list(point.bucket_counts), point.sum, exemplars)


def _scope_labels(scope: InstrumentationScope) -> dict[str, str]:
    """The labels that name a scope. Our own metrics get none, so that a scrape and a push give the same series."""
    if scope.name == keys.SCOPE:
        return {}
    return {"otel_scope_name": scope.name, "otel_scope_version": scope.version or ""}


def _labels(attributes: Mapping[str, object]) -> Labels:
    texts = {}
    for key, value in attributes.items():
        if not isinstance(value, str):
            value = json.dumps(value, default=str)
        texts[_label_key(key)] = value
    return tuple(sorted((key, encodable(value)) for key, value in texts.items() if value))
