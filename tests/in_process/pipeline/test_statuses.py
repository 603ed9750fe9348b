"""What is an error and what is not, on our spans and on other libraries', in the metrics and in sampling."""

import asyncio
import contextlib
import dataclasses
import json
import types
import typing

import celery.exceptions
import click
import httpx2 as httpx
import mcp.types
import openai
import pytest
import starlette.exceptions
import starlette.requests
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode, use_span

import agent_otel as ao
from agent_otel.sdk import AgentSampler, SamplingSpanProcessor

from support.harness import genai


def lookalike(qualified_name, *bases, **fields):
    module, _, name = qualified_name.rpartition(".")
    return type(name, bases or (Exception,), {"__module__": module, **fields})


def refused_by_provider():
    response = httpx.Response(429, request=httpx.Request("POST", "http://localhost"))
    return openai.RateLimitError("429: slow down", response=response, body=None)


def group(*members):
    return BaseExceptionGroup("unhandled errors in a TaskGroup", members)


WERKZEUG = lookalike("werkzeug.exceptions.HTTPException")
AIOHTTP = lookalike("aiohttp.web_exceptions.HTTPException")
CASES = [
    (starlette.exceptions.HTTPException(404, "no such chat"), "cancelled"),
    (starlette.exceptions.HTTPException(307), "ok"),
    (starlette.exceptions.HTTPException(503), "error"),
    (starlette.requests.ClientDisconnect(), "cancelled"),
    (lookalike("werkzeug.exceptions.Gone", WERKZEUG, code=410)("410 Gone: it was deleted"), "cancelled"),
    (lookalike("aiohttp.web_exceptions.HTTPFound", AIOHTTP, status_code=302)("Found"), "ok"),
    (lookalike("aiohttp.web_exceptions.HTTPBadGateway", AIOHTTP, status_code=502)("Bad Gateway"), "error"),
    (lookalike("aiohttp.client_exceptions.ClientResponseError", status=404)("404 Not Found"), "error"),
    (lookalike("django.http.response.Http404")(), "cancelled"),
    (celery.exceptions.Retry(), "interrupted"),
    (celery.exceptions.Ignore(), "cancelled"),
    (celery.exceptions.MaxRetriesExceededError(), "error"),
    (lookalike("shop.Retry")(), "error"),
    (refused_by_provider(), "error"),
    (group(starlette.requests.ClientDisconnect()), "cancelled"),
    (group(starlette.requests.ClientDisconnect(), ValueError()), "error"),
]
each_case = pytest.mark.parametrize(("error", "status"), CASES, ids=lambda value: repr(value)[:40])


@pytest.fixture
def unsampled(make_harness, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "always_off")
    harness, exporter = make_harness(sampler=AgentSampler()), InMemorySpanExporter()
    harness.provider.add_span_processor(SamplingSpanProcessor(SimpleSpanProcessor(exporter)))

    def ended():
        (labels,) = harness.settle().labels("tool.calls.ended")
        assert bool(exporter.get_finished_spans()) == (labels["status"] == "error")
        return labels["status"]

    harness.ended = ended
    return harness


def raise_in(span, error, ends_later=False):
    with contextlib.suppress(BaseException), use_span(span, end_on_exit=not ends_later):
        raise error
    if ends_later:
        span.end()


@each_case
def test_the_status_of_our_own_span(agent_telemetry, error, status):
    with pytest.raises(type(error)), ao.tool("search"):
        raise error
    assert [it.status for it in agent_telemetry.operations] == [status]
    assert agent_telemetry.spans[0].status.is_ok == (status != "error")


@each_case
@pytest.mark.parametrize("ends_later", [False, True])
def test_the_status_of_another_librarys_span_decides_whether_its_trace_is_kept(unsampled, error, status, ends_later):
    raise_in(unsampled.start(genai("tool", "search")), error, ends_later)
    assert unsampled.ended() == status


@pytest.mark.parametrize(
    ("error", "status"),
    [(click.exceptions.Exit(0), "ok"), (click.exceptions.Exit(2), "error"), (click.Abort(), "cancelled")],
)
def test_a_command_that_exits_early_fails_only_with_a_code(agent_telemetry, error, status):
    with pytest.raises(type(error)), ao.workflow("main"):
        raise error
    assert [it.status for it in agent_telemetry.operations] == [status]


def test_a_subclass_of_a_response_is_one_too(unsampled):
    raise_in(unsampled.start(genai("tool", "a")), lookalike("shop.NoCart", starlette.exceptions.HTTPException)(404))
    assert unsampled.ended() == "cancelled"


def test_a_failure_stands_although_a_retry_follows(agent_telemetry):
    with contextlib.suppress(celery.exceptions.Retry), ao.tool("search") as call:
        call.fail(TimeoutError())
        raise celery.exceptions.Retry
    assert [(it.status, it.error_type) for it in agent_telemetry.operations] == [("error", "TimeoutError")]


