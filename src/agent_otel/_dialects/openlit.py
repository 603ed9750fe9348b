"""Reads OpenLIT's spans, which follow the GenAI conventions but for the quirks below."""

from agent_otel._dialects import bedrock, crewai, genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in, first_text, milliseconds
from agent_otel._model.values import number
from agent_otel._pricing.tokens import usage_from

_STREAMS_TWICE = (".google_ai_studio", ".vertexai", ".groq", ".cohere", ".mistral", ".ollama", ".together", ".ai21")


def read(span: SpanView) -> Reading | None:
    reading = genai.read(span)
    if reading is None:
        return None
    reading.cost_is_estimate = True
    if reading.kind == "agent" and span.scope.endswith(".langgraph"):  # it calls each node of a graph an agent
        reading.kind = "step"
        reading.chain = True
    if reading.kind == "workflow":  # a streamed graph has up to three spans
        reading.name = (reading.name or "").removesuffix(" stream") or None
        reading.repeats_parent = True
    if reading.kind == "model":
        _correct_usage(reading, span)
        _join_stream(reading, span)
        if span.attributes.get("gen_ai.request.stream") is True:  # for any other call it gives the whole duration
            reading.first_token_ms = milliseconds(span.attributes.get(genai.SERVER_FIRST_TOKEN), unit_ms=1000)
    elif span.scope.endswith(".crewai"):
        return crewai.for_openlit(reading, span)
    if reading.kind == "model" and reading.name == reading.provider:  # its stand-in for a model that it did not find
        reading.name = None
        reading.model = None
        reading.cost = None
        if reading.response_model == reading.provider:
            reading.response_model = None
    return reading


def _correct_usage(reading: Reading, span: SpanView) -> None:
    """It passes each provider's counts on as they are."""
    if span.scope.endswith(".bedrock"):
        bedrock.refine(reading, span.attributes)
    if reading.usage is None:
        return
    if span.scope.endswith(".anthropic"):
        reading.usage = usage_from(counts_in(span.attributes, genai.SPELLINGS), cache_apart=True)
    elif span.scope.endswith((".google_ai_studio", ".vertexai")):
        counts = counts_in(span.attributes, genai.SPELLINGS)
        reading.usage = usage_from(counts | {"output": counts.get("output", 0) + counts.get("reasoning", 0)})
    elif tools := first_text(span.attributes, "openai.response.built_in_tools"):
        reading.usage = reading.usage._replace(web_searches=tools.count("web_search"))


def _join_stream(reading: Reading, span: SpanView) -> None:
    """For most clients, a stream's span stays blank and never ends. Another, made as the stream ends, has the usage."""
    if not span.scope.endswith(_STREAMS_TWICE):
        return
    if reading.tentative:
        reading.awaits_usage = True
    elif span.attributes.get("gen_ai.request.stream") is True:
        reading.streamed_seconds = number(span.attributes.get(genai.SERVER_FIRST_TOKEN)) or 0
        reading.replaces_sibling = True
        reading.tentative = True


DIALECT = Dialect(read, scopes=("openlit.",))
