"""Translates a collection of SDK metrics into Prometheus metric families, as plain data.

The official exporter's translation drops exemplars, mislabels a name that two meters share, and fails on an
exponential histogram.
"""

import bisect
import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from opentelemetry.sdk.metrics import export as sdk
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from agent_otel._compat.metrics import prometheus_spellings
from agent_otel._model import keys
from agent_otel._model.values import encodable
from agent_otel._runtime import log
from agent_otel._runtime.health import Labels

K = TypeVar("K")

_metric_name, _spell_label_key, _unit_name = prometheus_spellings()
_label_key = functools.lru_cache(1024)(_spell_label_key)

Exemplar = tuple[str, str, float, float]  # trace id, span id, value, time


@dataclass
class Buckets:
    """The value of one histogram series."""

    bounds: list[float]
    counts: list[int]  # one for each bound and one for +Inf; not cumulative
    sum: float
    exemplars: dict[int, Exemplar]  # by bucket


@dataclass
class Family:
    """All the series of one metric name."""

    type: Literal["counter", "gauge", "histogram"]
    help: str
    series: dict[Labels, float | Buckets] = field(default_factory=dict)
    unit: str = ""
    exemplars: dict[Labels, Exemplar] = field(default_factory=dict)  # of a counter

    def add(self, labels: Labels, value: float | Buckets) -> None:
        """Add a value to a series. Counters are summed, and histograms of equal bounds. Anything else is replaced."""
        before = self.series.get(labels)
        if isinstance(value, Buckets):
            if isinstance(before, Buckets) and before.bounds == value.bounds:
                counts = list(map(int.__add__, before.counts, value.counts))
                value = Buckets(value.bounds, counts, before.sum + value.sum, newest(before.exemplars, value.exemplars))
        elif isinstance(before, int | float) and self.type == "counter":
            value += before
        self.series[labels] = value


def newest(some: Mapping[K, Exemplar], others: Mapping[K, Exemplar]) -> dict[K, Exemplar]:
    """Both sets of exemplars, with the later one where they share a key."""
    return {**some, **{key: it for key, it in others.items() if key not in some or it[3] >= some[key][3]}}


def keep_exemplars(earlier: Mapping[str, Family], families: Mapping[str, Family]) -> None:
    """Give each series its earlier exemplars, until they are replaced. The SDK hands one out only once."""
    for name in earlier.keys() & families.keys():
        family = families[name]
        kept = {labels: it for labels, it in earlier[name].exemplars.items() if labels in family.series}
        family.exemplars = kept | family.exemplars
        if family.type == "histogram":
            for labels, value in family.series.items():
                before = earlier[name].series.get(labels)
                if isinstance(value, Buckets) and isinstance(before, Buckets) and before.bounds == value.bounds:
                    value.exemplars = before.exemplars | value.exemplars


def with_label(labels: Labels, key: str, value: str) -> Labels:
    """Add a label, or with an empty value only make room for it.

    One of that key is renamed as Prometheus would rename it, or the series that differ in it would become one.
    """
    changed = dict(labels)
    if key in changed:
        changed[f"exported_{key}"] = changed.pop(key)
    if value:
        changed[key] = value
    return tuple(sorted(changed.items()))


def warn_of_clash(name: str) -> None:
    log.once.warn(("clash", name), f"the metric {name} is left out of the scrape: one of another type has its name")


def families_of(data: sdk.MetricsData) -> dict[str, Family]:
    families: dict[str, Family] = {}
    for resource in data.resource_metrics:
        families["target_info"] = Family("gauge", "Target metadata", {_labels(resource.resource.attributes): 1})
        for scope in resource.scope_metrics:
            for metric in scope.metrics:
                _add(families, metric, _scope_labels(scope.scope))
    return families


def _add(families: dict[str, Family], metric: sdk.Metric, scope_labels: Mapping[str, object]) -> None:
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
    empty.unit = unit
    family = families.setdefault(name, empty)
    if family.type != empty.type:  # two types under one name would fail the whole scrape
        warn_of_clash(name)
        return
    for point in data.data_points:
        labels = _labels({**(point.attributes or {}), **scope_labels})
        if isinstance(point, sdk.NumberDataPoint):
            family.add(labels, point.value)
            if family.type == "counter":
                family.exemplars.update((labels, exemplar) for exemplar in _exemplars(point))
        else:
            family.add(with_label(labels, "le", ""), _buckets(point))


def _buckets(point: sdk.HistogramDataPoint | sdk.ExponentialHistogramDataPoint) -> Buckets:
    if not isinstance(point, sdk.HistogramDataPoint):
        return Buckets([], [point.count], point.sum, {})
    exemplars = {bisect.bisect_left(point.explicit_bounds, it[2]): it for it in _exemplars(point)}
    return Buckets(list(point.explicit_bounds), list(point.bucket_counts), point.sum, exemplars)


def _exemplars(point: sdk.NumberDataPoint | sdk.HistogramDataPoint) -> Iterator[Exemplar]:
    for it in point.exemplars or ():
        if it.trace_id and it.span_id:
            yield f"{it.trace_id:032x}", f"{it.span_id:016x}", it.value, it.time_unix_nano / 1e9


def _scope_labels(scope: InstrumentationScope) -> dict[str, object]:
    """The labels that name a scope. Our own metrics get none, so that a scrape and a push give the same series."""
    if scope.name == keys.SCOPE:
        return {}
    identity = {"name": scope.name, "version": scope.version, "schema_url": scope.schema_url}
    attributes = {key: value for key, value in (scope.attributes or {}).items() if _label_key(key) not in identity}
    return {f"otel_scope_{key}": value for key, value in {**attributes, **identity}.items()}


def _labels(attributes: Mapping[str, object]) -> Labels:
    """Where several keys have one spelling, their values are joined in the order of the keys."""
    texts: dict[str, str] = {}
    for key in sorted(attributes):
        value = attributes[key]
        if value is None or not key:
            continue
        if not isinstance(value, str):
            value = json.dumps(value, default=str)
        label = _label_key(key)
        if label in texts:
            value = f"{texts[label]};{value}"
        texts[label] = value
    return tuple(sorted((key, encodable(value)) for key, value in texts.items() if value))
