"""A second process kills a real framework's agent."""

import json
import math

import pytest

from agent_otel.store import open_store

from support import mock_providers
from support.agents import ps, registered, signal, start
from support.processes import wait_for

LANGGRAPH = """
    import time
    from langchain.agents import create_agent
    import agent_otel as ao

    def get_weather(city: str) -> str:
        "The weather in a city."
        while True:
            time.sleep(0.05)
            [print(text, flush=True) for text in ao.checkpoint()]

    try:
        with ao.agent("forecaster"):
            create_agent("openai:gpt-4o-mini", tools=[get_weather], name="forecaster").invoke({"messages": ["Paris?"]})
    except ao.Killed:
        print("killed")
"""


def test_a_directive_and_a_kill_in_a_langgraph_tool(programs, llm, tmp_path):
    location = str(tmp_path / "store")
    variables = {"OPENAI_BASE_URL": f"{llm.url}/v1", "OPENAI_API_KEY": "unused", "LANGSMITH_TRACING": "false"}
    variables["OTEL_PYTHON_DISABLED_INSTRUMENTATIONS"] = "openai"
    with start(programs, LANGGRAPH, location, **variables) as process:
        registered(programs, location, 1)
        for arguments in (["direct", "forecaster", "hello"], ["kill", "forecaster"]):
            result = programs.cli(*arguments, "--store", location, "--wait", 60, "--format", "json")
            assert json.loads(result.stdout)[0]["outcome"] == "taken"
        assert process.communicate(timeout=60)[0] == "hello\nkilled\n"
    with open_store(location) as store:
        operations = store.get_session_detail(store.list_sessions()[0].id).operations
    assert {(it.kind, it.status) for it in operations if it.kind != "step"} == {
        ("agent", "cancelled"),
        ("model", "ok"),
        ("tool", "cancelled"),
    }


UNCHANGED = """
    import asyncio, sys, time
    from langchain.agents import create_agent

    def get_weather(city: str) -> str:
        "The weather in a city."
        time.sleep(0.2)
        return "sunny"

    agent = create_agent("openai:gpt-4o-mini", tools=[get_weather], name={name!r})
    question = {{"messages": ["Paris?"]}}
    try:
        {call}
    except BaseException as error:
        print(type(error).__name__)
"""


@pytest.mark.parametrize(
    ("name", "call"), [("forecaster", "agent.invoke(question)"), (None, "asyncio.run(agent.ainvoke(question))")]
)
def test_a_looping_langgraph_agent_is_listed_and_killed_with_no_change_to_its_code(programs, location, name, call):
    listed_as = name or "LangGraph"
    provider = mock_providers.start()
    provider.tool_rounds = math.inf
    source = UNCHANGED.format(name=name, call=call)
    try:
        with start(programs, source, location, **mock_providers.client_variables(provider)) as process:
            wait_for(lambda: (ps(programs, location).get(listed_as, {}).get("repeats") or 0) >= 3, 120)
            assert signal(programs, location, "kill", listed_as) == ["taken"]
            assert process.communicate(timeout=60)[0] == "Killed\n"
    finally:
        provider.shutdown()
        provider.server_close()
    with open_store(location) as store:
        detail = store.get_session_detail(store.list_sessions()[0].id)
    assert (detail.operations[0].name, detail.operations[0].status) == (listed_as, "cancelled")
    assert {it.status for it in detail.operations} == {"ok", "cancelled"}
    assert sum(it.kind == "model" for it in detail.operations) == len(provider.ledger)
