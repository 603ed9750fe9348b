"""A collection in Prometheus' terms, as plain data.

The official exporter's translation drops exemplars, mislabels a name that two meters share, and fails on an
exponential histogram.
"""

import bisect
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

_metric_name, _label_key, _unit_name = prometheus_spellings()


@dataclass
class Buckets:
    bounds: list[float]
    counts: list[int]  # one for each bound and one for +Inf; not cumulative
    sum: float
    exemplars: dict[int, tuple[str, str, float, float]]  # by bucket: trace id, span id, value, time


@dataclass
class Family:
    type: Literal["counter", "gauge", "histogram"]
    help: str
    series: dict[Labels, float | Buckets] = field(default_factory=dict)

    def add(self, labels: Labels, value: float | Buckets) -> None:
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
    data, name = metric.data, _metric_name(metric.name)
    if isinstance(data, sdk.Sum) and data.is_monotonic:
        fresh, name = Family("counter", metric.description or ""), name.removesuffix("_total")
    else:
        fresh = Family("gauge" if isinstance(data, sdk.Sum | sdk.Gauge) else "histogram", metric.description or "")
    if (unit := _unit_name(metric.unit or "")) and not name.endswith(f"_{unit}"):
        name = f"{name}_{unit}"
    family = families.setdefault(name, fresh)
    if family.type == fresh.type:  # two types under one name would fail the whole scrape
        for point in data.data_points:
            labels = _labels({**scope_labels, **(point.attributes or {})})
            family.add(labels, point.value if isinstance(point, sdk.NumberDataPoint) else _buckets(point))


def _buckets(point: sdk.HistogramDataPoint | sdk.ExponentialHistogramDataPoint) -> Buckets:
    if not isinstance(point, sdk.HistogramDataPoint):
        return Buckets([], [point.count], point.sum, {})
    exemplars = {
        bisect.bisect_left(point.explicit_bounds, it.value): (
            f"{it.trace_id:032x}", f"{it.span_id:016x}", it.value, it.time_unix_nano / 1e9,
        )
        for it in point.exemplars
        if it.trace_id and it.span_id
    }  # fmt: skip
    return Buckets(list(point.explicit_bounds), list(point.bucket_counts), point.sum, exemplars)


def _scope_labels(scope: InstrumentationScope) -> dict[str, str]:
    """Our own metrics go without, so that a scrape and an OTLP push give the same series."""
    return (
        {} if scope.name == keys.SCOPE else {"otel_scope_name": scope.name, "otel_scope_version": scope.version or ""}
    )


def _labels(attributes: Mapping[str, object]) -> Labels:
    texts = {
        _label_key(key): value if isinstance(value, str) else json.dumps(value, default=str)
        for key, value in attributes.items()
    }
    return tuple(sorted((key, encodable(value)) for key, value in texts.items() if value))
