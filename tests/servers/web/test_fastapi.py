"""The guide's service, and its table of the places for a session."""

import re
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.processes import ROOT
from support.web import leave_early, post, serving

GUIDE = (ROOT / "docs" / "web-services.md").read_text()
PLACES = {
    "In a `def` endpoint": "def-endpoint",
    "In an `async def` endpoint": "async-endpoint",
    "In an endpoint that returns an `EventSourceResponse`": "events",
    "As a decorator of a `def` endpoint": "def-decorated",
    "As a decorator of an `async def` endpoint": "async-decorated",
    'In `@app.middleware("http")`': "http-middleware",
    "In an ASGI middleware, with `add_middleware`": "asgi-middleware",
    "In an ASGI middleware around the app": "around-the-app",
    "The same, with a span open there too": "around-with-a-span",
    "In an `async def` dependency with `yield`": "async-dependency",
    "In a `def` dependency with `yield`": "def-dependency",
    "In the stream's `async def` generator": "async-generator",
    "As a decorator of the stream's generator": "decorated-generator",
    "In the stream's `def` generator": "def-generator",
    "In a background task": "in-task",
}
CALLS = {
    "endpoint, stream, task": {"endpoint": 1, "stream": 2, "task": 2},
    "stream": {"stream": 2},
    "first chunk": {"stream": 1},
    "task": {"task": 1},
    "nothing": {},
}
LARGE_BODY = b"x" * 300_000  # makes uvicorn pause its reading, and resume it in the request's context


def test_the_guides_service_counts_each_tenant_exactly(programs, receiver):
    (programs.folder / "service.py").write_text(re.search("```python\n(.*?)```", GUIDE, re.DOTALL)[1])
    keys = ["key-1", "key-2", "key-1"] * 20

    def ask(key):
        return post(server.port, f"/chats/{key}?user=of-{key}&question=When", headers={"X-API-Key": key})

    with serving(programs, "service:app", "--workers=2", **receiver.variables) as server, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ask, keys)) == [["It ships today."]] * 60
    assert server.errors == ""
    for tenant, requests in {"acme": 40, "globex": 20}.items():
        for agent in ("support", "summarizer"):
            assert receiver.total("mastra.agent.runs.ended", tenant=tenant, agent=agent, status="ok") == requests
            assert receiver.total("mastra.model.input.tokens", tenant=tenant, agent=agent) == 100 * requests
        cost = 2 * requests * (100 * 0.15 + 3 * 0.6) / 1e6
        assert receiver.total("mastra.model.cost.usd", tenant=tenant) == pytest.approx(cost)
    assert receiver.total("mastra.model.input.tokens") == 100 * 120
    calls = [span.attributes for span in receiver.spans if span.name.startswith("chat")]
    users = Counter((call["agent_otel.team"], call["user.id"]) for call in calls if "user.id" in call)
    assert users == {("acme", "of-key-1"): 40, ("globex", "of-key-2"): 20}


def test_a_stream_that_breaks_keeps_its_trace_and_one_that_is_left_does_not(programs, receiver):
    variables = {"TRACING": "default", "OTEL_TRACES_SAMPLER": "always_off", **receiver.variables}
    with serving(programs, "places:service", f"--app-dir={Path(__file__).parent}", **variables) as server:
        leave_early(server.port, "/endless?opens=around")
        leave_early(server.port, "/breaks")
    assert [span.name for span in receiver.spans if not span.parent_id] == ["POST /breaks"]


@pytest.mark.parametrize("tracing", ["default", "no operation spans", "none", "instrumentor"])
def test_each_place_does_what_the_table_says(programs, receiver, request, tracing):
    variables = {"TRACING": tracing, **receiver.variables}
    if tracing == "instrumentor":
        variables |= {"TRACING": "none", "PYTHONPATH": request.getfixturevalue("instrumentors")}

    def visit(place, who):
        post(server.port, f"/{place}?who={who}", "/nobody?who=nobody", body=LARGE_BODY)

    with serving(programs, "places:service", f"--app-dir={Path(__file__).parent}", **variables) as server:
        for opens in ("inside", "around"):
            leave_early(server.port, f"/endless?opens={opens}")
        for place in PLACES.values():
            post(server.port, f"/next?{place}")
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(visit, [place] * 2, [f"{place}:1", f"{place}:2"]))

    with_tenant = defaultdict(Counter)
    for span in (span for span in receiver.spans if span.name.startswith("execute_tool")):
        _, part, who = span.name.split()
        if team := span.attributes.get("agent_otel.team"):
            assert team == ("fixed" if "-decorated" in who else who)
            with_tenant[who][part] += 1
    assert receiver.total("mastra.tool.calls.ended", tool="endpoint nobody") == 2 * len(PLACES)
    before, *sections = server.errors.split("WARNING:root:next ")
    assert before == ""
    assert with_tenant["gone"]["stream"] == receiver.total("mastra.tool.calls.ended", tool="stream gone") >= 2
    lines = {place: rest for place, *rest in map(str.splitlines, sections)}

    rows = re.findall(r"^\| (.*?) \| (.*?) \|(.*)\|$", GUIDE.split("| Warning |\n")[1].split("\n\n")[0], re.MULTILINE)
    assert [row[0] for row in rows] == list(PLACES)
    for title, result, warning in rows:
        place = PLACES[title]
        result, _, only_while_traced = result.partition(", while")
        is_spared = tracing in ("none", "instrumentor") or (tracing != "default" and "operation_spans" in warning)
        if only_while_traced and is_spared:
            result, warning = "endpoint, stream, task", ""
        assert with_tenant[f"{place}:1"] == with_tenant[f"{place}:2"] == CALLS[result], title
        assert len(lines[place]) == bool(warning.strip()), (title, lines[place])
        assert all(remedy in "".join(lines[place]) for remedy in re.findall("`(.*?)`", warning)), title
