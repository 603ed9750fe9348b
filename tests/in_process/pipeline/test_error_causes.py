"""The types of the exceptions behind a failed operation, as an observer sees them."""

import contextlib

import pytest
from opentelemetry import trace

import agent_otel as ao

from support.harness import genai


class ToolError(Exception):
    pass


def caught(error, cause=None, context=None):
    error.__cause__ = cause
    error.__context__ = context
    error.__suppress_context__ = False
    try:
        raise error
    except Exception:
        return error


def wrapped():
    return caught(RuntimeError("run\nKeyError: no"), caught(ToolError("a"), context=caught(TimeoutError())))


def grouped():
    inner = caught(ExceptionGroup("inner", [caught(ToolError("a"), caught(OSError("b"))), caught(KeyError("c"))]))
    return caught(RuntimeError("run"), caught(ExceptionGroup("outer", [inner, caught(ValueError("d"))])))


def sole_member():
    return caught(ExceptionGroup("tasks", [caught(RuntimeError("run"), caught(ToolError("a")))]))


def circular():
    error = caught(RuntimeError("run"))
    error.__cause__ = caught(ToolError("a"), error)
    return error


def in_our_span(error):
    with contextlib.suppress(Exception), ao.agent("a"):
        raise error


def in_a_librarys_span(error):
    tracer = trace.get_tracer("library")
    with contextlib.suppress(Exception), tracer.start_as_current_span("a", attributes=genai("agent", "a")):
        raise error


def recorded_only(error):
    span = trace.get_tracer("library").start_span("a", attributes=genai("agent", "a"))
    span.record_exception(error)
    span.set_status(trace.StatusCode.ERROR)
    span.end()


@pytest.mark.parametrize("fail", [in_our_span, in_a_librarys_span, recorded_only])
@pytest.mark.parametrize(
    ("error", "causes"),
    [
        (lambda: RuntimeError("alone"), []),
        (wrapped, ["TimeoutError", "ToolError"]),
        (grouped, ["ExceptionGroup", "KeyError", "OSError", "ToolError", "ValueError"]),
        (sole_member, ["ExceptionGroup", "ToolError"]),
        (circular, ["ToolError"]),
    ],
)
def test_chains_and_groups(agent_telemetry, fail, error, causes):
    fail(error())
    (operation,) = agent_telemetry.operations
    assert (operation.error_type, sorted(operation.error_causes)) == ("RuntimeError", causes)


def test_a_hidden_context_is_known_without_error_messages(monkeypatch, request):
    monkeypatch.setenv("OTEL_AGENT_ERROR_MESSAGES", "false")
    telemetry = request.getfixturevalue("agent_telemetry")
    with contextlib.suppress(RuntimeError), ao.agent("a"):
        try:
            with ao.tool("t"):
                raise ToolError("private")
        except ToolError:
            raise RuntimeError("private") from None
    found = [(it.error_type, it.error_message, it.error_causes) for it in telemetry.operations]
    assert found == [("ToolError", None, ()), ("RuntimeError", None, ("ToolError",))]


def test_an_exception_that_is_handled_around_a_span_lends_it_no_causes(agent_telemetry):
    try:
        raise wrapped()
    except RuntimeError:
        recorded_only(RuntimeError("another"))
        with ao.tool("fallback"):
            pass
    assert [it.error_causes for it in agent_telemetry.operations] == [(), ()]


@pytest.mark.parametrize("fail", [in_our_span, recorded_only])
def test_a_long_chain_gives_its_nearest(agent_telemetry, fail):
    error = None
    for number in range(40):
        error = caught(type(f"Error{number}", (Exception,), {})(), error)
    fail(error)
    assert agent_telemetry.operations[0].error_causes == tuple(f"Error{number}" for number in range(38, 22, -1))
