"""Each private interface that we rely on, and what happens without it. These fail first when a release moves one."""

import copy
import pickle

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
from agent_otel._compat.probes import problems_with
from agent_otel.sdk import AgentSpanProcessor

from support.harness import Collection, genai

INTERFACES = (*private_spans.INTERFACES, *private_metrics.INTERFACES, *private_providers.INTERFACES)


@pytest.fixture(autouse=True)
def probed():
    assert problems_with(*INTERFACES) == []


def test_this_sdk_has_every_interface():
    assert [interface.name for interface in INTERFACES if not interface.works] == []


PROGRAM = """
    import agent_otel as ao
    from opentelemetry import trace

    with ao.session("s", team="acme"), ao.agent("a"):
        for _ in range(3):
            with trace.get_tracer("library").start_as_current_span("chat") as call:
                call.set_attributes({"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"})
                call.set_attribute("gen_ai.usage.input_tokens", 7)
"""


@pytest.mark.parametrize("gone", INTERFACES, ids=lambda interface: interface.name)
def test_without_an_interface_the_numbers_still_arrive(in_process, receiver, monkeypatch, gone):
    monkeypatch.setattr(gone, "probe", lambda: gone.no_such_field)
    monkeypatch.setattr(gone, "was_probed", False)
    monkeypatch.setattr(gone, "works", False)
    lines = in_process.run(PROGRAM, **receiver.variables).stderr.splitlines()
    assert [f"has changed {gone.name}, so {gone.loss}" in line for line in lines] == [True] * bool(gone.loss)
    assert receiver.total("mastra.model.input.tokens", agent="a", tenant="acme") == 21
    assert (receiver.total("mastra.model.duration.ms"), len(receiver.spans)) == (3, 4)


def test_a_span_may_pass_its_limit_until_that_is_restored():
    provider = TracerProvider(span_limits=SpanLimits(max_span_attributes=2), shutdown_on_exit=False)
    span = provider.get_tracer("t").start_span("s", attributes={"a": 1})
    live = private_spans.attributes_of(span)
    private_spans.lift_limit(span)
    span.set_attributes({"b": 2, "c": 3})
    private_spans.restore_limit(span, lambda attributes, limit: dict(list(attributes.items())[-limit:]))
    assert (dict(span.attributes), span.dropped_attributes, live) == ({"b": 2, "c": 3}, 1, {"a": 1, "b": 2, "c": 3})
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
    private_metrics.record_at(provider.get_meter("m").create_histogram("h"), -2, 1, {}, Context())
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
    ("options", "view"),
    [
        ({}, {}),
        ({"preferred_temporality": {Histogram: AggregationTemporality.DELTA}}, {}),
        ({}, {"attribute_keys": {"tool"}}),
        ({}, {"aggregation": ExponentialBucketHistogramAggregation()}),
    ],
)
def test_a_histogram_is_exact_under_any_reader_and_view(options, view):
    readers = [InMemoryMetricReader(**options), InMemoryMetricReader()]
    meters = MeterProvider(readers, views=[View(instrument_type=Histogram, **view)], shutdown_on_exit=False)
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
    seen_by_an_exporter = private_spans.attributes_of(span)
    span.end()
    private_spans.add_attributes(span, {"b": 2})
    assert (dict(span.attributes), seen_by_an_exporter) == ({"a": 1, "b": 2}, {"a": 1})
    assert private_spans.is_plain(span)


@pytest.mark.parametrize("readers", [0, 1])
def test_most_values_skip_the_sdks_look_ups(monkeypatch, readers):
    slow_way = []
    record_at = private_metrics.record_at
    monkeypatch.setattr(private_metrics, "record_at", lambda *given: slow_way.append(record_at(*given)))
    meters = MeterProvider([InMemoryMetricReader() for _ in range(readers)], shutdown_on_exit=False)
    private_metrics.record_many(meters.get_meter("m").create_histogram("h"), range(50), {"a": "b"}, Context())
    assert len(slow_way) == 1


def what_happens(action, span):
    try:
        return dict(action(span).attributes)
    except TypeError as error:
        return str(error)


@pytest.mark.parametrize("attributes", [{}, {"http.route": "/"}, genai("model", "m")], ids=["blank", "plain", "agent"])
@pytest.mark.parametrize("action", [copy.copy, copy.deepcopy, lambda span: pickle.loads(pickle.dumps(span))])
def test_spans_copy_and_pickle_as_the_sdks_do(harness, action, attributes):
    results = []

    class Copying(SpanProcessor):
        def on_end(self, span):
            results.append(what_happens(action, span))

    for provider in (TracerProvider(shutdown_on_exit=False), harness.provider):
        provider.add_span_processor(Copying())
        provider.get_tracer("t").start_span("s", attributes=attributes).end()
    stock, ours = results
    assert stock == ours


def test_a_span_that_is_not_agent_related_is_left_untouched(harness):
    def parts(span):
        return vars(span).keys(), type(span._attributes), span._attributes.maxlen, dict(span.attributes)

    stock = TracerProvider(shutdown_on_exit=False).get_tracer("t").start_span("s", attributes={"http.route": "/"})
    span = harness.start({"http.route": "/"})
    assert parts(span) == parts(stock)
    span.end()
    stock.end()
    assert parts(span) == parts(stock)


def test_a_span_that_starts_blank_and_is_not_agent_related_loses_what_the_sdk_would_drop(harness):
    spans = [TracerProvider(shutdown_on_exit=False).get_tracer("t").start_span("s"), harness.start()]
    for span in spans:
        span.set_attributes({f"key{number}": number for number in range(200)})
        span.end()
    stock, ours = ((dict(span.attributes), span.dropped_attributes) for span in spans)
    assert stock == ours


@pytest.mark.parametrize("order", [iter, reversed])
def test_a_long_chat_is_exported_with_all_but_its_earliest_messages(exporting, order):
    harness = exporting(conventions="false")
    about = {"openinference.span.kind": "LLM", "llm.model_name": "gpt-4o", "session.id": "s", "app.region": "eu"}
    answer = {"llm.output_messages.0.message.content": "yes", "llm.token_count.prompt": 1000}
    span = harness.start()
    span.set_attributes(about)
    span.set_attributes({f"llm.input_messages.{number}.message.content": "hi" for number in order(range(200))})
    span.set_attributes(answer)
    span.end()
    (exported,) = harness.exported()
    latest = {f"llm.input_messages.{number}.message.content": "hi" for number in range(78, 200)}
    assert (dict(exported.attributes), exported.dropped_attributes) == (about | latest | answer, 78)
    assert harness.collect().total("model.input.tokens", model="gpt-4o") == 1000
