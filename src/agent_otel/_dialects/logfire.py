"""Reads the spans of Logfire's own instrumentation.

Model calls follow the GenAI conventions. Other operations are known by their message template.
"""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text
from agent_otel._dialects.provider_usage import provider_usage, usage_object
from agent_otel._model.operation import Kind
from agent_otel._model.values import number

_TEMPLATES: dict[str, Kind] = {
    "OpenAI Agents trace:": "workflow",
    "Agent run:": "agent",
    "Turn {turn}": "step",
    "Function:": "tool",
    "Guardrail ": "processor",
}


def read(span: SpanView) -> Reading | None:
    attributes = span.attributes
    if attributes.get("logfire.span_type") == "pending_span":
        return None
    template = first_text(attributes, "logfire.msg_template") or span.name
    for start, kind in _TEMPLATES.items():
        if template.startswith(start):
            return genai.describe(kind, first_text(attributes, "name"), attributes)
    if template.startswith("Handoff:"):
        return Reading("step", "handoff", hands_off=True)

    reading = genai.read_by_attributes(span)
    if reading is None or reading.kind != "model":
        return reading
    raw = usage_object(attributes.get("gen_ai.usage.raw"))
    reading.usage = provider_usage(raw) or reading.usage
    reading.service_tier = reading.service_tier or first_text(raw, "service_tier")
    # A stream's span ends as the response begins. A log, written as the stream ends, has the usage.
    if template.startswith("streaming response from"):
        reading.streamed_seconds = number(attributes.get("duration")) or 0
        reading.tentative = True
    elif not span.scope.endswith("_agents"):
        reading.awaits_usage = reading.usage is None and reading.response_id is None and not reading.embedding
        if reading.awaits_usage:
            reading.response_model = None  # only a copy of the request's, which on Azure is a deployment
    return reading


DIALECT = Dialect(read, scopes=("logfire.openai", "logfire.anthropic"))
