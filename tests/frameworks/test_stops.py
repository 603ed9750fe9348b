"""Limits stop each framework's looping agent, as the mock server's ledger shows."""

import pytest

from support import stops
from support.processes import ROOT, uv
from support.stops import OFFICIAL, OPENINFERENCE, Case

OPENAI, LANGCHAIN, AGENTS = ("openai", "OpenAI"), ("langchain", "LangChain"), ("openai_agents", "OpenAIAgents")
REPEATS = ("repeats",)
TOOLS = ("repeats", "tool_calls")
CASES = {
    "LangGraph": Case(
        "langgraph_agent.py", [OFFICIAL(*LANGCHAIN), OFFICIAL(*OPENAI)], ("sync", "streamed", "async"), REPEATS
    ),
    "LangGraph with OpenInference": Case(
        "langgraph_agent.py", [OPENINFERENCE(*LANGCHAIN)], ("sync", "async"), ("model_calls", "cost_usd", *TOOLS)
    ),
    # A session's limits reach the client's span, which is stopped inside LangChain's own `gather`.
    "LangGraph with OpenInference and the client's": Case(
        "langgraph_agent.py", [OPENINFERENCE(*LANGCHAIN), OFFICIAL(*OPENAI)], ("async",), ("model_calls", *TOOLS)
    ),
    "Pydantic AI": Case("pydantic_ai_agent.py", [], ("streamed", "sync")),
    "OpenAI Agents": Case(
        "openai_agents_agent.py", [OFFICIAL(*AGENTS), OFFICIAL(*OPENAI)], ("async", "streamed"), REPEATS
    ),
    "OpenAI Agents with OpenInference": Case(
        "openai_agents_agent.py", [OPENINFERENCE(*AGENTS)], ("async", "streamed"), REPEATS
    ),
    "OpenAI under two instrumentors": Case(
        "openai_client_agent.py", [OPENINFERENCE(*OPENAI), OFFICIAL(*OPENAI)], ("sync", "streamed")
    ),
    "Anthropic": Case("anthropic_agent.py", [], ("streamed", "sync"), REPEATS),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_loop_is_stopped_and_a_good_run_finishes(programs, llm, receiver, tmp_path, case):
    more = tmp_path / "more"
    if OFFICIAL(*LANGCHAIN) in case.instrumentors:
        uv("pip", "install", "--no-deps", "--target", more, "opentelemetry-instrumentation-genai-langchain>=1.3b0")
    stops.check_limits(programs, llm, receiver, case, PYTHONPATH=more)


DEAR = "models: {gpt-4o-mini: {input: 750, cache_read: 750, output: 0}}"  # $0.75 for each of the mock's answers


@pytest.mark.parametrize(
    ("prices", "requests", "message"),
    [
        ("models: {}", 6, "repeats=5 of OTEL_AGENT_LIMITS: 6 used"),
        (DEAR, 4, "cost_usd=2 of OTEL_AGENT_LIMITS: 3 used"),
    ],
    ids=["repeats", "cost"],
)
def test_the_manuals_command_stops_an_unchanged_program(programs, llm, prices, requests, message):
    """The launcher loads OpenInference, under which each stop is one call late."""
    llm.tool_rounds = stops.LOOP
    (programs.folder / "prices.yaml").write_text(prices)
    result = programs.run(
        ROOT / "examples" / "langgraph_agent.py",
        check=False,
        OTEL_AGENT_LIMITS="cost_usd=2,model_calls=50,repeats=5",
        OTEL_AGENT_PRICES="prices.yaml",
        OPENAI_BASE_URL=f"{llm.url}/v1",
        OPENAI_API_KEY="unused",
        LANGSMITH_TRACING="false",
    )
    assert (result.returncode, len(llm.ledger)) == (1, requests)
    assert f"agent_otel.LimitExceeded: stopped by the limit {message}\n" in result.stderr
