"""Our decorator above a framework's own: the tool keeps its type, still works, and each call is counted once."""

import asyncio
import copy

import agents
import pydantic_ai
import pytest
from agents.tool_context import ToolContext
from langchain_core.tools import BaseTool, StructuredTool, tool

import agent_otel as ao

from frameworks.test_live import scrape_after

in_both_forms = pytest.mark.parametrize("decorate", [ao.tool, ao.tool(), ao.tool("echo")], ids=["bare", "()", "named"])


@pytest.fixture(autouse=True)
def no_uploads(monkeypatch):
    monkeypatch.setenv("LANGSMITH_TRACING", "false")
    monkeypatch.setenv("OPENAI_AGENTS_DISABLE_TRACING", "1")
    monkeypatch.setenv("PYDANTIC_AI_NO_BANNER", "1")


def calls(telemetry):
    return [(operation.name, operation.status) for operation in telemetry.operations if operation.kind == "tool"]


def repeat(x: int) -> int:
    """Echo."""
    return x


async def repeat_later(x: int) -> int:
    """Echo."""
    return x


class Echo(BaseTool):
    name: str = "echo"
    description: str = "Echo."

    def _run(self, x: int) -> int:
        return x


LANGCHAIN_TOOLS = {
    "function": lambda: tool("echo")(repeat),
    "both functions": lambda: StructuredTool.from_function(repeat, repeat_later, name="echo"),
    "decorated beneath too": lambda: tool("echo")(ao.tool("echo")(repeat)),
    "subclass": Echo,
}


@in_both_forms
@pytest.mark.parametrize("make", LANGCHAIN_TOOLS.values(), ids=LANGCHAIN_TOOLS)
def test_a_langchain_tool(agent_telemetry, decorate, make):
    plain = make()
    echo = decorate(make())
    assert (type(echo), echo.args, echo.model_dump().keys()) == (type(plain), plain.args, plain.model_dump().keys())
    assert (echo.invoke({"x": 1}), asyncio.run(echo.ainvoke({"x": 2})), copy.deepcopy(echo).run({"x": 3})) == (1, 2, 3)
    assert calls(agent_telemetry) == [("echo", "ok")] * 3


def test_a_copy_of_a_langchain_tool_uses_its_own_fields(agent_telemetry):
    class Greeter(BaseTool):
        name: str = "greet"
        description: str = "Greet."
        greeting: str = "hello"

        def _run(self) -> str:
            return self.greeting

    assert ao.tool(Greeter()).model_copy(update={"greeting": "hi"}).invoke({}) == "hi"
    assert Greeter().invoke({}) == "hello"
    assert [span.instrumentation_scope.name for span in agent_telemetry.spans].count("agent_otel") == 1


@in_both_forms
def test_an_openai_agents_tool(agent_telemetry, decorate):
    @decorate
    @agents.function_tool(name_override="echo")
    def invert(x: int) -> float:
        return 1 / x

    def invoke(tool, arguments):
        context = ToolContext({"secret": 1}, tool_name="echo", tool_call_id="1", tool_arguments=arguments)
        return asyncio.run(tool.on_invoke_tool(context, arguments))

    assert type(invert) is agents.FunctionTool
    assert invoke(invert, '{"x": 2}') == 0.5
    assert "error" in invoke(copy.copy(invert), '{"x": 0}')
    assert calls(agent_telemetry) == [("echo", "ok"), ("echo", "error")]
    assert agent_telemetry.operations[0].details.input == {"x": 2}


@pytest.mark.parametrize("function", [repeat, repeat_later])
def test_a_pydantic_ai_tool(agent_telemetry, function):
    agent = pydantic_ai.Agent("test", tools=[ao.tool(pydantic_ai.Tool(function, name="echo"))])
    assert asyncio.run(agent.run("Echo")).output == '{"echo":0}'
    assert calls(agent_telemetry) == [("echo", "ok")]


WEATHER = """
    import agent_otel as ao

    def get_weather(city: str) -> str:
        "The weather in a city."
        return "sunny"
"""
INSTRUMENTED = {
    "langchain": """
    from langchain.agents import create_agent
    from langchain_core.tools import tool

    create_agent("openai:gpt-4o-mini", tools=[ao.tool(tool(get_weather))]).invoke({"messages": ["Paris?"]})
    """,
    "openai_agents": """
    import agents

    processors = agents.tracing.get_trace_provider()._multi_processor._processors  # one of them uploads
    agents.set_trace_processors([it for it in processors if type(it).__module__.startswith("opentelemetry")])
    tools = [ao.tool(agents.function_tool(get_weather))]
    agents.Runner.run_sync(agents.Agent("forecaster", model="gpt-4o-mini", tools=tools), "Paris?")
    """,
}


@pytest.mark.parametrize("source", INSTRUMENTED.values(), ids=INSTRUMENTED)
def test_a_tool_that_an_instrumentor_traces_too_is_counted_once(programs, llm, source, monkeypatch):
    monkeypatch.delenv("OPENAI_AGENTS_DISABLE_TRACING")  # the instrumentor needs it; the program removes the uploader
    _mid_call, final = scrape_after(programs, WEATHER + source, llm)
    assert final.total("mastra_tool_calls_ended_total") == 1
    assert final.total("mastra_tool_calls_ended_total", tool="get_weather", status="ok") == 1
