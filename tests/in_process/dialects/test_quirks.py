"""What the recordings cannot hold: spans that never end, events out of order, and variations on what was recorded.

The shapes of these spans were seen live, against the mock server.
"""

import gc
import json
import time

import pytest

from support.harness import genai
from support.layered_calls import end, totals, usage
from support.replay import load, play

OPENLIT_GROQ = "openlit.instrumentation.groq"
TRACELOOP_GEMINI = "opentelemetry.instrumentation.google_generativeai"
LLAMA_INDEX = "openinference.instrumentation.llama_index"
MILLISECOND = 10**6


@pytest.fixture(params=[False, True], ids=["collected at the end", "collected throughout"])
def step(request, harness):
    return harness.collect if request.param else list


def statuses(found, metric="model.requests.ended"):
    return sorted(point.attributes["status"] for point in found.points(metric) for _ in range(point.value))


@pytest.mark.parametrize("is_dropped", [True, False], ids=["first span dropped", "first span kept"])
def test_openlit_streams_count_once_each_and_last_from_their_first_span(harness, step, is_dropped):
    agent = harness.start(genai("agent", "a"))
    began = time.time_ns() - 500 * MILLISECOND
    firsts = [harness.start(None, agent, OPENLIT_GROQ, "chat m", at=began) for _ in range(3)]
    for index in range(3):
        second = harness.start(None, agent, OPENLIT_GROQ, "chat m")
        if is_dropped:
            firsts[index] = None
        step()
        end(second, usage() | {"gen_ai.request.stream": True, "gen_ai.server.time_to_first_token": 0.3})
        step()
    agent.end()
    harness.provider.shutdown()
    found = harness.collect()
    assert (totals(found), statuses(found)) == ([3, 0, 300, 30], ["ok"] * 3)
    assert found.points("model.duration.ms")[0].min >= 500


def test_an_openlit_stream_that_is_left_early_is_abandoned(harness):
    harness.start(None, None, OPENLIT_GROQ, "chat m")
    assert statuses(harness.settle()) == ["abandoned"]


@pytest.mark.parametrize(("last_event", "status"), [({}, "cancelled"), ({"gen_ai.usage.output_tokens": 0}, "ok")])
def test_an_anthropic_stream_that_is_left_early_is_cancelled_and_keeps_its_input(harness, last_event, status):
    stream = genai("model", "claude-sonnet-4-5") | {"gen_ai.request.stream": True}
    end(harness.start(stream, scope="com.anthropic.sdk.python"), {"gen_ai.usage.input_tokens": 1000} | last_event)
    found = harness.settle()
    assert (statuses(found), found.total("model.input.tokens")) == ([status], 1000)


def test_a_refused_stream_that_records_its_exception_and_never_ends(harness):
    span = harness.start({"openinference.span.kind": "LLM"}, scope="openinference.instrumentation.bedrock")
    span.add_event("exception", {"exception.type": "botocore.errorfactory.ThrottlingException"})
    del span
    assert [labels["error_type"] for labels in harness.settle().labels("model.errors.total")] == ["ThrottlingException"]


@pytest.mark.parametrize("parent_attributes", [genai("agent", "a"), {"http.route": "/"}], ids=["agent", "request"])
@pytest.mark.parametrize(
    ("raised", "status"), [("ClientError", "error"), ("KeyError", "abandoned"), (None, "abandoned")]
)
def test_a_refused_stream_that_shows_only_in_its_parents_error(harness, parent_attributes, raised, status):
    parent = harness.start(parent_attributes)
    stream = harness.start(genai("model", "m"), parent, TRACELOOP_GEMINI)
    end(parent, {"error.type": raised} if raised else {})
    del stream
    assert statuses(harness.settle()) == [status]


