"""Token counts and scores in each library's spelling."""

import json

import pytest

from support.harness import genai
from support.replay import RECORDINGS, load, play


def by_type(harness, attributes, scope="library"):
    harness.start(attributes, scope=scope).end()
    found = harness.settle()
    assert found.total("model.requests.ended") == 1
    return [
        {it.attributes["type"]: it.value for it in found.points(f"model.{side}.tokens")} for side in ("input", "output")
    ]


def langfuse(details):
    text = details if isinstance(details, str) else json.dumps(details)
    return {"langfuse.observation.type": "generation", "langfuse.observation.usage_details": text}


def test_a_raw_anthropic_count(harness):
    attributes = genai("model", "m", input=19, **{"cache_read.input": 39_000})
    assert by_type(harness, attributes) == [{"text": 19, "cache_read": 39_000}, {}]


def test_openlits_anthropic_count_leaves_out_the_cache_even_when_it_is_larger(harness):
    attributes = genai("model", "m", input=5000, **{"cache_read.input": 600})
    assert by_type(harness, attributes, "openlit.instrumentation.anthropic")[0] == {"text": 5000, "cache_read": 600}


@pytest.mark.parametrize(
    ("attributes", "answer"),
    [
        (genai("model", "gemini-2.5-flash", input=5, output=20, **{"reasoning.output": 100}), 20),
        (genai("model", "gemini-2.5-flash", input=5, output=200, total=305, **{"reasoning.output": 100}), 200),
        (genai("model", "gemini-2.5-flash", input=5, output=200, total=205, **{"reasoning.output": 100}), 100),
        (langfuse({"prompt_token_count": 5, "candidates_token_count": 200, "thoughts_token_count": 100}), 200),
    ],
)
def test_thinking_that_is_reported_apart_is_added(harness, attributes, answer):
    assert by_type(harness, attributes)[1] == {"text": answer, "reasoning": 100}


@pytest.mark.parametrize(
    ("value", "read"), [("12", 12), (12.0, 12), (" 12 ", 12), (-3, 0), (1.5, 0), ("x", 0), (True, 0), (1e30, 0)]
)
def test_a_count_is_read_where_it_is_plain_and_otherwise_skipped_and_counted(harness, value, read):
    assert by_type(harness, genai("model", "m", input=value, output=2)) == [{"text": read} if read else {}, {"text": 2}]
    assert harness.collect().total("agent.otel.dropped.total", reason="bad_usage") == (not read)


@pytest.mark.parametrize("text", ['{"input": 1', "[1]", "[" * 100_000])
def test_broken_json_is_skipped_and_counted_once(harness, text):
    span = harness.start(langfuse(text))
    harness.collect()
    span.end()
    found = harness.collect()
    assert (found.total("model.requests.ended"), found.points("model.input.tokens")) == (1, [])
    assert found.total("agent.otel.dropped.total", reason="bad_usage") == 1


@pytest.mark.parametrize(
    ("attributes", "scope"),
    [
        ({"gen_ai.system": "openai", "gen_ai.request.model": "m", "gen_ai.usage.prompt_tokens": 7}, "library"),
        ({"llm.request.type": "chat", "gen_ai.usage.prompt_tokens": 7}, "opentelemetry.instrumentation.cohere"),
        ({"openinference.span.kind": "EMBEDDING", "embedding.model_name": "m", "llm.token_count.prompt": 7}, "library"),
        (langfuse({"input": 7}), "langfuse-sdk"),
    ],
)
def test_older_and_rarer_spellings(harness, attributes, scope):
    assert by_type(harness, attributes, scope)[0] == {"text": 7}


@pytest.mark.parametrize("junk", [7, True, ("a", "b"), {"a": 1}, b"x", None, 1.5])
def test_attributes_of_the_wrong_type_raise_nothing(harness, junk):
    for path in RECORDINGS[::12]:
        spans = load(path.stem)["spans"]
        for span in spans:
            span["attributes"] = {
                key: junk if "kind" not in key else value for key, value in span["attributes"].items()
            }
        play(spans, harness.provider)
    assert harness.settle().running() == {}


def test_evaluation_events_become_scores_on_any_span(harness):
    agent = harness.start(genai("agent", "a"))
    span = harness.start(None, agent)
    span.add_event("gen_ai.evaluation.result", {"gen_ai.evaluation.name": "fit", "gen_ai.evaluation.score.value": 0.7})
    span.add_event(
        "gen_ai.evaluation.result", {"gen_ai.evaluation.name": "fit", "gen_ai.evaluation.score.label": "pass"}
    )
    span.end()
    found = harness.collect()
    assert (found.total("scores.total", scorer="fit", agent="a"), found.points("score.value")[0].sum) == (2, 0.7)


def test_logfire_marks_a_failure_by_its_level_alone(harness):
    attributes = {"logfire.msg_template": "Function: {name}", "name": "t", "logfire.level_num": 17}
    harness.start(attributes, scope="logfire.openai_agents").end()
    assert harness.collect().total("tool.errors.total", tool="t") == 1
