"""Each private interface that we rely on. These fail first when an SDK release moves one."""

import pytest
from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.metrics import Histogram, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanLimits, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON, ParentBased

from agent_otel._compat import metrics as private_metrics
from agent_otel._compat import providers as private_providers
from agent_otel._compat import spans as private_spans
from agent_otel._metrics import instruments
from agent_otel.sdk import AgentSpanProcessor

from support.harness import Collection, genai


def test_live_attributes_follow_the_span_and_remember_evictions():
    provider = TracerProvider(span_limits=SpanLimits(max_span_attributes=2), shutdown_on_exit=False)
    span = provider.get_tracer("t").start_span("s", attributes={"a": 1})
    live = private_spans.live_attributes(span)
    span.set_attributes({"b": 2, "c": 3})
    span.set_attribute("b", 4)
    assert (len(span.attributes), span.dropped_attributes, live.everything()) == (2, 1, {"a": 1, "b": 4, "c": 3})
    assert not private_spans.has_events(span)
    span.add_event("e")
    assert private_spans.has_events(span)


def test_the_quick_reads_of_a_span_agree_with_its_properties():
    tracer = TracerProvider(shutdown_on_exit=False).get_tracer("t")
    with tracer.start_as_current_span("outer"), tracer.start_as_current_span("s", kind=trace.SpanKind.CLIENT) as it:
        it.set_status(trace.StatusCode.ERROR)
    assert private_spans.basics_of(it) == (
        it.context,
        it.parent,
        "s",
        it.instrumentation_scope,
        it.resource,
        it.start_time,
    )
    assert private_spans.results_of(it) == (it.kind, it.status, it.end_time)


def test_which_samplers_follow_a_local_parent():
    own_mind = ParentBased(ALWAYS_OFF, local_parent_not_sampled=ALWAYS_ON)
    samplers = (ParentBased(ALWAYS_OFF), own_mind, ALWAYS_ON)
    assert list(map(private_providers.follows_local_parent, samplers)) == [True, False, False]


def test_a_meter_providers_parts_and_a_negative_value():
    reader, resource = InMemoryMetricReader(), Resource({"k": "v"})
    provider = MeterProvider([reader], resource, shutdown_on_exit=False)
    private_metrics.record_signed(provider.get_meter("m").create_histogram("h"), -2, {}, Context())
    assert Collection(reader.get_metrics_data()).points("h")[0].sum == -2
    assert (private_metrics.resource_of(provider), private_metrics.readers_of(provider)) == (resource, [reader])


def test_a_tracer_providers_parts(agent_telemetry):
    provider, processor = TracerProvider(shutdown_on_exit=False), SpanProcessor()
    tracer = provider.get_tracer("t")
    private_providers.set_processors(provider, [processor])
    assert (private_providers.tracers_of(provider), private_providers.processors_of(provider)) == (
        [tracer],
        (processor,),
    )
    assert (private_providers.is_last(provider, processor), private_providers.is_last(provider, None)) == (True, False)
    assert (
        private_providers.global_tracer_provider()
        is private_providers.global_provider("traces")
        is trace.get_tracer_provider()
    )


def test_prometheus_spellings():
    name, key, unit = private_metrics.prometheus_spellings()
    assert (name("a.b"), key("c-d"), unit("s")) == ("a_b", "c_d", "seconds")


@pytest.mark.parametrize(
    ("options", "view", "has_shortcut"),
    [
        ({}, {}, True),
        (
            {"preferred_temporality": {Histogram: AggregationTemporality.DELTA}},
            {},
            None,
        ),  # only 1.45.0 keeps such series
        ({}, {"attribute_keys": {"tool"}}, False),
        ({}, {"aggregation": ExponentialBucketHistogramAggregation()}, False),
    ],
)
def test_a_histogram_is_exact_with_its_shortcut_and_without(options, view, has_shortcut):
    readers = [InMemoryMetricReader(**options), InMemoryMetricReader()]
    meters = MeterProvider(readers, views=[View(instrument_type=Histogram, **view)], shutdown_on_exit=False)
    histogram = meters.get_meter("m").create_histogram("h")
    histogram.record(1, {"a": "b"})
    assert has_shortcut in (None, private_metrics.shortcuts_to(histogram, {"a": "b"}) is not None)

    provider = TracerProvider(resource=Resource({"deployment.environment.name": "test"}), shutdown_on_exit=False)
    provider.add_span_processor(AgentSpanProcessor(meters))
    for collections in (1, 2):
        for milliseconds in (1, 2, 2000, 3000):
            span = provider.get_tracer("t").start_span("s", attributes=genai("tool", "t"), start_time=1)
            span.end(1 + milliseconds * 10**6)
        for reader, rounds in zip(readers, (1 if options else collections, collections), strict=True):
            (point,) = Collection(reader.get_metrics_data()).points("tool.duration.ms")
            assert (point.count, point.sum, point.max) == (4 * rounds, 5003 * rounds, 3000)
            assert {it.value > 1000 for it in point.exemplars} == {True, False}
    provider.shutdown()


def test_attributes_are_added_to_an_ended_span():
    span = TracerProvider(shutdown_on_exit=False).get_tracer("t").start_span("s", attributes={"a": 1})
    live = private_spans.live_attributes(span)
    span.end()
    private_spans.add_to_ended(span, {"b": 2})
    assert (dict(span.attributes), private_spans.everything_on(span), live) == (
        {"a": 1, "b": 2},
        {"a": 1, "b": 2},
        {"a": 1},
    )
    assert private_spans.is_plain(span)


def test_a_histogram_that_nothing_reads_keeps_its_shortcut(monkeypatch):
    recorded = []
    monkeypatch.setattr(instruments, "_SHORTCUT_SECONDS", 3600)
    monkeypatch.setattr(
        instruments, "record_signed", lambda *given: recorded.append(private_metrics.record_signed(*given))
    )
    provider = TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(AgentSpanProcessor(MeterProvider(shutdown_on_exit=False)))
    for _ in range(50):
        provider.get_tracer("t").start_span("s", attributes=genai("tool", "t"), start_time=1).end(2)
    provider.shutdown()
    assert len(recorded) == 1