@pytest.mark.parametrize(("codes", "status"), [((429,), "error"), ((429, 200), "abandoned")])
def test_a_refused_stream_that_shows_only_in_an_http_request(harness, codes, status):
    stream = harness.start(genai("model", "m"), None, TRACELOOP_GEMINI)
    for code in codes:
        request = harness.start({"http.method": "POST"}, stream, "httpx")
        end(request, {"http.status_code": code} | ({"error.type": str(code)} if code != 200 else {}))
    del stream, request
    gc.collect()
    assert statuses(harness.settle()) == [status]


def test_mistrals_first_sdk_leaves_a_refused_call_unset(harness):
    attributes = {
        "gen_ai.request.model": "m",
        "http.response.status_code": 429,
        "mistral_ai.error.type": "rate_limited",
    }
    harness.start(attributes, scope="mistralai_sdk_tracer").end()
    assert [labels["error_type"] for labels in harness.settle().labels("model.errors.total")] == ["rate_limited"]


def test_a_llamaindex_stream_ends_after_its_client_span_with_an_earlier_time(harness, step):
    agent = harness.start(None, None, LLAMA_INDEX, "FunctionAgent.run")
    counts = {"openinference.span.kind": "LLM", "llm.token_count.prompt": 100, "llm.token_count.completion": 10}
    for _ in range(2):
        outer = harness.start(None, agent, LLAMA_INDEX, "OpenAI.astream_chat")
        made_at = time.time_ns()
        client = harness.start(genai("model", "m"), agent, "client")
        step()
        end(client, usage())
        step()
        end(outer, counts, at=made_at)
    end(agent, {"openinference.span.kind": "CHAIN"})
    assert totals(harness.settle()) == [2, 0, 200, 20]


@pytest.mark.parametrize(
    ("second_tokens", "second_millis", "requests"),
    [(100, 1, 1), (101, 1, 2), (100, 900, 2)],
    ids=["hit", "usage", "slow"],
)
def test_a_repeated_response_id_is_a_cache_hit_only_if_all_else_fits(harness, second_tokens, second_millis, requests):
    for start, tokens, millis in ((1, 100, 1000), (2000, second_tokens, second_millis)):
        call = harness.start(genai("model", "m"), at=start * MILLISECOND)
        end(call, usage(tokens) | {"gen_ai.response.id": "chatcmpl-7"}, at=(start + millis) * MILLISECOND)
    assert harness.settle().total("model.requests.ended") == requests


def test_dspys_usage_and_cache_hits_under_openinference(harness):
    spans = load("openinference__dspy__predict")["spans"]
    play(spans, harness.provider)
    play([span | {key: span[key] + 10**10 for key in ("start_ns", "end_ns")} for span in spans], harness.provider)
    assert totals(harness.settle()) == [1, 0, 1000, 200]


@pytest.mark.parametrize(
    ("tool", "results", "expected"),
    [
        ("get_weather", ["tool_error"], {"get_weather": ["error"]}),
        ("weather_get_weather", ["tool_error"], {"weather_get_weather": ["error"]}),
        ("plan", ["tool_error"], {"plan": ["error"], "get_weather": ["error"]}),
        ("plan", ["tool_error", None], {"plan": ["ok"], "get_weather": ["error", "ok"]}),
    ],
)
def test_a_failed_mcp_call_fails_the_tool_above_it(harness, step, tool, results, expected):
    above = harness.start(genai("tool", tool))
    for result in results:
        call = harness.start(
            {"mcp.method.name": "tools/call"}, above, "mcp-python-sdk", "MCP send tools/call get_weather"
        )
        step()
        end(call, {"error.type": result} if result else {})
    above.end()
    points = [point for point in harness.settle().points("tool.calls.ended") if point.value]
    found = {
        name: sorted(it.attributes["status"] for it in points if it.attributes["tool"] == name) for name in expected
    }
    assert (found, sum(point.value for point in points)) == (expected, sum(map(len, expected.values())))


