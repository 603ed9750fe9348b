"""A Prometheus worker publishes when something was recorded, and otherwise rests."""

import math

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

from agent_otel._compat.measurements import after_each_measurement
from agent_otel._export.prometheus import pacing
from agent_otel._runtime import activity
from agent_otel._runtime.threads import quietly

from support.harness import genai


@pytest.fixture
def publishes(monkeypatch, harness):
    """Tells whether the next tick publishes, in a worker whose idle publishing is never due."""
    monkeypatch.setattr(pacing, "_IDLE_SHARE", 1e-12)
    monkeypatch.setattr(pacing, "_BUSY_CPU_SECONDS", math.inf)
    pacer = pacing.Pacer()

    def tick():
        collections = []
        with quietly():
            pacer.tick(lambda: collections.append(harness.collect()))
        return bool(collections)

    assert tick()
    return tick


def test_an_operation_is_published_once(harness, publishes):
    assert not publishes()
    harness.start(genai("tool", "search")).end()
    assert [publishes(), publishes()] == [True, False]


def test_so_is_another_librarys_measurement(publishes):
    reader = InMemoryMetricReader()
    counter = MeterProvider([reader], shutdown_on_exit=False).get_meter("library").create_counter("jobs")
    assert after_each_measurement(reader, activity.note)
    counter.add(3)
    assert [publishes(), publishes()] == [True, False]
    assert reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics[0].data.data_points[0].value == 3


def test_an_idle_worker_still_publishes_when_that_is_cheap(monkeypatch):
    monkeypatch.setattr(pacing, "_IDLE_SHARE", math.inf)
    pacer = pacing.Pacer()
    ticks = []
    for number in range(3):
        pacer.tick(lambda number=number: ticks.append(number))
    assert ticks == [0, 1, 2]
