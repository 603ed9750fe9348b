"""One call is one operation, however many spans describe it; and two calls stay two."""

import random
import time

import pytest
from opentelemetry import trace
from opentelemetry.context import Context

import agent_otel as ao

from support.harness import genai
from support.layered_calls import LANGCHAIN, RATE_LIMITED, end, run_concurrent_calls, totals, usage


@pytest.fixture(params=[False, True], ids=["collected at the end", "collected throughout"])
def step(request, harness):
    return harness.collect if request.param else list


@pytest.mark.parametrize("relation", ["nested", "siblings", "different traces"])
@pytest.mark.parametrize("richer", ["inner", "outer"])
def test_two_spans_count_once_with_the_richest_usage(harness, step, relation, richer):
    agent = harness.start(genai("agent", "a"))
    outer = harness.start(genai("model", "m"), agent, "framework")
    inner = harness.start(genai("model", "m"), {"nested": outer, "siblings": agent}.get(relation), "client")
    for name, span in (("inner", inner), ("outer", outer)):
        step()
        end(span, usage(**({"reasoning.output": 4} if name == richer else {})))
    agent.end()
    found = harness.collect()
    assert totals(found) == [1, 0, 100, 10]
    assert found.total("model.output.tokens", type="reasoning", agent="a") == 4


def test_an_outer_span_that_ends_first(harness, step):
    outer = harness.start(genai("model", "m"), scope="framework")
    inner = harness.start(genai("model", "m"), outer, "client")
    outer.end()
    step()
    end(inner, usage())
    assert totals(harness.collect()) == [1, 0, 100, 10]


def test_a_backdated_span_finds_the_call_that_was_already_counted(harness):
    end(harness.start(genai("model", "m"), scope="client", at=20), usage(), at=30)
    harness.collect()
    end(harness.start(scope="litellm", name="litellm_request", at=10), usage(), at=40)
    assert totals(harness.collect()) == [1, 0, 100, 10]


@pytest.mark.parametrize("nested", [True, False])
def test_a_retry_stays_a_call_of_its_own(harness, step, nested):
    outer = harness.start(genai("model", "m"), scope="framework")
    for result in (RATE_LIMITED, RATE_LIMITED, usage()):
        inner = harness.start(genai("model", "m"), outer if nested else None, "client")
        step()
        end(inner, result)
        step()
    end(outer, usage(**{"cache_read.input": 60}))
    found = harness.collect()
    assert (totals(found), found.total("model.input.tokens", type="cache_read")) == ([3, 2, 100, 10], 60)


def test_a_fallback_to_another_client_is_a_second_call(harness):
    outer = harness.start(genai("model", "router"), scope="framework")
    end(harness.start(genai("model", "first"), outer, "one client"), RATE_LIMITED)
    end(harness.start(genai("model", "m"), outer, "another client"), usage())
    end(outer, usage())
    found = harness.collect()
    assert (totals(found), found.total("model.errors.total", model="first")) == ([2, 1, 100, 10], 1)


def test_a_span_around_several_calls_does_not_add_their_sum(agent_telemetry):
    with ao.model("m") as call:
        for _ in range(3):
            trace.get_tracer("client").start_span("chat", attributes=usage()).end()
        call.usage(input=300, output=30)
    assert [it.usage.input for it in agent_telemetry.operations] == [100, 100, 100]


@pytest.mark.parametrize(
    ("one", "other", "scope"),
    [
        (usage(), usage(), "framework"),
        (usage(), usage(input=101), "client"),
        (usage(), usage() | {"gen_ai.request.model": "n"}, "client"),
        (usage() | {"gen_ai.response.id": "msg_1"}, usage() | {"gen_ai.response.id": "msg_2"}, "client"),
        (usage(), genai("model", "m") | RATE_LIMITED, "client"),
    ],
    ids=["one library", "other usage", "other model", "other id", "other outcome"],
)
def test_calls_that_only_overlap_stay_two(harness, step, one, other, scope):
    outer = harness.start(genai("model", "m"), scope="framework")
    inner = harness.start(genai("model", other["gen_ai.request.model"]), scope=scope)
    step()
    end(inner, other)
    step()
    end(outer, one)
    assert totals(harness.collect())[0] == 2


def test_a_call_does_not_wait_for_ever_on_a_span_that_stays_blank(harness, monkeypatch):
    blank = harness.start(scope=LANGCHAIN)
    end(harness.start(scope="client"), usage())
    assert harness.collect().total("model.requests.ended") == 0
    later = time.monotonic() + 31
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert (harness.collect().total("model.requests.ended"), blank.is_recording()) == (1, True)


@pytest.mark.parametrize("model_ends_first", [True, False])
def test_usage_that_an_agent_repeats_is_not_added_again(harness, model_ends_first):
    agent = harness.start(genai("agent", "a", input=100, output=10))
    model = harness.start(usage(), harness.start(None, agent))
    for span in (model, agent) if model_ends_first else (agent, model):
        span.end()
    assert totals(harness.collect()) == [1, 0, 100, 10]


