"""The MCP server, with a real client."""

import asyncio
import shutil

import mcp
import pytest

from support.processes import ROOT
from support.shop import SHOP


@pytest.fixture
def store(tmp_path):
    return str(shutil.copy(ROOT / "tests" / "fixtures" / "store-format-1.db", tmp_path))


@pytest.mark.parametrize("allow_writes", [False, True])
def test_a_real_mcp_client_calls_each_tool(programs, store, allow_writes):
    arguments = ["mcp", "--store", store, *["--allow-writes"] * allow_writes]
    server = mcp.StdioServerParameters(
        command=str(programs.bin / "agent-otel"), args=arguments, env=programs.environment({})
    )

    async def use():
        async with mcp.Client(server) as client:

            async def call(name, **given):
                return (await client.call_tool(name, given)).structured_content

            tools = (await client.list_tools()).tools
            assert len(tools) == (11 if allow_writes else 9)
            assert [tool.name for tool in tools if "erase" in tool.name] == []
            found = await call("trace_query", type="error", agent="back", limit=1)
            (error,) = found["events"]
            assert (found["truncated"], len((await call("trace_explain", event_id=error["id"]))["decisions"])) == (
                True,
                2,
            )
            assert (await call("trace_stats"))["agents"][-1]["agent"] == "front"
            assert (
                "no event or run 'zz'" in (await client.call_tool("trace_explain", {"event_id": "zz"})).content[0].text
            )
            if allow_writes:
                assert (await call("trace_session_fork", session="first"))["session"]["forked_from"] == "first"
                assert (await call("trace_session_rewind", session="first", to=error["id"]))["session"][
                    "tool_calls"
                ] == 1
            else:
                assert (await client.call_tool("trace_session_fork", {"session": "first"})).is_error

    asyncio.run(use())


def test_a_real_mcp_client_goes_from_a_search_to_a_run_and_cannot_misspell_a_filter(programs, in_process, location):
    ann, bob, _ = in_process.run(SHOP, OTEL_AGENT_STORE=location, OTEL_AGENT_CAPTURE="all").stdout.split()
    server = mcp.StdioServerParameters(
        command=str(programs.bin / "agent-otel"), args=["mcp", "--store", location], env=programs.environment({})
    )

    async def use():
        async with mcp.Client(server) as client:

            async def call(name, **given):
                return (await client.call_tool(name, given)).structured_content

            schemas = {tool.name: tool.input_schema for tool in (await client.list_tools()).tools}
            assert {schema["additionalProperties"] for schema in schemas.values()} == {False}
            assert {"type": "boolean"} in schemas["trace_stats"]["properties"]["has_errors"]["anyOf"]
            for name in schemas:
                refused = await client.call_tool(name, {"tarce_id": ann})
                assert (refused.is_error, "no argument 'tarce_id'" in refused.content[0].text) == (True, True)
            assert {event["trace_id"] for event in (await call("trace_query", trace_id=ann))["events"]} == {ann}
            (hit,) = (await call("trace_search", text="refund", has_errors=True))["hits"]
            run = await call("trace_run", trace_id=hit["trace_id"])
            assert (run["trace_id"], run["failures"][0]["name"]) == (bob, "find_order")
            assert (await call("trace_runs", sort="score", limit=1))["runs"][0]["trace_id"] == bob
            assert (await call("trace_errors", user="bob"))["errors"][0]["last_trace_id"] == bob
            assert (await call("trace_cost", by="user", user="ann"))["total"]["input_tokens"] == 2000
            assert len((await call("trace_compare", by="user"))["changes"]) == 2
            assert "'soon' is no time" in (await client.call_tool("trace_runs", {"since": "soon"})).content[0].text

    asyncio.run(use())
