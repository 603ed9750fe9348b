"""The limits on label cardinality, under thousands of names."""

import pytest
from opentelemetry import trace

import agent_otel as ao

from support.harness import genai


def test_30000_values_give_bounded_series_an_exact_total_and_one_warning(harness, warnings):
    for index in range(30_000):
        ao.counter("jobs").add(1, {"customer": f"c{index}"})
        assert index > 160 or len(warnings()) == (index >= 159)
    found = harness.collect()
    assert (len(found.points("jobs")), found.total("jobs")) == (201, 30_000)
    assert found.total("jobs", customer="other") == 29_800
    assert len(warnings()) == 1


@pytest.mark.parametrize("collect_mid_call", [False, True])
def test_invented_tools_do_not_crowd_out_a_real_one(harness, collect_mid_call):
    for index in range(5000):
        span = harness.start(genai("tool", f"invented{index}"))
        span.set_status(trace.StatusCode.ERROR)
        span.end()
    real = harness.start(genai("tool", "search"))
    if collect_mid_call:
        harness.collect()
    real.end()
    found = harness.collect()
    assert found.total("tool.calls.ended", tool="search", status="ok") == 1
    assert (found.total("tool.errors.total"), found.total("tool.errors.total", tool="other")) == (5000, 4900)
    assert found.running() == {}


def test_near_the_series_limit_names_fold_while_status_and_type_survive(harness):
    for agent_index in range(50):
        agent = harness.start(genai("agent", f"a{agent_index}"))
        for index in range(60):
            for status in ("ok", "cancelled", "refused"):
                attributes = genai("model", f"m{index}", input=3, **{"cache_read.input": 1})
                harness.start(attributes | {"agent_otel.status": status}, agent).end()
        agent.end()
    found = harness.settle()
    assert not any("otel.metric.overflow" in point.attributes for _, point in found.all)
    assert [found.total("model.requests.ended", status=status) for status in ("ok", "refused")] == [3000, 3000]
    assert found.total("model.input.tokens", type="cache_read") == 9000
    assert found.total("model.requests.ended", model="other", agent="other") > 0
    assert found.running() == {}


def test_invented_tools_of_many_agents_with_metrics_of_their_own_leave_room_too(agent_telemetry):
    for index in range(5000):
        with ao.agent(f"a{index % 23}"), ao.tool(f"invented{index % 500}") as call:
            ao.counter("dispatches").add(1)
            call.fail("no such tool")
    with ao.agent("a0"), ao.tool("search"):
        pass
    assert agent_telemetry.metric("mastra_tool_calls_ended", tool="search", agent="a0") == 1
