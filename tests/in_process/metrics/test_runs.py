"""The cost and the calls of each root run."""

import pytest

import agent_otel as ao
from agent_otel._model.events import LimitReached
from agent_otel._pricing import bundled
from agent_otel._runtime import active

from support.harness import genai

PAID = genai("model", "m") | {"gen_ai.usage.cost": 0.25}


def values(found):
    """The count and the sum of cost, of model calls and of tool calls."""
    histograms = (found.points(f"run.{name}") for name in ("cost.usd", "model.calls", "tool.calls"))
    return [(sum(point.count for point in points), sum(point.sum for point in points)) for points in histograms]


def run(harness, *children, root=None):
    span = harness.start(root or genai("agent", "a"))
    for attributes in children:
        harness.start(attributes, span).end()
    span.end()


def test_a_root_has_one_value_for_all_beneath_it(harness):
    with ao.session("s", team="blue"), ao.workflow("w"):
        for _ in range(2):
            with ao.agent("a"), ao.tool("t"), ao.model("m") as call:
                call.set_attribute("gen_ai.usage.cost", 0.25)
    harness.collect()
    found = harness.collect()
    assert values(found) == [(1, 0.5), (1, 2), (1, 2)]
    assert found.labels("run.cost.usd") == [{"kind": "workflow", "name": "w", "tenant": "blue"}]


def test_a_lone_call_is_no_run_but_a_tool_that_calls_a_model_is(harness):
    run(harness, root=PAID)
    run(harness, root=genai("tool", "t"))
    assert values(harness.collect()) == [(0, 0)] * 3
    run(harness, PAID, root=genai("tool", "t"))
    assert values(harness.collect()) == [(1, 0.25), (1, 1), (1, 1)]


@pytest.mark.parametrize("unknown", [genai("model", "house-model", input=5), genai("model", "m")])
def test_a_run_whose_cost_is_partly_unknown_has_only_its_calls_recorded(harness, unknown):
    run(harness, PAID, unknown)
    harness.settle()
    assert values(harness.collect()) == [(0, 0), (1, 2), (1, 0)]


def test_a_run_that_ends_before_the_price_list_has_loaded_gets_its_cost_later(harness, monkeypatch):
    with monkeypatch.context() as loading:
        loading.setattr(bundled, "is_ready", lambda: False)
        loading.setattr(bundled, "wait", lambda seconds: False)
        run(harness, PAID, genai("model", "gpt-4o", input=1000))
        assert values(harness.collect()) == [(0, 0), (1, 2), (1, 0)]
    found = harness.settle()
    assert found.total("model.cost.usd") > 0.25
    assert values(found) == [(1, pytest.approx(found.total("model.cost.usd"))), (1, 2), (1, 0)]


def test_a_run_waits_for_a_stream_that_outlives_it(harness):
    agent = harness.start(genai("agent", "a"))
    stream = harness.start(PAID, agent)
    agent.end()
    assert values(harness.collect()) == [(0, 0)] * 3
    stream.end()
    assert values(harness.collect()) == [(1, 0.25), (1, 1), (1, 0)]


def test_no_run_is_lost_among_many_between_two_collections(harness):
    for index in range(300):
        run(harness, PAID if index % 2 else genai("model", "m"))
    assert values(harness.collect()) == [(150, 37.5), (300, 300), (300, 0)]


def test_an_abandoned_run_has_no_values(harness):
    harness.start(genai("agent", "a"))
    found = harness.settle()
    assert (found.total("agent.runs.ended", status="abandoned"), values(found)) == (1, [(0, 0)] * 3)


def test_names_are_under_the_guardrails(make_harness, monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_MAX_LABEL_VALUES", "2")
    harness = make_harness()
    for name in ("job-123e4567-e89b-12d3-a456-426614174000", "b", "c", "d"):
        run(harness, root=genai("agent", name))
    points = harness.collect().points("run.tool.calls")
    assert {point.attributes["name"]: point.count for point in points} == {"job-{id}": 1, "b": 1, "other": 2}


def test_an_exceeded_limit_is_counted_where_it_was_reached(harness):
    with ao.workflow("w"), ao.agent("a"):
        active.runtime.note(LimitReached("tokens", "stop", 10, 12))
    expected = {"limit": "tokens", "action": "stop", "agent": "a", "workflow": "w"}
    assert harness.collect().labels("limits.exceeded") == [expected]
