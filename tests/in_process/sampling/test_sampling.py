"""The head rate sets the trace bill and nothing else."""

import asyncio
import random
import time
from collections import Counter

import pytest
from opentelemetry import propagate, trace
from opentelemetry.sdk.trace import sampling
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF

from agent_otel.sdk import AgentSampler, SamplingSpanProcessor

from support.harness import genai


@pytest.fixture
def sampled(make_harness, monkeypatch):
    def make(rate=0, sampler="parentbased_traceidratio", head=None, **settings):
        monkeypatch.setenv("OTEL_TRACES_SAMPLER", sampler)
        monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", str(rate))
        for name, value in settings.items():
            monkeypatch.setenv(f"OTEL_AGENT_{name.upper()}", str(value))
        harness, exporter = make_harness(sampler=AgentSampler(head)), InMemorySpanExporter()
        harness.provider.add_span_processor(SamplingSpanProcessor(SimpleSpanProcessor(exporter)))
        harness.exported = exporter.get_finished_spans
        harness.names = lambda: [span.name for span in harness.exported()]
        return harness

    return make


def fail(span, error_type="ValueError"):
    span.set_attribute("error.type", error_type)
    span.set_status(trace.StatusCode.ERROR)
    span.end()


def remote(randomness=1, flags="01", state=""):
    carrier = {"traceparent": f"00-{'ab' * 9}{randomness:014x}-{'cd' * 8}-{flags}", "tracestate": state}
    return trace.get_current_span(propagate.extract(carrier))


def weight(span):
    return span.context.trace_state.get("ot"), span.attributes.get("SampleRate")


@pytest.mark.parametrize("rate", [0, 0.01, 1])
def test_metrics_are_the_same_at_any_rate_also_under_an_unsampled_remote_parent(sampled, rate):
    harness = sampled(rate)
    for index in range(100):
        agent = harness.start(genai("agent", "a"), remote(index + 1, "00") if index % 2 else None)
        harness.start(genai("model", "m", input=3), agent).end()
        agent.end()
    found = harness.collect()
    assert (found.total("agent.runs.ended"), found.total("model.input.tokens", agent="a")) == (100, 300)
    assert len(harness.exported()) in {0: [0], 0.01: range(0, 16, 2), 1: [100]}[rate]


@pytest.mark.parametrize(("rate", "flag"), [(0, 0), (1, 1)])
def test_the_head_decision_propagates(sampled, rate, flag):
    carrier = {}
    propagate.inject(carrier, trace.set_span_in_context(sampled(rate).start()))
    assert (int(carrier["traceparent"][-2:], 16) & 1, carrier.get("tracestate")) == (flag, "ot=th:0" if flag else None)


@pytest.mark.parametrize(
    ("rate", "threshold", "sample_rate"),
    [
        (0.5, "8", 2),
        (0.25, "c", 4),
        (0.01, "fd70a3d70a3d71", 100),
        (0.3, "b3333333333333", None),
        (0.0003, "ffec56d5cfaace", None),
    ],
)
def test_the_threshold_rule_and_its_weight(sampled, rate, threshold, sample_rate):
    harness, bound = sampled(rate, "traceidratio"), int(threshold.ljust(14, "0"), 16)
    harness.start(None, remote(bound - 1), name="below").end()
    harness.start(None, remote(bound, state="vendor=1"), name="at").end()
    harness.start(None, remote(1, state=f"ot=rv:{'f' * 14}"), name="given").end()
    at, given = harness.exported()
    assert (at.name, weight(at), at.context.trace_state["vendor"]) == ("at", (f"th:{threshold}", sample_rate), "1")
    assert weight(given)[0] == f"th:{threshold};rv:{'f' * 14}"


def test_another_services_rounded_threshold_gives_the_weight(sampled):
    harness = sampled(0)
    harness.start(None, remote(2**56 - 1, state="ot=th:fd70a")).end()
    assert weight(harness.exported()[0]) == ("th:fd70a", 100)


