"""The retries that a client makes within one model call."""

import pytest
from opentelemetry.trace import StatusCode

from support.harness import genai
from support.replay import load, play

CHAT = "https://api.example/v1/chat"
TOKEN = "https://login.example/token"
MOVED = "https://api.example/v2/chat"


def post(harness, parent, url, status, at=None):
    attributes = {"http.request.method": "POST", "url.full": url}
    if status:
        attributes["http.response.status_code"] = status
    span = harness.start(attributes, parent, "opentelemetry.instrumentation.httpx", "POST", at)
    if not status or status >= 400:
        span.set_status(StatusCode.ERROR)
    span.end()


def counted(harness):
    found = harness.settle()
    return tuple(found.total(f"model.{name}") for name in ("requests.ended", "errors.total", "retries"))


@pytest.mark.parametrize(
    ("name", "calls_errors_retries"),
    {
        "anthropicsdk__anthropic__retry": (1, 0, 2),
        "botocore__bedrock__retry": (1, 0, 2),
        "openlit__bedrock__retry": (1, 0, 2),
        "openlit__openai__retry": (1, 0, 2),
        "otel__openai+httpx2__retry": (1, 0, 2),
        "otel__openai+httpx2__retry_error429": (1, 1, 2),
        "otel__openai__retry": (1, 0, 0),
        "strands__strands_bedrock__own_retry": (3, 2, 0),
    }.items(),
)
def test_recorded_retries(harness, name, calls_errors_retries):
    play(load(name)["spans"], harness.provider)
    assert counted(harness) == calls_errors_retries


REQUESTS = {
    "a connection that failed": ([(CHAT, None), (CHAT, 200)], 1),
    "a redirect": ([(CHAT, 307), (MOVED, 200)], 0),
    "a retry that is redirected again": ([(CHAT, 307), (MOVED, 429), (CHAT, 307), (MOVED, 200)], 1),
    "a token refresh": ([(TOKEN, 200), (CHAT, 200)], 0),
    "a token refresh that was retried": ([(TOKEN, 503), (TOKEN, 200), (CHAT, 200)], 0),
    "a token refresh that never worked": ([(TOKEN, 503), (TOKEN, 503)], 0),
    "a token refresh between attempts": ([(CHAT, 401), (TOKEN, 200), (CHAT, 200)], 1),
    "a second request after a success": ([(CHAT, 429), (CHAT, 200), (CHAT, 200)], 1),
    "a query that changes": ([(CHAT + "?n=1", 500), (CHAT + "?n=2", 200)], 1),
}


@pytest.mark.parametrize(("requests", "retries"), REQUESTS.values(), ids=REQUESTS)
def test_only_a_repeat_of_the_calls_failed_request_is_a_retry(harness, requests, retries):
    call = harness.start(genai("model", "m") | {"server.address": "api.example"})
    for url, status in requests:
        post(harness, call, url, status)
    call.end()
    assert counted(harness) == (1, 0, retries)


def test_requests_at_the_same_time_are_no_retries(harness):
    call = harness.start(genai("model", "m"), at=1)
    for status in (429, 200):
        post(harness, call, CHAT, status, at=2)
    call.end()
    assert counted(harness) == (1, 0, 0)


def test_retries_that_three_sources_tell_of_count_once(harness):
    agent = harness.start(genai("agent", "a"))
    outer = harness.start(genai("model", "m") | {"retry_attempts": 2}, agent, "framework")
    inner = harness.start(genai("model", "m") | {"http.request.resend_count": 2}, outer, "client")
    for status in (429, 429, 200):
        post(harness, inner, CHAT, status)
    inner.end()
    outer.end()
    assert counted(harness) == (1, 0, 2)
    assert harness.collect().labels("model.retries") == [{"model": "m", "agent": "a"}]


def test_twins_that_both_showed_as_running_count_their_retries_once(harness):
    twins = []
    for library, model in (("one", "m"), ("two", "deployment")):
        twins.append(harness.start(genai("model", model), scope=library))
        harness.collect()
    for twin in twins:
        twin.set_attributes({"gen_ai.response.id": "r-1", "gen_ai.usage.input_tokens": 5, "retry_attempts": 2})
        twin.end()
    found = harness.settle()
    assert (found.total("model.input.tokens"), found.total("model.retries")) == (5, 2)


@pytest.mark.parametrize("count", [-1, 2**62, True, 1.5, "many"])
def test_a_bad_count_is_ignored(harness, count):
    harness.start(genai("model", "m") | {"http.request.resend_count": count}).end()
    assert counted(harness) == (1, 0, 0)
