"""Model calls that several libraries trace at once, with their true totals."""

import itertools

from opentelemetry import trace

from support.harness import genai

LANGCHAIN = "openinference.instrumentation.langchain"

RATE_LIMITED = {"error.type": "RateLimitError"}


def end(span, attributes=None, at=None):
    span.set_attributes(attributes or {})
    if "error.type" in (attributes or {}):
        span.set_status(trace.StatusCode.ERROR)
    span.end(at)


def usage(input=100, output=10, **more):
    return genai("model", "m", input=input, output=output, **more)


def totals(found):
    names = ("model.requests.ended", "model.errors.total", "model.input.tokens", "model.output.tokens")
    assert found.running() == {}
    return [found.total(name) for name in names]


def run_concurrent_calls(harness, rng, count, collect_chance=0.0):
    """Each call is traced by one to three layers, nested or not. Returns the true totals."""
    clock, truth, calls = itertools.count(1), [count, 0, 0, 0], []

    def call(index):
        fails, tokens = rng.random() < 0.2, rng.choice([100, 100, 100 + index])
        result = RATE_LIMITED if fails else usage(tokens)
        result = result | ({"gen_ai.response.id": f"msg_{index}"} if has_ids and not fails else {})
        truth[1:] = truth[1] + fails, truth[2] + tokens * (not fails), truth[3] + 10 * (not fails)
        spans = []
        for scope in layers:
            parent = spans[-1] if spans and nested else None
            spans.append(
                harness.start(None if scope == LANGCHAIN else genai("model", "m"), parent, scope, at=next(clock))
            )
            yield
        for span in reversed(spans):
            end(span, genai("model", "m") | result, next(clock))
            yield

    layers = rng.choice([["framework", "client"], [LANGCHAIN, "client"], ["framework", "client", "sdk"], ["client"]])
    nested, has_ids = rng.random() < 0.4, rng.random() < 0.5
    calls = [call(index) for index in range(count)]
    while calls:
        index = rng.randrange(len(calls))
        if next(calls[index], "over") == "over":
            calls[index] = calls[-1]
            calls.pop()
        if rng.random() < collect_chance:
            harness.collect()
    return truth
