"""Exact totals on the spans of real libraries."""

import pytest

from support.replay import RECORDINGS, assert_exact, load, play


@pytest.mark.parametrize("name", [path.stem for path in RECORDINGS])
def test_totals_and_labels_are_exact(harness, name):
    """`volume/test_recordings.py` also collects in the middle of each call."""
    recording = load(name)
    play(recording["spans"], harness.provider)
    assert_exact(recording, harness.settle())


AGENT, MODEL = {"agent": "weather_agent"}, {"model": "gpt-4o-mini"}


@pytest.mark.parametrize("collects_often", [False, True])
@pytest.mark.parametrize(
    ("name", "metric", "labels"),
    [
        ("openinference__langchain+openai+anthropic__agent_async", "model.requests", [AGENT | MODEL]),
        ("openinference__langchain__agent_named_forecaster", "agent.runs", [{"agent": "forecaster"}]),
        ("openinference__langchain__agent", "step.runs", [{"step": "model"}, {"step": "tools"}]),
        ("openinference__openai_agents+openai__agent_chat", "model.requests", [AGENT | MODEL]),
        ("openinference__openai_agents__agent", "workflow.runs", [{"workflow": "Agent workflow"}]),
        (
            "openinference__smolagents__agent",
            "tool.calls",
            [AGENT | {"tool": "get_weather"}, AGENT | {"tool": "final_answer"}],
        ),
        ("langfuse__langchain__workflow", "model.requests", [AGENT | MODEL]),
        ("langfuse__langchain__workflow", "workflow.runs", [{"workflow": "trip_workflow"}]),
        ("langfuse__observe__agent", "processor.calls", [{"processor": "on_topic"}]),
        ("logfire__openai_agents__agent_guardrail", "processor.calls", [{"processor": "on_topic"}]),
        ("openlit__langchain__workflow", "step.runs", [{"step": "model", "workflow": "trip_workflow"}]),
        ("openlit__langchain__anthropic_plain", "model.requests", [{"model": "claude-sonnet-4-5"}]),
        ("traceloop__langchain__workflow", "model.requests", [AGENT | MODEL]),
        ("traceloop__decorators__agent", "tool.calls", [AGENT | {"tool": "get_weather"}]),
        ("strands__strands__agent", "model.requests", [AGENT | MODEL]),
        ("openinference__crewai+openai__flow", "workflow.runs", [{"workflow": "Flow"}, {"workflow": "trip_crew"}]),
        ("traceloop__crewai__multi", "workflow.runs", [{"workflow": "trip_crew"}]),
        ("native__crewai__agent", "model.requests", [{"agent": "forecaster"} | MODEL]),
        ("openinference__llamaindex+openai__agent_stream", "model.requests", [{"agent": "FunctionAgent"} | MODEL]),
        ("openinference__llamaindex__agent", "step.runs", []),
        ("otel__llamaindex+openai__rag", "step.runs", [{"step": "retrieval"}]),
        ("openinference__haystack__rag", "workflow.runs", [{"workflow": "Pipeline"}]),
    ],
)
def test_labels(harness, name, metric, labels, collects_often):
    play(load(name)["spans"], harness.provider, harness.collect if collects_often else list)
    found = harness.settle().labels(f"{metric}.started")
    assert {frozenset(it.items()) for it in found} == {frozenset(it.items()) for it in labels}


@pytest.mark.parametrize("name", [path.stem for path in RECORDINGS if path.stem.endswith("audio")])
def test_audio_is_read_wherever_the_spans_hold_it(harness, name):
    spans = load(name)["spans"]
    play(spans, harness.provider)
    is_there = any(
        "audio" in key or 'audio_tokens"' in str(value) or "input_audio" in str(value)
        for span in spans
        for key, value in span["attributes"].items()
    )
    found = harness.settle()
    assert [found.total(f"model.{side}.tokens", type="audio") for side in ("input", "output")] == [
        70 * is_there,
        30 * is_there,
    ]


@pytest.mark.parametrize(
    "name",
    [
        "logfire__anthropic__error429",
        "traceloop__anthropic__error429",
        "openinference__langchain+openai+anthropic__error429",
        "otel__openai__error429",
        "otel__pydantic_ai+openai+anthropic__error429",
        "openlit__anthropic__error429",
    ],
)
def test_one_spelling_of_the_error_type(harness, name):
    play(load(name)["spans"], harness.provider)
    assert [labels["error_type"] for labels in harness.settle().labels("model.errors.total")] == ["RateLimitError"]


def test_a_logfire_stream_lasts_until_its_log(harness):
    spans = load("logfire__openai__responses_stream")["spans"]
    play(spans, harness.provider, harness.collect)
    whole = max(span["end_ns"] for span in spans) - min(span["start_ns"] for span in spans)
    assert harness.settle().points("model.duration.ms")[0].sum == pytest.approx(whole / 1e6)
