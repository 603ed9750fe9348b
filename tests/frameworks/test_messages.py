"""Real frameworks keep their conversation with `messages`, and export no more of it than they do without."""

from pathlib import Path

import pytest

from support.transcripts import ANSWER, assert_asks_for_the_weather, stored

PROGRAMS = Path(__file__).parent / "programs"
OFFICIAL = "from opentelemetry.instrumentation.genai.openai import OpenAIInstrumentor as I\nI().instrument()\n"


@pytest.mark.parametrize(
    ("program", "start", "has_agent"),
    [
        ("langgraph_agent.py", OFFICIAL, True),
        ("pydantic_ai_agent.py", "", True),
        ("openai_agents_agent.py", OFFICIAL, False),
        ("anthropic_agent.py", "", False),
    ],
    ids=["LangGraph", "Pydantic AI", "OpenAI Agents", "Anthropic"],
)
def test_messages_are_kept_and_exports_stay_the_same(programs, llm, receiver, location, program, start, has_agent):
    variables = {
        "OPENAI_BASE_URL": f"{llm.url}/v1",
        "ANTHROPIC_BASE_URL": llm.url,
        **receiver.variables,
        "OPENAI_API_KEY": "unused",
        "ANTHROPIC_API_KEY": "unused",
        "OTEL_AGENT_STORE": location,
        "LANGSMITH_TRACING": "false",
        "PYDANTIC_AI_NO_BANNER": "1",
    }
    source = f"{start}import runpy, sys\nsys.argv[1:] = ['sync']\nrunpy.run_path({str(PROGRAMS / program)!r})"

    def exported_keys():
        # Not by span: which of two twins gets the conventions' keys depends on when they are exported.
        found = {key for span in receiver.spans for key in span.attributes}
        found |= {event.name for span in receiver.spans for event in span.raw.events}
        receiver.requests.clear()
        return found

    programs.run(source, **variables)
    without = exported_keys()
    programs.run(source, OTEL_AGENT_CAPTURE="messages", **variables)
    assert exported_keys() == without != set()
    assert_asks_for_the_weather(*stored(location, "model"))
    if has_agent:
        ((asked, answered),) = stored(location, "agent")
        assert "Paris?" in asked[0]["parts"][0]["content"]
        assert answered[-1] == ANSWER
