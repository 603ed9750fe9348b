"""One request through an API, a real MCP server and a worker, which share a store and nothing but the trace."""

import pytest

from agent_otel.store import open_store

SERVER = """
import agent_otel as ao
from mcp.server import MCPServer

server = MCPServer("orders")

@server.tool()
def find(order: int) -> str:
    with ao.step("query"):
        if order > 100:
            raise LookupError(f"order {order} is gone")
    return "shipped"

server.run()
"""
WORKER = """
import json, sys
import agent_otel as ao
from opentelemetry import context, propagate, trace

context.attach(propagate.extract(json.loads(sys.argv[1])))
with trace.get_tracer("queue").start_as_current_span("process"), ao.agent("writer"), ao.model("gpt-4o-mini") as call:
    call.usage(input=1000)
"""
API = """
import asyncio, json, os, subprocess, sys
import agent_otel as ao
from mcp import Client, StdioServerParameters, stdio_client
from opentelemetry import propagate, trace

tracer = trace.get_tracer("web")

def as_service(name):
    return os.environ | {"OTEL_SERVICE_NAME": name}

async def main():
    server = StdioServerParameters(command=sys.executable, args=["server.py"], env=as_service("mcp"))
    carrier = {}
    async with Client(stdio_client(server)) as client:
        with tracer.start_as_current_span("POST /ask"), ao.session("s", team="blue", user="ann"), ao.agent("front"):
            await client.call_tool("find", {"order": 7})
            await client.call_tool("find", {"order": 101})
            with ao.tool("enqueue"), tracer.start_as_current_span("publish"):
                propagate.inject(carrier)
    subprocess.run([sys.executable, "worker.py", json.dumps(carrier)], env=as_service("worker"), check=True)

asyncio.run(main())
"""


def test_one_request_is_one_run_one_tree_and_one_session(programs, location):
    for name, source in (("server.py", SERVER), ("worker.py", WORKER)):
        (programs.folder / name).write_text(f"import agent_otel; agent_otel.configure()\n{source}")
    programs.run(API, OTEL_AGENT_STORE=location, OTEL_SERVICE_NAME="api")
    with open_store(location, read_only=True) as store:
        (run,), (session,) = store.list_runs(), store.list_sessions()
        assert (run.name, run.status, run.services, session.id) == ("front", "ok", ("api", "mcp", "worker"), "s")
        operations = {it.id: it for it in store.get_run(run.trace_id).operations}
        edges = [(it.name, it.service, it.parent_id and operations[it.parent_id].name) for it in operations.values()]
        served = [("find", "api", "front"), ("find", "mcp", "find"), ("query", "mcp", "find")]
        assert edges == [
            *(("front", "api", None), *served, *served),
            *(("enqueue", "api", "front"), ("writer", "worker", "enqueue"), ("gpt-4o-mini", "worker", "writer")),
        ]
        (find,) = store.get_tool_stats(tool="find")
        assert (find.calls, find.errors, run.tool_calls, run.errors, session.errors) == (2, 1, 3, 1, 1)
        (error,) = store.find_errors()
        assert (error.count, error.error_type, error.sample) == (1, "LookupError", "order 101 is gone")
        assert "query" in [event.name for event in store.explain(run.trace_id).chain]
        cost = store.get_cost_summary("service", team="blue", user="ann")
        assert [(it.key["service"], it.cost_usd) for it in cost.groups] == [("worker", pytest.approx(0.00015))]
        assert store.list_runs(service="worker") == [run]
