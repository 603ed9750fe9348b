"""`current_run()`."""

import asyncio
import dataclasses

import pytest
from opentelemetry import trace

import agent_otel as ao

from support.harness import genai


def test_totals_are_live_and_outlast_the_run(agent_telemetry):
    assert ao.current_run() is None
    with ao.workflow("flow"):
        run = ao.current_run()
        with ao.step("load", reads="a", writes=["b", "c"]), ao.model("gpt-4o-mini", provider="openai") as call:
            call.usage(1_000_000, 2000)
            assert (ao.current_run().id, run.steps, run.input_tokens) == (run.id, (), 0)
        early = run.steps
        with pytest.raises(KeyError), ao.tool("find"):
            raise KeyError
        trace.get_tracer("library").start_span("chat", attributes=genai("model", "unheard-of", input=7)).end()
        assert run.elapsed_ms > 0
    assert [(step.kind, step.name, step.status) for step in run.steps] == [
        ("model", "gpt-4o-mini", "ok"),
        ("step", "load", "ok"),
        ("tool", "find", "error"),
        ("model", "unheard-of", "ok"),
    ]
    assert (run.step_count, run.model_calls, run.tool_calls) == (4, 2, 1)
    assert (run.input_tokens, run.output_tokens, run.unpriced_requests) == (1_000_007, 2000, 1)
    assert run.cost_usd == pytest.approx(0.1512) == agent_telemetry.metric("mastra_model_cost_usd")
    assert run.elapsed_ms == agent_telemetry.operations[-1].duration_ms
    load = early[-1]
    assert (len(early), load.reads, load.writes) == (2, ("a",), ("b", "c"))
    assert load.latency_ms == pytest.approx((load.ended_at - load.started_at).total_seconds() * 1000, abs=0.002)
    with pytest.raises(dataclasses.FrozenInstanceError):
        load.status = "error"


def test_another_librarys_run_with_a_call_that_two_libraries_trace(agent_telemetry):
    call = genai("model", "m", input=5, output=1)
    with trace.get_tracer("framework").start_as_current_span("run", attributes=genai("agent", "a")):
        with trace.get_tracer("framework").start_as_current_span("chat", attributes=call):
            trace.get_tracer("client").start_span("chat", attributes=call).end()
        with trace.get_tracer("application").start_as_current_span("plain"):
            run = ao.current_run()
            assert (run.model_calls, run.input_tokens) == (1, 5)


def test_parallel_steps_and_parallel_runs(agent_telemetry):
    @ao.step
    async def step(tokens):
        with ao.model("m") as call:
            await asyncio.sleep(0)
            call.usage(tokens, 1)

    @ao.workflow
    async def flow(tokens):
        await asyncio.gather(*(step(tokens) for _ in range(20)))
        return ao.current_run()

    async def main():
        return await asyncio.gather(flow(1), flow(100))

    runs = asyncio.run(main())
    assert [(run.input_tokens, len({step.id for step in run.steps})) for run in runs] == [(20, 40), (2000, 40)]
