"""Plays back spans that real instrumentations made against the mock server. `expect` is from the server's ledger."""

import json
from importlib.metadata import version

import pytest
from opentelemetry import trace
from opentelemetry.context import Context

from support.processes import ROOT

RECORDINGS = sorted((ROOT / "tests" / "recordings").rglob("*.json"))
_BY_NAME = {path.stem: path for path in RECORDINGS}
FACTS = {
    "model_requests": ("model.requests.ended", {}),
    "model_errors": ("model.requests.ended", {"status": "error"}),
    "input_total": ("model.input.tokens", {}),
    "cache_read": ("model.input.tokens", {"type": "cache_read"}),
    "cache_write": ("model.input.tokens", {"type": "cache_write"}),
    "output_total": ("model.output.tokens", {}),
    "reasoning": ("model.output.tokens", {"type": "reasoning"}),
    "tool_calls": ("tool.calls.ended", {}),
    "tool_errors": ("tool.errors.total", {}),
    "agent_runs": ("agent.runs.ended", {}),
    "cost_usd": ("model.cost.usd", {}),  # at the rates of genai-prices 0.4.0
}
_LABELLED = {"agent": "agent.runs.ended", "tool": "tool.calls.ended", "model": "model.requests.ended"}


def load(name):
    return json.loads(_BY_NAME[name].read_text())


def assert_exact(recording, found):
    """Every total is the ledger's, each label is the application's own name, and nothing is left running."""
    expected = dict(recording["expect"])
    if tuple(map(int, version("genai-prices").split(".")[:2])) < (0, 4):
        expected.pop("cost_usd", None)
    totals = {fact: found.total(FACTS[fact][0], **FACTS[fact][1]) for fact in expected}
    assert totals == pytest.approx(expected, rel=1e-6)
    for key, names in recording.get("labels", {}).items():
        assert {labels.get(key) for labels in found.labels(_LABELLED[key])} == set(names)
    assert not [name for name, point in found.all if "<content>" in dict(point.attributes).values()]
    assert found.running() == {}


def play(spans, provider, after_each=lambda: None, named_early=False):
    """With `named_early`, a span has its final attributes but the usage just after its start, as most do when live."""
    moments = [
        (span[edge], edge == "end_ns", index) for index, span in enumerate(spans) for edge in ("start_ns", "end_ns")
    ]
    started = {}
    for when, is_end, index in sorted(moments):
        record = spans[index]
        if is_end:
            span = started[record["span_id"]]
            span.update_name(record["name"])
            span.set_attributes(record["attributes"])
            for event in record["events"]:
                span.add_event(event["name"], event["attributes"])
            span.set_status(trace.StatusCode[record["status"]], record["status_description"])
            span.end(when)
        else:
            parent = started.get(record["parent_id"])
            span = started[record["span_id"]] = provider.get_tracer(record["scope"]).start_span(
                record["name_at_start"],
                trace.set_span_in_context(parent) if parent else Context(),
                trace.SpanKind[record["kind"]],
                record["attributes_at_start"],
                start_time=when,
            )
            if named_early:
                late = ("usage", "token_count", "response", "cost")
                span.set_attributes({k: v for k, v in record["attributes"].items() if not any(it in k for it in late)})
        after_each()
