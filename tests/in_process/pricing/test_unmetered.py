"""Calls that succeed and report no usage."""

import pytest
from opentelemetry.trace import StatusCode

from agent_otel.store import trace_query

from support.harness import genai

STREAMS = """
    import agent_otel as ao

    with ao.session("blind"), ao.turn("Hello"), ao.agent("front"):
        for _ in range(3):
            with ao.model("gpt-4o"):
                pass
    with ao.session("mixed"), ao.agent("front"):
        with ao.model("house"):
            pass
        with ao.model("gpt-4o-mini") as call:
            call.usage(1_000_000, 0)
"""


def test_only_a_success_with_no_usage_and_no_cost_is_unmetered(harness, warnings):
    agent = harness.start(genai("agent", "front"))
    for attributes in ({}, {}, {"operation.cost": 0.0}, {"gen_ai.usage.cost": 0.5}, {"gen_ai.usage.input_tokens": 5}):
        harness.start(genai("model", "gpt-4o") | attributes, agent).end()
    failed = harness.start(genai("model", "gpt-4o"), agent)
    failed.set_status(StatusCode.ERROR)
    failed.end()
    agent.end()
    found = harness.settle()
    assert found.total("model.unmetered.requests", model="gpt-4o", agent="front") == 3
    assert (found.total("model.requests.ended"), found.total("model.unpriced.requests")) == (6, 0)
    assert ['stream_options={"include_usage": True}' in line for line in warnings()] == [True]


@pytest.mark.parametrize(("tokens", "unmetered"), [({}, 1), ({"input": 5}, 0)])
def test_a_call_that_two_libraries_trace_is_unmetered_once_at_most(harness, tokens, unmetered):
    agent = harness.start(genai("agent", "front"))
    same_call = {"gen_ai.response.id": "one"}
    spans = [harness.start(genai("model", "gpt-4o") | same_call, agent, scope="first")]
    harness.collect()
    spans.append(harness.start(genai("model", "gpt-4o", **tokens) | same_call, agent, scope="second"))
    for span in (*spans, agent):
        span.end()
    found = harness.settle()
    assert (found.total("model.requests.ended"), found.total("model.unmetered.requests")) == (1, unmetered)


def test_a_run_and_a_running_agent_count_them(in_process, location):
    source = """
        import agent_otel as ao
        from opentelemetry import trace
        from agent_otel._cli.control import agent_row
        from agent_otel._control.registry import registry_of
        from agent_otel.store import open_store
        from support.processes import wait_for

        with ao.agent("front"), open_store() as store:
            with ao.model("gpt-4o"):
                pass
            run = ao.current_run()
            assert run.trace_id == trace.format_trace_id(trace.get_current_span().get_span_context().trace_id)
            (agent,) = wait_for(lambda: [it for it in registry_of(store).agents() if it.unmetered_requests])
        print(run.model_calls, run.unmetered_requests, run.unpriced_requests, *agent_row(agent)[-2:])
    """
    printed = in_process.run(source, OTEL_AGENT_STORE=location, OTEL_AGENT_CONTROL="true").stdout
    assert printed.split() == ["1", "1", "0", "unknown", "unmetered"]


def test_each_total_in_the_store_says_that_it_leaves_them_out(written, location, monkeypatch):
    store = written(STREAMS)
    summary = store.get_cost_summary("session")
    totals = [
        (it.requests, it.unmetered_requests, it.unpriced_requests, it.cost_usd) for it in (summary, *summary.groups)
    ]
    assert totals == [(5, 4, 0, pytest.approx(0.15)), (2, 1, 0, pytest.approx(0.15)), (3, 3, 0, None)]
    detail = store.get_session_detail("blind")
    records = (detail.session, *detail.turns, detail.operations[-1])
    assert [(it.unmetered_requests, it.cost_usd) for it in records] == [(3, None), (3, None), (1, None)]
    monkeypatch.setenv("OTEL_AGENT_STORE", location)
    events = trace_query(session="mixed", type="llm_call")["events"]
    assert [event["fields"].get("unmetered") for event in events] == [True, None]


def test_the_commands_never_show_them_as_0(written, in_process, location):
    written(STREAMS)

    def lines(*command):
        return [" ".join(line.split()) for line in in_process.cli(*command, "--store", location).stdout.splitlines()]

    cost = lines("cost")
    assert "gpt-4o 3 unknown unknown unknown unknown unmetered" in cost
    assert "total 5 1,000,000+ 0+ 0+ 0+ $0.1500+" in cost
    assert "include_usage" in cost[-1]
    assert [line.split()[-2:] for line in lines("sessions")[-2:]] == [
        ["1,000,000+", "$0.1500+"],
        ["unknown", "unmetered"],
    ]
    heading, *tree = lines("show", "blind")
    assert heading.endswith("unknown tokens in, unknown out, unmetered")
    assert sum(line.endswith("unknown unknown unmetered") for line in tree) == 5
