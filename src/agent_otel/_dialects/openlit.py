"""Reads OpenLIT's spans, which follow the GenAI conventions but for the quirks below."""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in
from agent_otel._pricing.tokens import usage_from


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
    if reading.usage is not None and span.scope.endswith(".anthropic"):
        reading.usage = usage_from(counts_in(span.attributes, genai.SPELLINGS), cache_apart=True)
    if reading.kind == "model" and reading.name == reading.provider:  # its stand-in for a model that it did not find
        reading.name = None
        reading.model = None
        reading.cost = None
        if reading.response_model == reading.provider:
            reading.response_model = None
    return reading


DIALECT = Dialect(read, scopes=("openlit.",))
