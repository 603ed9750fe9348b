"""A scrape follows the specification of Prometheus compatibility, alone and as a sum of workers."""

import tempfile

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.trace import TracerProvider
from prometheus_client import CollectorRegistry
from prometheus_client.openmetrics.exposition import generate_latest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from agent_otel._export.prometheus.reader import PrometheusReader


@pytest.fixture
def make_worker(tmp_path, monkeypatch):
    """Each shares its folder with the others, and opens no port."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    readers = []

    def make():
        reader = PrometheusReader("127.0.0.1", 0, "shop", lambda data: data, is_served=True)
        readers.append(reader)
        reader.provider = MeterProvider([reader], shutdown_on_exit=False)
        reader.meter = reader.provider.get_meter("library")
        return reader

    yield make
    for reader in readers:
        reader._workers.leave()


def scrape(worker, name):
    """Through the strict parser of OpenMetrics, which refuses a repeated name or series."""
    registry = CollectorRegistry()
    registry.register(worker._collector)
    families = list(text_string_to_metric_families(generate_latest(registry).decode()))
    return [sample for family in families for sample in family.samples if sample.name == name]


def measure_in_a_trace(worker):
    with TracerProvider(shutdown_on_exit=False).get_tracer("app").start_as_current_span("request") as span:
        worker.meter.create_histogram("wait").record(1)
        worker.meter.create_counter("jobs").add(1)
    worker.force_flush()
    return f"{span.context.trace_id:032x}"


@pytest.mark.parametrize("name", ["wait_bucket", "jobs_total"])
@pytest.mark.parametrize("count", [1, 2])
def test_an_exemplar_lasts_until_a_later_one_replaces_it(make_worker, name, count):
    workers = [make_worker() for _ in range(count)]
    for worker in (*workers, workers[0]):
        trace_id = measure_in_a_trace(worker)
        for _ in range(2):
            worker.force_flush()
            assert [it.exemplar.labels["trace_id"] for it in scrape(workers[0], name) if it.exemplar] == [trace_id]


def test_a_scope_is_named_whole(make_worker):
    worker = make_worker()
    for size, pool in enumerate("ab"):
        meter = worker.provider.get_meter("pools", "1", "urn:schema", {"pool": pool, "name": "other"})
        meter.create_gauge("size").set(size, {"otel_scope_name": "mine"})
    scope = {"otel_scope_name": "pools", "otel_scope_version": "1", "otel_scope_schema_url": "urn:schema"}
    assert [(it.labels, it.value) for it in scrape(worker, "size")] == [
        (scope | {"otel_scope_pool": "a"}, 0),
        (scope | {"otel_scope_pool": "b"}, 1),
    ]


def test_no_label_overwrites_another(make_worker):
    worker, _other = make_worker(), make_worker()
    worker.meter.create_counter("joined").add(1, {"a_b": "2", "a.b": "1"})
    for value in "xy":
        worker.meter.create_histogram("wait").record(1, {"le": value})
        worker.meter.create_gauge("load").set(1, {"worker": value})
    assert [it.labels["a_b"] for it in scrape(worker, "joined_total")] == ["1;2"]
    assert [it.labels["exported_le"] for it in scrape(worker, "wait_count")] == ["x", "y"]
    assert [it.labels["exported_worker"] for it in scrape(worker, "load")] == ["x", "y"]


def test_of_two_metrics_that_need_one_name_the_first_stays(make_worker, warnings):
    worker = make_worker()
    worker.meter.create_histogram("size").record(5)
    worker.meter.create_gauge("size.count").set(7)
    assert [it.value for it in scrape(worker, "size_count")] == [1]
    assert ["size_count" in line for line in warnings()] == [True]