def test_an_agent_with_usage_and_no_model_span_counts_once(harness):
    workflow = harness.start(genai("workflow", "w", input=1000))
    end(harness.start(genai("agent", "a", input=1000), workflow), {"gen_ai.request.model": "gpt-4o-mini"})
    workflow.end()
    found = harness.settle()
    assert found.labels("model.input.tokens") == [{"model": "gpt-4o-mini", "agent": "a", "type": "text"}]
    assert (totals(found), found.total("model.cost.usd")) == ([0, 0, 1000, 0], pytest.approx(0.00015))


def test_litellm_writing_on_our_agents_span_is_one_request(agent_telemetry):
    with ao.agent("a") as run:
        run.span.set_attributes(usage() | {"gen_ai.operation.name": "acompletion", "litellm.provider.model": "m"})
    assert [(it.kind, it.agent, it.usage and it.usage.input) for it in agent_telemetry.operations] == [
        ("model", "a", 100),
        ("agent", "a", None),
    ]


@pytest.mark.parametrize("kind", ["workflow", "agent", "tool", "model"])
@pytest.mark.parametrize("ours_outside", [True, False])
def test_our_decorator_and_a_frameworks_span_count_once(agent_telemetry, kind, ours_outside):
    ours = getattr(ao, kind)("same")
    theirs = trace.get_tracer("framework").start_as_current_span("s", attributes=genai(kind, "same"))
    with ours if ours_outside else theirs, theirs if ours_outside else ours:
        assert agent_telemetry.metric("mastra_tool_calls_started") == (kind == "tool")
    assert [(it.kind, it.name) for it in agent_telemetry.operations] == [(kind, "same")]


def test_our_agent_around_a_frameworks_workflow_around_the_same_agent(agent_telemetry):
    span = trace.get_tracer("framework").start_as_current_span
    with ao.agent("a"), span("s", attributes=genai("workflow", "w")), span("s", attributes=genai("agent", "a")):
        pass
    assert agent_telemetry.metric("mastra_agent_runs_ended") == 1


def test_our_tool_inside_a_frameworks_tool_that_is_not_its_parent(agent_telemetry):
    theirs = trace.get_tracer(LANGCHAIN).start_span("search", Context())
    ao.tool("search")(abs)(-1)
    assert agent_telemetry.metric("mastra_tool_calls_started") == 0
    end(theirs, {"openinference.span.kind": "TOOL", "metadata": '{"lc_agent_name": "a"}'})
    assert [(it.name, it.agent, it.details.output) for it in agent_telemetry.operations] == [("search", "a", 1)]


def test_recursion_and_delegation_are_separate_runs(agent_telemetry):
    with ao.agent("a"), ao.agent("a"):
        trace.get_tracer("framework").start_span("s", attributes=genai("agent", "b")).end()
    assert [it.name for it in agent_telemetry.operations] == ["b", "a", "a"]


@pytest.mark.parametrize("seed", range(60))
def test_random_interleavings_of_layered_calls_are_exact(harness, seed):
    truth = run_concurrent_calls(harness, random.Random(seed), 20, collect_chance=0.2 * (seed % 2))
    assert totals(harness.settle()) == truth


def test_litellm_under_an_applications_span_with_a_client_instrumentor(harness, step):
    server = harness.start(scope="app")
    for _ in range(3):
        end(harness.start(genai("model", "m"), server, "client"), usage())
        server.set_attributes(usage() | {"gen_ai.operation.name": "acompletion", "litellm.provider.model": "m"})
        step()
    server.end()
    assert totals(harness.collect()) == [3, 0, 300, 30]


def test_litellms_raw_response_is_the_call_where_nothing_else_tells_of_it(harness):
    raw = {"llm.openai.model": "m", "llm.openai.usage": "{'prompt_tokens': 100, 'completion_tokens': 10, 'x': None}"}
    server = harness.start(scope="app")
    server.end()
    end(harness.start(None, server, "litellm", "raw_gen_ai_request"), raw)
    assert totals(harness.collect()) == [1, 0, 100, 10]


WRAPPER = {"langfuse.observation.type": "generation", "langfuse.observation.model.name": "m"}
CALLBACK = WRAPPER | {"langfuse.observation.metadata.ls_model_name": '"m"'}


@pytest.mark.parametrize(("second", "nested", "calls"), [(WRAPPER, False, 1), (WRAPPER, True, 1), (CALLBACK, True, 2)])
def test_langfuses_two_layers_are_one_call_but_two_prompts_are_two(harness, step, second, nested, calls):
    outer = harness.start(CALLBACK, scope="langfuse-sdk")
    for span in (harness.start(second, outer if nested else None, "langfuse-sdk"), outer):
        step()
        end(span, {"langfuse.observation.usage_details": '{"input": 100, "output": 10}'})
    assert totals(harness.collect()) == [calls, 0, 100 * calls, 10 * calls]


def test_openlits_spans_for_one_streamed_graph(harness):
    spans = [None]
    for name in ("invoke_workflow g stream", "invoke_workflow g stream", "invoke_workflow g"):
        spans.append(harness.start(None, spans[-1], "openlit.instrumentation.langgraph", name))
    for span in reversed(spans[1:]):
        end(span, genai("workflow", "g"))
    assert harness.collect().total("workflow.runs.ended") == 1
