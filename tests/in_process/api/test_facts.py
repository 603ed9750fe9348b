"""Sessions, custom metrics, scores, feedback, events and plain spans."""

import uuid

import pytest
from opentelemetry import trace
from opentelemetry.sdk.metrics import MeterProvider
from prometheus_client import CollectorRegistry, generate_latest

import agent_otel as ao
from agent_otel.sdk import AgentSpanProcessor

from support.harness import genai
from support.prometheus import Scrape


class Hostile(Exception):
    def __repr__(self):
        raise RuntimeError("no repr")

    __str__ = __repr__


def test_a_sessions_values_reach_every_span_inside(agent_telemetry):
    values = {"team": "blue", "project": "p", "profile": "fast", "correlation_id": "c1"}
    with ao.session("s1", labels={"tier": "gold"}, metadata={"n": 1}, **values), ao.turn("hello"):
        trace.get_tracer("library").start_span("GET").end()
        with ao.session("s2"), ao.tool("t"):
            pass
    with ao.tool("outside"):
        pass
    plain, inner, outside = (dict(span.attributes) for span in agent_telemetry.spans)
    assert len(plain.pop("agent_otel.turn.id")) == 16
    assert plain == {
        "session.id": "s1",
        "agent_otel.team": "blue",
        "agent_otel.project": "p",
        "agent_otel.profile": "fast",
        "correlation_id": "c1",
        "agent_otel.label.tier": "gold",
        "agent_otel.metadata.n": 1,
    }
    assert (inner["session.id"], inner["agent_otel.team"], outside.get("session.id")) == ("s2", "blue", None)
    assert agent_telemetry.metric("mastra_tool_calls_ended", tenant="blue") == 1


def test_custom_metrics_gain_labels_inside_a_run_and_work_outside(harness):
    ao.counter("tickets_total").add(2)
    workflow = harness.start(genai("workflow", "w"))
    agent = harness.start(genai("agent", "a"), workflow)
    with trace.use_span(harness.start(None, harness.start(genai("tool", "t"), agent))):
        ao.counter("tickets_total").add(1, {"queue": "billing", "urgent": True})
    ao.gauge("queue_depth").set(5)
    ao.gauge("queue_depth").set(-2)
    found = harness.collect()
    inside = {"workflow": "w", "agent": "a", "tool": "t", "queue": "billing", "urgent": "true"}
    assert (found.labels("tickets.total"), found.total("queue.depth")) == ([{}, inside], -2)


@pytest.mark.parametrize(
    ("name", "buckets", "first_bounds"),
    [
        ("wait_ms", None, (10, 50)),
        ("a_tokens", None, (128, 512)),
        ("a_bytes", None, (256, 1024)),
        ("b", [2, -1], (-1, 2)),
    ],
)
def test_a_histograms_buckets_follow_its_name(harness, name, buckets, first_bounds):
    ao.histogram(name, buckets).record(-1)
    (point,) = harness.collect().points(name.replace("_", "."))
    assert (point.explicit_bounds[:2], point.sum) == (first_bounds, -1)


@pytest.mark.parametrize(
    ("bounds", "buckets"),
    [
        ((0, 1), (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)),
        ((0, 100), (10, 20, 30, 40, 50, 60, 70, 80, 90, 100)),
        ((1, 5), (1, 2, 3, 4, 5)),
        ((1, 10), (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)),
        ((-1, 1), (-1, 0, 1)),
        ((0, 0.5), (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)),
    ],
)
def test_a_scores_buckets_follow_its_range(agent_telemetry, harness, bounds, buckets):
    ao.score("other", 50, range=(0, 1000))
    ao.score("quality", bounds[0], range=bounds)
    (point,) = harness.collect().points("score.value", scorer="quality")
    assert (point.explicit_bounds, point.bucket_counts[0]) == (buckets, 1)


def test_two_ranges_keep_their_labels_under_the_official_prometheus_reader(agent_telemetry):
    from opentelemetry.exporter.prometheus import PrometheusMetricReader

    registry = CollectorRegistry()
    processor = AgentSpanProcessor(MeterProvider([PrometheusMetricReader(registry=registry)], shutdown_on_exit=False))
    with ao.session("s", team="blue"):
        ao.score("stars", 4, range=(1, 5))
    ao.score("accuracy", 0.5)
    processor.shutdown()
    scrape = Scrape(text=generate_latest(registry).decode())
    assert scrape.total("mastra_score_value_sum", scorer="stars", tenant="blue") == 4
    assert scrape.total("mastra_score_value_sum", scorer="accuracy", tenant="") == 0.5


