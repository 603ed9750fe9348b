"""Our span encoder says what the official one would."""

import random

import pytest
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanLimits, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._config.settings import Settings
from agent_otel._export.otlp.spans import SpanEncoder
from agent_otel._export.plain_spans import lightened
from agent_otel._export.scrubbing import Scrubber

KEYS = ["a", "b", "é\ud800", "password", "name", "value", "gen_ai.input.messages", "k" * 300, "é\0"]
TEXTS = ["", "x", "authorization", "token=hunter2", "\ud800\0", "é" * 500, "x " * 9000 + "token=hunter2"]
VALUES = [*TEXTS, 0, 1, True, False, 0.0, -0.0, 1.0, float("inf"), -(2**63), 2**70, b"b", None]
VALUES += [(), (1, 2), (True, False), (1.0, 2.0), ("--password", "hunter2"), ("a", None), {"password": "hunter2"}]


def random_spans(dice):
    exporter, tracers = InMemorySpanExporter(), []
    for service in ("one", "two"):
        limits = SpanLimits(max_span_attributes=4, max_events=1)
        provider = TracerProvider(resource=Resource({"service.name": service}), span_limits=limits)
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        tracers += [provider.get_tracer("a"), provider.get_tracer("b", "1", "https://example.test/schema")]
    for _ in range(1500):
        state = dice.choice([{}, None, trace.TraceState(), trace.TraceState([("ot", "th:8")])])
        other = trace.SpanContext(
            dice.getrandbits(128), dice.getrandbits(64), dice.random() < 0.5, trace.TraceFlags(1), state
        )
        span = dice.choice(tracers).start_span(
            dice.choice(TEXTS),
            trace.set_span_in_context(trace.NonRecordingSpan(other)) if dice.random() < 0.7 else None,
            dice.choice(list(trace.SpanKind)),
            {key: dice.choice(VALUES) for key in dice.sample(KEYS, dice.randrange(6))},
            [trace.Link(other)] * (dice.random() < 0.05),
        )
        for _ in range(dice.choice([0] * 10 + [1, 2])):
            span.add_event("event", {"password": "hunter2"})
        code = dice.choice(list(trace.StatusCode))
        span.set_status(code, dice.choice([None, *TEXTS]) if code is trace.StatusCode.ERROR else None)
        span.end()
    return [EditedSpan(span) if dice.random() < 0.2 else span for span in exporter.get_finished_spans()]


def by_id(request):
    return {
        span.span_id: [it.SerializeToString() for it in (resource.resource, scope.scope, span)] + [scope.schema_url]
        for resource in request.resource_spans
        for scope in resource.scope_spans
        for span in scope.spans
    }


@pytest.mark.parametrize("export_content", [None, False])
def test_each_span_is_the_same_bytes(export_content):
    spans, scrubber = random_spans(random.Random(10)), Scrubber(Settings(export_content=export_content))
    expected = by_id(encode_spans([scrubber.span(span) for span in spans]))
    for batch in (spans, list(map(lightened, spans))):
        request = ExportTraceServiceRequest.FromString(SpanEncoder(scrubber)(batch))
        assert (by_id(request), len(expected)) == (expected, 1500)
