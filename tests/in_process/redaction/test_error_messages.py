"""With `OTEL_AGENT_ERROR_MESSAGES=false`, no destination gets an exception's text or stack trace."""

import json

import pytest

from support.replay import RECORDINGS, load, play

PROGRAM = """
    import contextlib, json, logging, sys, traceback
    from opentelemetry import _logs, trace
    import agent_otel as ao

    handler = logging.FileHandler("application.log")
    handler.setFormatter(ao.JsonFormatter())
    logger = logging.Logger("application")
    logger.addHandler(handler)

    def fail_in_here():
        raise ValueError("no account for " + "Ann " + "Example")

    with ao.session("s"), ao.agent("a"):
        with contextlib.suppress(ValueError), ao.tool("ours"):
            fail_in_here()
        attributes = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "theirs", "error": True}
        with contextlib.suppress(ValueError), trace.get_tracer("x").start_as_current_span("t", None) as span:
            span.set_attributes(attributes)
            try:
                fail_in_here()
            except ValueError as error:
                stack = traceback.format_exc()
                span.set_attributes({"error.message": str(error), "error.stack_trace": stack})
                span.add_event("gen_ai.choice", {"tool.result": json.dumps({"text": f"Error: {error}", "at": stack})})
                logger.exception(f"it failed: {error}", extra={"cause": error})
                ao.event("failed", error=str(error), cause=error, attempt=1)
                logger.error("it failed: %r", error)
                described = {"exception.type": "ValueError", "exception.message": str(error)}
                _logs.get_logger("x").emit(body=f"it failed: {error}", attributes=described)
                _logs.get_logger("x").emit(body=f"it failed\\n{stack}", attributes={"exception.stacktrace": stack})
                raise
    handler.close()
"""


@pytest.mark.parametrize("allowed", [True, False])
def test_text_goes_from_every_destination_and_types_and_counts_stay(in_process, receiver, tmp_path, allowed):
    variables = {"OTEL_AGENT_STORE": "store.db", "OTEL_AGENT_AUDIT": "chain", "OTEL_AGENT_AUDIT_MODE": "full"}
    variables |= {"OTEL_AGENT_LOG_LEVEL": "info", "OTEL_LOGS_EXPORTER": "otlp", **receiver.variables}
    result = in_process.run(PROGRAM, OTEL_AGENT_ERROR_MESSAGES=str(allowed), **variables)
    destinations = {
        "JSON log": (result.stdout + result.stderr).encode(),
        **{name: b"".join(map(type(tmp_path).read_bytes, tmp_path.glob(f"{name}*"))) for name in ("store", "chain")},
        "application's log": (tmp_path / "application.log").read_bytes(),
        **{name: b"".join(it.body for it in receiver.requests if it.signal == name) for name in ("traces", "logs")},
    }
    for name, content in destinations.items():
        has_text = b"Ann Example" in content or b"fail_in_here" in content
        assert (name, has_text, b"ValueError" in content) == (name, allowed, True)
    theirs = next(span for span in receiver.spans if span.name == "t")
    assert (theirs.raw.status.code, theirs.attributes["error"]) == (2, True)
    assert "text" in json.loads(theirs.raw.events[0].attributes[0].value.string_value)
    assert receiver.total("mastra.tool.calls.ended", status="error") == 2


def test_no_librarys_failed_span_repeats_its_exception(exporting):
    harness = exporting(error_messages="false")
    failed = 0
    for path in RECORDINGS:
        if "exception.message" not in path.read_text():
            continue
        spans = load(path.stem)["spans"]
        before = len(harness.exported())
        play(spans, harness.provider)
        events = [event for span in spans for event in span.get("events", ())]
        messages = {event["attributes"].get("exception.message", "") for event in events}
        exported = "".join(span.to_json() for span in harness.exported()[before:] if not span.status.is_ok)
        assert [it for it in messages if len(it) > 8 and json.dumps(it)[1:-1] in exported] == []
        failed += 1
    assert failed > 10