def test_facts_are_counted_and_become_span_events(agent_telemetry):
    with ao.workflow("w"), ao.agent("a"):
        ao.event("cache.miss", name="n", size=3)
        ao.decision("route", chosen="billing", alternatives=["sales"], reasoning="an invoice")
        ao.score("helpfulness", 0.8)
        ao.feedback("comment", "too slow", source="reviewer")
    metric, where = agent_telemetry.metric, {"agent": "a", "workflow": "w"}
    assert metric("mastra_events_total", event="cache.miss", **where) == 1
    assert metric("mastra_scores_total", scorer="helpfulness", **where) == 1
    assert metric("mastra_score_value_sum", **where) == 0.8
    assert metric("mastra_feedback_total", feedback_type="comment", source="reviewer", **where) == 1
    assert metric("mastra_feedback_value") == 0
    event, decision = agent_telemetry.spans[0].events[:2]
    assert (event.name, dict(event.attributes)) == ("cache.miss", {"name": "n", "size": 3})
    assert (decision.attributes["chosen"], decision.attributes["alternatives"]) == ("billing", ("sales",))


def test_a_refusal_sets_the_operations_status_and_is_no_error(agent_telemetry):
    with ao.agent("a"), pytest.raises(PermissionError), ao.tool("pay"), ao.start_span("check"):  # noqa: PT012
        ao.refuse("over_limit")
        ao.refuse("again")
        raise PermissionError
    assert [(it.name, it.status) for it in agent_telemetry.operations] == [("pay", "refused"), ("a", "ok")]
    assert agent_telemetry.metric("mastra_refusals_total") == 1
    assert agent_telemetry.metric("mastra_refusals_total", kind="tool", name="pay", reason="over_limit") == 1
    assert agent_telemetry.metric("mastra_tool_errors_total") == 0


def test_plain_spans(agent_telemetry):
    @ao.traced(attributes={"table": "users"})
    def load():
        ao.record_exception(KeyError("gone"))

    with ao.start_span("outer", {"size": 3}) as span:
        span.set_attribute("more", True)
        load()
    inner, outer = agent_telemetry.spans
    assert (inner.name, inner.parent, inner.status.is_ok) == ("load", outer.context, False)
    assert (inner.attributes["table"], dict(outer.attributes)) == ("users", {"size": 3, "more": True})
    assert (agent_telemetry.operations, ao.otel_available()) == ([], True)


LOOP = []
LOOP.extend([LOOP, LOOP])
ODD_VALUES = [None, float("nan"), {"a": {1: object()}}, uuid.UUID(int=7), Hostile(), 2**80, b"\xff", LOOP, "\ud800\0"]


@pytest.mark.parametrize("odd", ODD_VALUES, ids=lambda value: type(value).__name__)
def test_odd_values_are_converted_or_skipped_quietly(agent_telemetry, warnings, odd):
    for _ in range(2):
        with (
            ao.session(odd, team=odd, labels={"k": odd}, metadata=odd),
            ao.turn(odd),
            ao.model(odd, provider=odd) as call,
        ):
            call.set_attribute("key", odd)
            call.usage(input=odd, output=2)
            call.set_output(odd)
            assert ao.step(reads=odd)(lambda value: value)(odd) is odd
            ao.event("e", field=odd)
            ao.decision(odd, chosen=odd, alternatives=odd, reasoning=odd)
            ao.score("s", odd, range=odd)
            ao.feedback(odd, odd, source=odd)
            ao.counter("c").add(1, {"label": odd})
            ao.histogram("h", odd).record(odd, odd)
            ao.gauge(odd).set(1)
            call.fail(odd)
    assert agent_telemetry.metric("mastra_model_output_tokens") == 4
    assert agent_telemetry.metric("c") == 2
    assert len(warnings()) == len(set(warnings())) < 12
    assert all(line.startswith("agent-otel: ") for line in warnings())


def test_an_exception_that_cannot_be_printed_passes_unchanged(agent_telemetry):
    with pytest.raises(Hostile), ao.tool("t"):
        raise Hostile
    assert agent_telemetry.metric("mastra_tool_errors_total", error_type="Hostile") == 1
