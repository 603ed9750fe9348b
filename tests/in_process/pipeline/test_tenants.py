"""What one run is charged never depends on what else the process is doing."""

import contextvars
import random

import pytest
from opentelemetry import trace

import agent_otel as ao
from agent_otel._dialects import registry

from support.harness import genai
from support.layered_calls import LANGCHAIN, RATE_LIMITED, end, usage

TENANTS = ("acme", "globex", "initech")
TOTALS = ("model.requests.ended", "model.errors.total", "model.input.tokens", "tool.calls.ended", "tool.errors.total")


def requests_of(harness, tenant, seed):
    """Pauses wherever another tenant could come between. Models, tools and counts are alike for all tenants."""
    rng = random.Random(f"{seed} {tenant}")

    def start(attributes, parent, scope):
        context = trace.set_span_in_context(parent or trace.INVALID_SPAN)
        return harness.provider.get_tracer(scope).start_span("span", context, attributes=attributes)

    for _ in range(3):
        with ao.session(f"{tenant} {rng.random()}", team=tenant):
            agent = start(genai("agent", "a"), None, "framework") if rng.random() < 0.7 else None
            for _ in range(rng.randint(1, 4)):
                kind = rng.choice(["model", "model", "tool"])
                attributes = genai(kind, "m")
                result = rng.choice([RATE_LIMITED, {}, usage() if kind == "model" else {}])
                layers = rng.choice([["framework"], ["client"], ["framework", "client"], [LANGCHAIN, "client"]])
                is_nested = rng.random() < 0.4
                spans = []
                for scope in layers:
                    parent = spans[-1] if spans and is_nested else agent
                    spans.append(start(None if scope == LANGCHAIN else attributes, parent, scope))
                    yield
                for span in reversed(spans):
                    end(span, attributes | result)
                    yield
            if agent is not None:
                agent.end()


def totals_after(harness, tenants, seed):
    rng = random.Random(seed)
    running = [(contextvars.Context(), requests_of(harness, tenant, seed)) for tenant in tenants]
    while running:
        context, steps = chosen = rng.choice(running)
        if context.run(next, steps, "over") == "over":
            running.remove(chosen)
        if rng.random() < 0.03:
            harness.collect()
    found = harness.settle()
    assert found.running() == {}
    return {tenant: [found.total(name, tenant=tenant) for name in TOTALS] for tenant in tenants}


@pytest.mark.parametrize("seed", range(25))
def test_any_interleaving_gives_each_tenant_the_totals_that_it_has_alone(agent_telemetry, make_harness, seed):
    alone = {tenant: totals_after(make_harness(), [tenant], seed)[tenant] for tenant in TENANTS}
    assert all(map(any, alone.values()))
    assert totals_after(make_harness(), TENANTS, seed) == alone


@pytest.mark.parametrize(("kind", "metric"), [("tool", "tool.calls.ended"), ("model", "model.requests.ended")])
@pytest.mark.parametrize("result", [{}, RATE_LIMITED], ids=["succeed", "fail"])
def test_calls_in_two_runs_do_not_merge_by_time(harness, kind, metric, result):
    agents = [harness.start(genai("agent", name)) for name in "ab"]
    outer = harness.start(genai(kind, "x"), agents[0], "framework")
    end(harness.start(genai(kind, "x"), agents[1], "client"), result)
    end(outer, result)
    for agent in agents:
        agent.end()
    found = harness.settle()
    assert [found.total(metric, agent=name) for name in "ab"] == [1, 1]


def test_a_runs_totals_do_not_wait_for_another_requests_blank_span(agent_telemetry):
    blank = contextvars.Context().run(trace.get_tracer(LANGCHAIN).start_span, "ChatOpenAI")
    calls = 0
    with ao.agent("researcher"):
        while ao.current_run().cost_usd < 0.01 and calls < 50:
            with ao.model("gpt-4o-mini", provider="openai") as call:
                call.usage(input=20_000, output=500)  # $0.0033
            calls += 1
    blank.end()
    assert calls == 4


def test_open_spans_are_read_again_only_when_they_change(harness, monkeypatch):
    spans = [harness.start(genai("agent", "a")) for _ in range(20)] + [harness.start(scope=LANGCHAIN)]
    assert harness.collect().total("agent.runs.started") == 20
    read = []
    monkeypatch.setattr(registry, "read", lambda view, inner=registry.read: read.append(view) or inner(view))
    harness.collect()
    assert read == []
    spans[-1].set_attributes(genai("tool", "t"))
    assert (harness.collect().total("tool.calls.started"), len(read)) == (1, 1)
