"""No real library's run is stopped by limits that are exactly what it needs."""

import pytest

from support.replay import RECORDINGS, load, play

# Their model spans are dated back, so a replay ends each before its request begins. `frameworks/` runs them live.
OUT_OF_ORDER = (
    "openinference__llamaindex+openai__agent_stream",
    "openinference__llamaindex+openai-otel__agent_stream",
)


@pytest.mark.parametrize("name", [path.stem for path in RECORDINGS if path.stem not in OUT_OF_ORDER])
def test_a_run_that_needs_all_it_is_allowed_finishes(make_harness, monkeypatch, name):
    recording = load(name)
    used = recording["expect"]
    limits = {"model_calls": used.get("model_requests"), "tool_calls": used.get("tool_calls")}
    if used.get("input_total") and "output_total" in used and not used.get("model_errors"):
        limits["tokens"] = used["input_total"] + used["output_total"]
    monkeypatch.setenv("OTEL_AGENT_LIMITS", ",".join(f"{key}={it}" for key, it in limits.items() if it is not None))
    harness = make_harness()
    play(recording["spans"], harness.provider)
    assert harness.settle().total("limits.exceeded") == 0
