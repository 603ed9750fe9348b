"""A short script that makes no span, and only scores another process's run."""

import json

import pytest

from agent_otel import audit

TRACE = "0af7651916cd43dd8448eb211c80319c"


@pytest.mark.parametrize("instrument", [True, False])
def test_it_is_delivered_at_exit(programs, receiver, location, instrument):
    source = f"""
        import agent_otel as ao
        if not {instrument}:
            ao.configure()
        ao.feedback("thumbs", -1, trace_id="{TRACE}", comment="wrong order")
    """
    variables = {"OTEL_AGENT_LOG_LEVEL": "info", "OTEL_AGENT_AUDIT": location, **receiver.variables}
    (line,) = map(json.loads, programs.run(source, instrument, **variables).stderr.splitlines())
    assert (line["trace_id"], line["feedback_type"], line["comment"]) == (TRACE, "thumbs", "wrong order")
    assert receiver.total("mastra.feedback.total") == 1
    assert [entry["value"] for run in audit.show(TRACE, location) for entry in run.entries] == [-1]
