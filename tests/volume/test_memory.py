"""Memory stays flat, however much passes through."""

import gc
import tracemalloc

from support.harness import genai


def test_spans_that_are_never_ended_are_abandoned_and_memory_does_not_grow(harness):
    def leak(count):
        for _ in range(count):
            harness.start().set_attributes(genai("model", "m"))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    warm, after = leak(3000), leak(6000)
    tracemalloc.stop()
    found = harness.collect()
    assert after - warm < 100_000
    assert found.total("model.requests.ended", status="abandoned") == 9000
    assert (found.running(), found.points("model.duration.ms")) == ({}, [])


def test_a_long_run_keeps_its_latest_steps_and_exact_totals(programs):
    source = """
        import gc, sys, threading, time, agent_otel as ao
        from agent_otel._metrics.samples import BATCH_SIZE

        def blocks_after(count):
            for index in range(count):
                with ao.tool("t"):
                    pass
            time.sleep(0.01)
            while len(sys._current_frames()) > threading.active_count():  # durations are on their way to the SDK
                time.sleep(0.01)
            gc.collect()
            return sys.getallocatedblocks()

        with ao.agent("a"):
            before, after, run = blocks_after(BATCH_SIZE + 1), blocks_after(2 * BATCH_SIZE), ao.current_run()
        print(run.step_count, run.tool_calls, len(run.steps), after - before < 1000)
    """
    assert programs.run(source, OTEL_AGENT_STORE="none").stdout.split() == ["12289", "12289", "1000", "True"]


def test_10000_unsampled_traces_leave_memory_flat(programs, receiver):
    source = """
        import sys
        from opentelemetry import trace

        tracer = trace.get_tracer("app")
        for _ in range(10):
            for _ in range(1000):
                context = trace.set_span_in_context(root := tracer.start_span("root"))
                for _ in range(9):
                    tracer.start_span("child", context).end()
                root.end()
            print(sys.getallocatedblocks())
    """
    blocks = [
        int(line)
        for line in programs.run(source, OTEL_TRACES_SAMPLER="always_off", **receiver.variables).stdout.split()
    ]
    assert max(blocks) - blocks[0] < 5000
