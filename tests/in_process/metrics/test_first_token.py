"""The time to a stream's first token."""

import asyncio
import time

import pytest
from opentelemetry.sdk.trace import SpanLimits

import agent_otel as ao

from support.harness import genai
from support.replay import load, play

MS = 1_000_000
METRIC = "model.time.to.first.token.ms"
FIRST_CHUNK = "gen_ai.response.time_to_first_chunk"
TRACELOOP = "opentelemetry.instrumentation.openai.v1"
CHUNK = "gen_ai.content.completion.chunk"


def recorded(harness):
    return [(point.count, round(point.sum)) for point in harness.settle().points(METRIC)]


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "otel__anthropic__stream_slow": [(1, 325)],
        "otel__bedrock+botocore__stream": [(1, 321)],
        "pydanticai__pydantic_bedrock__stream": [(1, 401)],
        "openlit__openai__stream_slow": [(1, 309)],
        "strands__strands_bedrock__plain": [(1, 398)],
        "strands__strands_bedrock__no_stream": [],
        "openlit__openai__retry": [],
        "logfire__openai__stream_slow": [],
    }.items(),
)
def test_recorded_streams_have_one_value_and_other_calls_none(harness, name, expected):
    play(load(name)["spans"], harness.provider)
    assert recorded(harness) == expected


@pytest.mark.parametrize(
    ("scope", "attributes", "event"),
    [
        ("openinference.instrumentation.openai", {"openinference.span.kind": "LLM"}, "First Token Stream Event"),
        (TRACELOOP, genai("model", "m"), CHUNK),
        ("opentelemetry.instrumentation.cohere", {"llm.request.type": "chat"}, "llm.content.completion.chunk"),
    ],
)
def test_the_time_of_the_first_event_is_used(harness, scope, attributes, event):
    span = harness.start(attributes, scope=scope, at=1000 * MS)
    for name, at in (("other", 1100), (event, 1300), (event, 1500)):
        span.add_event(name, timestamp=at * MS)
    span.end(2000 * MS)
    assert recorded(harness) == [(1, 300)]


def test_a_stream_whose_first_event_was_dropped_has_no_value(make_harness):
    harness = make_harness(span_limits=SpanLimits(max_events=2))
    span = harness.start(genai("model", "m"), scope=TRACELOOP, at=1000 * MS)
    for at in (1300, 1500, 1700):
        span.add_event(CHUNK, timestamp=at * MS)
    span.end(2000 * MS)
    assert recorded(harness) == []


@pytest.mark.parametrize(
    ("written", "expected"),
    [('"1970-01-01T00:00:01.250000Z"', [(1, 250)]), ('"1970-01-01T01:00:01.25Z"', []), ("soon", [])],
)
def test_langfuse_gives_a_moment_which_must_be_within_the_span(harness, written, expected):
    attributes = {"langfuse.observation.type": "generation", "langfuse.observation.completion_start_time": written}
    harness.start(attributes, scope="langfuse-sdk", at=1000 * MS).end(2000 * MS)
    assert recorded(harness) == expected


@pytest.mark.parametrize("value", [0, -1.0, float("nan"), 1e300, True, "soon", (1, 2)])
def test_a_bad_time_is_unknown(harness, value):
    harness.start(genai("model", "m") | {FIRST_CHUNK: value}).end()
    assert recorded(harness) == []


def test_the_innermost_library_is_believed_and_the_agent_is_no_label(harness):
    agent = harness.start(genai("agent", "a"))
    outer = harness.start(genai("model", "m") | {FIRST_CHUNK: 0.4}, agent, "framework", at=MS)
    harness.start(genai("model", "m") | {FIRST_CHUNK: 0.3}, outer, "client").end()
    outer.end()
    assert recorded(harness) == [(1, 300)]
    assert harness.collect().labels(METRIC) == [{"model": "m"}]


def test_openlit_tells_on_the_second_span_of_a_stream(harness):
    scope = "openlit.instrumentation.groq"
    agent = harness.start(genai("agent", "a"))
    never_ended = harness.start(None, agent, scope, "chat m", at=time.time_ns() - 500 * MS)
    told = {"gen_ai.request.stream": True, "gen_ai.server.time_to_first_token": 0.3}
    harness.start(genai("model", "m", input=5, output=5) | told, agent, scope, "chat m").end()
    assert never_ended.is_recording()
    assert recorded(harness) == [(1, 300)]


@pytest.mark.parametrize("is_async", [False, True])
def test_our_own_model_generator_is_timed_to_its_first_item(harness, is_async):
    moments = []

    def tokens():
        for token in "ab":
            time.sleep(0.002)
            moments.append(time.time_ns())
            yield token

    async def async_tokens():
        for token in tokens():
            yield token

    async def read(stream):
        return [token async for token in stream]

    began = time.time_ns()
    if is_async:
        assert asyncio.run(read(ao.model("m")(async_tokens)())) == ["a", "b"]
    else:
        assert list(ao.model("m")(tokens)()) == ["a", "b"]
    list(ao.tool("t")(tokens)())
    ao.model("no-stream")(lambda: "ab")()
    (point,) = harness.collect().points(METRIC)
    assert point.count == 1
    assert 2 <= point.sum < (moments[1] - began) / MS - 1
