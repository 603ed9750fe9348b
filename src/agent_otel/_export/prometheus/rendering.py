"""Turns our metric families into the `Metric` objects that `prometheus_client` serves."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import Metric, samples

from agent_otel._export.prometheus.families import Buckets, Exemplar, Family, warn_of_clash
from agent_otel._model.values import encodable

_SUFFIXES = {"counter": ("", "_total"), "gauge": ("",), "histogram": ("", "_bucket", "_count", "_sum")}


def render(families: Mapping[str, Family]) -> Iterator[Metric]:
    taken: set[str] = set()
    for name, family in families.items():
        names = [name + suffix for suffix in _SUFFIXES[family.type]]
        if not taken.isdisjoint(names):  # as a gauge `size_count` beside a histogram `size`
            warn_of_clash(name)
            continue
        taken.update(names)
        metric = Metric(name, encodable(family.help), family.type, family.unit)
        for labels, value in family.series.items():
            if isinstance(value, Buckets):
                _add_histogram(metric, dict(labels), value)
            elif family.type == "counter":
                exemplar = _exemplar(family.exemplars.get(labels))
                metric.add_sample(f"{name}_total", dict(labels), value, exemplar=exemplar)
            else:
                metric.add_sample(name, dict(labels), value)
        yield metric


def _exemplar(exemplar: Exemplar | None) -> samples.Exemplar | None:
    if exemplar is None:
        return None
    trace_id, span_id, value, seconds = exemplar
    return samples.Exemplar({"trace_id": trace_id, "span_id": span_id}, value, seconds)


def _add_histogram(metric: Metric, labels: dict[str, str], buckets: Buckets) -> None:
    for index, (bound, count) in enumerate(zip((*buckets.bounds, "+Inf"), accumulate(buckets.counts), strict=True)):
        exemplar = _exemplar(buckets.exemplars.get(index))
        metric.add_sample(f"{metric.name}_bucket", labels | {"le": str(bound)}, count, exemplar=exemplar)
    metric.add_sample(f"{metric.name}_count", labels, sum(buckets.counts))
    metric.add_sample(f"{metric.name}_sum", labels, buckets.sum)
