"""`messages` switches on the real `openai` instrumentor's capture, and what that adds stays in the process."""

import pytest

from support.openai_program import client_variables
from support.transcripts import ANSWER, QUESTION, stored

SWITCH = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"
ASK = """
    import os, openai

    def ask():
        tools = [{"type": "function", "function": {"name": "find_Paris"}}]
        messages = [{"role": "user", "content": "Weather in Paris?"}]
        openai.OpenAI().chat.completions.create(model="gpt-4o-mini", messages=messages, tools=tools)

    ask()
    print("a child would inherit", [name for name in os.environ if "CONTENT" in name])
"""


@pytest.fixture
def variables(llm, location):
    return {"OTEL_AGENT_CAPTURE": "messages", "OTEL_AGENT_STORE": location, **client_variables(llm)}


@pytest.mark.parametrize(
    ("chosen", "is_kept", "leaves_in"),
    [
        ({}, True, set()),
        ({"OTEL_AGENT_EXPORT_CONTENT": "true"}, True, {"traces"}),
        ({SWITCH: "SPAN_ONLY"}, True, {"traces"}),
        ({SWITCH: "EVENT_ONLY"}, True, {"logs"}),
        ({SWITCH: "EVENT_ONLY", "OTEL_LOGS_EXPORTER": "none"}, True, set()),
        ({SWITCH: "NO_CONTENT"}, False, set()),
    ],
    ids=str,
)
def test_content_leaves_only_where_the_user_asked(programs, receiver, variables, location, chosen, is_kept, leaves_in):
    events = {"OTEL_LOGS_EXPORTER": "otlp", "OTEL_INSTRUMENTATION_GENAI_EMIT_EVENT": "true"}
    result = programs.run(ASK, **variables | receiver.variables | events | chosen)
    assert stored(location, "model") == [[[QUESTION], [ANSWER]]] * is_kept
    assert [span.attributes["gen_ai.usage.output_tokens"] for span in receiver.spans] == [200]
    assert {it.signal for it in receiver.requests if "Paris" in str(it.message)} == leaves_in
    assert (SWITCH in result.stdout) == (SWITCH in chosen)


def test_the_applications_own_exporter_gets_none_even_after_shutdown(programs, variables, location):
    start = """
    from opentelemetry import trace
    from opentelemetry.sdk.trace import TracerProvider, export
    import agent_otel, sys

    provider = TracerProvider()
    provider.add_span_processor(export.SimpleSpanProcessor(export.ConsoleSpanExporter(out=sys.stderr)))
    trace.set_tracer_provider(provider)
    telemetry = agent_otel.configure()
"""
    result = programs.run(start + ASK + "    telemetry.shutdown()\n    ask()\n", False, **variables)
    assert stored(location, "model") == [[[QUESTION], [ANSWER]]]
    assert result.stderr.count('"name": "chat gpt-4o-mini"') == 2
    assert "Paris" not in result.stderr


def test_a_later_configure_without_messages_exports_none(programs, receiver, variables, location):
    again = "    telemetry.shutdown()\n    agent_otel.configure(capture='none')\n    ask()\n"
    start = "    import agent_otel\n    telemetry = agent_otel.configure()\n"
    programs.run(start + ASK + again, False, **variables | receiver.variables)
    assert len(stored(location, "model")) == 1
    assert len(receiver.spans) == 2
    assert "Paris" not in str([it.message for it in receiver.requests])


def test_an_instrumentor_on_another_provider_is_left_alone(programs, variables):
    start = """
    from opentelemetry.instrumentation.genai.openai import OpenAIInstrumentor
    from opentelemetry.sdk.trace import TracerProvider, export

    provider = TracerProvider()
    provider.add_span_processor(export.SimpleSpanProcessor(export.ConsoleSpanExporter()))
    OpenAIInstrumentor().instrument(tracer_provider=provider)
"""
    result = programs.run(start + ASK, **variables | {"OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "openai"})
    assert '"name": "chat gpt-4o-mini"' in result.stdout
    assert "Paris" not in result.stdout