@pytest.mark.parametrize("scope", ["library", "openinference.instrumentation.openai_agents"])
@pytest.mark.parametrize("handled", [KeyError(), starlette.exceptions.HTTPException(404)], ids=repr)
@pytest.mark.parametrize(("code", "status"), [(StatusCode.UNSET, "ok"), (StatusCode.ERROR, "error")])
def test_an_exception_that_was_caught_says_nothing_of_a_span(unsampled, scope, handled, code, status):
    span = unsampled.start(genai("tool", "search") | {"openinference.span.kind": "TOOL"}, scope=scope)
    span.set_status(code)
    try:
        raise handled
    except Exception:
        span.end()
    assert unsampled.ended() == status


def test_an_exception_that_openai_agents_hides_fails_the_span_and_keeps_its_trace(unsampled):
    span = unsampled.start(genai("tool", "search"), scope="opentelemetry.instrumentation.genai.openai_agents")
    with contextlib.suppress(KeyError), use_span(span, True, record_exception=False, set_status_on_exception=False):
        raise KeyError
    assert unsampled.ended() == "error"


def failure_in_nested_groups():
    try:
        try:
            raise OSError("the cause")
        except OSError as cause:
            raise ConnectionRefusedError("search is down:\nsince noon") from cause
    except ConnectionRefusedError as error:
        return group(group(error, celery.exceptions.Ignore()), starlette.requests.ClientDisconnect())


@pytest.mark.parametrize("maker", ["ours", "theirs", "theirs, ended later"])
@pytest.mark.parametrize("has_second", [False, True])
def test_the_one_failure_in_a_group_names_the_error(agent_telemetry, maker, has_second):
    error = failure_in_nested_groups()
    expected = ("ConnectionRefusedError", "search is down:\nsince noon")
    if has_second:
        error = group(error, ValueError())
        expected = ("ExceptionGroup", "unhandled errors in a TaskGroup (2 sub-exceptions)")
    if maker == "ours":
        with contextlib.suppress(ExceptionGroup), ao.tool("search"):
            raise error
    else:
        raise_in(ao.get_tracer("library").start_span("search", attributes=genai("tool", "a")), error, "later" in maker)
    assert [(it.error_type, it.error_message) for it in agent_telemetry.operations] == [expected]


def test_a_cancelled_sibling_is_no_second_failure(agent_telemetry):
    with contextlib.suppress(BaseExceptionGroup), ao.tool("search"):
        raise group(asyncio.CancelledError(), group(KeyError("city")))
    assert [(it.status, it.error_type) for it in agent_telemetry.operations] == [("error", "KeyError")]


@dataclasses.dataclass(slots=True)
class Slotted:
    is_error: bool


class Row(typing.NamedTuple):
    isError: bool


@pytest.mark.parametrize(
    ("make_result", "status"),
    [
        (lambda: {"isError": True, "content": []}, "error"),
        (lambda: {"is_error": True}, "error"),
        (lambda: mcp.types.CallToolResult(isError=True, content=[]), "error"),
        (lambda: types.SimpleNamespace(isError=True), "error"),
        (lambda: Slotted(True), "error"),
        (lambda: Row(True), "error"),
        (lambda: mcp.types.CallToolResult(content=[]), "ok"),
        (lambda: {"isError": "false", "row": {"isError": True}}, "ok"),
        (lambda: Slotted.__new__(Slotted), "ok"),
    ],
)
def test_a_tool_that_returns_the_error_flag_has_failed(agent_telemetry, make_result, status):
    ao.tool("decorated")(make_result)()
    with ao.tool("block") as call:
        call.set_output({"isError": True})
        call.set_output(make_result())
    ao.step("no tool")(make_result)()
    assert [it.status for it in agent_telemetry.operations] == [status, status, "ok"]


@pytest.mark.parametrize(
    ("recorded", "status"),
    [
        (json.dumps({"content": [], "isError": True, "_meta": None}), "error"),
        (json.dumps({"content": ["x" * 70_000], "isError": True}), "error"),
        (repr(mcp.types.CallToolResult(isError=True, content=[])), "error"),
        (str(mcp.types.CallToolResult(isError=True, content=[])), "error"),
        (str({"content": [], "is_error": True}), "error"),
        (json.dumps({"content": ['{"isError": true}'], "isError": False}), "ok"),
        (json.dumps({"last": {"isError": True}}), "ok"),
        ("To fail, return isError=True", "ok"),
    ],
    ids=lambda value: value[:30],
)
def test_another_librarys_tool_whose_result_has_the_flag_has_failed(unsampled, recorded, status):
    unsampled.start(genai("tool", "search") | {"gen_ai.tool.call.result": recorded}).end()
    assert unsampled.ended() == status


def test_looking_at_a_result_runs_none_of_its_code(in_process):
    source = """
        import agent_otel as ao

        class Touchy(type):
            __getattribute__ = __eq__ = lambda *args: print("the metaclass ran")

        class Result(metaclass=Touchy):
            __getattribute__ = __bool__ = lambda *args: print("a method ran")
            isError = __dict__ = property(lambda self: print("a property ran"))

        class Lazy(dict):
            get = __getitem__ = __contains__ = lambda *args: print("a lookup ran")

        for make in (Result, Lazy, lambda: {"isError": Result()}):
            ao.tool("search")(lambda: make())()
    """
    assert in_process.run(source, OTEL_AGENT_STORE="none").stdout == ""
