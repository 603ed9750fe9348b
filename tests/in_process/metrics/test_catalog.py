"""The metrics that spans turn into."""

import asyncio
import random
import threading
import time
from collections import Counter

import pytest
from opentelemetry import trace
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF

import agent_otel as ao
from agent_otel._metrics.operations import _BoundSeries
from agent_otel.sdk import AgentSampler, AgentSpanProcessor

from support.harness import genai

MS = 1_000_000
NOUNS = {"workflow": "runs", "agent": "runs", "tool": "calls", "model": "requests"}


def test_labels_come_from_the_nearest_ancestors_through_plain_spans(make_harness, monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_TEAM_ID", "blue")
    harness = make_harness(resource=Resource({"deployment.environment": "prod"}))
    spans = [harness.start(genai("agent", "outer"))]
    for attributes in (genai("agent", "inner"), None, genai("tool", "search"), None, genai("model", "m")):
        spans.append(harness.start(attributes, spans[-1]))
    for span in reversed(spans):
        span.end()
    found, common = harness.collect(), {"env": "prod", "tenant": "blue"}
    assert found.labels("tool.calls.started") == [{"tool": "search", "agent": "inner", **common}]
    assert found.labels("model.requests.ended") == [{"model": "m", "agent": "inner", "status": "ok", **common}]
    assert found.labels("model.duration.ms") == [{"model": "m", "agent": "inner", **common}]
    assert found.running() == {}


def test_a_child_that_starts_after_its_parent_ended_keeps_the_agent(harness):
    agent = harness.start(genai("agent", "a"))
    agent.end()
    harness.start(genai("tool", "late"), agent).end()
    assert harness.collect().labels("tool.calls.started") == [{"tool": "late", "agent": "a"}]


def test_durations_fall_in_the_default_buckets(harness):
    harness.start(genai("workflow", "w"), at=MS).end(121 * MS)
    (point,) = harness.collect().points("workflow.duration.ms", workflow="w", status="ok")
    assert point.explicit_bounds == (10, 50, 100, 500, 1000, 5000, 15000, 60000, 300000, 900000, 3600000)
    assert (point.sum, point.bucket_counts[3]) == (120, 1)


def test_token_types_do_not_overlap(harness):
    parts = {"cache_read.input": 600, "cache_write.input": 100, "audio.input": 70, "audio.cache_read.input": 20}
    parts |= {"image.input": 5, "reasoning.output": 50, "audio.output": 30}
    harness.start(genai("model", "m", input=1000, output=200, **parts)).end()
    found = harness.collect()

    def by_type(name):
        return {point.attributes["type"]: point.value for point in found.points(name)}

    assert by_type("model.input.tokens") == {
        "text": 245,
        "cache_read": 600,
        "cache_write": 100,
        "audio": 50,
        "image": 5,
    }
    assert by_type("model.output.tokens") == {"text": 120, "reasoning": 50, "audio": 30}
    (tokens_in,), (tokens_out,) = found.points("tokens.in"), found.points("tokens.out")
    assert (tokens_in.sum, tokens_out.sum, dict(tokens_in.attributes)) == (1000, 200, {"model": "m"})
    assert (tokens_in.explicit_bounds[0], tokens_in.explicit_bounds[-1]) == (128, 134217728)


def test_the_error_series_exists_at_zero_from_the_first_run(harness):
    span = harness.start(genai("agent", "a"))
    assert [point.value for point in harness.collect().points("agent.runs.ended", status="error")] == [0]
    span.set_attribute("error.type", "openai.RateLimitError")
    span.set_status(trace.StatusCode.ERROR)
    span.end()
    assert harness.collect().labels("agent.errors.total") == [{"agent": "a", "error_type": "RateLimitError"}]


def test_a_span_that_is_named_late_starts_when_understood_and_ends_under_the_same_labels(harness):
    span = harness.start()
    assert harness.collect().running() == {}
    span.set_attributes(genai("tool", "first"))
    assert harness.collect().running() == {("mastra.tool.calls", ("tool", "first")): 1}
    span.set_attribute("gen_ai.tool.name", "renamed")
    span.end()
    assert harness.collect().running() == {}


@pytest.mark.parametrize("named_at_start", [True, False])
def test_a_span_that_gains_200_attributes_is_still_understood(harness, named_at_start):
    attributes = genai("model", "m", input=7)
    span = harness.start(attributes if named_at_start else None)
    span.set_attributes({} if named_at_start else attributes)
    for index in range(200):
        span.set_attribute(f"filler{index}", index)
    span.set_attribute("gen_ai.usage.output_tokens", 3)
    span.end()
    assert (len(span.attributes), span.attributes["gen_ai.request.model"]) == (128, "m")
    collection = harness.collect()
    assert (collection.total("model.input.tokens", model="m"), collection.total("model.output.tokens")) == (7, 3)


def test_plain_spans_make_no_metric(harness):
    harness.start({"http.request.method": "GET"}, name="chat about the weather").end()
    assert harness.collect().all == []


def test_exemplars_lead_only_to_exported_traces(make_harness):
    sampled, unsampled = make_harness(), make_harness(sampler=AgentSampler(ALWAYS_OFF))
    span = sampled.start(genai("tool", "t"))
    span.end()
    with trace.use_span(sampled.start()):
        unsampled.start(genai("tool", "t")).end()
    (exemplar,) = sampled.collect().points("tool.duration.ms")[0].exemplars
    assert (exemplar.trace_id, exemplar.span_id) == (span.context.trace_id, span.context.span_id)
    assert unsampled.collect().points("tool.duration.ms")[0].exemplars == []


def test_a_span_open_for_a_day_is_abandoned_and_its_late_usage_counts_once(harness, monkeypatch):
    span = harness.start(genai("model", "m"))
    tomorrow = time.monotonic() + 86_401
    monkeypatch.setattr(time, "monotonic", lambda: tomorrow)
    assert harness.collect().total("model.requests.ended", status="abandoned") == 1
    span.set_attribute("gen_ai.usage.input_tokens", 9)
    span.end()
    found = harness.collect()
    assert (found.total("model.requests.ended"), found.total("model.input.tokens"), found.running()) == (1, 9, {})


def test_counts_are_exact_when_the_application_seeds_random(harness):
    spans = []
    for _ in range(3):
        random.seed(1)
        spans.append(harness.start(genai("tool", "t")))
    for span in spans:
        span.end()
    random.seed()
    assert harness.collect().total("tool.calls.ended", status="ok") == 3


def test_two_processors_on_one_meter_provider_count_each_span_once(harness):
    harness.provider.add_span_processor(AgentSpanProcessor(harness.meters))
    other = TracerProvider(shutdown_on_exit=False)
    other.add_span_processor(AgentSpanProcessor(harness.meters))
    harness.start(genai("tool", "t")).end()
    other.get_tracer("library").start_span("s", attributes=genai("tool", "t")).end()
    other.shutdown()
    assert harness.collect().total("tool.calls.ended") == 2


def test_the_prefix_is_a_setting(make_harness, monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_METRIC_PREFIX", "my_app")
    harness = make_harness()
    harness.start(genai("tool", "t")).end()
    assert harness.collect().total("my.app.tool.calls.ended") == 1


@pytest.mark.plants_a_bug
def test_a_bug_in_our_hook_is_logged_once_counted_and_never_raised(agent_telemetry, monkeypatch, warnings):
    monkeypatch.setattr(_BoundSeries, "bind_ended", lambda *arguments: 1 / 0)
    assert [ao.tool("t")(lambda: "result")() for _ in range(5)] == ["result"] * 5
    assert agent_telemetry.metric("agent_otel_internal_errors_total") == 5
    assert len(agent_telemetry.operations) == 5  # the other observers go on
    assert ["internal error" in line for line in warnings()] == [True]


def test_threads_and_tasks_at_once_are_exact_and_no_counter_falls(agent_telemetry):
    @ao.agent("a")
    async def run():
        await asyncio.sleep(0)
        with ao.model("m") as call:
            await asyncio.sleep(0)
            call.usage(input=3, output=1)
        ao.counter("done").add(1)

    async def many():
        await asyncio.gather(*(run() for _ in range(125)))

    threads = [threading.Thread(target=lambda: asyncio.run(many())) for _ in range(8)]
    names = ("mastra_agent_runs_ended", "mastra_agent_runs_started", "mastra_model_input_tokens", "done")
    for thread in threads:
        thread.start()
    history = []
    while not history or any(thread.is_alive() for thread in threads):
        history.append([agent_telemetry.metric(name) for name in names])
    history.append([agent_telemetry.metric(name, agent="a") for name in names])
    assert history[-1] == [1000, 1000, 3000, 1000]
    assert all(list(column) == sorted(column) for column in zip(*history, strict=True))


@pytest.mark.parametrize("seed", range(25))
def test_random_trees_ended_in_random_order_are_counted_exactly(harness, seed):
    rng, expected, everything, still_open = random.Random(seed), Counter(), [], []
    while len(everything) < 60 or still_open:
        if len(everything) < 60 and (not still_open or rng.random() < 0.6):
            kind = rng.choice([*NOUNS, None])
            parent, agent = rng.choice([(None, None), *everything[-8:]])
            name = f"{kind}{len(everything)}"
            span = harness.start(kind and genai(kind, name), parent)
            still_open.append((span, kind, name, agent))
            if kind != "model":  # a span beneath a model call would be the same call
                everything.append((span, name if kind == "agent" else agent))
        else:
            span, kind, name, agent = still_open.pop(rng.randrange(len(still_open)))
            status = rng.choice(["ok", "error"])
            span.set_status(trace.StatusCode[status.upper()])
            span.end()
            if kind:
                labels = {kind: name, "status": status} | (
                    {"agent": agent} if agent and kind in ("tool", "model") else {}
                )
                expected[kind, frozenset(labels.items())] += 1
        if rng.random() < 0.2:
            assert all(count > 0 for count in harness.collect().running().values())
    found = harness.settle()
    points = [(kind, point) for kind, noun in NOUNS.items() for point in found.points(f"{kind}.{noun}.ended")]
    assert {(kind, frozenset(it.attributes.items())): it.value for kind, it in points if it.value} == expected
    assert found.running() == {}