@pytest.mark.parametrize(
    "name",
    [
        "openinference__openai_agents__handoff_stream",
        "otel__openai_agents+openai__handoff",
        "otel__llamaindex__handoff",
        "openinference__langgraph__parent_handoff",
        "otel__langgraph__parent_handoff",
    ],
)
def test_a_handoff_is_a_delegation(written, name):
    store = written(PLAY.format(name=name))
    assert [event.agent for event in store.events(type="delegation")] == ["triage"]


PLAY = """
    from opentelemetry import trace
    from support.replay import load, play
    play(load({name!r})["spans"], trace.get_tracer_provider())
"""


@pytest.mark.parametrize("name", ["native__maf__agent_three_turns", "native__crewai__multi"])
def test_a_conversation_id_that_changes_does_not_split_a_run(written, name):
    assert [session.llm_calls for session in written(PLAY.format(name=name)).list_sessions()] == [3]


def test_the_agents_of_one_trace_share_a_session_unless_their_tenants_differ(written):
    store = written("""
        import agent_otel as ao
        from opentelemetry import trace

        tracer = trace.get_tracer("runtime")
        for _ in range(2):
            with tracer.start_as_current_span("publish"):
                for name in ("forecaster", "writer"):
                    with ao.agent(name), tracer.start_as_current_span("chat") as call:
                        call.set_attributes({"gen_ai.request.model": "gpt-4o"})
                with ao.session(None, team="globex"), ao.agent("other"), ao.model("gpt-4o"):
                    pass
    """)
    assert sorted(session.llm_calls for session in store.list_sessions()) == [1, 1, 2, 2]


def test_the_first_conversation_id_of_a_run_names_its_session(written):
    store = written("""
        import agent_otel as ao
        from opentelemetry import trace

        with ao.agent("a"):
            for name in ("first", "second"):
                attributes = {"gen_ai.request.model": "gpt-4o", "gen_ai.conversation.id": name}
                trace.get_tracer("client").start_span("chat", attributes=attributes).end()
    """)
    assert [(session.id, session.llm_calls) for session in store.list_sessions()] == [("first", 2)]


@pytest.mark.parametrize(
    ("scope", "name", "attributes"),
    [
        ("crewai", "execute task", {"crewai.task.name": "Say hi", "crewai.task.description": "Say hi"}),
        ("crewai", "execute task", {"crewai.task.name": "Find out what the weather is in Paris for Ann"}),
        ("opentelemetry.instrumentation.crewai.instrumentation", "Say hi.task", {"traceloop.span.kind": "task"}),
    ],
)
def test_a_crewai_prompt_is_no_label(harness, scope, name, attributes):
    workflow = harness.start(genai("workflow", "w"))
    harness.start(attributes, workflow, scope, name).end()
    assert [labels["step"] for labels in harness.settle().labels("step.runs.ended")] == ["task"]


def openinference_call(harness, library, response, **counts):
    attributes = {"openinference.span.kind": "LLM", "output.value": json.dumps(response)}
    attributes |= {f"llm.token_count.{side}": count for side, count in counts.items()}
    harness.start(attributes, scope=f"openinference.instrumentation.{library}").end()
    return harness.settle()


def test_cohere_is_counted_by_what_it_bills(harness):
    billed = {"usage": {"billed_units": {"input_tokens": 1213.0, "output_tokens": 157.0}}}
    assert totals(openinference_call(harness, "cohere", billed, prompt=1710, completion=159))[2:] == [1213, 157]


def test_a_tools_argument_is_not_taken_for_usage(harness):
    response = {"content": [{"input": {"usage": {"input_tokens": 5, "output_tokens": 5}}}]}
    assert totals(openinference_call(harness, "anthropic", response, prompt=100, completion=10))[2:] == [100, 10]


def test_geminis_images_under_openinference(harness):
    play(load("openinference__gemini__image_output")["spans"], harness.provider)
    assert harness.settle().total("model.output.tokens", type="image") == 1290
