"""OpenAI Agents does not tell its tracers of the exception that ends a run."""

import pytest

from agent_otel.store import open_store

INSTRUMENTORS = {
    "official": """
    from opentelemetry.instrumentation.genai.openai import OpenAIInstrumentor
    from opentelemetry.instrumentation.genai.openai_agents import OpenAIAgentsInstrumentor
    OpenAIInstrumentor().instrument()
    """,
    "OpenInference": """
    from openinference.instrumentation.openai_agents import OpenAIAgentsInstrumentor
    """,
}
PROGRAM = """
    import asyncio, contextlib
    import agents, openai
    import agent_otel as ao

    agents.set_trace_processors([])  # the default one uploads
    agents.set_default_openai_client(openai.AsyncOpenAI(max_retries=0), use_for_tracing=False)
    OpenAIAgentsInstrumentor().instrument()

    @agents.function_tool(failure_error_function=None)
    def get_weather(city: str) -> str:
        if is_down:
            raise ConnectionError("no forecast")
        return "sunny"

    def run(model="gpt-4o-mini", **options):
        return agents.Runner.run(agents.Agent("forecaster", model=model, tools=[get_weather]), "Paris?", **options)

    async def streamed():
        async for _ in agents.Runner.run_streamed(agents.Agent("forecaster", model="fail-429"), "Hi").stream_events():
            pass

    async def fallback():
        try:
            raise KeyError("unrelated")
        except KeyError:
            await run()

    async def finished_in_handler():
        trace = agents.trace("by hand")
        trace.start(mark_as_current=True)
        await run()
        try:
            raise KeyError("unrelated")
        except KeyError:
            trace.finish(reset_current=True)

    async def main():
        global is_down
        for name, work in {
            "refused": lambda: run("fail-429"),
            "streamed": streamed,
            "too long": lambda: run(max_turns=1),
            "tool": run,
            "fallback": fallback,
            "by hand": finished_in_handler,
        }.items():
            is_down = name == "tool"
            with ao.session(name), contextlib.suppress(openai.RateLimitError, agents.AgentsException):
                await work()

    asyncio.run(main())
"""
FAILURES = {
    "refused": "RateLimitError",
    "streamed": "RateLimitError",
    "too long": "MaxTurnsExceeded",
    "tool": "UserError",
}


@pytest.mark.parametrize("family", INSTRUMENTORS)
def test_a_run_that_raises_is_one_error(programs, llm, tmp_path, family):
    location = str(tmp_path / "store.db")
    programs.run(
        INSTRUMENTORS[family] + PROGRAM,
        OPENAI_BASE_URL=f"{llm.url}/v1",
        OPENAI_API_KEY="unused",
        OTEL_AGENT_STORE=location,
        OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="*",
    )
    with open_store(location) as store:
        for name in (*FAILURES, "fallback", "by hand"):
            detail = store.get_session_detail(name)
            status = "error" if name in FAILURES else "ok"
            groups = [(group.error_type, group.count) for group in store.find_errors(session=name)]
            assert (name, detail.session.status, detail.operations[0].status) == (name, status, status)
            assert groups == ([(FAILURES[name], 1)] if name in FAILURES else [])