class EveryRequest(sampling.Sampler):
    def should_sample(self, parent_context, trace_id, name, kind=None, attributes=None, *rest):
        state = trace.get_current_span(parent_context).get_span_context().trace_state
        return sampling.SamplingResult(sampling.Decision.RECORD_AND_SAMPLE, attributes, state)

    def get_description(self):
        return "EveryRequest"


@pytest.mark.parametrize(
    "head",
    [
        sampling.DEFAULT_ON,
        sampling.ALWAYS_ON,
        sampling.TraceIdRatioBased(0.5),
        sampling.ParentBasedTraceIdRatio(0.5),
        sampling.ParentBased(ALWAYS_OFF, remote_parent_not_sampled=sampling.ALWAYS_ON),
        EveryRequest(),
    ],
)
def test_behind_a_caller_that_samples_the_weights_sum_to_the_requests(sampled, head):
    harness = sampled(head=head)
    for sixteenth in range(16):
        caller = ("01", "ot=th:c") if sixteenth >= 12 else ("00", "")
        request = harness.start(None, remote(sixteenth << 52, *caller))
        harness.start(None, request).end()
        request.end()
    assert sum(span.attributes.get("SampleRate", 1) for span in harness.exported()) == 32


@pytest.mark.parametrize(
    ("randomness", "flags", "given", "passed_on"),
    [
        (1, "01", "th:c", None),
        (2**56 - 1, "00", "th:c", None),
        (2**56 - 1, "01", "th:C;x:1", "x:1"),
        (2**56 - 1, "01", f"th:c;rv:{'0' * 14}", f"rv:{'0' * 14}"),
        (1, "01", f"th:c;rv:{'f' * 14}", f"th:c;rv:{'f' * 14}"),
    ],
)
def test_a_threshold_that_cannot_be_true_is_not_passed_on(sampled, randomness, flags, given, passed_on):
    state = sampled().start(None, remote(randomness, flags, f"ot={given},vendor=1")).context.trace_state
    assert (state.get("ot"), state["vendor"]) == (passed_on, "1")


@pytest.mark.parametrize("wins_lottery", [True, False])
def test_from_the_failure_on_the_weight_is_one(sampled, wins_lottery):
    harness = sampled(0.25, "traceidratio")
    root = harness.start(None, remote(2**56 - 1 if wins_lottery else 1))
    harness.start(None, root).end()
    fail(harness.start(None, root))
    root.end()
    earlier = ("th:c", 4) if wins_lottery else ("th:0", 1)
    assert [weight(span) for span in harness.exported()] == [earlier, ("th:0", 1), ("th:0", 1)]
    assert all(span.context.trace_flags.sampled for span in harness.exported())


@pytest.mark.parametrize("head", [None, sampling.ALWAYS_OFF, sampling.TraceIdRatioBased(0)])
def test_an_always_on_root_is_sampled_at_the_head(sampled, head):
    harness = sampled(head=head, always_on="pay*, POST /checkout")
    roots = [
        harness.start(genai("agent", "payments")),
        harness.start(name="POST /checkout"),
        harness.start(name="GET /"),
    ]
    assert [harness.start(None, root).context.trace_flags.sampled for root in roots] == [True, True, False]


@pytest.mark.parametrize(
    ("attributes", "error_type", "keeps"),
    [
        (genai("tool", "pay"), None, True),
        ({"agent_otel.status": "refused"}, None, True),
        (None, "ValueError", True),
        (None, "asyncio.exceptions.CancelledError", False),
        (None, "GraphInterrupt", False),
        ({"agent_otel.status": "cancelled"}, None, False),
    ],
)
def test_what_keeps_the_whole_local_trace(sampled, attributes, error_type, keeps):
    harness = sampled(always_on="pay")
    root = harness.start(name="root")
    harness.start(None, root, name="earlier").end()
    later, cause = harness.start(None, root, name="later"), harness.start(None, root, name="cause")
    cause.set_attributes(attributes or {})
    fail(cause, error_type) if error_type else cause.end()
    root.end()
    later.end()
    assert harness.names() == (["earlier", "cause", "root", "later"] if keeps else [])


