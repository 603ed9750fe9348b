"""Where one library makes the calls, the ends of spans are worked off in batches. Nothing that leaves may show it."""

import pytest

import agent_otel as ao
from agent_otel._pipeline.operations import Operations

from support.harness import genai
from support.receiver import Receiver

TRAFFIC = """
    import random
    from opentelemetry import trace
    from opentelemetry.context import Context
    import agent_otel as ao
    from support.harness import genai

    chance = random.Random({seed})
    libraries = ["library"] * 250 + ["library", "another"] * {late_pairs}
    open_spans = []

    def caller():
        flags = trace.TraceFlags(chance.random() < 0.5)
        return trace.NonRecordingSpan(trace.SpanContext(chance.getrandbits(128), 1, True, flags))

    for number, library in enumerate(libraries):
        parents = [span for span, kind in open_spans if kind in ("agent", "plain")]
        if parents and chance.random() < 0.85:
            parent, kind = chance.choice(parents), chance.choice(["agent", "tool", "model", "model", "plain"])
        else:
            parent, kind = caller(), "agent"
        attributes = {{"http.route": "/"}} if kind == "plain" else genai(kind, f"{{kind}}{{number % 3}}")
        if kind == "model":
            attributes = genai(kind, "gpt-4o-mini", input=number + 1, output=7)
        context = trace.set_span_in_context(parent, Context())
        open_spans.append((trace.get_tracer(library).start_span(str(number), context, attributes=attributes), kind))
        if not number:
            trace.get_tracer(library).start_span("first", attributes=genai("model", "gpt-4o-mini", input=1)).end()
            assert ao.configure().flush()  # so that the prices are there
        while open_spans and chance.random() < 0.48:
            span, _ = open_spans.pop(chance.randrange(len(open_spans)))
            if chance.random() < 0.04:
                span.set_status(trace.StatusCode.ERROR)
            span.end()
    for span, _ in reversed(open_spans):
        span.end()
"""
FAMILIES = ("agent.runs", "tool.calls", "model.requests")
SUMS = ("model.input.tokens", "model.output.tokens", "model.cost.usd")


def what_leaves(in_process, source):
    with Receiver() as receiver:
        in_process.run(source, **receiver.variables)
    names = {span.raw.span_id.hex(): span.name for span in receiver.spans}
    spans = {span.name: {key: names.get(it, it) for key, it in span.attributes.items()} for span in receiver.spans}
    counts = [f"{family}.{edge}" for family in FAMILIES for edge in ("started", "ended")]
    totals = {
        (name, agent): round(receiver.total(f"mastra.{name}", agent=agent), 12)
        for name in (*counts, *SUMS)
        for agent in ("agent0", "agent1", "agent2")
    }
    return totals, spans


@pytest.mark.parametrize(("seed", "late_pairs"), [(1, 0), (2, 0), (3, 20), (4, 20)])
def test_metrics_and_spans_are_those_of_ending_each_at_once(in_process, monkeypatch, seed, late_pairs):
    source = TRAFFIC.format(seed=seed, late_pairs=late_pairs)
    answers, can_wait = [], Operations.can_wait
    monkeypatch.setattr(Operations, "can_wait", lambda *given: answers.append(can_wait(*given)) or answers[-1])
    totals, spans = what_leaves(in_process, source)
    assert answers.count(True) > 100
    assert all(totals.values())
    monkeypatch.setattr(Operations, "can_wait", lambda *_: False)
    assert (totals, spans) == what_leaves(in_process, source)


def test_a_runs_totals_are_live(harness, monkeypatch):
    monkeypatch.setattr("opentelemetry.trace._TRACER_PROVIDER", harness.provider)
    with ao.agent("loop"):
        run = ao.current_run()
        for calls in range(1, 10):
            with ao.model("gpt-4o-mini") as call:
                call.usage(input=10, output=1)
            assert (run.model_calls, len(run.steps)) == (calls, calls)


def test_a_later_processor_that_edits_a_span_changes_no_count(harness):
    for _ in range(5):
        span = harness.start(genai("model", "gpt-4o-mini", input=10))
        span.end()
        span._attributes._dict.clear()
    assert harness.settle().total("model.input.tokens") == 50


def test_a_call_is_not_unmetered_if_its_usage_comes_before_the_collection(harness):
    harness.start(genai("model", "gpt-4o-mini"), at=1000).end(4000)
    for _ in range(300):
        harness.start(genai("tool", "between")).end()
    harness.start(genai("model", "gpt-4o-mini", input=10), scope="backdating", at=2000).end(3000)
    found = harness.settle()
    totals = [found.total(f"model.{name}") for name in ("requests.ended", "input.tokens", "unmetered.requests")]
    assert totals == [1, 10, 0]
