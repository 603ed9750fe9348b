"""The MCP server, with a real client."""

import asyncio
import shutil

import mcp
import pytest

from support.processes import ROOT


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

            assert len((await client.list_tools()).tools) == (5 if allow_writes else 3)
            found = await call("trace_query", type="error", agent="back", limit=1)
            (error,) = found["events"]
            assert (found["truncated"], len((await call("trace_explain", event_id=error["id"]))["decisions"])) == (
                True,
                2,
            )
            assert (await call("trace_stats"))["agents"][-1]["agent"] == "front"
            assert "no event 'zz'" in (await client.call_tool("trace_explain", {"event_id": "zz"})).content[0].text
            if allow_writes:
                assert (await call("trace_session_fork", session="first"))["session"]["forked_from"] == "first"
                assert (await call("trace_session_rewind", session="first", to=error["id"]))["session"][
                    "tool_calls"
                ] == 1
            else:
                assert (await client.call_tool("trace_session_fork", {"session": "first"})).is_error

    asyncio.run(use())