def test_a_task_that_starts_and_fails_after_the_root_has_ended_keeps_it_all(sampled):
    harness = sampled()
    tracer = harness.provider.get_tracer("app")

    async def background():
        await asyncio.sleep(0)
        harness.start(name="another trace").end()
        fail(tracer.start_span("late"))

    async def main():
        with tracer.start_as_current_span("root"):
            tracer.start_span("early").end()
            task = asyncio.create_task(background())
        await task

    asyncio.run(main())
    assert harness.names() == ["early", "root", "late"]
    assert not any("agent_otel.trace.incomplete" in span.attributes for span in harness.exported())


@pytest.mark.parametrize(("limit", "value"), [("spans", 3), ("bytes", 40_000), ("seconds", 35)])
def test_past_a_limit_the_oldest_go_and_the_trace_is_marked(sampled, monkeypatch, limit, value):
    harness, now = sampled(**{f"hold_max_{limit}": value}), [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    root = harness.start(name="root")
    for index in range(10):
        harness.start({"text": "x" * 10_000}, root, name=str(index)).end()
        now[0] += 10
    fail(root)
    assert harness.names() == ["7", "8", "9", "root"]
    assert all(span.attributes["agent_otel.trace.incomplete"] for span in harness.exported())
    assert harness.collect().total("agent.otel.dropped.total", reason=f"hold_max_{limit}") == 7


@pytest.mark.parametrize(("always_error", "held"), [("true", 1), ("false", 0)])
def test_with_nothing_to_keep_for_nothing_is_held(sampled, always_error, held):
    harness = sampled(always_error=always_error)
    before = harness.collect().total("agent.otel.buffered.items", buffer="held_spans")
    root = harness.start()
    harness.start(None, root).end()
    assert harness.collect().total("agent.otel.buffered.items", buffer="held_spans") - before == held
    fail(root)
    assert len(harness.exported()) == 2 * held


@pytest.mark.parametrize("seed", range(30))
def test_random_trees_and_end_orders_leave_whole_traces_or_none(sampled, seed):
    rng, harness = random.Random(seed), sampled(0.2, always_on="pay")
    spans, still_open, wanted = [], [], set()
    while len(spans) < 150 or still_open:
        if len(spans) < 150 and (not still_open or rng.random() < 0.55):
            parent = rng.choice(spans[-10:]) if spans and rng.random() < 0.8 else None
            spans.append(harness.start(genai("tool", "pay" if rng.random() < 0.02 else f"t{len(spans)}"), parent))
            still_open.append(spans[-1])
        else:
            span, fails = still_open.pop(rng.randrange(len(still_open))), rng.random() < 0.03
            fail(span) if fails else span.end()
            if fails or span.attributes["gen_ai.tool.name"] == "pay" or span.context.trace_flags.sampled:
                wanted.add(span.context.trace_id)
    expected = Counter(span.context.span_id for span in spans if span.context.trace_id in wanted)
    assert Counter(span.context.span_id for span in harness.exported()) == expected


def test_a_child_of_an_always_on_span_keeps_its_tracestate_as_it_is(monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_ALWAYS_ON", "pay*")
    state = trace.TraceState([("v", "x"), ("ot", "rv:00000000000001;th:0")])
    parent = trace.NonRecordingSpan(trace.SpanContext(1, 2, False, trace.TraceFlags(1), state))
    result = AgentSampler(ALWAYS_OFF).should_sample(trace.set_span_in_context(parent), 1, "child")
    assert (result.decision.is_sampled(), result.trace_state.to_header()) == (True, state.to_header())
