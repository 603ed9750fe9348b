"""Turns our metric families into the `Metric` objects that `prometheus_client` serves."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.samples import Exemplar

from agent_otel._export.prometheus.families import Buckets, Family
from agent_otel._model.values import encodable


def render(families: Mapping[str, Family]) -> Iterator[Metric]:
    for name, family in families.items():
        metric = Metric(name, encodable(family.help), family.type)
        for labels, value in family.series.items():
            if isinstance(value, Buckets):
                _add_histogram(metric, dict(labels), value)
            elif family.type == "counter":
                metric.add_sample(f"{name}_total", dict(labels), value)
            else:
                metric.add_sample(name, dict(labels), value)
        yield metric


def _add_histogram(metric: Metric, labels: dict[str, str], buckets: Buckets) -> None:
    for index, (bound, count) in enumerate(zip((*buckets.bounds, "+Inf"), accumulate(buckets.counts), strict=True)):
        exemplar = None
        if index in buckets.exemplars:
            trace_id, span_id, value, seconds = buckets.exemplars[index]
            exemplar = Exemplar({"trace_id": trace_id, "span_id": span_id}, value, seconds)
        metric.add_sample(f"{metric.name}_bucket", labels | {"le": str(bound)}, count, exemplar=exemplar)
    metric.add_sample(f"{metric.name}_count", labels, sum(buckets.counts))
    metric.add_sample(f"{metric.name}_sum", labels, buckets.sum)
